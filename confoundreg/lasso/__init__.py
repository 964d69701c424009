"""Lasso solvers on plain arrays."""

from confoundreg.lasso.problem import Solver

SOLVERS = ("native", "glmnet")


def get_solver(name: str) -> Solver:
    """Return a back end, importing it only now: numba is slow to load, and glmnet is optional."""
    if name == "glmnet":
        from confoundreg.lasso.glmnet import GlmnetSolver

        return GlmnetSolver()
    from confoundreg.lasso.native import NativeSolver

    return NativeSolver()
