"""Sums of independent terms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any, Self

import numpy as np

from compat.arrays import Array, Indices
from compat.checker import laws
from compat.errors import InputError
from compat.labels import Labels
from compat.linear_maps import LinearMap
from compat.model.noise.base import Noise, Typesetter
from compat.sets import ConvexSet


class NoiseSum(Noise):
    """The noise that `+` makes. Covariances add up, and the jump is the largest.

    It is never counts, and never splits, even with a single term. That is the random part of a sum
    with bounded errors, which are in the data too, and may depend on it.
    """

    _name = "sum"

    def __init__(self, terms: Sequence[Noise]) -> None:
        terms = tuple(inner for term in terms for inner in term._terms)
        counts = [term for term in terms if term._has_counts]
        if len(counts) > 1:
            raise InputError(
                f"{counts[0]} and {counts[1]} cannot be added, as each has the whole mean Ax. "
                "Give Problem any further counts as a background"
            )
        for term in terms:
            if term.relative or term.dispersion == "estimate" or term._exact_directions.size:
                raise InputError(
                    f"{term} cannot be a term of a sum: each term needs a known level, and a "
                    "covariance must be positive definite"
                )
        sized = [term for term in terms if term._size]
        if other := next((term for term in sized if term._size != sized[0]._size), None):
            raise InputError(
                f"the terms of the noise differ in their numbers of channels: {sized[0]} has "
                f"{sized[0]._size}, but {other} has {other._size}"
            )
        labels = next((term._labels for term in terms if term._labels), None)
        vars(self).update(_summands=terms, _labels=labels)
        for term in counts:
            vars(self).update(_exposure=term._exposure, dispersion=term.dispersion)
        vars(self)["_additive"] = reduce(add, (term._additive for term in terms))
        vars(self)["_jumps"] = reduce(np.maximum, (term._jumps for term in terms))
        random = [term._may_be_gaussian for term in terms if term._is_random]
        vars(self).update(_is_random=bool(random), _may_be_gaussian=bool(random) and all(random))

    @property
    def _terms(self) -> tuple[Noise, ...]:
        return tuple(vars(self)["_summands"])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))

    @property
    def _parameters(self) -> dict[str, Any]:
        return {"terms": self._terms}

    def _arguments(self) -> dict[str, Any]:
        return self._parameters

    @cached_property
    def _law(self) -> laws.Law:
        return laws.law(self._name, terms=[term._law for term in self._terms])

    @property
    def _random_part(self) -> Noise:
        return NoiseSum([term for term in self._terms if term._is_random])

    def _errors(self, channels: int) -> ConvexSet | None:
        sets = [S for term in self._terms if (S := term._errors(channels)) is not None]
        return reduce(add, sets) if sets else None

    @property
    def _why_only_for_fit(self) -> str:
        return next(filter(None, (term._why_only_for_fit for term in self._terms)), "")

    def _blur(self, epsilon: float) -> float:
        """A shift of the mean can be shared among the terms, in proportion to their covariances."""
        if self._has_counts:
            counts, other, *_ = sorted(self._terms, key=lambda term: not term._has_counts)
            raise InputError(
                f"no lower bound is known for counts with a further term: {other} is in the way. "
                f"The lower bound for {counts} alone holds for the sum too"
            )
        return min(term._blur(epsilon) for term in self._terms if term._is_random)

    def _picked(self, channels: Indices, parts: Indices | None = None) -> Self:
        return type(self)([term._picked(channels, parts) for term in self._terms])

    def _ordered(self, labels: Labels) -> Self:
        return type(self)([term._ordered(labels) for term in self._terms])

    def _check_size(self, channels: int, parts: int) -> None:
        for term in self._terms:
            term._check_size(channels, parts)

    def _check_background(self, b: object) -> None:
        for term in self._terms:
            term._check_background(b)

    def _check_model(self, A: LinearMap, X: ConvexSet, b: object) -> None:
        for term in self._terms:
            term._check_model(A, X, b)

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return mean + sum(term._draw(mean, rng) - mean for term in self._terms)

    def _in_words(self) -> tuple[str, ...]:
        symbols = self._symbols("N", "ξ{}")
        total = " + ".join(symbols if self._has_counts else ["Ax", *symbols])
        each = "; ".join(t._term_in_words(s) for t, s in zip(self._terms, symbols, strict=True))
        return (f"ω = {total}, where any random terms are independent; {each}: {self}",)

    def _in_latex(self, number: Typesetter) -> str:
        symbols = self._symbols("N", r"\xi^{{({})}}")
        total = "+".join(symbols if self._has_counts else ["Ax", *symbols])
        each = [t._term_in_latex(s, number) for t, s in zip(self._terms, symbols, strict=True)]
        return r",\quad ".join([rf"\omega={total}", *each])

    def _symbols(self, counts: str, pattern: str) -> list[str]:
        numbered = enumerate(self._terms, 1)
        return [counts if term._has_counts else pattern.format(k) for k, term in numbered]
