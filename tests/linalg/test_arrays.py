import numpy as np
import pytest

from confoundreg.linalg.arrays import inverse_root


@pytest.mark.parametrize(("width", "rank"), [(0, 0), (1, 1), (60, 60), (60, 50)])
def test_the_inverse_root_makes_columns_orthonormal(width, rank, capfd):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, rank)) @ rng.normal(size=(rank, width))
    x /= np.linalg.norm(x, axis=0)
    basis = x @ inverse_root(x.T @ x)
    np.testing.assert_allclose(basis.T @ basis, np.eye(rank), atol=1e-8)
    assert capfd.readouterr() == ("", "")  # LAPACK prints its complaints
