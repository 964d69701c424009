"""Fitting many responses: each design once, and its responses in batches."""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._messages import Note
from confoundreg._util.memory import require_memory
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats
from confoundreg.analysis.options import make_settings
from confoundreg.analysis.record import Finished, finish
from confoundreg.data.frames import ModelData, ResponseGroup
from confoundreg.data.frames.comparisons import Comparisons, comparable_names, find_comparisons
from confoundreg.data.frames.reading import for_response
from confoundreg.data.frames.responses import each_response
from confoundreg.data.inputs.alignment import AmbiguousRowsError
from confoundreg.debias.methods import METHODS
from confoundreg.debias.prepared import Prepared
from confoundreg.debias.settings import Settings
from confoundreg.diagnostics.notes import review
from confoundreg.exceptions import DataError, FormulaError, OptionError
from confoundreg.fitting import fit_data
from confoundreg.fitting.linear import repeat_linear
from confoundreg.fitting.preparation import prepare_data
from confoundreg.inference.estimates import Estimates
from confoundreg.inference.sets import Candidates
from confoundreg.linalg.columns import HeldColumns

# The notes are mostly about the rows and columns, which the responses of one design share.
MOST_REVIEWED = 100
_KEPT_CELLS = 2**27  # 1 GiB of designs are kept, and those beyond it are rebuilt when asked for
# What a response keeps, as tests/analysis/test_many.py measures. For each term: the estimate, its
# error, degrees of freedom, widening, p-value and a flag. For each one estimated: its `Candidates`.
_NUMBERS_PER_TERM = 5.2
_NUMBERS_PER_ESTIMATE = 3
_NUMBERS_PER_LINE = 30  # that a compact design keeps for each row and column, besides the factors


def _apart(prepared: Prepared) -> Prepared:
    """Return a design that is kept, such that what responses then add to it is not kept too."""
    return replace(prepared, unweighted=copy(prepared.unweighted))


@dataclass
class SharedDesign:
    """The rows that some responses share, and the work done on them.

    `names` labels the columns in tables of all the responses. It is `renamed` if the usual name of
    some column stands for another comparison in another design.
    """

    group: ResponseGroup
    settings: Settings
    names: list[Hashable]
    kept: tuple[ModelData, Prepared] | None
    comparisons: Comparisons
    markers: pd.DataFrame | None
    renamed: bool = False

    def load(self, workers: Workers) -> tuple[ModelData, Prepared]:
        """Return the data and the prepared design, building them again if they were not kept."""
        data = self.group.data if self.kept is None else self.kept[0]
        data.check_unchanged()
        if self.kept is None:
            return data, prepare_data(data, self.settings, workers)
        return data, _apart(self.kept[1])


@dataclass(frozen=True)
class ResponseFit:
    """What is kept of one response's fit. The notes are None if it was not reviewed."""

    _estimates: Estimates
    pvalues: Floats
    n_factors: int
    candidates: Candidates | None
    notes: list[Note] | None

    @property
    def estimates(self) -> Estimates:
        """A copy, so that the tables of tails that it caches, 40 numbers a term, are not kept."""
        return replace(self._estimates)


@dataclass(frozen=True)
class Fitted:
    """One response: its values, its design and its outcome."""

    values: Floats
    design: SharedDesign
    outcome: ResponseFit

    def in_full(self, name: Hashable) -> Finished:
        """Rebuild the whole fit, of which only the outcome was kept."""
        workers = Workers()
        data, prepared = self.design.load(workers)
        data = data.with_response(self.values, name)
        if data.outcome is not None:
            return finish(fit_data(data, prepared.settings, workers, prepared), data, quiet=True)
        fit = repeat_linear(data, prepared, workers, self.outcome.estimates)
        return finish(replace(fit, candidates=self.outcome.candidates), data, quiet=True)


@dataclass
class Collection:
    """Every response's name in order, with its fit or the reason why it has none."""

    names: list[Hashable]
    failures: dict[Hashable, str]
    fitted: dict[Hashable, Fitted] = field(default_factory=dict)


def _fit_one(
    endog: Floats, in_full: bool, data: ModelData, prepared: Prepared, workers: Workers
) -> ResponseFit | str:
    """Fit a response and review it, or give the reason why it cannot be fitted."""
    data = data.with_response(endog, "")
    try:
        fit = fit_data(data, prepared.settings, workers, prepared)
    except (DataError, OptionError) as error:
        return str(error)
    notes = None
    if in_full or not fit.estimates.converged:
        notes = review(fit, data)
    return ResponseFit(
        replace(fit.estimates), fit.estimates.pvalues, fit.design.n_factors, fit.candidates, notes
    )


def _fit_batch(
    responses: Floats, reviewed: Bools, shared: tuple[ModelData, Prepared]
) -> list[ResponseFit | str]:
    workers = Workers(1, False)
    return [_fit_one(*pair, *shared, workers) for pair in zip(responses, reviewed, strict=True)]


def _fit_responses(
    data: ModelData, prepared: Prepared, values: Floats, workers: Workers
) -> list[ResponseFit | str]:
    responses = np.ascontiguousarray(values.T)
    count = len(responses)
    if count == 1:
        return [_fit_one(responses[0], True, data, prepared, workers)]
    reviewed = np.zeros(count, bool)
    reviewed[np.linspace(0, count - 1, min(count, MOST_REVIEWED)).round().astype(int)] = True
    # A rough time, which sets only the size of the batches.
    cells = np.prod(prepared.nodewise.columns.shape, dtype=float)
    seconds = count * max(prepared.method.seconds_per_response / 2, 1e-8 * cells)
    batches = workers.split(np.arange(count), seconds)
    jobs = [partial(_fit_batch, responses[batch], reviewed[batch]) for batch in batches]
    outcomes = workers.map(jobs, (data, prepared), "Batches of responses")
    return [one for batch in outcomes for one in batch]


def _check_memory(data: ModelData, settings: Settings, count: int, workers: Workers) -> None:
    """Refuse a job if one fit, or the results of all the responses, cannot fit in memory."""
    METHODS[settings.method].check_memory(data.regressors.exog, settings, workers.count)
    n_rows, n_columns = data.regressors.exog.shape
    per_term = _NUMBERS_PER_TERM + (0 if settings.screen else _NUMBERS_PER_ESTIMATE)
    require_memory(
        count * (n_rows + n_columns + per_term * len(settings.terms)),
        f"Fitting {count:,} responses on {n_columns:,} predictors",
        "Fit the responses in several calls, or name the predictors of interest in terms=.",
    )


def _numbers_held(prepared: Prepared) -> int:
    """Return about how many numbers a design keeps. One that is read in blocks shares the data."""
    columns = prepared.nodewise.columns
    n, p = columns.shape
    if isinstance(columns, HeldColumns):
        return 2 * n * p
    design = prepared.design
    directions = len(design.transform.kept) + sum(one.basis.shape[1] for one in design.candidates)
    per_line = _NUMBERS_PER_LINE + 3 * directions
    return (n + p) * per_line + (0 if columns.gram is None else p**2)


def _name_alike_only_what_is_alike(designs: list[SharedDesign]) -> None:
    """Let the design with the most levels, and then the most rows, keep the usual names."""
    designs = sorted(designs, key=lambda one: (-len(one.names), -len(one.group.values)))
    renamed = comparable_names([(one.names, one.comparisons) for one in designs])
    for design, names in zip(designs, renamed, strict=True):
        design.renamed = names is not design.names
        design.names = names


def _one_by_one(
    data: ModelData, responses: Any
) -> tuple[list[list[ResponseGroup]], dict[Hashable, str]]:
    """Give each response of a family the model that it would have alone, with those alike together.

    Its classes, and the levels that it settles, are its own.
    """
    alike: dict[bytes, list[ResponseGroup]] = {}
    failures = {}
    for name, given in each_response(responses):
        try:
            own = for_response(data, given) or data.with_given_response(given)
        except DataError as error:
            failures[name] = str(error)
            continue
        groups = alike.setdefault(own.rows.stages[-1].tobytes(), [])
        own = replace(own, regressors=groups[0].data.regressors) if groups else own
        groups.append(ResponseGroup(own, [name], own.endog[:, None]))
    return list(alike.values()), failures


@dataclass
class _Job:
    """Fits groups of responses into a collection. `room` is left for the designs that it keeps."""

    data: ModelData
    options: Mapping[str, Any]
    collection: Collection
    alone: bool
    room: int = _KEPT_CELLS

    def fit(self, groups: list[ResponseGroup], workers: Workers) -> list[SharedDesign]:
        """Fit groups that have the same rows and columns, and so one prepared design."""
        data = self.data
        designs = []
        prepared = None
        for group in groups:
            own = group.data
            try:
                # Clusters, times and folds were given for the model's rows, not for this group's.
                rows = replace(own.rows, given_for=data.rows.stages)
                settings = make_settings(replace(own, rows=rows), **self.options)
                if prepared is None:
                    prepared = prepare_data(own, settings, workers)
                    self.room -= _numbers_held(prepared)
            except (DataError, FormulaError, OptionError) as error:
                if self.alone or isinstance(error, AmbiguousRowsError):
                    raise
                self.collection.failures |= dict.fromkeys(group.names, str(error))
                continue
            design = SharedDesign(
                group=group,
                settings=settings,
                # Groups with the same columns share one list of their names.
                names=data.exog_names if own.exog_names == data.exog_names else own.exog_names,
                kept=(own, prepared) if self.room >= 0 or self.alone else None,
                comparisons=find_comparisons(own.encoder.exog_recipe),
                markers=own.encoder.markers,
            )
            designs.append(design)
            outcomes = _fit_responses(own, _apart(prepared), group.values, workers)
            for name, values, outcome in zip(group.names, group.values.T, outcomes, strict=True):
                if isinstance(outcome, str):
                    self.collection.failures[name] = outcome
                else:
                    self.collection.fitted[name] = Fitted(values, design, outcome)
        return designs


def fit_all(
    data: ModelData, responses: Any, options: Mapping[str, Any], workers: Workers
) -> Collection:
    """Fit every response on the rows that it has. See `ConfoundedOLS.fit_many`."""
    names = data.response_names(responses)
    # A bad option is no fault of any one response.
    _check_memory(data, make_settings(data, **options), len(names), workers)
    if data.outcome:
        alike, failures = _one_by_one(data, responses)
    else:
        groups, failures = data.for_responses(responses)
        alike = [[group] for group in groups]
    job = _Job(data, options, Collection(names, failures), sum(map(len, alike)) == 1)
    jobs = [partial(job.fit, groups) for groups in alike]
    label = "Groups of responses" if len(jobs) > 1 else ""
    # A design spreads its responses over the cores. If each has but one, then designs that are
    # small enough to keep run side by side.
    lone = len(jobs) + len(failures) == len(names)
    small = workers.count * np.prod(data.regressors.exog.shape, dtype=float) <= _KEPT_CELLS
    if lone and small and workers.in_threads and len(jobs) >= workers.count:
        found = workers.map(jobs, Workers(1, False), label)
    else:
        found = [one(workers) for one in workers.track(jobs, len(jobs), label)]
    designs = [design for some in found for design in some]
    _name_alike_only_what_is_alike(designs)
    # Threads finish in any order.
    fitted = {name: job.collection.fitted[name] for name in names if name not in failures}
    return Collection(names, {name: failures[name] for name in names if name in failures}, fitted)
