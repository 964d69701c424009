"""The normal equations of a large set of fixed effects, once another set has been removed.

Their matrix is the Laplacian of a graph, in which two firms are joined if they share a worker.
Conjugate gradients are quick when that graph is well connected. When it is not, a sparse
factorisation is quick instead, because there is little to fill in.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from confoundreg._util.arrays import lengths
from confoundreg._util.typing import Floats

_TOLERANCE = 1e-12  # of a column's length: far below the 1e-7 at which it counts as absorbed
_MAX_STEPS = 300  # affects only the time, since the factorisation takes over


class Laplacian:
    """The matrix ``diag(totals) - links' links``, whose rows sum to 0.

    Attributes
    ----------
    rank : int
        The number of levels, less the number of connected components.
    """

    def __init__(self, totals: Floats, links: sparse.csr_array) -> None:
        self._scale = 1 / np.sqrt(totals)[:, None]
        self._links = sparse.csr_array(links.multiply(self._scale.T))
        self._transposed = sparse.csr_array(self._links.T)
        graph = sparse.csr_matrix(sparse.bmat([[None, self._transposed], [self._links, None]]))
        count, components = connected_components(graph, directed=False)
        self._components = components[: len(totals)]
        self.rank = len(totals) - int(count)
        self._well_connected = True

    def solve(self, right: Floats, sizes: Floats) -> Floats:
        """Return a solution for each column. `sizes` are the lengths of the data behind them."""
        right = right * self._scale
        solution = self._iterate(right, _TOLERANCE * sizes) if self._well_connected else None
        if solution is None:
            self._well_connected = False
            solution = self._factors.solve(right)
            solution += self._factors.solve(right - self._times(solution))
        return solution * self._scale

    def _times(self, x: Floats) -> Floats:
        return x - self._transposed @ (self._links @ x)

    def _iterate(self, right: Floats, tolerances: Floats) -> Floats | None:
        """Run conjugate gradients on all columns at once, or give up."""
        solution = np.zeros_like(right)
        resid = right.copy()
        direction = right.copy()
        squares = lengths(resid) ** 2
        for _ in range(_MAX_STEPS):
            # The matrix is singular, so a column pushed past convergence would drift away.
            active = squares > tolerances**2
            if not active.any():
                return solution
            image = self._times(direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            step = np.divide(squares, curvature, out=np.zeros(len(active)), where=active)
            solution += step * direction
            resid -= step * image
            previous = squares
            squares = lengths(resid) ** 2
            direction *= np.divide(squares, previous, out=np.zeros(len(active)), where=active)
            direction += resid
        return None

    @cached_property
    def _factors(self) -> SuperLU:
        # Adding 1 for one level of each component picks the solution that is 0 there.
        diagonal = np.ones(len(self._scale))
        diagonal[np.unique(self._components, return_index=True)[1]] = 2
        matrix = sparse.csc_matrix(sparse.diags(diagonal) - self._transposed @ self._links)
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def __getstate__(self) -> dict[str, object]:
        """Leave out the factors, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}
