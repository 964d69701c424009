"""The saved form of a `Fit`: every choice that it made, but not the columns that follow."""

from scipy import sparse

from confoundreg._util.typing import State
from confoundreg.estimation.controls.projection import Controls
from confoundreg.estimation.design.shrinkage import Shrinkage
from confoundreg.estimation.design.transformed import USABLE, Design, Transformed, apply_again
from confoundreg.estimation.inference.covariance import restore_covariance
from confoundreg.estimation.linear.fit import Fit
from confoundreg.estimation.linear.response import transform_response
from confoundreg.estimation.methods import METHODS
from confoundreg.estimation.prepared import Prepared
from confoundreg.estimation.scores.vectors import Scores
from confoundreg.estimation.settings import Settings
from confoundreg.frames import ModelData
from confoundreg.lasso.problem import Nodewise
from confoundreg.results.record import Record


def _save_settings(settings: Settings) -> State:
    return {
        "method": settings.method,
        "n_factors": settings.n_factors,
        "standardize": settings.standardize,
        "terms": settings.terms,
        "covariance": settings.covariance.to_state(),
        "use_t": settings.use_t,
        "guarded": settings.guarded,
        "screen": settings.screen,
        "folds": settings.folds,
        "rho": settings.rho,
        "initial_params": settings.initial_params,
        "scale": settings.scale,
        "initial_penalty": settings.initial_penalty,
        "nodewise_penalty": settings.nodewise_penalty,
        "nodewise_constant": settings.nodewise_constant,
        "solver": settings.solver,
    }


def _restore_settings(state: State) -> Settings:
    return Settings(
        method=state["method"],
        n_factors=state["n_factors"],
        standardize=state["standardize"],
        terms=state["terms"],
        covariance=restore_covariance(state["covariance"]),
        use_t=state["use_t"],
        guarded=state["guarded"],
        screen=state["screen"],
        folds=state["folds"],
        rho=state["rho"],
        initial_params=state["initial_params"],
        scale=state["scale"],
        initial_penalty=state["initial_penalty"],
        nodewise_penalty=state["nodewise_penalty"],
        nodewise_constant=state["nodewise_constant"],
        solver=state["solver"],
    )


def _save_transform(transform: Shrinkage) -> State:
    return {"basis": transform.basis, "kept": transform.kept}


def _restore_transform(state: State) -> Shrinkage:
    return Shrinkage(basis=state["basis"], kept=state["kept"])


def _save_design(design: Design) -> State:
    separate = design.initial is not design.debiasing
    return {
        "drop_singletons": design.controls.drop_singletons,
        "status": design.status,
        "first": design.first,
        "multiple": design.multiple,
        "initial": _save_transform(design.initial.transform) if separate else None,
        "debiasing": _save_transform(design.debiasing.transform),
        "confounding": _save_transform(design.confounding),
        "loadings": design.loadings,
        "mixing": design.mixing,
        "dominant": design.dominant,
        "units": design.units,
    }


def _restore_design(state: State, data: ModelData, record: Record) -> Design:
    raw, status = data.regressors.exog, state["status"]
    numeric, effects = data.regressors.controls, data.regressors.effects
    controls = Controls(numeric, effects, data.intercept, data.weights, state["drop_singletons"])
    with_gram = METHODS[record.method].wants_gram(controls.nobs, int((status == USABLE).sum()))

    def transformed(saved: State) -> Transformed:
        return apply_again(raw, controls, status, _restore_transform(saved), with_gram)

    debiasing = transformed(state["debiasing"])
    return Design(
        raw=raw,
        controls=controls,
        status=status,
        first=state["first"],
        multiple=state["multiple"],
        singular_values=record.singular_values,
        choice=record.choice,
        initial=debiasing if state["initial"] is None else transformed(state["initial"]),
        debiasing=debiasing,
        confounding=_restore_transform(state["confounding"]),
        loadings=state["loadings"],
        mixing=state["mixing"],
        dominant=state["dominant"],
        units=state["units"],
    )


def _save_scores(scores: Scores) -> State:
    fit = scores.nodewise
    coef = {"values": fit.coef.data, "columns": fit.coef.indices, "starts": fit.coef.indptr}
    return {
        "nodes": scores.nodes,
        "nodewise": {"coef": coef, "zx": fit.zx, "zz": fit.zz, "certified": fit.certified},
        "zx": scores.zx,
        "zz": scores.zz,
        "penalties": scores.penalties,
        "constant": scores.constant,
        "explicit": scores.explicit,
    }


def _restore_scores(state: State, design: Design) -> Scores:
    fit, coef = state["nodewise"], state["nodewise"]["coef"]
    shape = len(state["nodes"]), len(design.usable)
    matrix = sparse.csr_array((coef["values"], coef["columns"], coef["starts"]), shape=shape)
    return Scores(
        columns=design.debiasing.columns,
        nodes=state["nodes"],
        nodewise=Nodewise(coef=matrix, zx=fit["zx"], zz=fit["zz"], certified=fit["certified"]),
        zx=state["zx"],
        zz=state["zz"],
        penalties=state["penalties"],
        constant=state["constant"],
        explicit=state["explicit"],
    )


def save_fit(fit: Fit) -> State:
    """Describe a fit. Its estimates are saved with the record."""
    return {
        "settings": _save_settings(fit.prepared.settings),
        "design": _save_design(fit.prepared.design),
        "scores": _save_scores(fit.prepared.scores),
        "resid": fit.resid,
        "signs": fit.signs,
    }


def restore_fit(state: State, data: ModelData, record: Record) -> Fit:
    """Rebuild a fit, with no lasso and no decomposition."""
    design = _restore_design(state["design"], data, record)
    scores = _restore_scores(state["scores"], design)
    return Fit(
        prepared=Prepared(_restore_settings(state["settings"]), design, scores),
        response=transform_response(design, data.endog),
        estimates=record.estimates,
        resid=state["resid"],
        signs=state["signs"],
    )
