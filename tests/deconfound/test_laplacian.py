import numpy as np
from scipy import sparse

from confoundreg.deconfound import fixed_effects


def test_conjugate_gradients_solve_a_well_connected_graph_unaided(monkeypatch):
    # The factorisation would give the right answer, slowly, whatever the iteration did.
    monkeypatch.delattr(fixed_effects, "splu")
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.2, (200, 40)).astype(float)
    counts = counts[counts.any(axis=1)]
    links = counts / np.sqrt(counts.sum(axis=1))[:, None]
    matrix = np.diag(counts.sum(axis=0)) - links.T @ links
    right = matrix @ rng.normal(size=(40, 3))
    equations = fixed_effects.Laplacian(counts.sum(axis=0), sparse.csr_array(links))
    solution = equations.solve(right, np.linalg.norm(right, axis=0))
    np.testing.assert_allclose(matrix @ solution, right, atol=1e-8)
