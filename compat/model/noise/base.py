"""What every noise model answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Literal, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from compat import arrays
from compat.arrays import Array, Indices, Shape
from compat.checker import laws
from compat.conic.linalg import nonzero
from compat.errors import InputError
from compat.labels import Labels, labels_of, order
from compat.linear_maps import LinearMap
from compat.model.noise.covariance import Covariance
from compat.model.noise.guarantee import Guarantee, at_level
from compat.pickles import Rebuilt
from compat.sets import ConvexSet

#: A square table of levels is read as an image, but may have been meant as this.
_COVARIANCE = "; pass a covariance as Gaussian(cov=…)"
#: Writes a number in LaTeX.
Typesetter = Callable[[float], str]
#: The normal of an inequality on counts must stay above −1, and is kept above minus this.
STEEP = 0.8


class Noise(Rebuilt, ABC):
    """A noise model: the law of ω, given its mean μ = Ax.

    The rest of the library asks its members, and never its class. A law overrides those that
    differ from the defaults here, which are for noise that is added to the mean.
    """

    #: The bound on a count's variance over its mean, or "estimate".
    dispersion: float | Literal["estimate"] = 1.0

    #: Its name in files, and in the checker's table.
    _name: ClassVar[str]
    #: The labels of the channels, if its parameters came with any.
    _labels: Labels = None
    #: Their shape, if its parameters came as an image.
    _shape: Shape = None
    _kept = ("_labels", "_shape")

    @property
    def relative(self) -> bool:
        """Whether the covariance is known only up to a factor."""
        return False

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[object, ...]:
        return tuple(
            (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
            for value in self._parameters.values()
        )

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a noise scheme is immutable: build a new one")

    def __add__(self, other: Noise) -> Noise:
        """The sum of independent terms, such as ``Poisson() + Gaussian(3)``."""
        from compat.model.noise.sums import NoiseSum

        return NoiseSum([self, other]) if isinstance(other, Noise) else NotImplemented

    # Terms. A problem makes any bounded errors part of its signal, and keeps the rest as its noise.

    #: Whether any term is random. If none is, every claim holds always.
    _is_random = True

    def _guarantee(self, epsilon: float) -> Guarantee:
        return at_level(epsilon) if self._is_random else Guarantee()

    @property
    def _terms(self) -> tuple[Noise, ...]:
        return (self,)

    @property
    def _random_part(self) -> Noise:
        return self

    def _errors(self, channels: int) -> ConvexSet | None:
        """The set of the bounded errors in so many channels, if there are any."""
        return None

    # Moments and tails. The covariance at the mean μ is `_additive` + Diag(μ)/`_exposure`.

    _additive = Covariance(0.0)
    _exposure: float = np.inf
    #: The jump of hᵀξ, in Bernstein's inequality, is the largest entry of `_jumps`·abs(h).
    _jumps: Array | float = 0.0
    #: Whether the model allows Gaussian noise with the covariance `_additive`.
    _may_be_gaussian = False
    #: Columns h for which hᵀξ is nothing but the rounding of the data.
    _exact_directions: Array = arrays.frozen(np.zeros((0, 0)))

    @property
    def _divisor(self) -> float:
        """What the raw data were divided by."""
        return 1.0

    @property
    @abstractmethod
    def _parameters(self) -> dict[str, Any]:
        """The arguments that state it. Files hold these."""

    @cached_property
    def _law(self) -> laws.Law:
        """The checker's law. It bounds variances, jumps and the log-moment function."""
        return laws.law(self._name, **self._parameters)

    @property
    def _has_counts(self) -> bool:
        """Whether the variance grows with the mean."""
        return self._exposure < np.inf

    @property
    def _is_subgaussian(self) -> bool:
        """Whether there is no jump, so that every threshold is a multiple of a deviation."""
        return not np.any(self._jumps)

    @property
    def _family(self) -> str:
        """Its row in the table of `compat.fits.families`. The row "moments" serves any law."""
        if not self._law.is_subgaussian:
            return "moments"
        return "gaussian sum" if self._law.is_gaussian else "subgaussian"

    @property
    def _known_dispersion(self) -> float:
        """The dispersion, or 1 until it is estimated."""
        return 1.0 if isinstance(self.dispersion, str) else self.dispersion

    @property
    def _event(self) -> float:
        """The effective size of one event: the third cumulant of a count over its variance. It is 0
        if there are no counts."""
        return (2 * self._known_dispersion - 1) / self._exposure

    @property
    def _dispersed_jumps(self) -> Array:
        """The jumps, with about what overdispersion adds to that of a count."""
        excess = (self._known_dispersion - 1) / self._exposure
        return np.asarray(self._jumps + excess)

    def _kurtoses(self, spreads: Array) -> Array:
        """For channels with these deviations, Bernstein's bound on the excess kurtosis."""
        return np.asarray(12 * (self._dispersed_jumps / spreads) ** 2)

    def _fixed_sums(self, channels: int) -> Array:
        """Rows whose products with ω are always 1."""
        return np.zeros((0, channels))

    @property
    def _why_only_for_fit(self) -> str:
        """Why it has no risk bound; nothing if it has one."""
        return ""

    def _covariance(self, mean: Array, floor: float = 1.0) -> Covariance:
        """That of the Gaussian noise which stands in for this one at a mean. Counts are taken to
        be `floor` more. An unknown factor or dispersion is taken as 1."""
        if not self._has_counts:
            return self._additive
        variances = (np.maximum(mean, 0) + floor / self._exposure) / self._exposure
        return Covariance(np.sqrt(self._known_dispersion * variances)) + self._additive

    def _spread(self, mean: Array, floor: float) -> Array:
        """The standard deviation of each channel under that stand-in."""
        return np.resize(self._covariance(mean, floor).sigma, len(mean))

    def _deviations(self, delta: Any, exact: bool) -> Any:
        """The threshold of a form with the variance 1 and no jump."""
        if exact and self._law.is_gaussian:
            return -ndtri(delta / 2)
        return np.sqrt(2 * np.log(2 / delta))

    def _quantile(self, tail: float) -> float:
        """About how many standard deviations a one-sided test of a fit allows."""
        return float(self._deviations(2 * tail, True))

    def _tilted(self, h: Array, z: float) -> Array:
        """The weights w of a test whose inequality has the normal h, at the tilt that suits z
        standard deviations.

        For counts that normal is exp(w) − 1. In an ill-posed problem, even a small departure of it
        from h lets signals through that the data cannot see.
        """
        if not self._has_counts:
            return h
        c = self._known_dispersion - 1
        lowest = STEEP * (np.log1p(c) / c if c else 1)
        h = h / max(self._exposure / z, -h.min() / lowest)
        return np.asarray(np.log1p(-np.expm1(-c * h) / c if c else h))

    @staticmethod
    def _bernstein(delta: Any, exact: bool) -> tuple[Any, Any]:
        """The a and b for which the paper's norm is π(h) = √(a·variance + (b·jump)²). With `exact`,
        those for which Bernstein's threshold is b·jump more than that."""
        logarithm = np.log(2 / delta)
        return (2 * logarithm, logarithm) if exact else (4 * logarithm, 4 * logarithm)

    def _threshold(self, variance: Array, jump: Array, delta: Any, exact: bool) -> Array:
        """A t with P(abs(hᵀξ) > t) ≤ δ, from the variance and the jump of hᵀξ.

        It is the paper's norm π(h), or with `exact` the least t that the tail bound allows.
        """
        if self._is_subgaussian:
            return np.asarray(np.sqrt(variance) * self._deviations(delta, exact))
        if exact and self._law.is_sublaplace:
            return _sublaplace_threshold(variance, jump, np.log(2 / delta))
        a, b = self._bernstein(delta, exact)
        norm = np.sqrt(a * variance + (b * jump) ** 2)
        return np.asarray(norm + b * jump if exact else norm)

    def _assuming(self, dispersion: float) -> Noise:
        """The noise, with this dispersion in place of one that is to be estimated."""
        return self

    def _resolvable(self) -> Noise:
        """The noise, as far as residuals in floating point can show an unknown level."""
        return self

    def _blur(self, epsilon: float) -> float:
        """A distance within which no test tells two means apart, with both errors at most ε.

        It is in the metric of `_additive`, or for counts between the square roots of the means.
        """
        raise InputError(f"no lower bound is known for {self}")

    # Channels.

    #: The number of channels that it was stated for, if any.
    _size: int | None = None
    #: Whether that counts the real and the imaginary part of a complex channel as two.
    _is_joint = False

    def _per_channel(self, value: ArrayLike, name: str, *, or_zero: bool = False) -> Array:
        """One positive number for all channels, or one for each. It notes what those are."""
        scales, shape = arrays.shaped(value, name)
        scales = scales.reshape(()) if scales.size == 1 else scales
        is_allowed = ((scales > 1e-100) & (scales < 1e100)) | (or_zero & (scales == 0))
        if not is_allowed.all():
            allowed = "0 or positive" if or_zero else "positive"
            hint = _COVARIANCE if shape and shape == shape[::-1] else ""
            wrong = f"{scales[~is_allowed][0]:g}{hint}"
            raise InputError(f"{name} must be {allowed}, in (1e-100, 1e100), but is {wrong}")
        labels = None if shape else labels_of(value, int(np.shape(value)[:1] == (1,)))
        vars(self).update(_labels=labels, _shape=shape, _size=len(scales) if scales.ndim else None)
        return scales

    def _restricted(self, channels: Indices) -> Self:
        """The noise of some of the `_size` channels, in the given order."""
        return self

    def _picked(self, channels: Indices, parts: Indices | None = None) -> Self:
        """The noise of some of the channels. If they are complex, `parts` are their real ones."""
        if self._size is None:
            return self
        return self._restricted(parts if self._is_joint and parts is not None else channels)

    def _ordered(self, labels: Labels) -> Self:
        """The noise of the channels with these labels."""
        places = order(self._labels, labels, "the noise level")
        return self if isinstance(places, slice) else self._restricted(np.array(places))

    def _check_size(self, channels: int, parts: int) -> None:
        """Refuse numbers of channels, and of their real parts, that it was not stated for."""
        if self._size not in (None, needed := parts if self._is_joint else channels):
            hint = _COVARIANCE if self._shape == (needed, needed) else ""
            raise InputError(
                f"{self} does not fit: the noise has shape {self._shape or (self._size,)}, but "
                f"there are {needed} channels (the rows of A){hint}"
            )

    def _check_background(self, b: object) -> None:
        """Refuse a background that plainly breaks the law's assumptions."""

    def _check_measured_background(self) -> None:
        """Refuse a background that was counted in a run of its own, unless ω holds counts too."""
        raise InputError(
            f"a measured background is for Poisson counts, not for {self}: subtract it, and add "
            "its variance"
        )

    def _check_independent(self) -> None:
        """Refuse channels that have no exposures of their own."""
        matrix = self._additive.matrix
        is_correlated = matrix is not None and np.count_nonzero(matrix) > len(matrix)
        if is_correlated or any(len(term._fixed_sums(1)) for term in self._terms):
            raise InputError(
                f"allocate needs independent channels, but those of {self} are correlated, so one "
                "channel has no exposure of its own. Compare your choices with design"
            )

    def _exposed(self, exposures: Array, is_complex: bool) -> tuple[Noise, Array]:
        """The noise of channels with these exposures, and the factors on their means."""
        raise InputError(
            f"exposures are defined for Gaussian, SubGaussian and Poisson noise, not for {self}. "
            "Pass a count to choose among its channels"
        )

    def _check_model(self, A: LinearMap, X: ConvexSet, b: object) -> None:
        """Refuse a model that breaks them, where it takes a solver to tell."""

    def _check_observations(self, omega: Array) -> None:
        """Refuse rows that the law could not have produced."""

    # Drawing.

    def draw(self, mean: ArrayLike, seed: int | np.random.Generator | None = None) -> Array:
        """Draw a random observation with a given mean. `Problem.observe` does so for a signal.

        Parameters
        ----------
        mean : array_like, shape (m,) or (count, m)
            The mean Ax of the observation, or one in each row.
        seed : int or numpy.random.Generator, optional
            The source of the random numbers.

        Returns
        -------
        ndarray
            The observations, in the shape of `mean`.

        Examples
        --------
        >>> import compat as cc
        >>> cc.Poisson().draw([0, 0], seed=0)
        array([0., 0.])
        """
        mean = np.atleast_1d(arrays.array(mean, "the mean"))
        shapes = {f"the level of {term}": term._shape for term in self._terms if term._shape}
        shape = arrays.common_shape(shapes)
        flat = arrays.flattened(mean, "the mean", int(np.prod(shape)), shapes) if shape else mean
        self._check_size(flat.shape[-1], flat.shape[-1])
        return self._draw(flat, arrays.generator(seed)).reshape(mean.shape)

    @abstractmethod
    def _draw(self, mean: Array, rng: np.random.Generator) -> Array: ...

    # Describing.

    def _term_in_words(self, symbol: str) -> str:
        """What is assumed of the term with this symbol."""
        return f"{symbol} has the stated law"

    def _term_in_latex(self, symbol: str, number: Typesetter) -> str:
        """The same as a formula."""
        return rf"{symbol}\sim\mathrm{{{type(self).__name__}}}"

    def _in_words(self) -> tuple[str, ...]:
        """What is assumed of ω, and then any further assumptions."""
        return (f"ω = Ax + ξ, where {self._term_in_words('ξ')}: {self}",)

    def _assumed_in_words(self, dispersion: float, tail: float | None) -> list[str]:
        """What `_assuming` adds to that, if the estimate fails with the probability `tail`."""
        return []

    def _level_in_words(self, factor: float) -> str:
        return f"{factor:.4g} times the stated one"

    def _residual_in_words(self, residual: float, score: float) -> str:
        return f"{score:+.1f}σ"

    def _remedy(self, ratio: float, is_estimable: bool) -> str:
        """The model for data with this many times the stated variance, which the residuals may be
        able to estimate. It is nothing if the scatter is no part of this model."""
        return f"errors that are {np.sqrt(ratio):.3g} times larger, as the residuals suggest"

    def _in_latex(self, number: Typesetter) -> str:
        return r"\omega=Ax+\xi,\quad" + self._term_in_latex(r"\xi", number)


def _sublaplace_threshold(variance: Array, jump: Array, logarithm: Any) -> Array:
    """Where Chernoff's exponent, as `compat.checker.laws` has it, reaches a logarithm L.

    That is at y − log(1 + y/2) = r, for r = 2Lc²/v. Newton's method comes to this y from above.
    """
    r = np.maximum(2 * logarithm * (jump / nonzero(np.sqrt(variance))) ** 2, 1e-30)
    y = 2 * r
    for _ in range(8):
        y = y - (y - np.log1p(y / 2) - r) * (2 + y) / (1 + y)
    return np.asarray(np.sqrt(variance * logarithm * y * (y + 2) / (2 * r)))


def log_affinity(epsilon: float) -> float:
    """No test tells apart two laws whose Hellinger affinity has a logarithm above this, with both
    errors at most ε."""
    return float(np.log(2 * np.sqrt(epsilon * (1 - epsilon))))
