"""What removing the factors did: a fit beside the same fit without them."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from confoundreg._messages import counted
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Floats
from confoundreg._util.validation import check_count
from confoundreg.data.frames.model_data import ModelData
from confoundreg.debias.fit import Fit
from confoundreg.debias.initial import NOTHING_LEFT
from confoundreg.deconfound.weights import LEAST_EVIDENCE
from confoundreg.exceptions import OptionError
from confoundreg.fitting import fit_data
from confoundreg.inference.covariance import Freedom, Influence
from confoundreg.inference.multitest import DEFAULT_RULE, decide
from confoundreg.inference.sets import DiscoverySet
from confoundreg.linalg.arrays import gram_matrix
from confoundreg.reporting.report import WIDTH, Cells, Report, Summarised, Table, text_width
from confoundreg.reporting.text import number, probability, visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STATUSES = ["kept", "lost", "gained"]
_EVIDENT = 0.01  # the p-value below which the text speaks of confounding
_SHOWN = 10  # rows of each status


@dataclass(frozen=True, repr=False, eq=False)
class Adjustment(Summarised):
    """What removing the factors did to a fit's discoveries.

    Attributes
    ----------
    r_squared : float
        The share of the response's variance, after the controls, that the factors explain.
    pvalue : float
        Whether the factors explain anything beyond the effects that a fit without them finds.
        A small value speaks for confounding. After a large one, those effects may be all there is.
    table : DataFrame
        A row for each term or set that either fit discovers, under the name of its index variable.

        - ``status``: ``"kept"`` if both fits find it, ``"lost"`` if only the fit without the
          factors does, and ``"gained"`` if only this one does. Sets that share a member count
          as the same, and the smaller is listed.
        - ``members``: a tuple of names, which for a single term is its own.
        - ``coef``, ``coef_without``: the index variable's estimate, with and without factors
          removed.
        - ``pvalue_adjusted``, ``pvalue_adjusted_without``: the set's where the fit finds it, and
          elsewhere the index variable's own.
    n_factors : int
    alpha : float
        The false discovery rate of both fits.
    evidence : float or None
        Where the response decided what to remove: the evidence of confounding, as in
        ``results.factor_choice``.
    weights : tuple of float
        What each factor's direction was multiplied by, from 0 for a projection to 1 for no change.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> found = cr.ConfoundedOLS.from_formula("y ~ .", data).fit().adjustment()
    >>> found.r_squared > 0.9, found.pvalue < 1e-6
    (True, True)
    """

    r_squared: float
    pvalue: float
    table: pd.DataFrame
    n_factors: int
    alpha: float
    evidence: float | None = None
    weights: tuple[float, ...] = ()

    def summary(self, top: int | None = _SHOWN) -> Report:
        """Describe it in a table, and in plain words.

        Parameters
        ----------
        top : int or None
            The most rows of each status to show. None shows all.

        Raises
        ------
        OptionError
            If `top` is no count.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> found = cr.ConfoundedOLS.from_formula("y ~ .", data).fit().adjustment()
        >>> found.summary(top=3).as_text().splitlines()[0].strip()
        'What removing the factors did'
        """
        return _describe(self, top)

    def plot(self, ax: "Axes | None" = None, *, top: int = _SHOWN) -> "Figure":
        """Draw it, with :func:`confoundreg.graphics.plot_adjustment`.

        Raises
        ------
        OptionError
            If `top` is no count.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> figure = cr.ConfoundedOLS.from_formula("y ~ .", data).fit().adjustment().plot()
        >>> len(figure.axes)
        3
        """
        # matplotlib is optional.
        from confoundreg.reporting.changes import draw_changes

        return draw_changes(self.table, self.weights, self.alpha, ax, top)


def _verdict(found: Adjustment) -> Iterator[str]:
    statuses = found.table["status"]
    if not found.n_factors:
        yield "No factor was removed, so nothing changed."
    elif found.pvalue < _EVIDENT:
        yield (
            "The factors explain more of the response than the discoveries of a fit without them "
            "do. That is what confounding looks like, though many small effects look the same."
        )
    else:
        yield (
            "The factors explain nothing clear beyond the discoveries of a fit without them, so "
            "there is no sign of confounding."
        )
    if (statuses == "lost").any() and found.pvalue < _EVIDENT:
        yield "What is lost is found only while the factors are left in, and may be confounded."
    elif (statuses == "lost").any():
        yield "What is lost may be real, and removed with the factors: consider n_factors=0."
    if (statuses == "gained").any():
        yield (
            "What is gained is found only once the factors are removed. If its estimate is much "
            "the same either way, they were noise that hid it. If not, it rests on their being "
            "confounders."
        )


def _rows(table: pd.DataFrame) -> Iterator[Cells]:
    def side(coef: float, pvalue: float) -> Cells:
        return ["" if np.isnan(coef) else number(coef, "#.4g"), probability(pvalue)]

    for row in table.itertuples():
        size = f" (set of {len(row.members)})" if len(row.members) > 1 else ""
        yield [
            visible(row.Index) + size,
            row.status,
            *side(row.coef, row.pvalue_adjusted),
            *side(row.coef_without, row.pvalue_adjusted_without),
        ]


def _describe(found: Adjustment, top: int | None) -> Report:
    counts = found.table["status"].value_counts()
    left = [
        ("Factors:", number(found.n_factors, "d")),
        ("Their R-squared:", number(found.r_squared)),
        ("P, beyond the effects:", probability(found.pvalue)),
    ]
    header = [
        [*first, f"Discoveries {status}:", number(counts.get(status, 0), "d")]
        for first, status in zip(left, _STATUSES, strict=True)
    ]
    shown = found.table
    if top is not None:
        shown = shown.groupby("status").head(check_count("top", top, 1))
    headers = ["", "", "coef", "adj. p", "coef without", "adj. p without"]
    rows = list(_rows(shown))
    width = max(WIDTH, text_width([headers, *rows]))
    tables = [Table(header, "lrlr", None, "What removing the factors did", width)]
    notes = list(_verdict(found))
    if any(found.weights):
        weights = ", ".join(f"{weight:.2g}" for weight in found.weights)
        notes.append(
            f"The evidence of confounding is {found.evidence:.0f}, where {LEAST_EVIDENCE:g} is "
            f"enough. The factors' weights are {weights}: 0 removes one, and 1 leaves it in."
        )
    if rows:
        tables.append(Table(rows, "llrrrr", headers, "", width))
        notes.append(
            f"'Without' is the same fit with no factors removed. The FDR is {found.alpha:g}."
        )
    if len(shown) < len(found.table):
        more = counted(len(found.table) - len(shown), "more row")
        notes.append(f"The table attribute has {more}.")
    return Report(tables, notes)


@dataclass(frozen=True)
class _Side:
    """One of the two fits: its sets, and every column's estimate and adjusted p-value."""

    sets: list[DiscoverySet]
    params: dict[int, float]
    adjusted: dict[int, float]

    @classmethod
    def of(cls, fit: Fit, alpha: float) -> "_Side":
        estimates = fit.estimates
        tested = ~np.isnan(estimates.pvalues)
        columns = fit.settings.terms[tested].tolist()
        adjusted = decide(estimates.pvalues[tested], alpha, DEFAULT_RULE).adjusted
        params = dict(zip(columns, estimates.params[tested], strict=True))
        sets = fit.sets(alpha)
        return cls(sets, params, dict(zip(columns, adjusted, strict=True)))

    def sharing(self, one: DiscoverySet) -> list[DiscoverySet]:
        members = set(one.members.tolist())
        return [own for own in self.sets if not members.isdisjoint(own.members.tolist())]

    def numbers(self, one: DiscoverySet) -> tuple[float, float]:
        shared = [own.pvalue_adjusted for own in self.sharing(one)]
        own = self.adjusted.get(one.index_variable, np.nan)
        return self.params.get(one.index_variable, np.nan), min(shared, default=own)


def _tabulate(ours: _Side, theirs: _Side, names: list[Hashable]) -> pd.DataFrame:
    # Of two sets that share a member, the smaller says more.
    listed = [
        (one, "kept" if theirs.sharing(one) else "gained")
        for one in ours.sets
        if all(len(other.members) >= len(one.members) for other in theirs.sharing(one))
    ]
    index_variables = {one.index_variable for one, _ in listed}
    listed += [
        (one, "kept" if ours.sharing(one) else "lost")
        for one in theirs.sets
        if all(other.index_variable not in index_variables for other in ours.sharing(one))
    ]
    listed.sort(key=lambda pair: _STATUSES.index(pair[1]))
    rows: list[tuple[Any, ...]] = [
        (status, tuple(names[j] for j in one.members), *ours.numbers(one), *theirs.numbers(one))
        for one, status in listed
    ]
    numbers = ["coef", "pvalue_adjusted", "coef_without", "pvalue_adjusted_without"]
    index = pd.Index([names[one.index_variable] for one, _ in listed], object, tupleize_cols=False)
    table = pd.DataFrame(rows, index, ["status", "members", *numbers])
    return table.astype(dict.fromkeys(numbers, float))


def compare_without(
    fit: Fit,
    data: ModelData,
    alpha: float,
    workers: Workers,
) -> Adjustment:
    """Fit again with no factors. See `ConfoundedResults.adjustment`."""
    design = fit.design
    if not fit.prepared.method.has_sets:
        raise OptionError(
            f"adjustment needs method='adjusted', and this fit used {fit.settings.method!r}."
        )
    choice = fit.prepared.choice
    assert choice is not None
    other = fit
    if design.n_factors:
        plain = fit.prepared.without_factors(workers)
        other = fit_data(data, plain.settings, workers, plain)
    ours = _Side.of(fit, alpha)
    theirs = _Side.of(other, alpha)
    index_variables = np.searchsorted(
        other.design.usable, [one.index_variable for one in theirs.sets]
    )
    # The two fits of a logistic or Poisson model have different working weights.
    columns = other.design.controls.restore(other.design.debiasing.columns.take(index_variables).T)
    return Adjustment(
        r_squared=float(factor_shares(fit).sum()),
        pvalue=factor_pvalue(fit, design.controls.residualize(columns)[0].T),
        table=_tabulate(ours, theirs, data.exog_names),
        n_factors=design.n_factors,
        alpha=alpha,
        evidence=choice.evidence,
        weights=choice.weights or (0.0,) * design.n_factors,
    )


_SPANNED = 1e-6  # a factor with less than this left by the columns adds nothing to them


def factor_shares(fit: Fit) -> Floats:
    """Return the share of the response's variance, after the controls, along each direction."""
    y = fit.response.y
    return (y @ fit.design.confounding.basis) ** 2 / (y @ y)


def _split(y: Floats, columns: Floats, factors: Floats) -> tuple[Floats, Floats, int]:
    """Return a basis, as rows, of what the factors add to the columns; the residual; the rank."""
    index_variables = linalg.orth(columns.T) if len(columns) else columns.T
    left, sizes, _ = np.linalg.svd(
        factors - index_variables @ (index_variables.T @ factors), full_matrices=False
    )
    added = left[:, sizes > _SPANNED].T
    return (
        added,
        y - index_variables @ (index_variables.T @ y) - (added @ y) @ added,
        index_variables.shape[1] + len(added),
    )


def factor_pvalue(fit: Fit, columns: Floats) -> float:
    """Regress the response on some `columns`, given as rows, add the factors, and take the F test.

    With robust errors the same sum of squares is referred to Satterthwaite's approximation, which
    holds even with fewer clusters than factors.
    """
    design = fit.design
    y = fit.response.y
    added, resid, rank = _split(y, columns, design.confounding.basis)
    df_resid = design.nobs - design.controls.rank - rank
    if not len(added) or df_resid < 1:
        return 1.0
    explained = np.sum((added @ y) ** 2)
    if not fit.settings.covariance.robust:
        noise = max(float(resid @ resid), NOTHING_LEFT**2) / df_resid
        return float(special.fdtrc(len(added), df_resid, explained / len(added) / noise))
    resid *= np.sqrt(design.df_null / df_resid)
    influence = Influence.of(fit.settings.covariance, Freedom(design), resid, df_resid, True)
    covariance = gram_matrix(influence.vectors(added).root().T)
    total = np.trace(covariance)
    df = total**2 / np.sum(covariance**2), np.median(influence.variances(added)[1])
    return float(special.fdtrc(*df, explained / total))
