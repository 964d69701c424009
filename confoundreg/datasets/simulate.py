"""The paper's simulation design."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from confoundreg._util.typing import Floats, Seed
from confoundreg._util.validation import check_choice, check_count
from confoundreg.exceptions import OptionError, TooLargeError

GRAPHS = ("identity", "erdos_renyi", "banded")
_CONDITION_NUMBER = 50
_MAX_GRAPH_SIZE = 10_000


@dataclass(frozen=True)
class SimulatedData:
    """A simulated data set and the truth behind it.

    Attributes
    ----------
    data : DataFrame
        The response ``y``, then the predictors ``x1``, ``x2``, ...
    params : Series
        The true coefficients.
    confounders : DataFrame
        The hidden confounders, which a fit never sees.

    Examples
    --------
    >>> import confoundreg as cr
    >>> sim = cr.datasets.make_confounded(n=50, p=20, n_signals=3, rng=0)
    >>> int((sim.params != 0).sum()), sim.confounders.shape
    (3, (50, 5))
    """

    data: pd.DataFrame
    params: pd.Series
    confounders: pd.DataFrame

    def new_response(
        self, n_signals: int | None = None, rng: Seed = None
    ) -> tuple[pd.Series, pd.Series]:
        """Draw other coefficients, confounding effects and noise for the same predictors.

        Parameters
        ----------
        n_signals : int, optional
            The number of nonzero coefficients; by default, as many as in `params`.
        rng : int or Generator, optional

        Returns
        -------
        y, params : Series

        Raises
        ------
        OptionError
            If `n_signals` is negative, or more than the number of predictors.

        Examples
        --------
        >>> import confoundreg as cr
        >>> sim = cr.datasets.make_confounded(n=50, p=20, n_signals=3, rng=0)
        >>> y, params = sim.new_response(n_signals=5, rng=1)
        >>> len(y), int((params != 0).sum())
        (50, 5)
        """
        if n_signals is None:
            n_signals = int(np.count_nonzero(self.params))
        y, params = _draw_response(
            self.data[self.params.index].to_numpy(),
            self.confounders.to_numpy(),
            n_signals,
            np.random.default_rng(rng),
        )
        return pd.Series(y, self.data.index, name="y"), pd.Series(params, self.params.index)


def make_precision(p: int, graph: str, rng: np.random.Generator) -> Floats:
    """Draw a precision matrix with unit diagonal and condition number 50 on a graph."""
    if graph == "banded":
        upper = np.eye(p, k=1) + np.eye(p, k=2) / 2
    else:
        upper = np.triu(rng.random((p, p)) < 10 / p, 1).astype(float)
    edges = upper != 0
    upper[edges] *= rng.uniform(0.5, 1, edges.sum()) * rng.choice([-1, 1], edges.sum())
    adjacency = upper + upper.T
    if not edges.any():
        return np.eye(p)
    low, high = np.linalg.eigvalsh(adjacency)[[0, -1]]
    return np.eye(p) + adjacency * (_CONDITION_NUMBER - 1) / (high - _CONDITION_NUMBER * low)


def _draw_response(
    x: Floats, confounders: Floats, n_signals: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    n, p = x.shape
    if check_count("n_signals", n_signals, 0) > p:
        raise OptionError(f"n_signals={n_signals} is more than the p={p} predictors.")
    params = np.zeros(p)
    size = 1.2**-3 * np.sqrt(8 * np.log(p) / n)
    params[rng.choice(p, n_signals, replace=False)] = size * rng.choice([-1, 1], n_signals)
    effects = rng.normal(3, 1, confounders.shape[1])
    return x @ params + confounders @ effects + rng.standard_normal(n), params


def make_confounded(
    n: int = 600,
    p: int = 800,
    n_signals: int = 30,
    n_factors: int = 5,
    graph: str = "identity",
    rng: Seed = None,
) -> SimulatedData:
    """Simulate ``y = X beta + H phi + xi`` with ``X = H Psi + E``, as in Sun, Ma and Xia (2024).

    H and xi are standard normal, Psi is Uniform(-2, 2) and phi is N(3, 1). The signals have
    random places and signs, and size ``1.2**-3 * sqrt(8 log(p) / n)``.

    Parameters
    ----------
    n, p : int
        The numbers of rows and of predictors.
    n_signals : int
        The number of nonzero coefficients.
    n_factors : int
        The number of hidden confounders.
    graph : {"identity", "erdos_renyi", "banded"}
        The graph of the precision matrix of E. The last two allow p up to 10,000.
    rng : int or Generator, optional
        The source of randomness.

    Returns
    -------
    SimulatedData

    Raises
    ------
    OptionError
        If a count is out of range, or `graph` is unknown.
    TooLargeError
        If p is too large for the graph.

    Examples
    --------
    >>> from confoundreg.datasets import make_confounded
    >>> make_confounded(n=50, p=20, n_signals=3, rng=0).data.shape
    (50, 21)
    """
    check_count("n", n, 1)
    check_count("p", p, 2)
    check_count("n_factors", n_factors, 0)
    check_choice("graph", graph, GRAPHS)
    if graph != "identity" and p > _MAX_GRAPH_SIZE:
        raise TooLargeError(
            f"graph={graph!r} needs p x p matrices, and allows p up to {_MAX_GRAPH_SIZE:,}, "
            f"not {p:,}. Use graph='identity'."
        )
    generator = np.random.default_rng(rng)
    confounders = generator.standard_normal((n, n_factors))
    x = generator.standard_normal((n, p))
    if graph != "identity":
        root = np.linalg.cholesky(make_precision(p, graph, generator))
        x = solve_triangular(root, x.T, trans="T", lower=True).T
    x += confounders @ generator.uniform(-2, 2, (n_factors, p))
    y, params = _draw_response(x, confounders, n_signals, generator)
    names = [f"x{j + 1}" for j in range(p)]
    return SimulatedData(
        pd.DataFrame(np.column_stack([y, x]), columns=["y", *names], copy=False),
        pd.Series(params, names),
        pd.DataFrame(confounders, columns=[f"h{k + 1}" for k in range(n_factors)]),
    )
