"""The same problems through glmnet, by way of the optional glmstar package."""

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.columns import Columns
from confoundreg.linalg.lasso.problem import Exclusions, Nodewise, Path, Solutions

try:
    from glmnet.paths.fastnet import FastNetControl
    from glmnet.paths.gaussnet import GaussNet
except ImportError as error:
    raise ImportError(
        "solver='glmnet' needs the glmstar package. Install the extra confoundreg[glmnet], or "
        "run: pip install glmstar"
    ) from error

_THRESHOLD = 1e-18  # on squared changes; at glmnet's default, coefficients are off by hundredths
_KKT_TOLERANCE = 1e-6


def _solve(x: Floats, y: Floats, weights: Floats, penalties: Floats) -> tuple[Floats, Bools]:
    """Return a path's coefficients, and whether each meets the KKT conditions."""
    free = weights == 0
    if free.any():
        # Unpenalised columns are partialled out first, and fitted to what the others leave.
        regress = np.linalg.pinv(x[:, free])
        left = x - x[:, free] @ (regress @ x)
        target = y - x[:, free] @ (regress @ y)
        coef, converged = _solve(left, target, np.where(free, np.inf, weights), penalties)
        coef[:, free] = (y - coef @ x.T) @ regress.T
        return coef, converged
    coef = np.zeros((len(penalties), x.shape[1]))
    allowed = np.flatnonzero(np.isfinite(weights))
    # Dividing by the weights avoids penalty factors, which glmnet would rescale.
    scaled, part = x[:, allowed] / weights[allowed], coef[:, allowed]
    if np.abs(y @ scaled).max(initial=0) > penalties[-1]:
        model = GaussNet(
            lambda_values=penalties / len(y),
            standardize=False,
            fit_intercept=False,
            control=FastNetControl(thresh=_THRESHOLD, maxit=10**7, fdev=0.0, devmax=1.0),
        )
        found = model.fit(scaled, y).coefs_
        part[: len(found)] = found
    gradient, level = (y - part @ scaled.T) @ scaled, penalties[:, None]
    error = np.where(part == 0, np.abs(gradient) - level, np.abs(gradient - level * np.sign(part)))
    coef[:, allowed] = part / weights[allowed]
    return coef, error.max(axis=1, initial=0) <= _KKT_TOLERANCE


class _ColdPath:
    """glmnet takes no warm start, so each stretch of a path is solved afresh."""

    def __init__(self, x: Floats, y: Floats, weights: Floats) -> None:
        self._problem = x, y, weights

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        return _solve(*self._problem, penalties)


class GlmnetSolver:
    """Coordinate descent by glmnet. See `Solver` for the methods."""

    def path(
        self, columns: Columns, y: Floats, weights: Floats, held_out: Ints | None = None
    ) -> Path:
        """Start a path."""
        rows = np.delete(np.arange(len(y)), [] if held_out is None else held_out)
        return _ColdPath(columns.dense()[rows], y[rows], weights)

    def nodewise(
        self, columns: Columns, nodes: Ints, penalties: Floats, start: sparse.csr_array | None
    ) -> list[Nodewise]:
        """Fit a block of nodes."""
        x = columns.dense()
        paths = []
        zx, zz = np.empty((2, *penalties.shape))
        converged = np.empty(penalties.shape, bool)
        for i, node in enumerate(nodes):
            weights = np.ones(x.shape[1])
            weights[node] = np.inf
            coef, converged[:, i] = _solve(x, x[:, node], weights, penalties[:, i])
            residuals = x[:, node] - coef @ x.T
            zx[:, i], zz[:, i] = residuals @ x[:, node], (residuals**2).sum(axis=1)
            paths.append(sparse.csr_array(coef))
        steps = len(penalties)
        stacked = sparse.csr_array(sparse.vstack(paths, format="csr"))
        return [Nodewise(stacked[i::steps], zx[i], zz[i], converged[i]) for i in range(steps)]

    def discounted(
        self, columns: Columns, nodes: Ints, penalties: Floats, discounts: sparse.csr_array
    ) -> Nodewise:
        """Fit a block of nodes, each with its own penalty weights."""
        own = columns.take(nodes)
        problems = Exclusions(own, penalties, list(nodes[:, None]), None, discounts)
        return self.solve_excluding(columns, problems).as_nodewise(own)

    def solve_excluding(self, columns: Columns, problems: Exclusions) -> Solutions:
        """Solve several lassos, each afresh."""
        x, count = columns.dense(), len(problems.targets)
        coef, converged = np.zeros((count, x.shape[1])), np.empty(count, bool)
        for i, target in enumerate(problems.targets):
            weights = np.ones(x.shape[1])
            weights[problems.excluded[i]] = np.inf
            if problems.discounts is not None:
                weights -= problems.discounts[[i]].toarray()[0]
            path, sound = _solve(x, target, weights, problems.penalties[i] * np.array([2.0, 1.0]))
            coef[i], converged[i] = path[-1], sound[-1]
        return Solutions(sparse.csr_array(coef), problems.targets - coef @ x.T, converged)
