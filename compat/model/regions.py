"""The means over the regions of an image, as rows of B."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from compat import arrays
from compat.errors import InputError


def region_means(labels: ArrayLike) -> sp.csr_array:
    """The matrix B whose rows take the mean of an image over each of its labelled regions.

    Parameters
    ----------
    labels : array_like of int
        The label of each pixel, in the shape of the image, as `scipy.ndimage.label` gives it. A
        pixel whose label is 0 or negative belongs to no region. A Boolean mask is one region.

    Returns
    -------
    scipy.sparse.csr_array, shape (regions, labels.size)
        One row for each positive label that occurs, in increasing order. The image is flattened
        row by row.

    Examples
    --------
    >>> region_means([[1, 1], [0, 7]]) @ [2, 4, 100, 5]
    array([3., 5.])
    """
    flat = arrays.array(labels, "labels").ravel()
    if (is_broken := flat != flat.round()).any():
        raise InputError(
            f"labels must be whole numbers, but one is {flat[is_broken][0]:g}: for a weighted "
            "mean, pass the weights as a row of B"
        )
    pixels = np.flatnonzero(flat > 0)
    if not pixels.size:
        raise InputError("labels has no positive entry, so there is no region")
    _, regions, sizes = np.unique(flat[pixels], return_inverse=True, return_counts=True)
    B = sp.csr_array((1 / sizes[regions], (regions, pixels)), shape=(len(sizes), flat.size))
    B.image_shape = np.shape(labels)  # a Problem holds it against the shape of its set
    return B
