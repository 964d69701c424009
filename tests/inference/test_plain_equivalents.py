import numpy as np
import pytest

from confoundreg.inference.reference import Reference
from confoundreg.inference.tails import THRESHOLDS, TailTable


@pytest.mark.parametrize("df", [None, np.full(3, 500.0)])
def test_plain_equivalents_have_the_same_pvalues_under_the_plain_tail(df):
    statistics = np.array([-6.0, 2.0, 9.0])
    halving = Reference(np.ones(3), df, TailTable(np.tile(THRESHOLDS / 2, (3, 1))))
    equivalents = halving.plain_equivalents(statistics)
    np.testing.assert_allclose(equivalents, [3, 1, 4.5], rtol=0.02)
    plain = Reference(np.ones(3), df, None)
    np.testing.assert_allclose(plain.pvalues(equivalents), halving.pvalues(statistics), rtol=1e-6)
