"""The results of ``fit_many``."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from confoundreg._messages import Note, warn
from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Floats, Ints
from confoundreg._util.validation import check_choice, check_count, check_fraction, suggest
from confoundreg.analysis.many import Collection, Fitted, ResponseFit
from confoundreg.exceptions import DataError, FailedResponseWarning, OptionError, quote_names
from confoundreg.inference import multitest
from confoundreg.inference.multitest import MultipleTests
from confoundreg.inference.sets import select
from confoundreg.reporting.frames import locate, term_table
from confoundreg.reporting.many_summary import ResponseRow, describe_failures, describe_responses
from confoundreg.reporting.report import Report
from confoundreg.reporting.sets import sets_frame
from confoundreg.results import ConfoundedOLSResultsWrapper, wrap_fit
from confoundreg.results.specification import Specification, as_index

Across = Literal["each", "all"]
# Room for each pair of a response and a term, which tests/analysis/test_many.py measures.
_NUMBERS_PER_TEST = 9
_NUMBERS_PER_LONG_ROW = 27


class ManyResults(Mapping[Hashable, ConfoundedOLSResultsWrapper]):
    """The fits of many responses on one design.

    ``many[name]`` is that response's ordinary result, made when it is asked for. Iterating gives
    the names of the responses that were fitted. The frames have a row for each term and a column
    for each response; that of a response in `failures` is NaN. A response whose rows lack the
    reference level of a categorical is NaN for that variable's terms, and has its own in rows
    such as ``g[T.c] (g against b)``.

    Raises
    ------
    DataError
        From ``many[name]``, if that response could not be fitted.
    KeyError
        From ``many[name]``, if there is no such response.
    TooLargeError
        From a frame that memory cannot hold.

    Examples
    --------
    >>> import confoundreg as cr
    >>> sim = cr.datasets.make_confounded(n=200, p=100, n_signals=5, rng=0)
    >>> model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data)
    >>> many = model.fit_many({"a": sim.data.y, "b": -sim.data.y})
    >>> many.params.shape
    (100, 2)
    >>> many["b"].n_factors
    5
    """

    def __init__(self, model: Specification, collection: Collection) -> None:
        self._model = model
        self._collection = collection
        self._fitted = {
            name: collection.fitted[name] for name in collection.names if name in collection.fitted
        }
        if not self._fitted:
            raise DataError(
                f"No response could be fitted. {describe_failures(collection.failures)}"
            )
        # Other rows can bring other levels of a categorical, and so other terms.
        designs = {id(one.design): one.design for one in self._fitted.values()}
        terms = {key: [one.names[j] for j in one.settings.terms] for key, one in designs.items()}
        self._terms = as_index(list(dict.fromkeys(name for own in terms.values() for name in own)))
        places = {key: self._terms.get_indexer(as_index(own)) for key, own in terms.items()}
        self._places: dict[Hashable, Ints] = {
            name: places[id(one.design)] for name, one in self._fitted.items()
        }

    def raise_warnings(self) -> None:
        """Warn once for each class of warning, naming the responses concerned.

        `ConfoundedOLS.fit_many` has done so once. It raises nothing unless warnings are errors.

        Examples
        --------
        >>> import confoundreg as cr
        >>> sim = cr.datasets.make_confounded(n=200, p=100, n_signals=5, rng=0)
        >>> model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data)
        >>> many = model.fit_many({"a": sim.data.y, "b": -sim.data.y})
        >>> many.raise_warnings()
        """
        if self._collection.failures:
            warn(describe_failures(self._collection.failures), FailedResponseWarning)
        concerned: dict[type[Warning], dict[Hashable, Note]] = {}
        for name, one in self._fitted.items():
            for note in one.outcome.notes or []:
                if note.category:
                    concerned.setdefault(note.category, {}).setdefault(name, note)
        for category, notes in concerned.items():
            first, note = next(iter(notes.items()))
            others = (
                f" See also the notes of {quote_names([*notes][1:])}." if len(notes) > 1 else ""
            )
            warn(f"For {quote_names([first])}: {note.text}{others}", category)

    def __getitem__(self, name: Hashable) -> ConfoundedOLSResultsWrapper:
        if name in self._collection.failures:
            raise DataError(f"{name!r} was not fitted. {self._collection.failures[name]}")
        if name not in self._fitted:
            raise KeyError(f"There is no response {name!r}.{suggest(name, self._fitted)}")
        return wrap_fit(self._model, self._fitted[name].in_full(name))

    def __contains__(self, name: object) -> bool:
        return name in self._fitted

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fitted)

    def __len__(self) -> int:
        return len(self._fitted)

    def __repr__(self) -> str:
        return (
            f"<ManyResults: {len(self)} of {len(self._collection.names)} responses fitted, "
            f"{len(self._terms)} terms. See summary().>"
        )

    def _require_room(self, numbers_per_pair: int) -> None:
        n_responses = len(self._collection.names)
        require_memory(
            numbers_per_pair * n_responses * len(self._terms),
            f"A table of {n_responses:,} responses and {len(self._terms):,} terms",
            "Fit the responses in several calls, or look at them one by one with many[name].",
        )

    def _frame(self, read: Callable[[ResponseFit], Floats]) -> pd.DataFrame:
        self._require_room(1)
        names = self._collection.names
        values = np.full((len(names), len(self._terms)), np.nan)
        for row, name in zip(values, names, strict=True):
            if name in self._fitted:
                row[self._places[name]] = read(self._fitted[name].outcome)
        return pd.DataFrame(values.T, self._terms.copy(), as_index(names), copy=False)

    @property
    def params(self) -> pd.DataFrame:
        """The debiased estimates."""
        return self._frame(lambda outcome: outcome.estimates.params)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors."""
        return self._frame(lambda outcome: outcome.estimates.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The estimates over their standard errors."""
        return self._frame(lambda outcome: outcome.estimates.tvalues)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values, not adjusted for multiplicity."""
        return self._frame(lambda outcome: outcome.pvalues)

    @property
    def failures(self) -> pd.Series:
        """For each response that could not be fitted, the reason."""
        reasons = self._collection.failures
        names = [name for name in self._collection.names if name in reasons]
        return pd.Series([reasons[name] for name in names], as_index(names), object)

    def _pairs(self) -> pd.MultiIndex:
        levels = [as_index(self._collection.names), self._terms]
        codes = np.divmod(np.arange(len(levels[0]) * len(levels[1])), len(levels[1]))
        return pd.MultiIndex(levels, codes, names=["response", "term"])

    def multipletests(
        self, alpha: float = 0.1, across: Across = "each", method: str = "fdr_guarded"
    ) -> MultipleTests:
        """Find the discoveries.

        Parameters
        ----------
        alpha : float
            The error rate to control.
        across : {"each", "all"}
            Whether to control it for each response by itself, or over all the tests at once.
            Use ``"all"`` to report the discoveries of many responses as one list.
        method : str
            Any method of :func:`confoundreg.multipletests`.

        Returns
        -------
        MultipleTests
            ``reject`` and ``pvals_corrected`` are frames like `pvalues`, and ``discoveries``
            holds (response, term) pairs. With ``"each"``, ``threshold`` is the highest of the
            responses' own.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1, or `across` or `method` is unknown.
        TooLargeError
            If memory cannot hold the result.

        Examples
        --------
        >>> import confoundreg as cr
        >>> sim = cr.datasets.make_confounded(n=200, p=100, n_signals=5, rng=0)
        >>> model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data)
        >>> many = model.fit_many({"a": sim.data.y, "b": -sim.data.y})
        >>> tests = many.multipletests(0.05, across="all")
        >>> tests.reject.sum().to_dict()
        {'a': 2, 'b': 2}
        """
        alpha = check_fraction("alpha", alpha)
        self._require_room(_NUMBERS_PER_TEST)
        frame = self.pvalues
        pvalues = frame.to_numpy().T
        if check_choice("across", across, ("each", "all")) == "all":
            pvalues = pvalues.reshape(1, -1)
        tested = ~np.isnan(pvalues)
        families = [row[own] for row, own in zip(pvalues, tested, strict=True) if own.any()]
        decisions = [multitest.decide(family, alpha, method) for family in families]
        joined = multitest.Decision(
            np.concatenate([one.reject for one in decisions]),
            np.concatenate([one.adjusted for one in decisions]),
            max(one.threshold for one in decisions),
            any(one.used_fallback for one in decisions),
        )

        def as_frame(values: np.ndarray) -> pd.DataFrame:
            return pd.DataFrame(values.reshape(frame.shape[::-1]).T, frame.index, frame.columns)

        signs = self.params.to_numpy().T.ravel()
        return multitest.report(
            joined, tested.ravel(), alpha, method, self._pairs(), signs, as_frame
        )

    def summary_frame(
        self,
        alpha: float = 0.05,
        fdr: float = 0.1,
        *,
        across: Across = "each",
        method: str = "fdr_guarded",
    ) -> pd.DataFrame:
        """Return one long table, with a row for each fitted response and term.

        Parameters
        ----------
        alpha : float
            One less the level of the confidence intervals.
        fdr : float
            The error rate at which discoveries are marked.
        across, method
            As in `multipletests`.

        Returns
        -------
        DataFrame
            The columns of `ConfoundedOLSResults.summary_frame`, indexed by response and term.

        Raises
        ------
        OptionError
            If `alpha` or `fdr` is not between 0 and 1, or `across` or `method` is unknown.
        TooLargeError
            If memory cannot hold the result.

        Examples
        --------
        >>> import confoundreg as cr
        >>> sim = cr.datasets.make_confounded(n=200, p=100, n_signals=5, rng=0)
        >>> model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data)
        >>> many = model.fit_many({"a": sim.data.y, "b": -sim.data.y})
        >>> many.summary_frame().index[0]
        ('a', 'x1')
        """
        alpha = check_fraction("alpha", alpha)
        self._require_room(_NUMBERS_PER_LONG_ROW)
        tests = self.multipletests(check_fraction("fdr", fdr), across, method)
        adjusted = tests.pvals_corrected.to_numpy()
        reject = tests.reject.to_numpy()
        tables = []
        rows = []
        for k, name in enumerate(self._collection.names):
            if name in self._fitted:
                places = self._places[name]
                estimates = self._fitted[name].outcome.estimates
                family = estimates.pvalues[~np.isnan(estimates.pvalues)]
                rule = tests if across == "all" else multitest.decide(family, fdr, method)
                level = float(multitest.two_sided(rule.threshold))
                decided = adjusted[places, k], reject[places, k]
                tables.append(term_table(estimates, alpha, *decided, level))
                if (markers := self._fitted[name].design.markers) is not None:
                    own = locate(self._terms[places], markers).reset_index(drop=True)
                    tables[-1] = tables[-1].join(own)
                rows.append(k * len(self._terms) + places)
        table = pd.concat(tables)
        table.index = self._pairs()[np.concatenate(rows)]  # set_axis would copy, before pandas 3
        return table

    def _sets(self, one: Fitted, alpha: float) -> pd.DataFrame:
        if one.outcome.candidates is None:
            raise OptionError("discovery_sets needs method='adjusted'.")
        sets = select(one.outcome.candidates, alpha)
        design = one.design
        terms, ratio = design.settings.terms, self._model.model_data.ratio
        return sets_frame(sets, design.names, one.outcome.estimates, terms, ratio, design.markers)

    def discovery_sets(self, alpha: float = 0.1) -> pd.DataFrame:
        """Return every response's `ConfoundedOLSResults.discovery_sets` in one table.

        Parameters
        ----------
        alpha : float
            The false discovery rate, for each response by itself.

        Returns
        -------
        DataFrame
            With a first column, ``response``.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1, or the method was not ``"adjusted"``.

        Examples
        --------
        >>> import confoundreg as cr
        >>> sim = cr.datasets.make_confounded(n=200, p=100, n_signals=5, rng=0)
        >>> model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data)
        >>> many = model.fit_many({"a": sim.data.y, "b": -sim.data.y})
        >>> many.discovery_sets(0.05).groupby("response").size().to_dict()
        {'a': 3, 'b': 3}
        """
        alpha = check_fraction("alpha", alpha)
        tables = [self._sets(one, alpha) for one in self._fitted.values()]
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, "response", as_index([*self._fitted]).repeat([*map(len, tables)]))
        return table

    def _row(self, name: Hashable, discoveries: int, fdr: float) -> ResponseRow:
        one = self._fitted[name]
        pvalues = one.outcome.pvalues
        candidates = one.outcome.candidates
        best = int(np.nanargmin(pvalues))
        strongest = one.design.settings.terms[best]
        pvalue = pvalues[best]
        sets = None if candidates is None else select(candidates, fdr)
        if sets and sets[0].pvalue < pvalue:
            strongest = sets[0].members[0]
            pvalue = sets[0].pvalue
        return ResponseRow(
            name=name,
            nobs=len(one.values),
            n_factors=one.outcome.n_factors,
            sigma=np.nan
            if one.design.settings.family
            else float(np.sqrt(one.outcome.estimates.scale)),
            discoveries=discoveries,
            sets=None if sets is None else len(sets),
            strongest=one.design.names[strongest] if pvalue < 1 else None,
            pvalue=float(pvalue),
            notes=one.outcome.notes,
            renamed=one.design.renamed,
        )

    def summary(
        self,
        fdr: float = 0.1,
        top: int | None = 30,
        *,
        across: Across = "each",
        method: str = "fdr_guarded",
        title: str | None = None,
    ) -> Report:
        """Describe the fits in a table, with a row for each response.

        Parameters
        ----------
        fdr : float
            The error rate at which discoveries and sets are counted.
        top : int or None
            With more responses, only this many are shown, strongest first. None shows all.
        across, method
            As in `multipletests`. Sets are always found for each response by itself.
        title : str, optional

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Raises
        ------
        OptionError
            If `fdr` or `top` is out of range, or `across` or `method` is unknown.
        TooLargeError
            If memory cannot hold the tests.

        Examples
        --------
        >>> import confoundreg as cr
        >>> sim = cr.datasets.make_confounded(n=200, p=100, n_signals=5, rng=0)
        >>> model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data)
        >>> many = model.fit_many({"a": sim.data.y, "b": -sim.data.y})
        >>> print(many.summary().as_text().splitlines()[0].strip())
        Confounded Regression Results: 2 responses
        """
        top = None if top is None else check_count("top", top, 1)
        tests = self.multipletests(check_fraction("fdr", fdr), across, method)
        counts = dict(zip(self._collection.names, tests.reject.to_numpy().sum(axis=0), strict=True))
        rows = [self._row(name, int(counts[name]), fdr) for name in self._fitted]
        settings = next(iter(self._fitted.values())).design.settings
        return describe_responses(
            rows, self._collection.failures, settings, tests, across, top, title
        )
