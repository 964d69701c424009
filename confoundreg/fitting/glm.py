"""The fit of a logistic or Poisson model, with the tests of the columns that separate it."""

from dataclasses import replace

import numpy as np

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.frames.model_data import ModelData
from confoundreg.debias.fit import given_initial
from confoundreg.debias.glm.fit import FamilyFit, Sample
from confoundreg.debias.glm.likelihood import (
    EVENTS_PER_COLUMN,
    Likelihood,
    separating_alone,
    separating_together,
)
from confoundreg.debias.glm.path import LassoPath, Point
from confoundreg.debias.glm.steps import Start, fit_from, weigh_working
from confoundreg.debias.prepared import Prepared
from confoundreg.debias.settings import Settings
from confoundreg.deconfound.reweighting import reweight
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.discovery.groups import with_groups
from confoundreg.exceptions import DataError, OptionError
from confoundreg.fitting.preparation import prepare_data, sample_of
from confoundreg.inference.estimates import Estimates
from confoundreg.inference.reference import Recalibration
from confoundreg.linalg.arrays import lengths

_CLEAR = 4.0  # the z-score from which a column is tried for separation, together with its like
_HUGE = np.log(1e5)  # a ratio over a column's range; two groups of 150 rows cannot show more


def _fit_all_columns(likelihood: Likelihood, path: LassoPath, count: int, lost: Bools) -> Start:
    """Maximise the likelihood, with Firth's penalty if it has no maximum without."""
    members = np.arange(count)
    rows = path.rows(members)
    null = path.first.solution
    found = likelihood.solve(rows, null, np.zeros(count))
    separating = members[separating_together(likelihood, found, rows, lost)]
    if not len(separating):
        return Start(Point(members, found, 0.0), likelihood, "likelihood", separating)
    found, adjusted = likelihood.solve_firth(rows, null.eta)
    return Start(Point(members, found, 0.0), adjusted, "firth", separating)


def _fit_given(likelihood: Likelihood, path: LassoPath, coef: Floats) -> Point:
    """Fit the unpenalised terms beside some coefficients."""
    members = np.flatnonzero(coef)
    rows = path.rows(members)
    fixed = replace(likelihood, offset=likelihood.offset + coef[members] @ rows)
    found = fixed.solve_unpenalised()
    controls = likelihood.controls(likelihood.linearise(found.eta)[0])
    whitening = Shrinkage.whitening(controls.residualize(likelihood.random)[0])
    weighted = whitening.apply(controls.residualize(rows.T)[0])
    solution = replace(found, coef=coef[members], weighted=weighted / lengths(weighted))
    return Point(members, solution, np.nan)


def _fit_initial(prepared: Prepared, likelihood: Likelihood, path: LassoPath, lost: Bools) -> Start:
    settings = prepared.settings
    design = prepared.design
    count = len(design.usable)
    if settings.initial_params is not None:
        point = _fit_given(likelihood, path, given_initial(design, settings.initial_params, 1).coef)
    elif settings.initial_penalty is not None:
        point = path.at(settings.initial_penalty * np.sqrt(design.nobs))
    elif prepared.least_squares and likelihood.supports(count):
        return _fit_all_columns(likelihood, path, count, lost)
    else:
        point = path.best(design.df_distinct)
    return Start(point, likelihood, "lasso", np.empty(0, np.intp))


def _find_separating(fit: FamilyFit, path: LassoPath, lost: Bools) -> tuple[Ints, Ints]:
    """Return the terms that separate the response, and those of them whose estimate is huge."""
    estimates = fit.estimates
    likelihood = fit.likelihood
    design = fit.design
    terms = estimates.estimated
    columns = fit.settings.terms[terms]
    rows = design.controls.rows
    separating, ranges = separating_alone(
        likelihood.family, likelihood.y, design.raw, columns, rows
    )
    separating |= np.isin(columns, fit.working.separating)
    clear = np.flatnonzero(np.abs(estimates.normal_scores[terms]) > _CLEAR)
    most = likelihood.family.n_events(likelihood.y) / EVENTS_PER_COLUMN
    if fit.working.estimator == "lasso" and 0 < len(clear) <= most:
        columns_tried = path.rows(np.searchsorted(design.usable, columns[clear]))
        found = likelihood.solve(columns_tried, path.first.solution, np.zeros(len(clear)))
        separating[clear] |= separating_together(likelihood, found, columns_tried, lost)
    sizes = np.maximum(np.abs(estimates.params[terms]), np.abs(estimates.initial_params[columns]))
    return terms[separating], terms[separating & (sizes * ranges > _HUGE)]


def _test_at_null(
    prepared: Prepared, fit: FamilyFit, path: LassoPath, term: int, workers: Workers
) -> tuple[float, float]:
    """Return a term's statistic, in the scale of its p-value, and its degrees of freedom.

    A fit that holds a separating column gives no weight to the rows which that column decides, and
    they are its evidence. So the test starts from a fit of the other selected columns. Free to take
    any, the lasso would rebuild the column from them, as the removal of factors makes possible.
    """
    design = prepared.design
    estimates = fit.estimates
    column = fit.settings.terms[term]
    if estimates.initial_params[column]:
        others = (estimates.initial_params[design.usable] != 0) & (design.usable != column)
        path = path.among(others)
        start = Start(path.best(design.df_distinct), fit.likelihood, "lasso", np.empty(0, np.intp))
        alone = replace(prepared.settings, terms=np.array([column]), screen=False)
        prepared = replace(prepared, settings=alone)
        estimates = fit_from(prepared, fit.sample, path, start, 0, workers).estimates
        term = 0
    statistic = estimates.tvalues[[term]]
    if estimates.recalibration is not None:
        statistic = np.sign(statistic) * estimates.recalibration[np.array([term])].apply(
            np.abs(statistic)
        )
    return float(statistic[0]), float(estimates.df[term])


def _without_estimates(estimates: Estimates, tests: dict[int, tuple[float, float]]) -> Estimates:
    """Leave some terms only their statistics: a huge estimate is the penalty's doing."""
    withheld = np.isin(np.arange(len(estimates.params)), list(tests))
    statistics = np.full(len(withheld), np.nan)
    df = estimates.df.copy()
    for term, test in tests.items():
        statistics[term], df[term] = test
    recalibration = estimates.recalibration
    if recalibration is not None:
        recalibration = Recalibration.through(
            recalibration.observed, np.where(withheld, np.nan, recalibration.target)
        )
    return replace(
        estimates,
        params=np.where(withheld, np.nan, estimates.params),
        bse=np.where(withheld, np.nan, estimates.bse),
        df=df,
        recalibration=recalibration,
        bare_statistics=statistics,
    )


def _begin(prepared: Prepared, sample: Sample) -> tuple[LassoPath, Start, Bools]:
    """Return the path, the initial fit, and the rows that the controls and the factors separate."""
    design = prepared.design
    family = sample.family
    likelihood = sample.likelihood(design, sample.typical_variance)
    if not family.n_events(likelihood.y):
        raise DataError("The response does not vary, once the rows alone in a level are left out.")
    null = likelihood.solve_unpenalised()
    lost = likelihood.separated(null)
    if not family.n_events(likelihood.y[~lost]):
        raise DataError(
            f"Separation by {sample.name_separating(design.n_factors)}: the response is predicted "
            "perfectly, so nothing is left to test. Leave out any control that follows from the "
            "response. If the events are few, or the response is what moves many of the columns, "
            "use a smaller n_factors."
        )
    path = LassoPath(likelihood, design.initial, null)
    return path, _fit_initial(prepared, likelihood, path, lost), lost


def fit_family(
    data: ModelData, settings: Settings, workers: Workers, shared: Prepared | None = None
) -> FamilyFit:
    """Take the steps of `linear.fit_linear` for a likelihood."""
    sample = sample_of(data)
    if sample.family.binary and sample.is_weighted and not settings.covariance.robust:
        raise OptionError(
            "A weighted logit needs robust errors: the variance of a 0/1 response follows from its "
            "mean, so its weights can only be sampling weights. Use cov_type='HC1' or 'cluster'."
        )

    # 1. Prepare the design. A shared one may have another fit's working weights.
    prepared = prepare_data(data, settings, workers, shared)
    settings = prepared.settings
    design = prepared.design
    if not np.array_equal(design.controls.weights, sample.prior[design.controls.rows]):
        with_gram = design.debiasing.columns.gram is not None
        prepared = prepared.with_design(reweight(design, sample.controls(sample.prior), with_gram))

    # 2, 3. Weigh the directions by the working response of one lasso, and fit the initial one.
    # As in the linear model, the user's own initial fit has no part in choosing the weights.
    default = replace(settings, initial_params=None, initial_penalty=None)
    given = settings.initial_params is not None or settings.initial_penalty is not None
    first = replace(prepared, settings=default) if settings.weighs else prepared
    path, start, lost = _begin(first, sample)
    if settings.weighs:
        prepared = weigh_working(prepared, sample, path, start)
        if prepared.design.n_factors or given:
            path, start, lost = _begin(prepared, sample)
    # 4, 5. Correct and infer. A column that separates the response is tested without its estimate.
    fit = fit_from(prepared, sample, path, start, int(lost.sum()), workers)

    separating, huge = _find_separating(fit, path, lost)
    columns = np.union1d(fit.working.separating, fit.settings.terms[separating])
    tests = {int(term): _test_at_null(prepared, fit, path, term, workers) for term in huge}
    fit = replace(
        fit,
        working=replace(fit.working, separating=columns),
        estimates=_without_estimates(fit.estimates, tests),
    )

    # 6. Group.
    return with_groups(fit)
