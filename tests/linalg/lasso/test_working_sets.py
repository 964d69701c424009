import numpy as np

from confoundreg.linalg.columns import HeldColumns
from confoundreg.linalg.lasso.native import NativeSolver


def test_a_path_with_a_large_support_reads_few_of_the_other_columns(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 4000))
    columns = HeldColumns(x / np.linalg.norm(x, axis=0))
    y = rng.normal(size=100)
    path = NativeSolver().path(columns, y / np.linalg.norm(y), np.ones(4000))
    coef, _ = path.advance(np.array([0.2, 0.1, 0.05]))
    support = np.count_nonzero(coef[-1])
    assert support > 50

    read = []
    take = columns.take
    monkeypatch.setattr(columns, "take", lambda which: read.extend(which) or take(which))
    _, converged = path.advance(np.array([0.049]))
    assert converged.all()
    assert len(read) < 1000
