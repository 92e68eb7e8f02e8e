"""Combinations of the channels in which the noise is white."""

from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.conic.linalg import flushed, nonzero
from compat.model import Problem
from compat.sets import queries


class WhiteBasis(NamedTuple):
    """Columns h whose noises hᵀξ are uncorrelated and of variance 1, and how strongly each responds
    to the signal: the singular values of the whitened A, in falling order."""

    H: Array
    singular_values: Array


def rough_means(problem: Problem) -> Array:
    """About the largest mean of each channel on the set, as a unit, with no solve for each."""
    scaling = queries(problem.signal).scaling
    return np.asarray(abs(problem.A) @ (np.abs(scaling.centre) + scaling.scale))


def white_basis(
    problem: Problem,
    mean: Array | None = None,
    scale: Array | None = None,
    *,
    complete: bool = False,
) -> WhiteBasis:
    """The left singular directions of A, in the metric of the noise.

    They keep the rows of a program apart, however ill-posed A is.

    Parameters
    ----------
    problem : Problem
    mean : array, optional
        The mean of ω at which the noise is to be white. Only counts need it.
    scale : array, optional
        The unit of each unknown. By default all get the same response.
    complete : bool
        Whether to go on to as many columns as there are channels. The further ones see no signal.
    """
    m, n = problem.A.shape
    covariance = problem.noise._covariance(np.zeros(m) if mean is None else mean)
    white = covariance.whitened(problem.A)
    white = white * (1 / nonzero(np.linalg.norm(white, axis=0)) if scale is None else scale)
    if np.count_nonzero(white, axis=0).max() <= 1:  # the channels themselves, with no rounding
        lengths = np.linalg.norm(white, axis=1)
        order = np.argsort(-lengths, kind="stable")[: m if complete else n]
        U, values = 1.0 * np.equal.outer(np.arange(m), order), lengths[order[:n]]
    else:
        U, values, _ = np.linalg.svd(flushed(white), full_matrices=complete and m > n)
    return WhiteBasis(covariance.whitened(U, transpose=True), values)
