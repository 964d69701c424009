"""The part of a fit that depends on the design alone, and so can serve many responses."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from confoundreg._messages import warn
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.debias.initial import transform_response
from confoundreg.debias.methods import METHODS, Method
from confoundreg.debias.nodewise.residuals import NodewiseResiduals, no_residuals
from confoundreg.debias.settings import Settings
from confoundreg.deconfound.controls import Controls
from confoundreg.deconfound.count import FactorChoice
from confoundreg.deconfound.design import (
    USABLE,
    Design,
    transform_design,
    usable_columns,
    whiten,
)
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.deconfound.weights import LEAST_EVIDENCE, Weigher, Weighing
from confoundreg.exceptions import DataError, SlowFitWarning
from confoundreg.linalg.compact import Exog

Value = TypeVar("Value")
Weights = tuple[int, tuple[float, ...]]  # a set of candidates, and the variances along it

_KEPT_CELLS = 2**25  # 256 MiB of whitened designs, which are quick to rebuild
_KEPT_NODEWISE = 64  # the paper's simulation gives about 40 different weights in 1,000 responses


def _recall(
    kept: dict[Hashable, Value], key: Hashable, room: int, make: Callable[[], Value]
) -> Value:
    """Keep the values last used. Threads may both make one, but neither can miss it."""
    value = kept.pop(key, None) or make()
    kept[key] = value
    for old in list(kept)[: max(len(kept) - room, 0)]:
        kept.pop(old, None)
    return value


class Unweighted:
    """The design, with what followed from the weights that responses last chose."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.weigher = Weigher(design, bool(np.ptp(design.controls.weights)))
        self._designs: dict[Hashable, Design] = {}
        self._nodewise: dict[Hashable, NodewiseResiduals] = {}

    def __reduce__(self) -> tuple[type, tuple[Design]]:
        # A copy starts afresh. A remote worker rebuilds what it needs faster than it receives it.
        return Unweighted, (self.design,)

    def whitened(self, transform: Shrinkage, score_coef: Floats) -> Design:
        """Return the design after a transform, whose basis `score_coef` makes."""
        assert self.design.choice is not None
        choice = replace(self.design.choice, count=len(transform.kept))
        return replace(whiten(self.design, transform, score_coef), choice=choice)

    def under(self, weights: Weights) -> Design:
        """Return the design that some weights make."""
        candidate, variances = weights
        if not variances:
            return self.design
        n, p = self.design.debiasing.columns.shape
        directions = self.design.candidates[candidate].first(len(variances))
        transform = Shrinkage(directions.basis, np.array(variances) ** -0.5)
        room = _KEPT_CELLS // (p * (2 * n + min(n, p)))
        return _recall(
            self._designs, weights, room, lambda: self.whitened(transform, directions.score_coef)
        )

    def nodewise(
        self, weights: Weights, design: Design, fit: Callable[[], NodewiseResiduals]
    ) -> NodewiseResiduals:
        """Return the node-wise residuals under some weights, and `fit` them if need be."""
        plain = self.design.debiasing.columns
        # They are kept with the plain columns, so that they hold no transformed design in memory.
        kept = _recall(self._nodewise, weights, _KEPT_NODEWISE, lambda: fit().on(plain))
        return kept.on(design.debiasing.columns)


@dataclass(frozen=True)
class Prepared:
    """The part of a fit that any response on the same design can reuse.

    Where the response decides what is removed, it gets a design of its own, by way of `whitened`.
    With ``screen=True`` or a family, it gets its own node-wise residuals.

    Attributes
    ----------
    unweighted : Unweighted or None
        What the responses then share. A saved fit has none until it is needed.
    response_choice : FactorChoice or None
        What one of them chose.
    weights : tuple or None
        Those under which `unweighted` keeps the node-wise residuals, if others can use them.
    """

    settings: Settings
    design: Design
    nodewise: NodewiseResiduals
    unweighted: Unweighted | None = None
    response_choice: FactorChoice | None = None
    weights: Weights | None = None

    @property
    def choice(self) -> FactorChoice | None:
        """How it was decided what to remove."""
        return self.response_choice or self.design.choice

    @property
    def method(self) -> Method:
        """The method's own steps."""
        return METHODS[self.settings.method]

    @cached_property
    def family(self) -> Bools:
        """Which of the requested terms count as tests."""
        return self.design.status[self.settings.terms] == USABLE

    @cached_property
    def family_nodes(self) -> Ints:
        """Their positions among the usable columns."""
        return np.searchsorted(self.design.usable, self.settings.terms[self.family])

    @cached_property
    def tested(self) -> Ints:
        """Positions, among all columns, of those with a node-wise residual."""
        return self.design.usable[self.nodewise.nodes]

    @cached_property
    def testable(self) -> Bools:
        """Which of the requested terms have a node-wise residual."""
        return np.isin(self.settings.terms, self.tested)

    @property
    def least_squares(self) -> bool:
        """Whether the fit is that of ordinary least squares: tall data, with no factors."""
        return self.settings.orthogonal and self.design.is_tall and not self.design.n_factors

    def with_design(self, design: Design) -> "Prepared":
        """Take another design, which has no node-wise residuals yet."""
        nodewise = no_residuals(design, self.settings)
        return replace(self, design=design, nodewise=nodewise, weights=None)

    def for_another_response(self, settings: Settings) -> "Prepared":
        """Forget what the last response chose, and take some `settings` for the same design."""
        fresh = replace(self, settings=settings, response_choice=None)
        if self.unweighted is None:
            return fresh.renewed()
        return fresh.with_design(self.unweighted.design)

    def renewed(self) -> "Prepared":
        """Let a fit that was saved before format 3 get the node-wise residuals of a new one."""
        if self.settings.orthogonal or self.method.as_published:
            return self
        settings = replace(self.settings, orthogonal=True)
        return replace(self, settings=settings).with_design(self.design)

    def weigh(self, endog: Floats) -> Weighing:
        """Ask a linear model's response how far the directions confound it."""
        assert self.unweighted is not None
        return self.unweighted.weigher.weigh(transform_response(self.design, endog).target)

    def variances(self, weighing: Weighing) -> tuple[float, ...]:
        """Return the variances to whiten by, which under "auto" need enough evidence."""
        wanted = self.settings.n_factors == "weights" or weighing.evidence >= LEAST_EVIDENCE
        return weighing.variances if wanted else ()

    def after_weighing(self, design: Design, weighing: Weighing) -> "Prepared":
        """Take the design that a response's weights make, and record its choice."""
        assert self.design.choice is not None
        weights = tuple(float(v**-0.5) for v in self.variances(weighing))
        choice = replace(
            self.design.choice,
            count=len(weights),
            rule=str(self.settings.n_factors),
            evidence=weighing.evidence,
            verdict=weighing.verdict,
            weights=weights,
        )
        if weights and design.is_tall:
            design = replace(design, selected=weighing.selected)
        return replace(self.with_design(design), response_choice=choice)

    def whitened(self, weighing: Weighing) -> "Prepared":
        """Apply the transform F that a linear model's response has chosen."""
        assert self.unweighted is not None
        variances = self.variances(weighing)
        weights = weighing.candidate if variances else 0, variances
        prepared = self.after_weighing(self.unweighted.under(weights), weighing)
        shareable = not self.settings.screen and prepared.design.selected is None
        return replace(prepared, weights=weights if shareable else None)

    def without_factors(self, workers: Workers) -> "Prepared":
        """Prepare this adjusted fit with ``n_factors=0``."""
        settings = replace(self.settings, n_factors=0)
        if self.unweighted is None:
            return prepare(self.design.raw, self.design.controls, settings, workers)
        return _with_design(self.unweighted.design, settings, workers)

    def nodes_to_test(self, support: Ints) -> Ints:
        """Return the `family_nodes`, or with ``screen=True`` those in the initial fit's support."""
        if self.settings.screen:
            return np.intersect1d(support, self.family_nodes)
        return self.family_nodes

    def by_term(self, values: Floats) -> Floats:
        """Spread one value for each tested column over the requested terms, with NaN between."""
        full = np.full(len(self.settings.terms), np.nan)
        full[self.testable] = values
        return full

    def with_nodewise(self, nodes: Ints, workers: Workers) -> "Prepared":
        """Find the node-wise residuals of some usable columns, unless they are at hand."""
        if np.array_equal(nodes, self.nodewise.nodes):
            return self
        if not len(nodes):
            return self.with_design(self.design)
        find = partial(self.method.nodewise_residuals, self.design, nodes, self.settings, workers)
        if self.unweighted is None or self.weights is None:
            return replace(self, nodewise=find())
        return replace(self, nodewise=self.unweighted.nodewise(self.weights, self.design, find))


def prepare(raw: Exog, controls: Controls, settings: Settings, workers: Workers) -> Prepared:
    """Do all that needs no response: steps 1, 2 and, if it can, 4 of the paper's Algorithm 1."""
    method = METHODS[settings.method]
    method.check_memory(raw, settings, workers.count)
    advice = method.advice_on_time(raw.shape[0], raw.shape[1], settings, workers.count)
    if advice:
        warn(advice, SlowFitWarning)
    columns = usable_columns(raw, controls, settings.standardize, method.expands(settings))
    transforms = method.choose_transforms(settings, columns.x, controls.nobs - controls.rank)
    design = transform_design(raw, controls, columns, transforms)
    design = replace(design, n_repeats=settings.covariance.count_repeats(design))
    return _with_design(design, settings, workers)


def _with_design(design: Design, settings: Settings, workers: Workers) -> Prepared:
    """Add the node-wise residuals, unless they are left to each response."""
    prepared = Prepared(settings, design, no_residuals(design, settings))
    if not prepared.family.any():
        raise DataError(
            "None of the terms can be tested: each is constant, a copy of an earlier column, or "
            "absorbed by the controls or the factors."
        )
    if settings.weighs:
        return replace(prepared, unweighted=Unweighted(design))
    if settings.screen or settings.family:
        return prepared
    return prepared.with_nodewise(prepared.family_nodes, workers)
