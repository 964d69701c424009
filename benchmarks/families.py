"""The logistic and Poisson models: error rates, agreement with maximum likelihood, and cost."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from beds import Bed, real_design
from cases import ALPHA, average, bed_jobs, components, quietly, standardized
from runner import Row, Run, main, table
from scipy import optimize, special

import confoundreg as cr

MODELS = {"logit": cr.ConfoundedLogit, "poisson": cr.ConfoundedPoisson}
REAL = {"hiv": "HIV", "wheat": "wheat", "fred": "FRED-MD"}
COMMON = 30  # effects are planted on columns that are nonzero in this many rows


def respond(rng: np.random.Generator, family: str, eta: np.ndarray, mean: float) -> np.ndarray:
    """Draw a response, with the intercept that gives it this mean."""
    if family == "poisson":
        return rng.poisson(mean * np.exp(eta) / np.exp(eta).mean()).astype(float)
    shift = optimize.brentq(lambda a: special.expit(a + eta).mean() - mean, -50, 50)
    return (rng.random(len(eta)) < special.expit(shift + eta)).astype(float)


def simulated(
    rng: np.random.Generator,
    family: str,
    mean: float,
    size: float,
    strength: float,
    shape: tuple[int, int] = (1000, 400),
    signals: int = 10,
) -> Bed:
    """Three confounders with Uniform(-2, 2) loadings. Effects act on the columns' own parts."""
    own = rng.standard_normal(shape)
    hidden = rng.standard_normal((shape[0], 3))
    x = own + hidden @ rng.uniform(-2, 2, (3, shape[1]))

    def draw() -> tuple[np.ndarray, np.ndarray]:
        beta = np.zeros(shape[1])
        beta[rng.choice(shape[1], signals, replace=False)] = size * rng.choice([-1, 1], signals)
        return respond(rng, family, own @ beta + strength * hidden.sum(axis=1), mean), beta

    return Bed(x, draw)


def planted(rng: np.random.Generator, name: str, family: str, mean: float, folder: Path) -> Bed:
    """Five effects of 6 standard errors on a real design, confounded by its top components."""
    raw = real_design(name, folder)
    x = standardized(raw)
    top = components(x, 3)
    own = x - top @ (top.T @ x)
    variance = mean * (1 - mean) if family == "logit" else mean
    sizes = 6 / np.sqrt(variance) / np.linalg.norm(own, axis=0)
    eligible = np.flatnonzero(np.count_nonzero(raw, axis=0) >= COMMON)

    def draw() -> tuple[np.ndarray, np.ndarray]:
        beta = np.zeros(x.shape[1])
        chosen = rng.choice(eligible, 5, replace=False)
        beta[chosen] = sizes[chosen] * rng.choice([-1, 1], 5)
        return respond(
            rng, family, own @ beta + 0.4 * np.sqrt(len(x)) * top.sum(axis=1), mean
        ), beta

    return Bed(x, draw)


def decided(rng: np.random.Generator, name: str, family: str, mean: float, folder: Path) -> Bed:
    """Those effects, and a column whose largest values make a row a case, or its count 0."""
    bed = planted(rng, name, family, mean, folder)
    marks = bed.x >= np.quantile(bed.x, 0.9, axis=0)
    eligible = np.flatnonzero(marks.mean(axis=0) < 0.5)

    def draw() -> tuple[np.ndarray, np.ndarray]:
        y, beta = bed.draw()
        deciding = rng.choice(eligible)
        y[marks[:, deciding]] = family == "logit"
        beta[deciding] = np.inf
        return y, beta

    return Bed(bed.x, draw)


def pure_noise(rng: np.random.Generator, name: str, mean: float, kind: str, folder: Path) -> Bed:
    """Cases at random, or Poisson counts whose rates are exponential or lognormal."""
    x = real_design(name, folder)

    def draw() -> tuple[np.ndarray, np.ndarray]:
        if kind == "cases":
            y = rng.random(len(x)) < mean
        elif kind == "negative binomial":
            y = rng.poisson(mean * rng.exponential(size=len(x)))
        else:
            y = rng.poisson(mean * rng.lognormal(-0.5, 1, len(x)))
        return y.astype(float), np.zeros(x.shape[1])

    return Bed(x, draw)


SIMULATED = {
    "half cases": partial(simulated, family="logit", mean=0.5, size=0.35, strength=0.4),
    "10% cases": partial(simulated, family="logit", mean=0.1, size=0.45, strength=0.4),
    "strong confounders": partial(simulated, family="logit", mean=0.5, size=0.9, strength=1.5),
    "300 x 500": partial(
        simulated, family="logit", mean=0.5, size=0.8, strength=0.4, shape=(300, 500), signals=5
    ),
    "counts": partial(simulated, family="poisson", mean=1.0, size=0.12, strength=0.4),
}
PLANTED = {
    f"{label}, {case}": partial(
        planted, name=name, **{key: SIMULATED[case].keywords[key] for key in ("family", "mean")}
    )
    for name, label in REAL.items()
    for case in ("half cases", "10% cases", "counts")
}
DECIDED = {
    case: partial(decided, **make.keywords)
    for case, make in PLANTED.items()
    if make.keywords["name"] != "fred"
}
NOISE_CASES = {
    f"{REAL[name]}, {share:.0%} cases": partial(pure_noise, name=name, mean=share, kind="cases")
    for name in ("hiv", "wheat")
    for share in (0.02, 0.1, 0.5)
}
NOISE_COUNTS = {
    f"{REAL[name]}, {kind}, mean {mean}": partial(pure_noise, name=name, mean=mean, kind=kind)
    for name in ("hiv", "wheat")
    for kind, mean in [("negative binomial", 0.3), ("negative binomial", 5), ("lognormal rates", 2)]
}


def fit_each(model: type, x: np.ndarray, responses: list[np.ndarray]) -> Iterator:
    """Fit each response, finding the factors once. None stands for one that is refused."""
    res = None
    for y in responses:
        try:
            with quietly():
                res = model(y, x).fit(n_jobs=1) if res is None else res.refit(y, n_jobs=1)
        except cr.exceptions.DataError:
            yield None
        else:
            yield res


def _errors(res: cr.ConfoundedResults, signal: np.ndarray) -> tuple[float, float]:
    found = res.multipletests(ALPHA).reject
    return np.sum(found & ~signal) / max(found.sum(), 1), found[signal].mean()


def _effect_rows(case: str, count: int, seed: list[int], make: partial) -> list[Row]:
    bed = make(np.random.default_rng(seed))
    responses, truths = zip(*(bed.draw() for _ in range(count)), strict=True)
    models = MODELS[make.keywords["family"]], cr.ConfoundedOLS
    rows = []
    for beta, res, linear in zip(
        truths, *(fit_each(m, bed.x, responses) for m in models), strict=True
    ):
        signal = beta != 0
        estimated = signal & ~np.isnan(res.params)
        lower, upper = res.conf_int()[estimated].T
        row = {"case": case, "design": seed[-1]}
        row["fdr"], row["power"] = _errors(res, signal)
        row["linear_fdr"], row["linear_power"] = _errors(linear, signal)
        row["coverage"] = np.mean((lower <= beta[estimated]) & (beta[estimated] <= upper))
        rows.append(row)
    return rows


@table(reps=96)
def family_effects(run: Run) -> pd.DataFrame:
    """Planted effects: the logit's or the Poisson model's rates, beside the linear fit's."""
    headings = {"fdr": "FDR", "power": "Power", "coverage": "Coverage"}
    headings |= {"linear_fdr": "Linear FDR", "linear_power": "Linear power"}
    return average(run.map(_effect_rows, bed_jobs(run, SIMULATED | PLANTED)), headings)


def _separation_rows(case: str, count: int, seed: list[int], make: partial) -> list[Row]:
    bed = make(np.random.default_rng(seed))
    responses, truths = zip(*(bed.draw() for _ in range(count)), strict=True)
    fits = fit_each(MODELS[make.keywords["family"]], bed.x, responses)
    rows = []
    for beta, res in zip(truths, fits, strict=True):
        (deciding,) = np.flatnonzero(np.isinf(beta))
        in_sets = {name for members in res.discovery_sets(ALPHA)["members"] for name in members}
        row = {"case": case, "design": seed[-1], "fdr": _errors(res, beta != 0)[0]}
        row["single"] = res.multipletests(ALPHA).reject[deciding]
        row["set"] = res.model.exog_names[deciding] in in_sets
        row["withheld"] = np.isnan(res.params[deciding])
        rows.append(row)
    return rows


@table(reps=48)
def family_separation(run: Run) -> pd.DataFrame:
    """The FDR beside a column that separates the response, and what becomes of that column."""
    headings = {"fdr": "FDR", "single": "Found", "set": "In a set", "withheld": "No estimate"}
    return average(run.map(_separation_rows, bed_jobs(run, DECIDED)), headings)


def _noise_rows(case: str, count: int, seed: list[int], make: partial) -> list[Row]:
    bed = make(np.random.default_rng(seed))
    model = MODELS["logit" if case in NOISE_CASES else "poisson"]
    rows = []
    for res in fit_each(model, bed.x, [bed.draw()[0] for _ in range(count)]):
        row = {"case": case, "design": seed[-1], "refused": res is None}
        if res is not None:
            row["term"] = res.multipletests(ALPHA).reject.any()
            row["set"] = len(res.discovery_sets(ALPHA)) > 0
        rows.append(row)
    return rows


@table(reps=128)
def family_noise(run: Run) -> pd.DataFrame:
    """The share of fits to pure noise with any discovery, on real designs."""
    rows = run.map(_noise_rows, bed_jobs(run, NOISE_CASES | NOISE_COUNTS))
    return average(rows, {"term": "Any term", "set": "Any set", "refused": "Refused"})


def _distance(family: str, rng: np.random.Generator) -> float:
    """Fit a cubic in age, its interactions with a group, and 34 more columns, on 800 rows."""
    age = rng.uniform(20, 65, (800, 1))
    group = rng.random((800, 1)) < 0.4
    curve = np.hstack([age, age**2, age**3])
    x = np.hstack([curve, group, group * curve[:, :2], rng.standard_normal((800, 34))])
    eta = -(((age - 45) / 20) ** 2) + group * (age - 40) / 30 + 0.3 * x[:, 6:7]
    y = respond(rng, family, eta[:, 0], 0.3)
    with quietly():
        res = MODELS[family](y, x).fit(n_factors=0, n_jobs=1)
    theirs = sm.Logit if family == "logit" else sm.Poisson
    ml = theirs(y, sm.add_constant(standardized(x))).fit(disp=0)
    return np.max(np.abs(res.params * x.std(axis=0) - ml.params[1:]) / ml.bse[1:])


@table(reps=20)
def family_tall(run: Run) -> pd.DataFrame:
    """The largest distance from statsmodels' estimates, in its standard errors."""
    rng = np.random.default_rng(run.seed)
    worst = [max(_distance(family, rng) for _ in range(run.reps)) for family in MODELS]
    cells = {"Largest distance": [f"{value:.0e}" for value in worst]}
    return pd.DataFrame(cells, pd.Index(MODELS, name="Model"))


def seconds(job: Callable[[], object], reps: int) -> float:
    """Return the least CPU time of some runs."""
    times = []
    for _ in range(reps):
        start = time.process_time()
        with quietly():
            job()
        times.append(time.process_time() - start)
    return min(times)


def cross_validate(family: str, x: np.ndarray, y: np.ndarray) -> None:
    """Run glmnet's path, and its 10-fold cross-validation."""
    from glmnet import FishNet, LogNet

    net = LogNet() if family == "logit" else FishNet()
    net.fit(x, y)
    net.cross_validation_path(x, y, cv=10)


@table(reps=5, kind="timings")
def family_speed(run: Run) -> pd.DataFrame:
    """CPU seconds at 1,000 x 400, beside the linear fit and glmnet's cross-validated path."""
    rows = {}
    for family, case in zip(MODELS, ("half cases", "counts"), strict=True):
        bed = SIMULATED[case](np.random.default_rng(run.seed))
        y = bed.draw()[0]
        rows[family] = {
            "Whole fit": seconds(partial(MODELS[family](y, bed.x).fit, n_jobs=1), run.reps),
            "Linear fit": seconds(partial(cr.ConfoundedOLS(y, bed.x).fit, n_jobs=1), run.reps),
            "glmnet's path, 10 folds": seconds(partial(cross_validate, family, bed.x, y), 1),
        }
    return pd.DataFrame(rows).T.rename_axis("Model")


def genotypes(rng: np.random.Generator, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw int8 markers in three populations. Return them with each row's population."""
    population = rng.integers(3, size=n)
    x = np.empty((n, p), np.int8)
    for start in range(0, p, 2000):
        block = x[:, start : start + 2000]
        shares = rng.uniform(0.2, 0.5, block.shape[1]) + rng.uniform(-0.1, 0.1, (3, block.shape[1]))
        shares = shares.astype(np.float32)[population]
        block[:] = sum(rng.random(block.shape, np.float32) < shares for _ in range(2))
    return x, population


@table(kind="timings")
def family_wide(run: Run, n: int = 2000, p: int = 200_000) -> pd.DataFrame:
    """Screened fits of 2,000 x 200,000 int8: CPU seconds, and the peak GiB beyond the data."""
    rng = np.random.default_rng(run.seed)
    x, population = genotypes(rng, n, p)
    eta = 0.5 * population + 0.6 * (x[:, :5] - x[:, :5].mean(axis=0)).sum(axis=1)
    y = respond(rng, "logit", eta, 0.5)
    rows = {}
    for model in (cr.ConfoundedOLS, *MODELS.values()):
        with quietly():
            model(y, x[:, : p // 10]).fit(screen=True)  # compiles
        tracemalloc.start()
        start = time.process_time()
        with quietly():
            found = model(y, x).fit(screen=True).multipletests(ALPHA).reject
        rows[model.__name__] = {
            "CPU seconds": time.process_time() - start,
            "GiB": tracemalloc.get_traced_memory()[1] / 2**30,
            "Found, of 5": found[:5].sum(),
            "False": found[5:].sum(),
        }
        tracemalloc.stop()
    return pd.DataFrame(rows).T.astype({"Found, of 5": int, "False": int}).rename_axis("Model")


if __name__ == "__main__":
    main(__file__)
