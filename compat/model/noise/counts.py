"""Counts of events: Poisson's, and a fixed number of draws."""

from __future__ import annotations

import warnings
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from compat import arrays
from compat.arrays import Array
from compat.errors import CompatWarning, InputError
from compat.linear_maps import LinearMap, dense
from compat.model.noise.base import Noise, Typesetter, log_affinity
from compat.sets import ConvexSet, as_node, queries
from compat.sets.base import brief
from compat.solvers.vector_programs import FEASIBLE
from compat.text import upwards


def require_nonnegative(X: ConvexSet, need: str, tolerance: float = FEASIBLE) -> None:
    for i in np.flatnonzero(as_node(X)._outer_slabs.box[0] < 0):
        least = -X.support(-np.eye(1, X.dim, int(i))[0])
        if least < -tolerance * queries(X).scaling.scale[i]:
            raise InputError(
                f"{need}, but entry {i} can be {least:g}: intersect the set with "
                f"Nonnegative({X.dim})"
            )


class Counts(Noise):
    """Counts, divided by their exposure. Their means must not be negative."""

    def _quantile(self, tail: float) -> float:
        """The checker's bound for counts is nearly as sharp as the normal law."""
        return float(-ndtri(tail))

    def _in_words(self) -> tuple[str, ...]:
        return (f"{self._term_in_words('ω')}: {self}",)

    def _in_latex(self, number: Typesetter) -> str:
        return self._term_in_latex(r"\omega", number)

    def _check_size(self, channels: int, parts: int) -> None:
        if parts > channels:
            raise InputError(f"A is complex, but {self} counts events: use Gaussian noise")

    def _check_background(self, b: object) -> None:
        if isinstance(b, np.ndarray) and b.min() < 0:
            raise InputError(f"{self} needs a background ≥ 0, but it has the entry {b.min():g}")

    def _check_measured_background(self) -> None:
        pass

    def _check_model(self, A: LinearMap, X: ConvexSet, b: object) -> None:
        least = b if isinstance(b, np.ndarray) else np.zeros(A.shape[0])
        if isinstance(b, ConvexSet):
            require_nonnegative(b, f"{self} needs a background ≥ 0", tolerance=0)
            least = np.maximum(as_node(b)._outer_slabs.box[0], 0)
        try:
            if A.min() < 0:
                i, j = (axis[0] for axis in (A < 0).nonzero())
                raise InputError(
                    f"{self} needs A ≥ 0, so that no mean is negative, but A[{i}, {j}] = "
                    f"{A[i, j]:g}: clip it, or use Gaussian noise"
                )
            require_nonnegative(X, f"{self} needs signals x ≥ 0, so that no mean is negative")
        except InputError:  # the means may be ≥ 0 all the same, as in absorption or a quantum state
            slacks = least + FEASIBLE * abs(A) @ queries(X).scaling.scale
            doubtful = np.flatnonzero(as_node(X)._outer_slabs.stated_maxima(-A) > least)
            if any(X.support(-dense(A[i])) > slacks[i] for i in doubtful):
                raise

    def _check_observations(self, omega: Array) -> None:
        if (omega < 0).any():
            i = np.argwhere(omega < 0)[0, 1]
            raise InputError(
                f"omega has a negative entry at [{i}], which {self} cannot produce: pass the raw "
                "counts, and give Problem the background in place of subtracting it; or, for "
                "read noise, use Poisson() + Gaussian(sigma)"
            )

    def _means(self, mean: Array) -> Array:
        if mean.min() < -1e-6 * max(mean.max(), 1):
            raise InputError(f"{self} needs nonnegative means, but one is {mean.min():g}")
        return np.maximum(mean, 0)


class Poisson(Counts):
    """Independent counts ω_i ~ Poisson([Ax]_i). It needs Ax ≥ 0 on the whole signal set.

    Parameters
    ----------
    dispersion : float or "estimate", optional
        For `fit`, counts may scatter more than Poisson's do. Each is then taken to be negative
        binomial, with a variance of at most this multiple of its mean. "estimate" takes an
        approximate upper confidence limit from Pearson's χ², with a third of ε as its level.

    Examples
    --------
    >>> Poisson(dispersion=2.5)
    Poisson(dispersion=2.5)
    """

    _name = "poisson"
    _exposure = 1.0
    _jumps = 1 / 3

    def __init__(self, dispersion: float | Literal["estimate"] = 1) -> None:
        if not isinstance(dispersion, str):
            dispersion = arrays.number(dispersion, "dispersion")
        if dispersion != "estimate" and (isinstance(dispersion, str) or dispersion < 1):
            raise InputError(
                "dispersion is the variance of a count over its mean: it must be at least 1, or "
                f'"estimate", but is {dispersion!r:.60}'
            )
        vars(self)["dispersion"] = dispersion

    def __repr__(self) -> str:
        inside = "" if self.dispersion == 1 else f"dispersion={brief(self.dispersion, 0)}"
        return f"Poisson({inside})"

    @property
    def _parameters(self) -> dict[str, Any]:
        return {"dispersion": self.dispersion}

    @property
    def _family(self) -> str:
        return {1: "poisson", "estimate": "scattered"}.get(self.dispersion, "overdispersed")

    @property
    def _why_only_for_fit(self) -> str:
        if self.dispersion == 1:
            return ""
        return f"{self} is for fit only: a risk bound needs a fully known noise law"

    def _exposed(self, exposures: Array, is_complex: bool) -> tuple[Noise, Array]:
        return self, exposures

    def _assuming(self, dispersion: float) -> Noise:
        return Poisson(dispersion) if self.dispersion == "estimate" else self

    def _assumed_in_words(self, dispersion: float, tail: float | None) -> list[str]:
        if self.dispersion != "estimate":
            return []
        line = f"the dispersion is at most {upwards(dispersion)}: this was estimated from the "
        line += "residuals, and is assumed, not proved"
        if tail:
            line += f". By the χ² approximation it fails with probability {tail:.3g}, which is a "
            line += "part of ε"
        return [line]

    def _remedy(self, ratio: float, is_estimable: bool) -> str:
        if isinstance(self.dispersion, str):
            return ""
        dispersion = f"{ratio * self.dispersion:.3g}"
        if is_estimable:
            return f'Poisson(dispersion="estimate"); the residuals put it near {dispersion}'
        return f"Poisson(dispersion={dispersion})"

    def _blur(self, epsilon: float) -> float:
        """At the distance d, the affinity is exp(−d²/2)."""
        return float(np.sqrt(-2 * log_affinity(epsilon)))

    def _term_in_words(self, symbol: str) -> str:
        if self.dispersion == 1:
            return f"the entries of {symbol} are independent Poisson counts with means Ax"
        return (
            f"the entries of {symbol} are independent Poisson or negative binomial counts with "
            "means Ax, and with variances of at most the dispersion times those"
        )

    def _term_in_latex(self, symbol: str, number: Typesetter) -> str:
        if self.dispersion == 1:
            return rf"{symbol}_i\sim\mathrm{{Poisson}}([Ax]_i)"
        phi = r"\phi" if isinstance(self.dispersion, str) else number(self.dispersion)
        return rf"\mathbb E\,{symbol}=Ax,\quad\operatorname{{Var}}{symbol}_i\le{phi}\,[Ax]_i"

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        mean = self._means(mean)
        if isinstance(self.dispersion, str):
            raise InputError(f"{self} has no dispersion to draw with: simulate with a number")
        if excess := self.dispersion - 1:
            mean = rng.gamma(mean / excess, excess)
        if mean.max() > 1e18:
            raise InputError(
                f"a mean of {mean.max():g} counts is too large to draw: use Gaussian noise"
            )
        return np.asarray(rng.poisson(mean), dtype=float)

    def _check_observations(self, omega: Array) -> None:
        super()._check_observations(omega)
        if (broken := np.abs(omega - omega.round()) > 1e-9 * (1 + omega)).any():
            warnings.warn(
                f"omega holds {omega[broken][0]:g}, but Poisson counts are whole numbers. The "
                "bounds do not hold for rates or weighted events: pass the raw counts, and put "
                "any factor into A",
                CompatWarning,
                stacklevel=4,
            )


class Discrete(Counts):
    """The frequencies of `samples` independent draws from the distribution Ax.

    Ax must be a probability vector on the whole signal set: as a rule, x and the columns of A are.

    Parameters
    ----------
    samples : int
        The number of draws. The observation is the counts divided by this number.

    Examples
    --------
    >>> Discrete(100).draw([0, 1])
    array([0., 1.])
    """

    _name = "discrete"
    _family = "draws"

    def __init__(self, samples: int) -> None:
        draws = arrays.count(samples, "samples")
        vars(self).update(_exposure=float(draws), _jumps=2 / (3 * draws))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.1 may hold the number of draws as `level`."""
        if "level" in state:
            Discrete.__init__(self, int(state.pop("level")))
        vars(self).update(state)

    @property
    def samples(self) -> int:
        """The number of draws."""
        return int(self._exposure)

    def __repr__(self) -> str:
        return f"Discrete({self.samples})"

    @property
    def _parameters(self) -> dict[str, Any]:
        return {"samples": self.samples}

    def _fixed_sums(self, channels: int) -> Array:
        return np.ones((1, channels))

    @property
    def _divisor(self) -> float:
        return self._exposure

    def _remedy(self, ratio: float, is_estimable: bool) -> str:
        return f"Discrete({max(int(self.samples / ratio), 1)}), as if the draws were fewer"

    def _blur(self, epsilon: float) -> float:
        """At the distance d, the affinity of K draws is (1 − d²/2)^K."""
        return float(np.sqrt(-2 * np.expm1(log_affinity(epsilon) / self.samples)))

    def _term_in_words(self, symbol: str) -> str:
        return f"{symbol} holds the frequencies of the stated number of independent draws from Ax"

    def _term_in_latex(self, symbol: str, number: Typesetter) -> str:
        return rf"{self.samples}\,{symbol}\sim\mathrm{{Multinomial}}({self.samples},Ax)"

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        mean = self._means(mean)
        totals = mean.sum(axis=-1, keepdims=True)
        if np.abs(totals - 1).max() > 1e-5:
            raise InputError(f"{self} draws from probability vectors, which sum to 1")
        return rng.multinomial(self.samples, mean / totals) / self.samples

    def _check_background(self, b: object) -> None:
        raise InputError(f"{self} takes no background: give A a column for it, and x an entry")

    def _check_model(self, A: LinearMap, X: ConvexSet, b: object) -> None:
        super()._check_model(A, X, b)
        totals = X.support([A.sum(axis=0), -A.sum(axis=0)]) * [1, -1]
        if (np.abs(totals - 1) <= arrays.ROUNDING).all():
            return
        if (wrong := np.abs(A.sum(axis=0) - 1) > arrays.ROUNDING).any():
            j = wrong.argmax()
            raise InputError(
                f"{self} needs each column of A to sum to 1, but column {j} sums to "
                f"{A[:, j].sum():g}: pass A / A.sum(axis=0), or add a row for lost draws"
            )
        most, least = X.support([np.ones(X.dim), -np.ones(X.dim)]) * [1, -1] + 0
        if max(most - 1, 1 - least) > arrays.ROUNDING:
            raise InputError(
                f"{self} needs signals in the simplex, but their entries sum to between {least:g} "
                f"and {most:g}: intersect the set with Simplex({X.dim})"
            )

    def _check_observations(self, omega: Array) -> None:
        super()._check_observations(omega)
        if (wrong := np.abs(omega.sum(axis=1) - 1) > 1e-3).any():
            total = omega[wrong.argmax()].sum()
            raise InputError(
                f"{self} expects frequencies that sum to 1, but omega sums to {total:g}: divide "
                f"the counts by the number of samples, omega / {self.samples}"
            )
