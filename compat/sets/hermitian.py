"""Hermitian matrices as real vectors."""

from __future__ import annotations

from math import isqrt

import numpy as np
from numpy.typing import ArrayLike, NDArray

from compat import arrays
from compat.arrays import Array
from compat.errors import InputError


def hermitian_to_real(M: ArrayLike) -> Array:
    """The real coordinates Re M + Im M of a Hermitian matrix, flattened row by row.

    The map is an isometry, so tr(Eρ) is the dot product of the coordinates of E and ρ. A real
    symmetric matrix keeps its entries.

    Parameters
    ----------
    M : array_like, shape (..., d, d)
        A Hermitian matrix, or a stack of them.

    Returns
    -------
    ndarray, shape (..., d²)

    Examples
    --------
    >>> hermitian_to_real([[1, 2 - 3j], [2 + 3j, 4]])
    array([ 1., -1.,  5.,  4.])
    """
    H = arrays.hermitian(M, "M")
    return (H.real + H.imag).reshape(*H.shape[:-2], -1)


def real_to_hermitian(x: ArrayLike) -> NDArray[np.complex128]:
    """The Hermitian matrix with the real coordinates x: the inverse of `hermitian_to_real`.

    Parameters
    ----------
    x : array_like, shape (..., d²)
        A vector, or a stack of them.

    Returns
    -------
    ndarray, shape (..., d, d)

    Examples
    --------
    >>> real_to_hermitian([1, -1, 5, 4])
    array([[1.+0.j, 2.-3.j],
           [2.+3.j, 4.+0.j]])
    """
    x = np.atleast_1d(arrays.array(x, "x"))
    if (d := isqrt(x.shape[-1])) ** 2 != x.shape[-1]:
        raise InputError(f"x needs d² entries for a matrix of order d, but has shape {x.shape}")
    X = x.reshape(*x.shape[:-1], d, d)
    return np.asarray((X + X.mT) / 2 + 1j * (X - X.mT) / 2)
