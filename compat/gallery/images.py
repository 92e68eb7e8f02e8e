"""A blurred photograph, and the scene that it shows."""

import numpy as np
import scipy.sparse as sp

from compat import arrays
from compat.arrays import Array, Indices
from compat.model import Gaussian, Poisson, Problem, region_means
from compat.sets import Box, TotalVariation

#: The brightness of the background, and of each of the five regions in turn.
BRIGHTNESS = np.array([0.2, 0.9, 0.7, 0.55, 0.4, 0.2])


def _regions(size: int) -> Indices:
    """A disc, a bar, a ring, a faint spot, and a patch where there is nothing."""
    down, across = (np.indices((size, size)) + 0.5) / size
    shapes = [
        np.hypot(down - 0.27, across - 0.27) < 0.16,
        (np.abs(down - 0.22) < 0.07) & (np.abs(across - 0.72) < 0.18),
        np.abs(np.hypot(down - 0.68, across - 0.7) - 0.16) < 0.055,
        np.hypot(down - 0.61, across - 0.22) < 0.11,
        (np.abs(down - 0.86) < 0.07) & (np.abs(across - 0.3) < 0.1),
    ]
    return np.select(shapes, range(1, 6))


def scene(size: int) -> Array:
    """The true image of `deblurring`."""
    return BRIGHTNESS[_regions(size)]


def deblurring(size: int = 48, photons: float = 500) -> Problem:
    """A camera: the brightness of five regions of an image, from a blurred and noisy photograph.

    The image lies between 0 and 1, and has a bounded total variation. The camera counts photons,
    and adds Gaussian noise of 3 counts as it reads them out. It shows a large sparse problem.

    Parameters
    ----------
    size : int, optional
        The number of pixels along each side.
    photons : float, optional
        The expected count in a pixel of brightness 1.

    Returns
    -------
    Problem

    Examples
    --------
    >>> deblurring(16).B.shape
    (5, 256)
    """
    size, offsets = arrays.count(size, "size", least=12), range(-3, 4)
    kernel = np.exp(-np.square(offsets) / 3)
    blur = sp.diags_array(list(kernel / kernel.sum()), offsets=offsets, shape=(size, size))
    A = arrays.number(photons, "photons") * sp.kron(blur, blur)
    X = Box(0, 1, size**2) & TotalVariation((size, size), 3 * size)
    return Problem(A, X, Poisson() + Gaussian(3), B=region_means(_regions(size)), loss=np.inf)
