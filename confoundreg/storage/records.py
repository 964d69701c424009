"""The saved form of a `Record`: the part of a result that outlives its data."""

from confoundreg._util.typing import State
from confoundreg.estimation.controls.projection import ControlFit
from confoundreg.estimation.factors.confounding import FactorChoice
from confoundreg.estimation.inference.estimates import Estimates
from confoundreg.estimation.inference.tails import Noise, Pool, Profiles
from confoundreg.estimation.linear.prediction import Predictor
from confoundreg.estimation.sets import Candidates
from confoundreg.results.record import Record


def _save_pool(pool: Pool) -> State:
    return {"means": pool.means, "variances": pool.variances, "chances": pool.chances}


def _restore_pool(state: State) -> Pool:
    return Pool(means=state["means"], variances=state["variances"], chances=state["chances"])


def _save_noise(noise: Noise) -> State:
    common = None if noise.common is None else _save_pool(noise.common)
    return {"common": common, "rare": _save_pool(noise.rare)}


def _restore_noise(state: State) -> Noise:
    common = None if state["common"] is None else _restore_pool(state["common"])
    return Noise(common=common, rare=_restore_pool(state["rare"]))


def _save_profiles(profiles: Profiles) -> State:
    return {"lead": profiles.lead, "shares": profiles.shares, "rare": profiles.rare}


def _restore_profiles(state: State) -> Profiles:
    return Profiles(lead=state["lead"], shares=state["shares"], rare=state["rare"])


def _save_estimates(estimates: Estimates) -> State:
    return {
        "params": estimates.params,
        "bse": estimates.bse,
        "df": estimates.df,
        "use_t": estimates.use_t,
        "noise": None if estimates.noise is None else _save_noise(estimates.noise),
        "profiles": None if estimates.profiles is None else _save_profiles(estimates.profiles),
        "widening": estimates.widening,
        "screened_out": estimates.screened_out,
        "initial_params": estimates.initial_params,
        "scale": estimates.scale,
        "df_resid": estimates.df_resid,
        "initial_penalty": estimates.initial_penalty,
        "initial_constant": estimates.initial_constant,
        "certified": estimates.certified,
        "at_limit": estimates.at_limit,
    }


def _restore_estimates(state: State) -> Estimates:
    return Estimates(
        params=state["params"],
        bse=state["bse"],
        df=state["df"],
        use_t=state["use_t"],
        noise=None if state["noise"] is None else _restore_noise(state["noise"]),
        profiles=None if state["profiles"] is None else _restore_profiles(state["profiles"]),
        widening=state["widening"],
        screened_out=state["screened_out"],
        initial_params=state["initial_params"],
        scale=state["scale"],
        df_resid=state["df_resid"],
        initial_penalty=state["initial_penalty"],
        initial_constant=state["initial_constant"],
        certified=state["certified"],
        at_limit=state["at_limit"],
    )


def _save_predictor(predictor: Predictor) -> State:
    fit = predictor.controls
    controls = {"constant": fit.constant, "slopes": fit.slopes, "levels": fit.levels}
    return {"slopes": predictor.slopes, "controls": controls}


def _restore_predictor(state: State) -> Predictor:
    saved = state["controls"]
    controls = ControlFit(
        constant=saved["constant"], slopes=saved["slopes"], levels=saved["levels"]
    )
    return Predictor(slopes=state["slopes"], controls=controls)


def _save_choice(choice: FactorChoice) -> State:
    return {
        "count": choice.count,
        "rule": choice.rule,
        "eigenvalue_ratio": choice.eigenvalue_ratio,
        "bai_ng": choice.bai_ng,
        "gap": choice.gap,
        "decisive": choice.decisive,
    }


def _restore_choice(state: State) -> FactorChoice:
    return FactorChoice(
        count=state["count"],
        rule=state["rule"],
        eigenvalue_ratio=state["eigenvalue_ratio"],
        bai_ng=state["bai_ng"],
        gap=state["gap"],
        decisive=state["decisive"],
    )


def save_record(record: Record) -> State:
    """Describe a record."""
    return {
        "method": record.method,
        "solver": record.solver,
        "standardize": record.standardize,
        "cov_type": record.cov_type,
        "cov_kwds": record.cov_kwds,
        "cov_label": record.cov_label,
        "tails": record.tails,
        "nobs": record.nobs,
        "terms": record.terms,
        "estimates": _save_estimates(record.estimates),
        "candidates": None if record.candidates is None else record.candidates.to_state(),
        "predictor": _save_predictor(record.predictor),
        "choice": None if record.choice is None else _save_choice(record.choice),
        "singular_values": record.singular_values,
        "loadings": record.loadings,
        "nodewise_penalty": record.nodewise_penalty,
        "nodewise_constant": record.nodewise_constant,
        "dropped": record.dropped,
        "notes": list(record.notes),
        "remarks": list(record.remarks),
    }


def restore_record(state: State) -> Record:
    """Rebuild a record."""
    candidates = state["candidates"]
    return Record(
        method=state["method"],
        solver=state["solver"],
        standardize=state["standardize"],
        cov_type=state["cov_type"],
        cov_kwds=state["cov_kwds"],
        cov_label=state["cov_label"],
        tails=state["tails"],
        nobs=state["nobs"],
        terms=state["terms"],
        estimates=_restore_estimates(state["estimates"]),
        candidates=None if candidates is None else Candidates.from_state(candidates),
        predictor=_restore_predictor(state["predictor"]),
        choice=None if state["choice"] is None else _restore_choice(state["choice"]),
        singular_values=state["singular_values"],
        loadings=state["loadings"],
        nodewise_penalty=state["nodewise_penalty"],
        nodewise_constant=state["nodewise_constant"],
        dropped=state["dropped"],
        notes=tuple(state["notes"]),
        remarks=tuple(state["remarks"]),
    )
