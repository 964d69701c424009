"""Save varied fits, and what they answer once loaded, for tests/storage/test_released.py.

Run it once for a release, with that release first on the path:

    PYTHONPATH=<release> python tests/released/save_fits.py <folder> [case ...]

Files that exist are never written again: they stand for the files that users hold.
"""

import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from answers import TOPICS, plain, sets
from scipy import sparse

import confoundreg as cr
from confoundreg.linalg import compact

N, P = 72, 14
ROW = np.arange(N)
X = [f"x{j + 1}" for j in range(P)]
EVERY_X = "y ~ " + " + ".join(X)


def simulate(seed, p=P):
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=(N, 2))
    x = hidden @ rng.normal(size=(2, p)) * 1.5 + rng.normal(size=(N, p))
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)])
    data["age"] = rng.normal(40, 9, N)
    data["arm"] = rng.choice(["a", "b", "c"], N)
    data["site"] = rng.choice(list("vwxyz"), N)
    data["firm"] = ROW // 3
    noise = rng.normal(size=N) * rng.uniform(0.5, 1.5, N)
    data["y"] = 1.5 * x[:, 0] - x[:, 4] + hidden.sum(axis=1) + 0.05 * data.age + noise
    return data.round(3)


def from_formula(data, formula=EVERY_X, controls=None, **options):
    model = cr.ConfoundedOLS.from_formula(formula, data, controls=controls)
    return model.fit_inference(**options), data.dropna().iloc[:6].to_dict("list"), None


def clustered(**more):
    return {"cov_type": "cluster", "cov_kwds": {"groups": "firm", **more}}


def splines(data):
    formula = "y ~ . - firm - x2 + bs(x2, df=4) + center(np.exp(x1 / 9)) + C(arm):x3"
    days = pd.date_range("2020-03-01", periods=N, tz="Europe/Paris", name="day")
    return from_formula(data.set_axis(days), formula, "C(site) + cr(age, df=3)")


def arrays(data):
    x = data[X].to_numpy()
    return cr.ConfoundedOLS(data.y.to_numpy(), x).fit_inference(), x[:6] + 1, None


def arrays_hc0_controls(data):
    x, controls = data[X].to_numpy(), data[["age", "firm"]].to_numpy()
    model = cr.ConfoundedOLS(data.y.to_numpy(), x, controls=controls)
    return model.fit_inference(cov_type="HC0"), x[:6] + 1, controls[:6]


def hc1_copies_gaps(data):
    data = data.assign(twin=data.x1, flat=1.0).set_axis([f"row {i}" for i in ROW])
    data.loc[["row 3", "row 40"], "x6"] = np.nan
    return from_formula(data, EVERY_X + " + twin + flat", cov_type="HC1", use_t=False)


def hc2_tables_intervals(data):
    data = data.set_axis(pd.interval_range(0, N, name="band"))
    controls = data[["age", "site"]]
    res = cr.ConfoundedOLS(data.y, data[X], controls=controls).fit_inference(cov_type="HC2")
    return res, data[X].iloc[:6].to_dict("list"), controls.iloc[:6].to_dict("list")


def hc3_singletons(data):
    data.loc[[10, 20, 30], "site"] = ["only 1", "only 2", "only 3"]
    stamps = pd.Index(list(pd.date_range("2001-01-01", periods=N)), dtype=object)
    return from_formula(data.set_axis(stamps), controls="C(site) + C(arm) + age", cov_type="HC3")


def cluster_nested(data):
    data.loc[[69, 70, 71], "firm"] = [100, 101, 102]
    index = pd.MultiIndex.from_arrays([data.firm, 2000 + ROW % 3], names=["unit", "year"])
    return from_formula(data.set_axis(index), controls="C(firm)", **clustered())


def cluster_terms(data):
    terms = ["x7", "x1", "x5", "x9"]
    options = clustered(use_correction=False)
    return from_formula(data, controls="C(site) + age", terms=terms, **options)


def hac_annual(data):
    years = pd.period_range("1950", periods=N, freq="Y", name="year")
    return from_formula(data.set_axis(years), cov_type="HAC", cov_kwds={"maxlags": 3})


def hac_not_prewhitened(data):
    quarters = pd.period_range("1990Q1", periods=N, freq="Q")
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "prewhiten": False}}
    return from_formula(data.set_axis(quarters), controls="age", **options)


def given_options(data):
    options = {"initial_params": {"x1": 1.4, "x5": -1.0}, "scale": 1.2, "nodewise_constant": 0.7}
    data = data.assign(arm=pd.cut(data.age, 3).astype(str))
    return from_formula(data, EVERY_X + " + arm - 1", n_factors=3, use_t=True, **options)


def decorrelate(data):
    index = pd.CategoricalIndex([f"id{i}" for i in ROW], name="id")
    return from_formula(data.set_axis(index), controls="age", method="decorrelate", cv=4)


def decorrelate_trim(data):
    return from_formula(data, method="decorrelate_trim", n_factors=2, rho=0.4, standardize=True)


def doubly_debiased(data):
    return from_formula(data, controls="C(site)", method="doubly_debiased", terms=X[:6])


def standard(data):
    return from_formula(data, EVERY_X + " + arm", method="standard", cv=ROW % 3)


def wide(data):
    return from_formula(simulate(0, p=80), "y ~ . - firm - site - arm", terms=X[:8])


def removed_data(data):
    res, new, _ = from_formula(data, EVERY_X + " + arm", "C(site) + age", **clustered())
    res.remove_data()
    return res, new, None


def removed_data_plain(data):
    res, new, _ = from_formula(data)
    res.remove_data()
    return res, new, None


def skewed_twins(data):
    """Empirical tails, a widened twin and a discovery set."""
    rng, data = np.random.default_rng(0), simulate(0, p=50).drop(columns=["firm", "site", "arm"])
    data = data.assign(x2=data.x1 + 0.05 * rng.normal(size=N))
    return from_formula(
        data.assign(y=data.y + data.x1 + rng.exponential(size=N) ** 2 / 2), "y ~ .", n_factors=2
    )


def skewed_twins_removed_data(data):
    res, new, _ = skewed_twins(data)
    res.remove_data()
    return res, new, None


def hac_panel(data):
    data = data.assign(year=2000 + 2 * (ROW // 6), firm=ROW % 6, w=1 + ROW % 3 / 4)
    data.loc[3, "w"] = 0
    data.loc[7, "firm"] = 9
    cov_kwds = {"groups": "firm", "time": "year", "maxlags": 1}
    model = cr.ConfoundedOLS.from_formula(EVERY_X, data, controls="C(firm)", weights="w")
    res = model.fit_inference(cov_type="hac-panel", cov_kwds=cov_kwds)
    return res, data.iloc[:6].to_dict("list"), None


def two_way_weights(data):
    data = data.assign(year=ROW % 23, w=1 + ROW % 3 / 4)
    model = cr.ConfoundedOLS.from_formula(EVERY_X, data, weights="w")
    res = model.fit_inference(cov_type="cluster", cov_kwds={"groups": ["firm", "year"]})
    return res, data.iloc[:6].to_dict("list"), None


def hac_groupsum(data):
    data = data.assign(year=2000 + ROW // 2)
    return from_formula(data, cov_type="hac-groupsum", cov_kwds={"time": "year", "maxlags": 1})


def screened_compact(data):
    x = data[X].round().to_numpy(np.int8, copy=True)
    x[::9, 3] = -127
    with mock.patch.object(compact, "DENSE_CELLS", 0):
        model = cr.ConfoundedOLS(data.y.to_numpy(), x, missing="impute", missing_values=-127)
    return model.fit_inference(screen=True, initial_penalty=0.02), x[:6], None


def filled_with_means(data):
    data.loc[[1, 4, 30], "x2"] = np.nan
    data.loc[[2, 50], "arm"] = None
    formula = EVERY_X + " + arm + x2:x3"
    model = cr.ConfoundedOLS.from_formula(formula, data, controls="C(site)", missing="impute")
    return model.fit_inference(), data.iloc[:6].to_dict("list"), None


def sparse_design(data):
    x = np.where(data[X] > 0.5, data[X], 0)
    with mock.patch.object(compact, "DENSE_CELLS", 0):
        model = cr.ConfoundedOLS(data.y.to_numpy(), sparse.csr_matrix(x))
    return model.fit_inference(n_factors=0, tails="normal"), x[:6], None


def subset_other_errors(data):
    options = {"controls": "C(site) + C(arm)", "subset": ROW % 9 > 0}
    res = cr.ConfoundedOLS.from_formula(EVERY_X, data, **options).fit_inference()
    new = data.iloc[:6].to_dict("list")
    return res.get_robustcov_results("cluster", groups="firm"), new, None


def one_of_many(data):
    responses = pd.DataFrame({"first": data.y, "second": (data.y + data.x3).where(ROW % 12 > 0)})
    many = cr.ConfoundedOLS.from_formula(EVERY_X, data).fit_many(responses)
    return many["second"], data.iloc[:6].to_dict("list"), None


def logit(data):
    data = data.assign(y=np.where(data.y > data.y.median(), "case", "control"))
    res = cr.ConfoundedLogit.from_formula(EVERY_X + " + arm", data, offset=ROW / 100).fit()
    return res, None, None


def separated_logit(data):
    data = data.assign(y=data.x3 > 0)
    return cr.ConfoundedLogit.from_formula(EVERY_X, data).fit(n_factors=0), None, None


def poisson_exposure(data):
    data = data.assign(y=np.round(np.exp(data.y / data.y.std())), years=1 + ROW % 3)
    options = {"controls": "C(site)", "exposure": "years"}
    res = cr.ConfoundedPoisson.from_formula(EVERY_X, data, **options).fit()
    return res, data.iloc[:6].to_dict("list"), None


def poisson_removed_data(data):
    res, new, _ = poisson_exposure(data)
    res.remove_data()
    return res, new, None


def filled_from_factors(data):
    with mock.patch("confoundreg.data.imputation.imputers.MOST_JOINT", 0):
        return screened_compact(data)


def lagged(data):
    data = data.assign(year=2000 + ROW % 3)
    return from_formula(data, EVERY_X + " + lag(x1, time=year, by=firm)", n_factors=0)


def bed_file(data):
    from bed_reader import to_bed

    x = data[X].round().clip(0, 2).to_numpy(np.int8, copy=True)
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(compact, "DENSE_CELLS", 0):
        to_bed(Path(folder, "calls.bed"), x)
        res = cr.ConfoundedOLS(data.y.to_numpy(), Path(folder, "calls.bed")).fit()
        return pickle.loads(pickle.dumps(res)), x[:6], None


def weighted_wide(data):
    data = simulate(0, p=40)
    return from_formula(
        data, "y ~ . - firm - site - arm", terms=X[:8], cov_type="HC1", n_factors="weights"
    )


def weighted_tall(data):
    return from_formula(data, n_factors="weights")


def weighted_poisson(data):
    data = data.assign(y=np.round(np.exp(data.y / data.y.std())))
    res = cr.ConfoundedPoisson.from_formula(EVERY_X, data).fit(n_factors="weights")
    return res, data.iloc[:6].to_dict("list"), None


def successes_of_trials(data):
    chance = 1 / (1 + np.exp(-(data.y - data.y.mean()) / data.y.std()))
    data = data.assign(won=np.round(6 * chance), lost=6 - np.round(6 * chance))
    formula = "won + lost ~ offset(age / 100) + " + " + ".join(X)
    return cr.ConfoundedLogit.from_formula(formula, data).fit(), None, None


def filtered_cohort(data):
    """A file for each chromosome, filters, and a trait that is matched by id."""
    from bed_reader import to_bed

    x = data[X].round().clip(0, 2).to_numpy(np.int8, copy=True)
    x[::11, 2] = -127
    people = [f"id{i}" for i in ROW]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"chr{k}.bed") for k in (1, 2)]
        for k, (file, part) in enumerate(zip(files, np.split(np.arange(P), 2), strict=True)):
            markers = {"sid": [X[j] for j in part], "bp_position": 1000 * (part + 1)}
            to_bed(file, x[:, part], {"iid": people, "chromosome": [k + 1] * 7, **markers})
        genotypes = cr.Genotypes(files, people=people[2:], min_maf=0.05)
        trait = data.y.set_axis(people).iloc[::-1]
        res = cr.ConfoundedOLS(trait, genotypes).fit()
        return pickle.loads(pickle.dumps(res)), None, None


CASES = (
    *(splines, arrays, arrays_hc0_controls, hc1_copies_gaps, hc2_tables_intervals, hc3_singletons),
    *(cluster_nested, cluster_terms, hac_annual, hac_not_prewhitened, given_options, decorrelate),
    *(decorrelate_trim, doubly_debiased, standard, wide, removed_data, removed_data_plain),
    # Since 0.2.0.
    *(skewed_twins, skewed_twins_removed_data, two_way_weights, hac_panel, hac_groupsum),
    *(screened_compact, filled_with_means, sparse_design, subset_other_errors, one_of_many),
    # Since 0.3.0.
    *(logit, poisson_exposure, poisson_removed_data, filled_from_factors, lagged, bed_file),
    separated_logit,
    # Since 0.4.0.
    *(weighted_wide, weighted_tall, weighted_poisson, successes_of_trials, filtered_cohort),
)


def freeze(case, seed, path):
    res, new, new_controls = case(simulate(seed))
    res.save(path)
    loaded = cr.load(path)
    has_data = loaded.fittedvalues is not None
    response = None
    if has_data and case is not successes_of_trials:  # which, once saved, takes no other response
        noise = np.random.default_rng(seed).normal(size=loaded.nobs)
        response = (2 * np.asarray(loaded.model.exog)[:, 2] + noise).round(3)
        if not isinstance(loaded, cr.ConfoundedOLSResults):
            response = 1.0 * (noise > 0)
    inputs = {
        "new": new,
        "new_controls": new_controls,
        "response": response,
        "has_data": has_data,
        "tested": np.flatnonzero(np.isfinite(loaded.bse))[1:4],
    }
    inputs = plain(inputs)
    answers = {name: plain(topic(loaded, inputs)) for name, topic in TOPICS.items()}
    if hasattr(loaded, "discovery_sets") and loaded.method == "adjusted":
        answers["sets"] = plain(sets(loaded))
    frozen = {"pandas": pd.__version__, "inputs": inputs, "answers": answers}
    path.with_suffix(".json").write_text(json.dumps(frozen, separators=(",", ":")) + "\n")


def freeze_objects(path):
    """Pickle what has no save method, but that users keep all the same."""
    model = cr.ConfoundedOLS.from_formula(EVERY_X + " + arm", simulate(0), controls="C(site)")
    res = model.fit_inference()
    objects = {
        "model": model,
        "multipletests": res.multipletests(),
        "fdr_bound": res.fdr_bound(reps=20),
        "calibrate": res.calibrate(reps=4),
        "factor_choice": res.factor_choice,
        "adjustment": res.adjustment(),
    }
    shown = {name: repr(value) for name, value in objects.items() if name != "model"}
    paper = model.fit_inference("decorrelate").params.to_numpy()
    path.write_bytes(pickle.dumps((objects, shown, paper), protocol=4))


def freeze_many(path):
    """Pickle the results of fit_many, and marginal effects, attribute by attribute."""
    data = simulate(0).iloc[:60]
    formula = "y ~ " + " + ".join(X[:12])
    responses = pd.DataFrame({"first": data.y, "second": data.y + 3 * data.x3})
    many = cr.ConfoundedOLS.from_formula(formula, data).fit_many(responses)
    logit = cr.ConfoundedLogit.from_formula(formula, data.assign(y=data.y > data.y.median()))
    effects = logit.fit().get_margeff()
    answers = many.pvalues.to_numpy(), many["second"].bse.to_numpy(), effects.conf_int().to_numpy()
    path.write_bytes(pickle.dumps((many, effects, answers), protocol=4))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cr.exceptions.ConfoundregWarning)
    folder, wanted = Path(sys.argv[1]), sys.argv[2:]
    folder.mkdir(parents=True, exist_ok=True)
    for seed, case in enumerate(CASES):
        path = folder / f"{case.__name__}.pickle"
        if not path.exists() and (not wanted or case.__name__ in wanted):
            freeze(case, seed, path)
    objects = folder.with_name(f"objects-{folder.name}.pickle")
    if not objects.exists() and (not wanted or "objects" in wanted):
        freeze_objects(objects)
    many = folder.with_name(f"many-{folder.name}.pickle")
    if not many.exists() and (not wanted or "many" in wanted):
        freeze_many(many)
