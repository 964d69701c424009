"""Notes on the values that were imputed."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from confoundreg._messages import Note, Urgency, counted, list_briefly
from confoundreg._util.typing import Floats, Ints
from confoundreg.data.formulas.expressions import MISSING_LEVEL
from confoundreg.data.frames import ModelData
from confoundreg.data.frames.imputed import EMPTY_COLUMN, Imputed
from confoundreg.data.imputation.imputers import FactorImputer
from confoundreg.debias.fit import Fit
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.exceptions import quote_names
from confoundreg.linalg.arrays import inverse_root, lengths

_CHANCE = 1e-3  # of a note on informative missing values, where all of them fall at random
_LEAST_LEFT = 0.01  # of an indicator's squared length; with less, the fit already allows for it
_MOST_COMPARED = 200  # discoveries; it bounds the cost


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%"


def _about_means(data: ModelData) -> str:
    share = _percent(data.share_imputed)
    text = f"Missing values in the predictors, {share} of all, were imputed by column means."
    if data.effect_names:
        text += " Within a fixed effect's level, an imputed value can look like a change."
    return f"{text} missing='impute' predicts them from the rest of their rows."


def _about_imputation(data: ModelData, imputed: Imputed) -> Iterator[str]:
    imputer = data.encoder.exog_recipe.imputer
    if imputed.n_cells and imputer is not None:
        sources = ["the controls"] if data.slope_names else []
        sources += ["the fixed effects"] if data.effect_names else []
        listed = ", ".join(sources) + " and " if sources else ""
        yield (
            f"Imputed from {listed}{imputer.source}: {counted(imputed.n_cells, 'missing value')} "
            f"({_percent(data.share_imputed)} of the numeric predictors' cells)."
        )
    if imputed.levels:
        counts = (f"{quote_names([name])} ({count:,})" for name, count in imputed.levels.items())
        yield f"Missing values form the level {MISSING_LEVEL} of {list_briefly(counts)}."


def _caution(found: Findings, columns: Ints, problem: str, consequence: str) -> Note:
    """Name some columns, and those of them that are discoveries."""
    text = f"{problem}: {found.quote(columns)}. {consequence}"
    discovered = found.columns[np.isin(found.columns, columns)]
    if not len(discovered):
        return Note(text)
    return Note(f"{text} That bears on {found.mention(discovered)}.", urgency=Urgency.THREAT)


def _indicators(fit: Fit, missing: list[Ints], n_rows: int) -> tuple[Floats, Ints]:
    """Return, as rows, what the fit leaves of the indicators of missingness, and of which."""
    design = fit.design
    marks = np.zeros((n_rows, len(missing)))
    for column, rows in enumerate(missing):
        marks[rows, column] = 1
    x, size, _, absorbed = design.controls.residualize(marks)
    x = design.confounding.apply(x)
    selected = design.initial.columns.take(np.flatnonzero(fit.initial.coef))
    if len(selected):
        root = inverse_root(selected @ selected.T)
        x -= selected.T @ (root @ (root.T @ (selected @ x)))
    left = np.flatnonzero(~absorbed & (lengths(x) ** 2 > _LEAST_LEFT * size**2))
    return x.T[left], left


def _about_reasons(found: Findings, imputed: Imputed, n_rows: int) -> Iterator[Note]:
    """Where a value is missing for a reason of its own, its row's residual is not 0 on average."""
    fit = found.fit
    if not imputed.missing or found.noiseless:
        return
    vectors, which = _indicators(fit, list(imputed.missing.values()), n_rows)
    if not len(which):
        return
    resid = fit.resid / np.linalg.norm(fit.resid)
    df: Floats | float = fit.estimates.df_resid
    if fit.settings.covariance.robust:
        variances, df = fit.influence.variances(vectors)
    else:
        # Rows with missing values are the noisier ones.
        variances = vectors**2 @ resid**2 * len(resid) / df
    pvalues = 2 * special.stdtr(df, -np.abs(vectors @ resid) / np.sqrt(variances))
    order = np.argsort(pvalues)
    names = list(imputed.missing)
    telling = [names[j] for j in which[order[pvalues[order] < _CHANCE / len(which)]]]
    if telling:
        yield Note(
            f"Values seem not to be missing at random in {quote_names(telling)}: in the rows that "
            "lack them, the response is not what the imputation predicts. That biases their "
            "estimates, and those of correlated columns. Compare with missing='drop'.",
            urgency=Urgency.THREAT,
        )


def _about_neighbours(found: Findings, shares: Floats) -> Iterator[Note]:
    """Where the factors alone impute a column, its neighbours take its effect in those rows."""
    fit = found.fit
    strongest = slice(_MOST_COMPARED)
    columns = found.columns[strongest]
    nodes = found.nodes[strongest]
    if not shares[columns].any():
        return
    unit = found.design.debiasing.columns.take(nodes)
    correlations = unit @ unit.T
    np.fill_diagonal(correlations, 0)
    estimates = fit.estimates
    terms = found.terms[strongest]
    effects = estimates.params[terms] * found.design.debiasing.lengths[nodes]
    lost = shares[columns] / (1 - shares[columns]) * effects / np.sqrt(estimates.scale)
    # The z-score that each discovery would get from each other one alone.
    leaks = correlations / np.sqrt(1 - correlations**2) * lost
    own = estimates.tvalues[terms]
    explained = (leaks * np.sign(own)[:, None] > np.abs(own)[:, None] / 2) & (
        np.abs(effects)[:, None] < np.abs(effects)
    )
    if explained.any():
        yield Note(
            f"The missing values of {found.quote(columns[explained.any(axis=0)])} can account for "
            f"{found.mention(columns[explained.any(axis=1)])}. Among so many predictors, cells are "
            "imputed from the factors and not from close neighbours, which then stand in for them.",
            urgency=Urgency.THREAT,
        )


def imputation_notes(found: Findings, data: ModelData) -> Iterator[Note]:
    """Say how values were imputed, and where that cannot be trusted."""
    imputed = data.imputed
    if imputed is None:
        if data.share_imputed:
            yield Note(_about_means(data), None, Urgency.REMARK)
        return
    yield from _about_reasons(found, imputed, len(data.endog))
    if isinstance(data.encoder.exog_recipe.imputer, FactorImputer):
        yield from _about_neighbours(found, imputed.shares)
    if len(imputed.in_blocks):
        yield _caution(
            found,
            imputed.in_blocks,
            "Missing in whole blocks of rows",
            "The imputation assumes that those rows are like the others. Compare with a fit that "
            "leaves out those rows, or those columns.",
        )
    mostly_missing = np.flatnonzero(imputed.shares > EMPTY_COLUMN)
    if len(mostly_missing):
        yield _caution(
            found,
            mostly_missing,
            "More than half missing",
            "Their estimates rest on the few rows that have them.",
        )
    if imputed.n_empty_rows:
        yield Note(
            f"Nearly every predictor is missing in {counted(imputed.n_empty_rows, 'row')}. "
            "Confounders cannot be removed from such rows, which makes every estimate noisier."
        )
    for text in _about_imputation(data, imputed):
        yield Note(text, None, Urgency.REMARK)
