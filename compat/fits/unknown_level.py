"""Gaussian noise of an unknown level, which the directions that A cannot reach tell."""

import numpy as np

from compat.arrays import Array
from compat.checker.fits.claim import LevelProof, Measurement
from compat.checker.fits.gaussian import is_within
from compat.checker.intervals import UNIT, rigorous
from compat.errors import InputError
from compat.fits.space import ROUNDING, TINY, Space

#: About how many roundings each term of a residual suffers.
ROUNDINGS = 40


def basis(space: Space) -> Array:
    """Columns h, with white hᵀξ, for all that is not pure noise: what the signal can move, and the
    directions that have no noise at all."""
    V, covariance, exact = space.reached, space.covariance, space.noise._exact_directions
    if not exact.size:
        return V
    white, exact = covariance.loadings(V), np.linalg.qr(covariance.loadings(exact)).Q
    U, values, _ = np.linalg.svd(exact - white @ (white.T @ exact), full_matrices=False)
    return np.hstack([V, covariance.whitened(U[:, values**2 > ROUNDING], transpose=True)])


def freedom(space: Space) -> int:
    """How many directions of the data hold nothing but noise."""
    return len(space.A) - int(basis(space).shape[1])


def estimate(space: Space, omega: Array) -> float:
    """The factor by which the deviations of the noise exceed the stated ones."""
    if (count := freedom(space)) < 2:
        raise InputError(
            f"too few channels to estimate the noise level: there are {len(omega)}, and it "
            f"takes two more than the rank of A, which is {len(omega) - count}. Give the "
            "level, as Gaussian(sigma), or add the channels of a repeated measurement"
        )
    return float(_residual(space, basis(space), omega)[0] / np.sqrt(count))


def proof(space: Space, set_aside: Array | None, measurement: Measurement) -> LevelProof:
    """The bound on the residual from which Student's tests take the noise level. It is outside the
    `basis`, and any directions that were `set_aside` to choose them. The worse a covariance is
    conditioned, the more rounding margin it needs."""
    V = basis(space) if set_aside is None else np.c_[basis(space), set_aside]
    count = 0 if set_aside is None else set_aside.shape[1]
    length, weights = _residual(space, V, measurement.omega)
    margin = ROUNDING
    with rigorous():
        while margin < 1 / ROUNDING and not is_within(
            measurement, V, weights, (1 + margin) * length
        ):
            margin *= 2
    return {"basis": V, "weights": weights, "length": (1 + 2 * margin) * length, "set_aside": count}


def _residual(space: Space, V: Array, omega: Array) -> tuple[float, Array]:
    """The distance from ω to the range of ΣV in the metric of Σ⁻¹, and the nearest combination."""
    white, whole = space.covariance.whitened(np.c_[space.less_background(omega), omega]).T
    columns = space.covariance.loadings(V)
    weights = white @ columns
    weights += (white - columns @ weights) @ columns
    rounding = ROUNDINGS * UNIT * (len(weights) + 1) * np.linalg.norm(np.r_[white, whole])
    rounding += np.sqrt(TINY)
    return float(np.linalg.norm(white - columns @ weights) + rounding), weights
