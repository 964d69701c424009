"""Error rates on confounded panels, and how many clusters or periods each covariance type needs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from cases import ALPHA, RESPONSES_PER_DESIGN, average, design_jobs, error_rates, quietly
from runner import Row, Run, main, table
from scipy.signal import lfilter

import confoundreg as cr

PREDICTORS, SIGNALS, FACTORS = 100, 8, 3
STRENGTH = 6  # a signal's size, in standard errors
ERRORS: dict[str, Row] = {
    "plain": {},
    "HC1": {"cov_type": "HC1"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}},
    "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "year"]}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"time": "year"}},
    "hac-panel": {"cov_type": "hac-panel", "cov_kwds": {"groups": "unit", "time": "year"}},
    "hac-panel, 2 lags": {
        "cov_type": "hac-panel",
        "cov_kwds": {"groups": "unit", "time": "year", "maxlags": 2},
    },
    "hac-groupsum": {"cov_type": "hac-groupsum", "cov_kwds": {"time": "year"}},
}


@dataclass(frozen=True)
class Panel:
    """A panel whose predictors and errors depend across rows in the same way.

    Attributes
    ----------
    effects : bool
        Whether there are unit effects, correlated with the predictors, to be controlled for.
    persistence : float
        The autocorrelation of each unit's shocks, and of the common ones.
    by_unit, by_year : float
        The shares of the variance that are common to a unit, and to a year.
    weights : {"", "precision", "survey"}
        Log-normal weights, which are the errors' precisions or have nothing to do with them.
    """

    errors: str
    units: int
    periods: int
    effects: bool = True
    persistence: float = 0.5
    by_unit: float = 0.0
    by_year: float = 0.0
    weights: str = ""

    def shocks(self, width: int, rng: np.random.Generator) -> np.ndarray:
        """Draw some columns of variance 1, with the rows sorted by unit."""

        def series(count: int) -> np.ndarray:
            steps = rng.standard_normal((count, self.periods, width))
            steps[:, 1:] *= np.sqrt(1 - self.persistence**2)
            return lfilter([1], [1, -self.persistence], steps, axis=1)

        values = np.sqrt(1 - self.by_unit - self.by_year) * series(self.units)
        values += np.sqrt(self.by_unit) * rng.standard_normal((self.units, 1, width))
        return (values + np.sqrt(self.by_year) * series(1)).reshape(-1, width)


def _two_way(units: int, periods: int) -> Panel:
    return Panel("two-way", units, periods, False, persistence=0, by_unit=0.15, by_year=0.15)


def _common_shocks(periods: int) -> Panel:
    return Panel("hac-groupsum", 10, periods, persistence=0.3, by_year=0.3)


# The usual set-ups.
MAIN = {
    "cluster, 2 periods": Panel("cluster", 300, 2),
    "cluster, 5 periods": Panel("cluster", 120, 5),
    "cluster, 20 periods": Panel("cluster", 60, 20),
    "two-way, 50 x 50": _two_way(50, 50),
    "nonrobust, precision weights": Panel("plain", 120, 5, persistence=0, weights="precision"),
    "HC1, survey weights": Panel("HC1", 800, 1, False, weights="survey"),
    "cluster, survey weights": Panel("cluster", 160, 5, weights="survey"),
    "hac-panel, 2 periods": Panel("hac-panel", 300, 2),
    "hac-panel, 5 periods": Panel("hac-panel", 120, 5),
    "hac-panel, 20 periods": Panel("hac-panel", 40, 20),
    "hac-groupsum, 100 periods": _common_shocks(100),
}
# These show where each type stops holding.
LIMITS = {
    **{f"cluster, {count} units": Panel("cluster", count, 600 // count) for count in (10, 20, 50)},
    **{f"two-way, 50 x {count}": _two_way(50, count) for count in (10, 20)},
    "hac-panel, 5 units": Panel("hac-panel", 5, 120),
    "hac-panel, 10 periods": Panel("hac-panel", 60, 10),
    "hac-panel, 2 lags": Panel("hac-panel, 2 lags", 40, 20),
    "hac-panel, persistence 0.8": Panel("hac-panel", 40, 20, persistence=0.8),
    **{f"hac-groupsum, {count} periods": _common_shocks(count) for count in (10, 20, 50)},
    **{f"HAC, {count} periods": Panel("HAC", 1, count, False) for count in (50, 100, 400)},
}
CELLS = MAIN | LIMITS


def _design(panel: Panel, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the predictors, indexed by unit and year; what confounds them; and the weights."""
    index = pd.MultiIndex.from_product([range(panel.units), range(panel.periods)])
    hidden = rng.standard_normal((len(index), FACTORS))
    if panel.effects:
        levels = rng.standard_normal(panel.units).repeat(panel.periods)
        hidden = np.column_stack([hidden, levels])
    x = panel.shocks(PREDICTORS, rng) + hidden @ rng.uniform(-2, 2, (hidden.shape[1], PREDICTORS))
    weights = rng.lognormal(sigma=0.8 if panel.weights else 0, size=len(index))
    return pd.DataFrame(x, index.set_names(["unit", "year"])).add_prefix("x"), hidden, weights


def responses(case: str, count: int, seed: list[int]) -> list[Row]:
    """Draw one design of a case, and fit some responses on it."""
    panel = CELLS[case]
    rng = np.random.default_rng(seed)
    rows = []
    x, hidden, weights = _design(panel, rng)
    spread = 1 / np.sqrt(weights) if panel.weights == "precision" else 1

    def noise() -> np.ndarray:
        return hidden @ rng.normal(3, 1, hidden.shape[1]) + spread * panel.shocks(1, rng)[:, 0]

    model = cr.ConfoundedOLS(
        pd.Series(noise(), x.index),
        x,
        controls=pd.Categorical(x.index.get_level_values("unit")) if panel.effects else None,
        weights=weights if panel.weights else None,
    )
    with quietly():
        pilot = model.fit_inference(**ERRORS[panel.errors], n_jobs=1)
        for _ in range(count):
            beta = np.zeros(PREDICTORS)
            beta[rng.choice(PREDICTORS, SIGNALS, replace=False)] = rng.choice([-1, 1], SIGNALS)
            beta *= STRENGTH * pilot.bse.median()
            res = pilot.refit(x @ beta + noise(), n_jobs=1)
            rejected = res.multipletests(ALPHA, "maxT", reps=499, rng=rng).reject
            row = {"case": case, "design": seed[-1]}
            rows.append(row | error_rates(res, beta) | {"maxT": rejected[beta == 0].any()})
    return rows


@table(reps=128)
def panel_errors(run: Run) -> pd.DataFrame:
    """Error rates of each covariance type, with enough clusters or periods and with too few."""
    cases = run.chosen(sorted(CELLS, key=lambda case: case.partition(",")[0].lower()))
    jobs = [job for case in cases for job in design_jobs(run, case, RESPONSES_PER_DESIGN)]
    headings = {"size": "Size", "fdr": "FDR", "power": "Power", "maxT": "`maxT`"}
    return average(run.map(responses, jobs), headings, "Errors, panel")


if __name__ == "__main__":
    main(__file__)
