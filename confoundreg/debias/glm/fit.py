"""A response of a family, and what a fit of it holds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.fit import Fit
from confoundreg.debias.glm.families import Family
from confoundreg.debias.glm.likelihood import Likelihood
from confoundreg.debias.glm.lines import Lines
from confoundreg.debias.initial import InitialFit
from confoundreg.deconfound.controls import Controls
from confoundreg.deconfound.design import Design
from confoundreg.deconfound.reweighting import loadings_on, transform_under
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.exceptions import quote_names
from confoundreg.linalg.compact import CompactMatrix


@dataclass(frozen=True, kw_only=True)
class Sample:
    """A response and its controls, on all the model's rows.

    `prior` are the user's weights, times the `trials` of which `y` is the share of successes.
    """

    family: Family
    y: Floats
    offset: Floats
    prior: Floats
    trials: Floats
    numeric: Floats
    numeric_names: list[str]
    effects: tuple[Ints, ...]
    intercept: bool

    def name_separating(self, n_factors: int) -> str:
        """Name the controls that separate the response, once it is known that something does."""
        alone = np.flatnonzero(self.family.separates(self.y, self.numeric.T))
        if len(alone):
            return f"the control {quote_names(self.numeric_names[j] for j in alone)}"
        kinds = {"the controls": self.numeric.size or self.effects, "the factors": n_factors}
        return " and ".join(kind for kind, present in kinds.items() if present)

    def controls(self, weights: Floats) -> Controls:
        """Return the map that applies some weights, and partials out the controls."""
        return Controls(self.numeric, self.effects, self.intercept, weights)

    @property
    def is_weighted(self) -> bool:
        """Whether the user's weights are unequal."""
        weights = self.prior / self.trials
        return not np.allclose(weights, weights[0], rtol=1e-12, atol=0)

    @property
    def typical_variance(self) -> float:
        """The family's variance at the mean response.

        A design under the user's weights is whitened as for working weights of this size, so that
        it does not depend on the unit of an amount.
        """
        mean = np.average(self.y, weights=self.prior)
        return float(mean * (1 - mean) if self.family.binary else mean)

    def likelihood(self, design: Design, scale: float = 1) -> Likelihood:
        """Return the likelihood on the rows that the lassos see, with the factors in it.

        The design was whitened as for `scale` times its row weights.
        """
        controls = design.controls
        rows = controls.rows
        factors = controls.restore(design.confounding.projected)
        return Likelihood(
            family=self.family,
            y=self.y[rows],
            offset=self.offset[rows],
            prior=self.prior[rows],
            trials=self.trials[rows],
            numeric=np.hstack([self.numeric, factors])[rows],
            random=controls.restore(design.confounding.random_effects)[rows] / np.sqrt(scale),
            effects=controls.effects,
            intercept=self.intercept,
        )


@dataclass(frozen=True, kw_only=True)
class Working:
    """The linear problem that stands for the likelihood at the initial fit, on all the rows.

    Attributes
    ----------
    eta : ndarray
        The initial fit, with the offset.
    endog, weights : ndarray
        The working response, less the offset, and its weights.
    penalty : float
        That with which a lasso of this problem comes nearest to the initial fit.
    attenuation : float
        The share of the fitted variances that is real. The estimates were divided by it.
    estimator : {"lasso", "likelihood", "firth"}
        How the initial fit was made.
    n_lost : int
        The number of rows that the controls and the factors separate, which have no weight.
    separating : ndarray
        The positions, among all the columns, of those that separate the response.
    """

    eta: Floats
    endog: Floats
    weights: Floats
    penalty: float
    attenuation: float
    estimator: str
    n_lost: int
    separating: Ints


@dataclass(frozen=True, kw_only=True)
class FamilyFit(Fit):
    """A weighted linear fit of the working response, with what the likelihood adds to it."""

    sample: Sample
    working: Working

    @property
    def initial(self) -> InitialFit:
        """The initial fit of ``response.target``."""
        return replace(super().initial, penalty=self.working.penalty)

    @property
    def is_classical(self) -> bool:
        """Whether the estimates are those of maximum likelihood."""
        return self.working.estimator == "likelihood"

    @property
    def is_weighted(self) -> bool:
        """Whether the user's weights are unequal."""
        return self.sample.is_weighted

    @property
    def eta(self) -> Floats:
        """The fitted linear predictor of every row, with the offset."""
        restored = self.design.controls.restore(self.unexplained)
        return self.sample.offset + self.working.endog - restored

    @cached_property
    def own_controls(self) -> Controls:
        """The controls under the user's weights, with which the factors are found."""
        return self.sample.controls(self.sample.prior)

    @property
    def factor_basis(self) -> Floats:
        """The removed directions, under `own_controls`."""
        design = self.design
        scale = self.sample.typical_variance
        return transform_under(design.confounding, design.controls, self.own_controls, scale)[
            0
        ].basis

    @property
    def factor_loadings(self) -> Floats:
        """Each column's coordinates on those."""
        return loadings_on(self.design, self.own_controls, self.factor_basis)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood, on the rows that the lassos see."""
        return self.sample.likelihood(self.design)

    @cached_property
    def dispersion(self) -> float:
        """Pearson's estimate of the response's variance, over the family's."""
        if self.sample.family.binary:
            return self.working.attenuation
        likelihood = self.likelihood
        eta = self.working.eta[self.design.controls.rows]
        weights, sampled = likelihood.as_sampled(eta)
        squares = self.resid**2 * likelihood.prior / weights**2 * np.exp(eta - sampled)
        # Among zeros the estimate is noisy and biased down, and real counts vary no less than this.
        least = 0.0 if self.likelihood.y.all() else self.likelihood.unit
        return max(float(squares.sum() / self.estimates.df_resid), least)

    def lines(self, z: Floats) -> Lines:
        """Return the likelihood along some node-wise residuals, given as rows."""
        controls = self.design.controls
        eta = self.working.eta[controls.rows]
        on_rows = self.design.transform.apply(z.T).T if self.settings.weighs else z
        curvatures = np.maximum(np.sum(z**2 - on_rows**2, axis=1), 0)
        pulls = self.pulls(z, self.resid)
        return Lines(self.likelihood, eta, on_rows / np.sqrt(controls.weights), pulls, curvatures)

    def pulls(self, z: Floats, resid: Floats) -> Floats:
        """Return the part of each z'r that is the random effects' own: z'(I - F^2) r."""
        transform = self.design.transform
        shares = transform.removed * (transform.kept > 0)
        return np.sum((z @ transform.basis) * (resid @ transform.basis) * shares, axis=1)

    def dispersions(self, lines: Lines, variances: Floats, null: Floats) -> Floats:
        """Return the dispersion at which the lines' scores have some `variances`."""
        ratios = variances / lines.variances(np.zeros(len(variances)))[1]
        if not self.settings.covariance.robust:
            return ratios
        return lines.steadied(ratios, self.dispersion, null)

    def sparse_problem(self, nodes: Ints) -> Floats:
        """Return the working problem at Firth's fit of some usable columns, with no shrinkage."""
        design = self.design
        rows = design.controls.rows
        x = CompactMatrix.of(design.raw).block(design.usable[nodes])[rows].T
        found, likelihood = self.likelihood.solve_firth(x, self.working.eta[rows])
        both, random, _, _ = likelihood.working_columns(
            x, found.eta, *likelihood.linearise(found.eta)
        )
        return Shrinkage.whitening(random).apply(both).T

    def tail_pvalues(self, z: Floats, resid: Floats, variances: Floats) -> Floats:
        """Return the saddlepoint p-values of z'r, for other fits with these residuals as rows."""
        if not self.settings.guarded:
            return np.zeros(len(z))
        lines = self.lines(z)
        shifts = self.response.target - self.design.initial.columns.combine(self.initial.coef)
        shifts = self.design.transform.apply((shifts - resid).T).T * self.response.size
        null = lines.eta + shifts / np.sqrt(self.design.controls.weights)
        pulls = self.pulls(z, resid * self.response.size)
        dispersions = self.dispersions(lines, variances * self.response.size**2, null)
        return 2 * special.ndtr(-lines.normal_scores(null, pulls, dispersions))
