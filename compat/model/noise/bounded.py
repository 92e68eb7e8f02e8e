"""Errors that are only known to lie in a set."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from compat import linear_maps
from compat.arrays import Array, Indices
from compat.model.noise.base import Noise, Typesetter
from compat.model.noise.gaussian import SubGaussian
from compat.sets import Box, ConvexSet, queries, sample
from compat.sets.base import brief, numeric
from compat.sets.named import unnamed


class Bounded(Noise):
    """An error that may be any point of a set. Nothing is assumed about its law.

    With no random term beside it, every bound holds always, and ε plays no part. Simulations draw
    the error uniformly between given limits, or by `sample` from a set.

    Parameters
    ----------
    set : float, array_like or ConvexSet
        A bounded set of errors. A number δ, or one for each channel, stands for abs(ξ_i) ≤ δ_i.

    Examples
    --------
    >>> from compat import LpBall, Problem, design
    >>> estimate = design(Problem([[1]], LpBall(1), Bounded(0.1)), "central")
    >>> round(estimate.risk_bound, 4)
    0.1
    """

    _name = "bounded"
    _is_random = False
    _set: ConvexSet | Array

    def __init__(self, set: ArrayLike | ConvexSet) -> None:
        self._state(set)
        if isinstance(set, ConvexSet):
            queries(set).require_compact("the set of errors")

    @classmethod
    def _stated(cls, **arguments: Any) -> Self:
        """Without the check that takes a solver."""
        self = cls.__new__(cls)
        self._state(arguments["set"])
        return self

    def _state(self, errors: ArrayLike | ConvexSet) -> None:
        if isinstance(errors, ConvexSet):
            size = numeric(errors, "the set of errors").dim
            vars(self).update(_set=errors, _size=size, _is_joint=True)
        else:
            vars(self)["_set"] = self._per_channel(errors, "the bound on the errors", or_zero=True)

    @property
    def set(self) -> float | Array | ConvexSet:
        """The set of errors, or the δ that stands for it."""
        return self._set if self._size else float(np.asarray(self._set))

    def __repr__(self) -> str:
        shown = unnamed(self._set) if isinstance(self._set, ConvexSet) else brief(self.set, 0)
        return f"Bounded({shown})"

    @property
    def _parameters(self) -> dict[str, Any]:
        return {"set": self._set}

    def _errors(self, channels: int) -> ConvexSet:
        if isinstance(self._set, ConvexSet):
            return self._set
        return Box(-self._set, self._set, channels)

    def _restricted(self, channels: Indices) -> Self:
        if not isinstance(errors := self._set, ConvexSet):
            return self._stated(set=errors[channels])
        if np.array_equal(channels, np.arange(errors.dim)):
            return self
        return self._stated(set=errors.image(linear_maps.picking(channels, errors.dim)))

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        if isinstance(self._set, ConvexSet):
            return mean + sample(self._set, mean.size // self._set.dim, rng).reshape(mean.shape)
        return mean + self._set * rng.uniform(-1, 1, mean.shape)

    def _term_in_words(self, symbol: str) -> str:
        if isinstance(self._set, ConvexSet):
            return f"{symbol} may be any point of the stated set"
        return f"{symbol} may be any vector whose entries are within the stated bound of 0"

    def _term_in_latex(self, symbol: str, number: Typesetter) -> str:
        if isinstance(self._set, ConvexSet):
            return rf"{symbol}\in\mathcal S"
        limit = number(self.set) if isinstance(self.set, float) else r"\delta_i"
        return rf"|{symbol}_i|\le{limit}"


class Resolution(SubGaussian):
    """What is left of noise with no random term, once its errors are part of the signal: nothing.

    A noise of 0 is sub-Gaussian at any level, and passes every test. A small level keeps the tests
    finite, and leaves room for the rounding of data whose errors are on the boundary of their set.
    """

    _family = "no noise"
    _is_random = _may_be_gaussian = False

    def _residual_in_words(self, residual: float, score: float) -> str:
        return f"{residual:+.3g} beyond the errors"

    def _remedy(self, ratio: float, is_estimable: bool) -> str:
        return ""
