"""The projections from which those of several sets are made."""

import numpy as np

from compat.arrays import Array


def onto_simplex(x: Array, total: float) -> Array:
    """The nearest vector ≥ 0 whose entries add up to `total`: x less a level, cut off at 0."""
    gaps = x.max() - x  # measured from the top, so that a far point loses no digits of the total
    ascending = np.sort(gaps)
    depths = (total + np.cumsum(ascending)) / np.arange(1, len(x) + 1)
    return np.asarray(np.maximum(depths.min() - gaps, 0))


def within_total(sizes: Array, total: float) -> Array:
    """The nearest vector to `sizes` ≥ 0 whose entries add up to at most `total`."""
    return sizes if sizes.sum() <= total else onto_simplex(sizes, total)
