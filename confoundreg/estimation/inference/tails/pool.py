"""The distribution from which errors are drawn: the residuals' own, smoothed."""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats

_BINS = 48  # few enough to be quick, and they keep a lognormal sample's skewness to 1%
_SMOOTHING = 0.04  # the share of the variance that is Gaussian, so that no tail ends abruptly


@dataclass(frozen=True)
class Pool:
    """A mixture of normal distributions with mean 0, in units of the standard error."""

    means: Floats
    variances: Floats
    chances: Floats

    @classmethod
    def of(cls, values: Floats) -> "Pool":
        """Gather some values into bins, and blur each bin, the more the farther out it lies."""
        values = values - values.mean()
        stretched = np.arcsinh(values)
        edges = np.linspace(stretched.min(), stretched.max(), _BINS + 1)[1:-1]
        bins = np.unique(np.searchsorted(edges, stretched), return_inverse=True)[1]
        counts = np.bincount(bins)
        means = np.bincount(bins, values) / counts
        within = np.bincount(bins, (values - means[bins]) ** 2) / counts
        blur = (np.mean(values**2) + means**2 + within) / 2
        variances = (1 - _SMOOTHING) * within + _SMOOTHING * blur
        return cls(np.sqrt(1 - _SMOOTHING) * means, variances, counts / len(values))

    def before_projection(self, leverage: float) -> "Pool":
        """Undo the blending of errors by controls that take this share of each row.

        In units of their spread, residuals show an outlier at sqrt(1 - h) of its size, and echo
        it in other rows. So each value is stretched, and made rarer to keep the variance.
        """
        if not leverage:
            return self
        kept = 1 - leverage
        return Pool(
            np.append(self.means / np.sqrt(kept), 0.0),
            np.append(self.variances / kept, 0.0),
            np.append(self.chances * kept, leverage),
        )

    def cumulants(self, tilts: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the cumulant generating function k, with k' and k'', at each tilt."""
        s = tilts[..., None]
        exponents = s * self.means + s**2 * self.variances / 2
        largest = exponents.max(axis=-1, keepdims=True)
        chances = self.chances * np.exp(exponents - largest)
        total = chances.sum(axis=-1, keepdims=True)
        chances /= total
        means = self.means + s * self.variances
        slope = (chances * means).sum(axis=-1, keepdims=True)
        curvature = (chances * ((means - slope) ** 2 + self.variances)).sum(axis=-1)
        return (largest + np.log(total))[..., 0], slope[..., 0], curvature
