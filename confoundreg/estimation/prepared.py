"""The part of Algorithm 1 that depends on the design alone."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from confoundreg._util.messages import warn
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.estimation.controls.projection import Controls
from confoundreg.estimation.design.predictors import Predictors
from confoundreg.estimation.design.shrinkage import Shrinkage
from confoundreg.estimation.design.transformed import USABLE, Design, Transforms, prepare_design
from confoundreg.estimation.factors.confounding import Confounding
from confoundreg.estimation.methods import METHODS, Method
from confoundreg.estimation.scores.vectors import Scores, no_scores
from confoundreg.estimation.settings import Settings
from confoundreg.exceptions import DataError, SlowFitWarning
from confoundreg.matrix.compact import Exog


@dataclass(frozen=True)
class Prepared:
    """The part of a fit that any response on the same design can reuse.

    With ``screen=True`` or a family, the scores are the exception: each response gets its own.
    """

    settings: Settings
    design: Design
    scores: Scores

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
        """Positions, among all columns, of those with a score."""
        return self.design.usable[self.scores.nodes]

    @cached_property
    def testable(self) -> Bools:
        """Which of the requested terms have a score."""
        return np.isin(self.settings.terms, self.tested)

    @property
    def least_squares(self) -> bool:
        """Whether the fit is that of ordinary least squares: tall data, with no factors."""
        return self.settings.orthogonal and self.design.is_tall and not self.design.n_factors

    def renewed(self, workers: Workers) -> "Prepared":
        """Give a fit that was saved before format 3 the scores that a new fit would have."""
        if self.settings.orthogonal or self.method.as_published:
            return self
        renewed = replace(self, settings=replace(self.settings, orthogonal=True))
        return renewed.with_scores(self.scores.nodes, workers)

    def without_factors(self, workers: Workers) -> "Prepared":
        """Prepare this adjusted fit with ``n_factors=0``, reusing all that it can."""
        design = self.design
        settings = replace(self.settings, n_factors=0)
        assert design.choice is not None
        choice = replace(design.choice, count=0, rule="given")

        def remove_nothing(x: Predictors, free_rows: int) -> Transforms:
            n, p = x.shape
            identity = Shrinkage(np.empty((n, 0)), np.empty(0))
            lone = np.zeros(p, bool)
            return Transforms(
                gram=None,
                confounding=Confounding(
                    identity, np.empty((p, 0)), choice, design.singular_values, lone
                ),
                initial=identity,
                debiasing=identity,
                with_gram=self.method.wants_gram(n, p, settings.screen),
            )

        expand = self.method.expands(settings)
        bare = prepare_design(
            design.raw, design.controls, settings.standardize, remove_nothing, expand, like=design
        )
        return _with_design(bare, settings, workers)

    def by_term(self, values: Floats) -> Floats:
        """Spread one value for each score over the requested terms, with NaN for the others."""
        full = np.full(len(self.settings.terms), np.nan)
        full[self.testable] = values
        return full

    def with_scores(self, nodes: Ints, workers: Workers) -> "Prepared":
        """Run the node-wise lassos of some usable columns, in place of those run before."""
        if not len(nodes):
            return replace(self, scores=no_scores(self.design, self.settings))
        scores = self.method.fit_scores(self.design, nodes, self.settings, workers)
        return replace(self, scores=scores)


def prepare(raw: Exog, controls: Controls, settings: Settings, workers: Workers) -> Prepared:
    """Find the factors and run the node-wise lassos: steps 1, 2 and 4 of Algorithm 1."""
    method = METHODS[settings.method]
    method.check_memory(raw, settings, workers.count)
    advice = method.advice_on_time(raw.shape[0], raw.shape[1], settings, workers.count)
    if advice:
        warn(advice, SlowFitWarning)
    choose_transforms = partial(method.choose_transforms, settings)
    expand = method.expands(settings)
    design = prepare_design(raw, controls, settings.standardize, choose_transforms, expand)
    return _with_design(design, settings, workers)


def _with_design(design: Design, settings: Settings, workers: Workers) -> Prepared:
    """Add the scores, unless screening leaves them to each response."""
    prepared = Prepared(settings, design, no_scores(design, settings))
    if not prepared.family.any():
        raise DataError(
            "None of the terms can be tested: each is constant, a copy of an earlier column, or "
            "absorbed by the controls or the factors."
        )
    if settings.screen or settings.family:
        return prepared
    return prepared.with_scores(prepared.family_nodes, workers)
