"""Gaussian and sub-Gaussian noise."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from compat import arrays
from compat.arrays import Array, Indices
from compat.checker import laws
from compat.errors import InputError
from compat.labels import aligned, labels_of
from compat.model.noise.base import Noise, Typesetter
from compat.model.noise.covariance import Covariance
from compat.sets.base import brief

#: Where a covariance is singular, the data may be rounded by this share of their error bars.
DATA_ROUNDING = 1e-3
#: The least eigenvalue of a correlation matrix, over its largest, that can show a noise level.
RESOLVED = 1e-9


class SubGaussian(Noise):
    """Noise with tails no heavier than a Gaussian's: E exp(hᵀξ) ≤ exp(hᵀΣh/2) for all h.

    Independent errors of mean 0 that lie within ±sigma are an example. Simulations draw from the
    Gaussian law with the covariance Σ.

    Parameters
    ----------
    sigma : float or array_like, optional
        One noise level for all channels, or one for each: Σ = Diag(sigma²).
    cov : array_like, shape (m, m), optional
        Σ itself, in place of `sigma`. It must be positive definite.

    Examples
    --------
    >>> SubGaussian(0.1).sigma
    0.1
    """

    _name = "subgaussian"
    _may_be_gaussian = True
    _sigma: Array | None = None
    _cov: Array | None = None

    def __init__(self, sigma: ArrayLike | None = None, *, cov: ArrayLike | None = None) -> None:
        if sigma is not None and cov is None:
            scales = self._per_channel(sigma, "sigma")
            vars(self).update(_sigma=scales, _additive=Covariance(scales))
        elif cov is not None and sigma is None:
            labels = labels_of(cov, 0)
            matrix = arrays.matrix(aligned(cov, "the columns of cov", None, labels), "cov")
            matrix = arrays.symmetric(matrix, "cov")
            vars(self).update(_cov=matrix, _labels=labels, _size=len(matrix), _is_joint=True)
            if len(F := arrays.root(matrix, "cov")) < len(matrix):
                matrix = self._regular(matrix, F)
            vars(self)["_additive"] = Covariance(matrix=matrix)
        else:
            raise InputError(f"{type(self).__name__} takes either sigma or cov=")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.1 may hold σ or Σ as `level`, and nothing that follows from it."""
        if (level := state.get("_singular", state.get("level"))) is not None and level.size:
            SubGaussian.__init__(self, **{"cov" if level.ndim == 2 else "sigma": level})
        vars(self).update({name: state[name] for name in state.keys() - {"level", "_singular"}})

    def _regular(self, cov: Array, F: Array) -> Array:
        """What stands for a singular covariance FᵀF."""
        raise InputError(
            "cov is singular: it must be positive definite, unless the noise is Gaussian"
        )

    @property
    def sigma(self) -> float | Array | None:
        """The noise level, or that of each channel; None if unknown, or if `cov` was given."""
        return self._sigma if self._sigma is None or self._sigma.ndim else float(self._sigma)

    @property
    def cov(self) -> Array | None:
        """The covariance, if one was given."""
        return self._cov

    def __repr__(self) -> str:
        inside = brief(self.sigma, 0) if self.cov is None else f"cov={brief(self.cov, 0)}"
        return f"{type(self).__name__}({inside})"

    @property
    def _parameters(self) -> dict[str, Any]:
        return {"sigma": self._sigma, "cov": self._cov}

    def _blur(self, epsilon: float) -> float:
        """The best test errs with probability Φ(−d/2), for Gaussian means d deviations apart."""
        return float(-2 * ndtri(epsilon))

    def _exposed(self, exposures: Array, is_complex: bool) -> tuple[Noise, Array]:
        if is_complex and self._cov is not None:
            raise InputError("the exposures of complex channels need sigma, in place of cov")
        return type(self)(self._additive.sigma / np.sqrt(exposures)), np.ones(len(exposures))

    def _restricted(self, channels: Indices) -> Self:
        sigma = None if self._sigma is None else self._sigma[channels]
        cov = None if self._cov is None else self._cov[np.ix_(channels, channels)]
        return type(self)(**self._parameters | {"sigma": sigma, "cov": cov})

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return mean + self._additive.coloured(rng.standard_normal(mean.shape))

    def _term_in_words(self, symbol: str) -> str:
        return f"E exp(hᵀ{symbol}) ≤ exp(hᵀΣh/2) for all h, with the stated Σ"

    def _term_in_latex(self, symbol: str, number: Typesetter) -> str:
        return rf"{symbol}\sim\mathrm{{SubGaussian}}(0,{self._cov_in_latex(number)})"

    def _cov_in_latex(self, number: Typesetter) -> str:
        return rf"({number(self.sigma)})^2I" if isinstance(self.sigma, float) else r"\Sigma"


class Gaussian(SubGaussian):
    """Gaussian noise, ξ ~ N(0, Σ).

    With no argument, Σ = σ²I for an unknown σ. An unknown level, a relative one and a singular
    covariance are for `fit` only.

    Parameters
    ----------
    sigma : float or array_like, optional
        One standard deviation for all channels, or one for each: Σ = Diag(sigma²).
    cov : array_like, optional
        Σ itself, in place of `sigma`. It may be singular, as that of a normalised histogram is. The
        directions without noise must then hold to about a thousandth of the error bars.
    relative : bool, optional
        With True, `sigma` or `cov` is known only up to one factor. `fit` estimates that from the
        residuals, and makes Student's tests.

    Examples
    --------
    >>> Gaussian([0.1, 0.3], relative=True)
    Gaussian([0.1, 0.3], relative=True)
    """

    _name = "gaussian"
    _relative = False
    _additive = Covariance(1.0)

    def __init__(
        self,
        sigma: ArrayLike | None = None,
        *,
        cov: ArrayLike | None = None,
        relative: bool = False,
    ) -> None:
        vars(self)["_relative"] = bool(relative)
        if sigma is not None or cov is not None:
            super().__init__(sigma, cov=cov)

    @classmethod
    def _of(cls, covariance: Covariance) -> Gaussian:
        """Gaussian noise with a covariance that needs no checks."""
        self, matrix, sigma = cls(), covariance.matrix, covariance.sigma
        vars(self).update(_additive=covariance, _size=len(sigma) if sigma.ndim else None)
        vars(self).update({"_sigma": sigma} if matrix is None else {"_cov": matrix})
        return self

    def _regular(self, cov: Array, F: Array) -> Array:
        """FᵀF, with the rounding of the data as the noise of the directions that have none."""
        if not len(F):
            raise InputError("cov is 0: some direction of the data must have noise")
        sigma = np.sqrt(np.maximum(cov.diagonal(), 0))
        sigma[sigma == 0] = sigma[sigma > 0].min()
        kernel = np.linalg.svd(F / sigma)[2][len(F) :]
        vars(self)["_exact_directions"] = arrays.frozen((kernel / sigma).T)
        F = np.vstack([F, DATA_ROUNDING * kernel * sigma])
        return arrays.symmetric(F.T @ F, "cov")

    @property
    def _has_shape(self) -> bool:
        """Whether `sigma` or `cov` was given."""
        return self._sigma is not None or self._cov is not None

    @property
    def relative(self) -> bool:
        """Whether the covariance is known only up to a factor."""
        return self._relative or not self._has_shape

    def __repr__(self) -> str:
        if not self._has_shape:
            return "Gaussian()"
        return super().__repr__()[:-1] + (", relative=True)" if self.relative else ")")

    @property
    def _parameters(self) -> dict[str, Any]:
        return super()._parameters | {"relative": self.relative}

    @cached_property
    def _law(self) -> laws.Law:
        matrix = self._additive.matrix
        sigma = self._additive.sigma if matrix is None else None
        return laws.law(self._name, sigma=sigma, cov=matrix, relative=self.relative)

    @property
    def _family(self) -> str:
        return "student" if self.relative else "gaussian"

    @property
    def _why_only_for_fit(self) -> str:
        if not self._has_shape:
            return "a risk bound needs the noise level: pass Gaussian(sigma), or use fit"
        if self._exact_directions.size:
            return "a singular covariance is for fit only: a risk bound needs a regular one"
        return f"{self} is for fit only: a risk bound needs its level" if self.relative else ""

    def _resolvable(self) -> Noise:
        """A covariance that is known up to a factor is made singular if it nearly is. In its
        faintest directions the residuals are rounding, and cannot show the factor."""
        if self._cov is None or not self.relative:
            return self
        sigma = self._additive.sigma
        values, vectors = np.linalg.eigh(self._cov / sigma / sigma[:, None])
        is_faint = values < RESOLVED * values[-1]
        if is_faint.sum() <= self._exact_directions.shape[1]:
            return self
        F = sigma[:, None] * vectors[:, ~is_faint] * np.sqrt(values[~is_faint])
        return Gaussian(cov=F @ F.T, relative=True)

    def _level_in_words(self, factor: float) -> str:
        return super()._level_in_words(factor) if self._has_shape else f"{factor:.4g}"

    def _remedy(self, ratio: float, is_estimable: bool) -> str:
        change = "" if self.relative else super()._remedy(ratio, is_estimable)
        if change and is_estimable:
            return f"Gaussian(…, relative=True), which allows for {change}"
        return change

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        if not self._has_shape:
            raise InputError("Gaussian() has no level to draw with: simulate with Gaussian(sigma)")
        return super()._draw(mean, rng)

    def _term_in_words(self, symbol: str) -> str:
        cov = "some multiple of the stated covariance" if self.relative else "the stated covariance"
        cov = cov if self._has_shape else "the covariance σ²I, for some σ"
        return f"{symbol} is Gaussian with mean 0 and {cov}"

    def _in_words(self) -> tuple[str, ...]:
        if not self._exact_directions.size:
            return super()._in_words()
        return (
            *super()._in_words(),
            f"in the {self._exact_directions.shape[1]} directions where that covariance is 0, the "
            f"rounding of ω acts as noise of {DATA_ROUNDING:g} times the error bars",
        )

    def _term_in_latex(self, symbol: str, number: Typesetter) -> str:
        factor = r"\sigma^2" if self.relative else ""
        cov = self._cov_in_latex(number) if self._has_shape else "I"
        return rf"{symbol}\sim\mathcal N(0,{factor}{cov})"
