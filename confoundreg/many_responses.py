"""Fitting many responses: each design once, and its responses in batches."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from confoundreg._util.note import Note
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats
from confoundreg.diagnostics.notes import review
from confoundreg.estimation.inference.estimates import Estimates
from confoundreg.estimation.linear.fit import fit_response
from confoundreg.estimation.prepared import Prepared
from confoundreg.estimation.sets import Candidates, find_candidates
from confoundreg.estimation.settings import Settings
from confoundreg.exceptions import DataError, FormulaError, OptionError
from confoundreg.frames import ModelData, ResponseGroup
from confoundreg.options import make_settings
from confoundreg.preparation import prepare_data

MOST_REVIEWED = 100  # responses of one design
_KEPT_CELLS = 2**27  # designs are kept up to this many numbers in all, and rebuilt beyond that


@dataclass
class SharedDesign:
    """The rows that some responses share, and the work done on them."""

    group: ResponseGroup
    settings: Settings
    names: list[Hashable]
    n_factors: int
    kept: tuple[ModelData, Prepared] | None

    def load(self, workers: Workers) -> tuple[ModelData, Prepared]:
        """Return the data and the prepared design, building them again if they were not kept."""
        data = self.group.data if self.kept is None else self.kept[0]
        data.check_unchanged()
        return self.kept or (data, prepare_data(data, self.settings, workers))


@dataclass(frozen=True)
class Outcome:
    """What is kept of one response's fit. The notes are None if it was not reviewed."""

    estimates: Estimates
    candidates: Candidates | None
    notes: list[Note] | None


@dataclass(frozen=True)
class Fitted:
    """One response: its values, its design and its outcome."""

    values: Floats
    design: SharedDesign
    outcome: Outcome


@dataclass
class Collection:
    """Every response's name in order, with its fit or the reason why it has none."""

    names: list[Hashable]
    failures: dict[Hashable, str]
    fitted: dict[Hashable, Fitted] = field(default_factory=dict)


def _fit_one(
    endog: Floats, in_full: bool, data: ModelData, prepared: Prepared, workers: Workers
) -> Outcome | str:
    """Fit a response and review it, or give the reason why it cannot be fitted."""
    try:
        fit = fit_response(prepared, endog, workers)
    except (DataError, OptionError) as error:
        return str(error)
    candidates = find_candidates(fit) if prepared.method.has_sets else None
    if in_full or not fit.estimates.certified:
        return Outcome(fit.estimates, candidates, review(fit, data.with_response(endog, "")))
    return Outcome(fit.estimates, candidates, None)


def _fit_batch(
    responses: Floats, reviewed: Bools, shared: tuple[ModelData, Prepared]
) -> list[Outcome | str]:
    workers = Workers(1, False)
    return [_fit_one(*pair, *shared, workers) for pair in zip(responses, reviewed, strict=True)]


def _fit_responses(
    data: ModelData, prepared: Prepared, values: Floats, workers: Workers
) -> list[Outcome | str]:
    responses, count = np.ascontiguousarray(values.T), values.shape[1]
    if count == 1:
        return [_fit_one(responses[0], True, data, prepared, workers)]
    # The notes are mostly about the rows and columns, which these responses share.
    reviewed = np.zeros(count, bool)
    reviewed[np.linspace(0, count - 1, min(count, MOST_REVIEWED)).round().astype(int)] = True
    cells = np.prod(prepared.scores.columns.shape, dtype=float)
    seconds = count * max(prepared.method.seconds_per_response / 2, 1e-8 * cells)
    batches = workers.split(np.arange(count), seconds)
    jobs = [partial(_fit_batch, responses[batch], reviewed[batch]) for batch in batches]
    outcomes = workers.map(jobs, (data, prepared), "Batches of responses")
    return [one for batch in outcomes for one in batch]


def fit_all(
    data: ModelData, responses: Any, options: Mapping[str, Any], workers: Workers
) -> Collection:
    """Fit every response on the rows that it has. See `ConfoundedOLS.fit_many`."""
    groups, failures = data.for_responses(responses)
    collection, room = Collection(data.response_names(responses), failures), _KEPT_CELLS
    make_settings(data, **options)  # a bad option is no fault of any one response
    label = "Patterns of gaps" if len(groups) > 1 else ""
    for group in workers.track(groups, len(groups), label):
        try:
            own = group.data
            settings = make_settings(own, **options)
            prepared = prepare_data(own, settings, workers)
        except (DataError, FormulaError, OptionError) as error:
            if len(groups) == 1:
                raise
            failures |= dict.fromkeys(group.names, str(error))
            continue
        room -= 2 * len(own.endog) * len(own.exog_names)
        kept = (own, prepared) if room >= 0 or len(groups) == 1 else None
        # Groups with the same columns share one list of their names.
        names = data.exog_names if own.exog_names == data.exog_names else own.exog_names
        design = SharedDesign(group, settings, names, prepared.design.n_factors, kept)
        outcomes = _fit_responses(own, prepared, group.values, workers)
        for name, values, outcome in zip(group.names, group.values.T, outcomes, strict=True):
            if isinstance(outcome, str):
                failures[name] = outcome
            else:
                collection.fitted[name] = Fitted(values, design, outcome)
    return collection
