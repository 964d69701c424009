"""The marginal tests: generalised least squares on one column at a time.

For column j of fold c, the estimate is x_j' V_c^-1 y / x_j' V_c^-1 x_j. The divisor is taken at its
mean over the columns, as in BOLT-LMM (Loh et al., 2015). A logit does the same to the working
response of a fit with no column, and takes its tails from the saddlepoint, as SAIGE does (Zhou et
al., 2018).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from confoundreg._util.parallel import in_threads
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.debias.fit import Fit
from confoundreg.debias.glm.fit import FamilyFit
from confoundreg.debias.glm.likelihood import Likelihood
from confoundreg.debias.glm.lines import LINE_CELLS, Lines
from confoundreg.debias.initial import Response, transform_response
from confoundreg.deconfound.design import Design
from confoundreg.deconfound.predictors import Predictors, as_predictors
from confoundreg.deconfound.reweighting import reweight
from confoundreg.inference.multitest import normal_score, two_sided
from confoundreg.inference.reference import normal_or_t_pvalues
from confoundreg.inference.tails import is_rare
from confoundreg.linalg.arrays import chunks, fixed_direction, lengths

# A larger fold would leave out too much of the relatedness. Each one takes two more vectors.
_FEWEST_FOLDS = 5
_MOST_FOLDS = 32
_NORMAL = 2.0  # smaller z-scores keep the normal tail, as in SAIGE


@dataclass(frozen=True)
class Marginal:
    """The estimate, its error and its p-value for every column; NaN if it is constant or absorbed.

    `share` and `converged` are those of `Polygenic`.
    """

    params: Floats
    bse: Floats
    pvalues: Floats
    share: float
    converged: bool


def make_folds(chromosomes: Ints) -> Ints:
    """Make a fold of each chromosome. A very long one is cut, and many short ones are joined."""
    sizes = np.bincount(chromosomes)
    starts = np.cumsum(sizes) - sizes
    places = np.argsort(np.argsort(chromosomes, kind="stable")) - starts[chromosomes]
    pieces = np.maximum(np.round(sizes * _FEWEST_FOLDS / len(chromosomes)), 1).astype(np.intp)
    folds = (np.cumsum(pieces) - pieces)[chromosomes]
    folds += places * pieces[chromosomes] // sizes[chromosomes]
    folds = np.unique(folds, return_inverse=True)[1]
    if folds.max() >= _MOST_FOLDS:
        before = np.cumsum(np.bincount(folds)) - np.bincount(folds)
        folds = np.unique(before[folds] * _MOST_FOLDS // len(folds), return_inverse=True)[1]
    return folds


def _without_columns(fit: FamilyFit) -> tuple[Design, Response, Floats]:
    """Return the working design and response, and eta, of the controls and the factors alone."""
    eta = fit.likelihood.solve_unpenalised().eta
    rows = fit.design.controls.rows
    weights, endog = fit.working.weights.copy(), fit.working.endog.copy()
    weights[rows], resid = fit.likelihood.linearise(eta)
    endog[rows] = eta - fit.sample.offset[rows] + resid
    design = reweight(fit.design, fit.sample.controls(weights), with_gram=False)
    return design, transform_response(design, endog), eta


def _along_lines(
    design: Design, likelihood: Likelihood, eta: Floats, nodes: Ints, z: Floats
) -> tuple[Floats, Floats]:
    """Return Firth's estimates over their plain errors, and the saddlepoint's z-scores."""
    directions = design.debiasing.columns.take(nodes) / np.sqrt(design.controls.weights)
    # Each line has a score of variance 1, which is moved to the mixed model's value.
    pulls = z - directions * likelihood.prior @ (likelihood.y - likelihood.family.mean(eta))
    lines = Lines(likelihood, eta, directions, pulls, np.zeros(len(z)))
    null = np.broadcast_to(eta, directions.shape)
    return lines.firth(), lines.normal_scores(null, pulls, np.ones(len(z)))


def scan_columns(fit: Fit, chromosomes: Ints) -> Marginal:
    """Test every column of a fit's design by itself. `chromosomes` has a code for each."""
    design, response, known = fit.design, fit.response, None
    if isinstance(fit, FamilyFit):
        design, response, eta = _without_columns(fit)
        # Among few cases, the residuals would understate a variance that is known to be 1.
        known = response.size**-2
    columns = design.debiasing.columns
    folds = make_folds(chromosomes[design.usable])
    model = fit_polygenic(design, as_predictors(columns), response.target, folds, known)
    products = columns.products(model.solutions)[folds, np.arange(len(folds))]
    errors = np.sqrt(model.noise[folds] / model.precision)
    z = products / model.precision / errors
    pvalues = normal_or_t_pvalues(z, np.full(len(z), design.df_null - 1.0))
    params = z * errors

    far = np.flatnonzero(np.abs(z) > _NORMAL)
    noise = fit.estimates.noise

    def correct_tails(block: slice) -> None:
        own = far[block]
        if isinstance(fit, FamilyFit):
            sizes, z_scores = _along_lines(design, fit.likelihood, eta, own, z[own])
            params[own] = sizes * errors[own]
            pvalues[own] = two_sided(z_scores)
            # The error is the one that gives this p-value, since later tools rebuild it so.
            errors[own] = np.abs(params[own]) / np.maximum(z_scores, 1e-3)
        elif noise is not None:
            x = columns.take(own)
            tails = noise.pvalues(x, is_rare(x), z[own])
            raised = own[tails > np.maximum(pvalues[own], 1e-300)]
            pvalues[own] = np.maximum(pvalues[own], tails)
            errors[raised] = np.abs(params[raised]) / normal_score(pvalues[raised])

    if fit.settings.guarded:
        in_threads(correct_tails, chunks(len(far), design.nobs, LINE_CELLS))

    # A copy of a column has that column's test, in its own units.
    found = np.full((3, len(design.status)), np.nan)
    units = response.size / design.debiasing.lengths
    found[:, design.usable] = params * units, errors * units, pvalues
    params, errors, pvalues = found[:, design.first]
    multiple = design.multiple
    return Marginal(
        params / multiple, errors / np.abs(multiple), pvalues, model.share, model.converged
    )


_SHARES = np.arange(96) / 100  # of the variance that the columns may explain
_PROBES = 7  # they add a seventh to the variance of tau's estimate
_SUMS = 32  # of the folds' columns; they give the mean of x'V^-1 x to a few percent
_RESIDUAL = 0.01  # of V^-1 y, and so about the error of a z-score
_MOST_STEPS = 60  # only a backstop: the scan warns if it is reached
_EXHAUSTED = 1e-6  # of a product's length: what single precision leaves where there is nothing


class Polygenic(NamedTuple):
    """The fitted model, for a response of unit length.

    Attributes
    ----------
    share : float
        The share of the response's variance that the random effects explain.
    solutions : ndarray
        V_c^-1 y, as a row for each fold.
    noise : ndarray
        sigma^2, for each fold.
    precision : float
        The mean of x_j' V_c^-1 x_j over the columns, each in its own fold.
    converged : bool
    """

    share: float
    solutions: Floats
    noise: Floats
    precision: float
    converged: bool


class _Lanczos:
    """For each row b of `start`, the tridiagonal form of XX' from b, on its `used` columns."""

    def __init__(self, x: Predictors, start: Floats, used: Bools, n_solved: int) -> None:
        self._x = x
        self._used = used
        self._current = start / lengths(start.T)[:, None]
        self._previous = np.zeros_like(start)
        self._diagonals: list[Floats] = []
        self._links = [np.zeros(len(start))]
        self._bases: list[Floats] = []  # only of the first `n_solved` rows
        self._n_solved = n_solved

    def step(self) -> None:
        """Make one pass over the data."""
        self._bases.append(self._current[: self._n_solved].astype(np.float32))
        product = self._x.row_products(self._current, True, self._used)
        diagonal = np.einsum("ij,ij->i", product, self._current)
        left = product - diagonal[:, None] * self._current
        left -= self._links[-1][:, None] * self._previous
        link = lengths(left.T)
        link[link <= _EXHAUSTED * lengths(product.T)] = 0
        self._diagonals.append(diagonal)
        self._links.append(link)
        self._previous = self._current
        self._current = left / np.where(link > 0, link, np.inf)[:, None]

    def spectrum(self, row: int) -> tuple[Floats, Floats]:
        """Return the eigenvalues of a row's tridiagonal matrix, and its eigenvectors."""
        links = np.array(self._links)[1:-1, row]
        values, vectors = linalg.eigh_tridiagonal(np.array(self._diagonals)[:, row], links)
        return np.maximum(values, 0), vectors

    def quadratic(self, row: int, taus: Floats, log: bool = False) -> Floats:
        """Return b' V^-1 b, or b' log(V) b, for each tau and a unit b: Gauss quadrature."""
        values, vectors = self.spectrum(row)
        variances = 1 + np.outer(taus, values)
        return (np.log(variances) if log else 1 / variances) @ vectors[0] ** 2

    def solve(self, row: int, tau: float) -> tuple[Floats, float]:
        """Return V^-1 b for a unit b, and the length of its residual."""
        values, vectors = self.spectrum(row)
        coef = vectors @ (vectors[0] / (1 + tau * values))
        solution = coef @ np.array([basis[row] for basis in self._bases])
        return solution, float(tau * self._links[-1][row] * abs(coef[-1]))


def _free_probes(design: Design) -> Floats:
    """Return random vectors, as rows, among those that the controls and F leave free."""
    controls = design.controls
    noise = np.random.default_rng(0).standard_normal((design.nobs, _PROBES))
    probes = controls.residualize(controls.restore(noise))[0]
    projected = design.transform.projected
    return (probes - projected @ (projected.T @ probes)).T


def _fold_sums(x: Predictors, inside: Bools) -> Floats:
    """Return sums of each row's columns with random signs. Their z'Az has the mean sum(x'Ax)."""
    # Signs from the columns' values depend on no order, and turn with the counted allele.
    keys = x.products(fixed_direction(x.shape[0]))
    frequencies = np.random.default_rng(0).uniform(1e3, 2e3, (len(inside), 1))
    return x.combine(np.where(np.sin(frequencies * keys) > 0, 1.0, -1.0) * inside)


def fit_polygenic(
    design: Design, x: Predictors, y: Floats, folds: Ints, noise: float | None
) -> Polygenic:
    """Choose tau by restricted maximum likelihood on all the columns, and solve for each fold.

    `noise` is sigma^2, if that is known.
    """
    m, p = design.df_null, x.shape[1]
    count = int(folds.max()) + 1
    inside = folds == np.arange(count)[:, None]
    summed = np.tile(inside, (-(-_SUMS // count), 1))
    sums = _fold_sums(x, summed)
    # The rows: y without each fold, y with all the columns, the probes, and the folds' sums.
    start = np.vstack([np.tile(y, (count + 1, 1)), _free_probes(design), sums])
    used = np.vstack([~inside, np.ones((1 + _PROBES, p), bool), ~summed])
    probes = range(count + 1, count + 1 + _PROBES)
    lanczos = _Lanczos(x, start, used, count + 1)

    taus = _SHARES / (1 - _SHARES) * m / p
    for steps in range(1, _MOST_STEPS + 1):
        lanczos.step()
        log_det = np.mean([lanczos.quadratic(row, taus, log=True) for row in probes], axis=0)
        squares = lanczos.quadratic(count, taus) / m
        best = int(np.argmin((np.log(squares) if noise is None else squares / noise) + log_det))
        solutions, residuals = zip(
            *(lanczos.solve(c, taus[best]) for c in range(count + 1)), strict=True
        )
        # One step shows only the mean of the eigenvalues, which cannot tell tau.
        converged = steps > 1 and max(residuals) <= _RESIDUAL
        if converged:
            break
    by_fold = np.array(solutions[:count])
    precisions = [lanczos.quadratic(row, taus[[best]])[0] for row in range(probes.stop, len(start))]
    precision = np.average(precisions, weights=lengths(sums.T) ** 2)
    noises = by_fold @ y / m if noise is None else np.full(count, noise)
    return Polygenic(float(_SHARES[best]), by_fold, noises, float(precision), converged)
