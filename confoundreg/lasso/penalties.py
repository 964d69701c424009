"""The scale on which penalties are chosen."""

import numpy as np

# The penalty constants c that the paper's methods search: 3.00, 2.97, ..., 0.03.
GRID = np.round(0.03 * np.arange(100, 0, -1), 2)


def penalty_rate(n: int, p: int) -> float:
    """Return sqrt(log(p) / n), the unit of every penalty constant."""
    return float(np.sqrt(np.log(max(p, 2)) / n))
