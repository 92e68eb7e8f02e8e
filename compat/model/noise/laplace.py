"""Laplace noise."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from compat.arrays import Array, Indices
from compat.model.noise.base import Noise, Typesetter, log_affinity
from compat.model.noise.covariance import Covariance
from compat.sets.base import brief


class Laplace(Noise):
    """Independent Laplace noise: ξ_i has the density exp(−abs(ξ_i)/b_i)/2b_i.

    It is the noise of differential privacy. Its standard deviation is √2·b, and its tails are
    heavier than any Gaussian's.

    Parameters
    ----------
    scale : float or array_like
        One scale b for all channels, or one for each.

    Examples
    --------
    >>> Laplace(2).scale
    2.0
    """

    _name = "laplace"
    _jumps: Array

    def __init__(self, scale: ArrayLike) -> None:
        scales = self._per_channel(scale, "scale")
        vars(self).update(_jumps=scales, _additive=Covariance(np.sqrt(2) * scales))

    @property
    def scale(self) -> float | Array:
        """The scale, or that of each channel."""
        return self._jumps if self._jumps.ndim else float(self._jumps)

    def __repr__(self) -> str:
        return f"Laplace({brief(self.scale, 0)})"

    @property
    def _parameters(self) -> dict[str, Any]:
        return {"scale": self._jumps}

    def _blur(self, epsilon: float) -> float:
        """A shift by 2tb has the affinity (1 + t)·exp(−t) ≥ exp(−t²/2). So means that are d
        standard deviations apart have one of at least exp(−d²/4)."""
        return float(np.sqrt(-4 * log_affinity(epsilon)))

    def _restricted(self, channels: Indices) -> Self:
        return type(self)(self._jumps[channels])

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return mean + self._jumps * rng.laplace(size=mean.shape)

    def _term_in_words(self, symbol: str) -> str:
        return f"the entries of {symbol} are independent, with Laplace laws of the stated scale"

    def _term_in_latex(self, symbol: str, number: Typesetter) -> str:
        scale = number(self.scale) if isinstance(self.scale, float) else "b_i"
        return rf"{symbol}_i\sim\mathrm{{Laplace}}(0,{scale})"
