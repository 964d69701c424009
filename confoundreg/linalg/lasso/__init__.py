"""Lasso solvers on plain arrays, and the scale on which penalties are chosen."""

import numpy as np

from confoundreg.linalg.lasso.problem import Solver

SOLVERS = ("native", "glmnet")


def get_solver(name: str) -> Solver:
    """Return a back end, importing it only now: numba is slow to load, and glmnet is optional."""
    if name == "glmnet":
        from confoundreg.linalg.lasso.glmnet import GlmnetSolver

        return GlmnetSolver()
    from confoundreg.linalg.lasso.native import NativeSolver

    return NativeSolver()


# The penalty constants c that the paper's methods search: 3.00, 2.97, ..., 0.03.
GRID = np.round(0.03 * np.arange(100, 0, -1), 2)


def penalty_rate(n: int, p: int) -> float:
    """Return sqrt(log(p) / n), the unit of every penalty constant."""
    return float(np.sqrt(np.log(max(p, 2)) / n))
