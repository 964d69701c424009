import numpy as np

from confoundreg.debias.nodewise.doubly import downdate


def test_the_secular_equation_solves_a_plain_spectrum_unaided(monkeypatch):
    values = np.linspace(3, 1, 12)
    w = np.random.default_rng(0).uniform(0.1, 0.3, 12)
    expected_roots, expected_vectors = np.linalg.eigh(np.diag(values**2) - np.outer(w, w))
    # The full decomposition would give the right answer, slowly, whatever the shortcut did.
    monkeypatch.delattr(np.linalg, "eigh")
    roots, vectors = downdate(values, w, 4)
    np.testing.assert_allclose(roots, expected_roots[:-5:-1])
    np.testing.assert_allclose(abs(vectors), abs(expected_vectors[:, :-5:-1]), atol=1e-10)
