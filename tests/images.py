"""Images of k × k pixels in [0, 1], of bounded total variation, with four discs to measure."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import compat as cc
from compat import gallery

#: The gallery without its image, which is too large for a semidefinite program.
SMALL_GALLERY = [name for name in gallery.PROBLEMS if name != "deblurring"]
#: The centre, the radius and the added brightness of each disc.
DISCS = [
    (-0.15, -0.1, 0.1, 0.5),
    (0.15, 0.1, 0.08, -0.3),
    (0.1, -0.2, 0.05, 0.2),
    (-0.1, 0.2, 0.07, 0),
]


class Image(NamedTuple):
    A: sp.csr_array
    B: sp.csr_array
    signal: cc.ConvexSet
    sigma: float
    x: np.ndarray

    def problem(self, **options):
        options = {"B": self.B, "loss": np.inf, **options}
        return cc.Problem(self.A, self.signal, cc.Gaussian(self.sigma), **options)


def _seen_through(A, k, sigma):
    down, across = (np.indices((k, k)) + 0.5) / k - 0.5
    image, labels = 0.4 * (np.hypot(across, down) < 0.42), np.zeros((k, k), int)
    for label, (right, below, radius, brightness) in enumerate(DISCS, 1):
        inside = np.hypot(across - right, down - below) < radius
        image[inside] += brightness
        labels[inside] = label
    variation = sum(np.abs(np.diff(image, axis=axis)).sum() for axis in (0, 1))
    signal = cc.Box(0, 1, k * k) & cc.TotalVariation((k, k), 1.5 * variation)
    return Image(sp.csr_array(A), cc.region_means(labels), signal, sigma, image.ravel())


def deblurring(k):
    """A Gaussian blur of 1.5 pixels."""
    offsets = range(-3, 4)
    kernel = np.exp(-np.square(offsets) / 4.5)
    line = sp.diags_array(list(kernel / kernel.sum()), offsets=offsets, shape=(k, k))
    return _seen_through(sp.kron(line, line), k, 0.05)


def tomography(k):
    """Parallel rays from k/2 directions. Each pixel is shared by the two nearest rays."""
    down, across = np.indices((k, k)).reshape(2, -1) - (k - 1) / 2
    rays, angles = 3 * k // 2, np.linspace(0, np.pi, k // 2, endpoint=False)[:, None]
    ray, share = np.divmod(across * np.cos(angles) + down * np.sin(angles) + (rays - 1) / 2, 1)
    rows = (ray + rays * np.arange(k // 2)[:, None]).astype(int).ravel()
    pixels = np.tile(np.arange(k * k), k)
    weights = np.r_[1 - share.ravel(), share.ravel()] / k
    A = sp.csr_array((weights, (np.r_[rows, rows + 1], pixels)), shape=(rays * (k // 2), k * k))
    return _seen_through(A, k, 0.002)
