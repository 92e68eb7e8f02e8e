"""Ready problems, each built from its defining formulas."""

from functools import reduce
from itertools import product

import numpy as np
from scipy.special import ndtr

from compat import arrays
from compat.arrays import Array
from compat.errors import InputError
from compat.linear_maps import identity
from compat.model import Discrete, Gaussian, Poisson, Problem
from compat.sets import (
    AbsoluteNormBall,
    Box,
    ConvexSet,
    DensityMatrices,
    Ellipsoid,
    Ellitope,
    LpBall,
    Polyhedron,
    Polytope,
    Simplex,
    SpectralBall,
    hermitian_to_real,
)


def midpoints(n: int) -> Array:
    """The middles of n equal cells of [0, 1]."""
    return (np.arange(n) + 0.5) / n


def _smooth(n: int) -> ConvexSet:
    """Functions on [0, 1] of size at most 2.5, with a second derivative of at most 40."""
    curvature = n**2 * np.diff(np.eye(n), 2, axis=0)
    return LpBall(n, np.inf, 2.5) & LpBall(n - 2, np.inf, 40).preimage(curvature)


def double_integration(n: int = 64, sigma: float = 0.01) -> Problem:
    """The paper's experiment: a function with abs(f″) ≤ 1 on [0, 4], from half of its values.

    The signal x is f″, B integrates it twice, and A is a random half of the rows of B. It shows
    the conic design on a box, where that is nearly minimax.

    Parameters
    ----------
    n : int, optional
        The number of unknowns.
    sigma : float, optional
        The standard deviation of the Gaussian noise.

    Returns
    -------
    Problem

    Examples
    --------
    >>> double_integration(8).A.shape
    (4, 8)
    """
    n = arrays.count(n, "n", least=2)
    lag = np.subtract.outer(np.arange(n), np.arange(n))
    B = (4 / n) ** 2 * np.maximum(lag + 1.0, 0)
    seen = np.sort(np.random.default_rng(0).choice(n, n // 2, replace=False))
    return Problem(B[seen], LpBall(n, np.inf), Gaussian(sigma), B=B, epsilon=0.1)


def shaw(n: int = 64, sigma: float = 0.01) -> Problem:
    """Shaw's image restoration: a bounded, smooth intensity, seen through a slit.

    It shows a kernel that is singular to machine precision, and an unbounded smoothness operand.

    Parameters
    ----------
    n : int, optional
        The number of unknowns.
    sigma : float, optional
        The standard deviation of the Gaussian noise.

    Returns
    -------
    Problem

    Examples
    --------
    >>> shaw(8).A.shape
    (8, 8)
    """
    n = arrays.count(n, "n", least=3)
    angles = np.pi * (midpoints(n) - 0.5)
    cosines, sines = (np.add.outer(f(angles), f(angles)) for f in (np.cos, np.sin))
    return Problem(np.pi / n * (cosines * np.sinc(sines)) ** 2, _smooth(n), Gaussian(sigma))


def gravity(n: int = 64, sigma: float = 0.01) -> Problem:
    """Gravity surveying: a bounded, smooth layer of mass at depth 0.25, from the field above it.

    It shows the set of `shaw` under a milder kernel, which leaves a smaller risk.

    Parameters
    ----------
    n : int, optional
        The number of unknowns.
    sigma : float, optional
        The standard deviation of the Gaussian noise.

    Returns
    -------
    Problem

    Examples
    --------
    >>> gravity(8).A.shape
    (8, 8)
    """
    n, depth = arrays.count(n, "n", least=3), 0.25
    offsets = np.subtract.outer(midpoints(n), midpoints(n))
    return Problem(depth * (depth**2 + offsets**2) ** -1.5 / n, _smooth(n), Gaussian(sigma))


def cylinders(n: int = 64, count: int = 8, sigma: float = 0.1) -> Problem:
    """An intersection of `count` elliptic cylinders, seen through a Gaussian matrix.

    Cylinder k bounds the k-th run of coordinates. It shows an ellitope given by factors, which
    scales to n in the thousands.

    Parameters
    ----------
    n : int, optional
        The number of unknowns.
    count : int, optional
        The number of cylinders, at most n.
    sigma : float, optional
        The standard deviation of the Gaussian noise.

    Returns
    -------
    Problem

    Examples
    --------
    >>> len(cylinders(8, count=2).signal.forms)
    2
    """
    n, count = arrays.count(n, "n"), arrays.count(count, "count")
    if count > n:
        raise InputError(f"count must be at most n = {n}, but is {count}")
    factors = np.array_split(np.diag(0.2 * np.sqrt(np.arange(1, n + 1))), count)
    A = np.random.default_rng(0).standard_normal((n, n))
    return Problem(A, Ellitope.from_factors(factors), Gaussian(sigma))


def sparse(n: int = 256, sigma: float = 0.01) -> Problem:
    """The paper's motivating example: a point of the ℓ1 ball, observed directly.

    It shows the coordinate design, whose bound barely grows with n; a linear error grows as √n.

    Parameters
    ----------
    n : int, optional
        The number of unknowns.
    sigma : float, optional
        The standard deviation of the Gaussian noise.

    Returns
    -------
    Problem

    Examples
    --------
    >>> sparse(8).signal
    LpBall(dim=8, p=1, radius=1)
    """
    X = LpBall(n, 1)
    return Problem(identity(X.dim), X, Gaussian(sigma))


def diagonal(
    n: int = 64,
    sigma: float = 0.001,
    *,
    alpha: float = 0.5,
    beta: float = 0.5,
    delta: float = 1.0,
    rho: float = 1.0,
    loss: float = 2.0,
) -> Problem:
    """The diagonal case: A = Diag(ℓ^−α), B = Diag(ℓ^−β), and ‖Diag(ℓ^δ)·x‖_ρ ≤ 1.

    It shows a problem that splits by coordinates, where the coordinate design has a closed form.

    Parameters
    ----------
    n : int, optional
        The number of unknowns.
    sigma : float, optional
        The standard deviation of the Gaussian noise.
    alpha, beta, delta : float, optional
        The powers α, β and δ of the index ℓ = 1, …, n.
    rho, loss : float, optional
        The exponent ρ of the signal set, and that of the norm of the error.

    Returns
    -------
    Problem

    Examples
    --------
    >>> diagonal(2, alpha=1).A.diagonal()
    array([1. , 0.5])
    """
    index = np.arange(1.0, arrays.count(n, "n") + 1)
    X = LpBall(n, rho).preimage(np.diag(index**delta))
    return Problem(np.diag(index**-alpha), X, Gaussian(sigma), B=np.diag(index**-beta), loss=loss)


def unfolding(n: int = 24, events: float = 1e4, *, merge: int = 4, loss: float = 2.0) -> Problem:
    """Unfolding: a histogram on [−7, 7], from Poisson counts smeared by a detector.

    The n true bin means lie between 0 and 5·events/n, and the smearing is Gaussian, of width 0.4.
    What is wanted is the sums of `merge` neighbouring bins. It shows counts, and error bars.

    Parameters
    ----------
    n : int, optional
        The number of bins.
    events : float, optional
        The number of events in a typical histogram.
    merge : int, optional
        How many neighbouring bins each row of B adds up.
    loss : float, optional
        The exponent of the norm of the error.

    Returns
    -------
    Problem

    Examples
    --------
    >>> unfolding(8, merge=4).B.shape
    (2, 8)
    """
    n, merge = arrays.count(n, "n"), arrays.count(merge, "merge")
    edges, centres = np.linspace(-7, 7, n + 1), 14 * midpoints(n) - 7
    A = np.diff(ndtr(np.subtract.outer(edges, centres) / 0.4), axis=0)
    wide = np.arange(n) // merge
    B = np.equal.outer(np.unique(wide), wide)
    X = Box(np.zeros(n), 5 * arrays.number(events, "events") / n)
    return Problem(A, X, Poisson(), B=B, loss=loss)


def channel(n: int = 8, samples: int = 10_000, *, slip: float = 0.2) -> Problem:
    """A distribution on n symbols, from draws of which a share `slip` move to a neighbour.

    It shows discrete observations, and a set that is flat and far from symmetric.

    Parameters
    ----------
    n : int, optional
        The number of symbols.
    samples : int, optional
        The number of draws.
    slip : float, optional
        The probability that a draw is recorded as one of its two neighbours on a circle.

    Returns
    -------
    Problem

    Examples
    --------
    >>> channel(4).A[0]
    array([0.8, 0.1, 0. , 0.1])
    """
    X = Simplex(n)
    stay = np.eye(X.dim)
    A = (1 - slip) * stay + slip / 2 * (np.roll(stay, 1, axis=0) + np.roll(stay, -1, axis=0))
    return Problem(A, X, Discrete(samples))


def spectral(size: int = 4, sigma: float = 0.02) -> Problem:
    """A square matrix of spectral norm at most 1, blurred along its rows and its columns.

    It shows a spectratope. The error is in the Frobenius norm.

    Parameters
    ----------
    size : int, optional
        The order of the matrix.
    sigma : float, optional
        The standard deviation of the Gaussian noise.

    Returns
    -------
    Problem

    Examples
    --------
    >>> spectral(2).signal.dim
    4
    """
    X = SpectralBall(size, size)
    blur = 0.5 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return Problem(np.kron(blur, blur), X, Gaussian(sigma))


def every_rule(sigma: float = 0.02) -> Problem:
    """A set in six dimensions that uses every rule of the calculus, seen through a running mean.

    It shows that the rules compose: read it with `explain`.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation of the Gaussian noise.

    Returns
    -------
    Problem

    Examples
    --------
    >>> every_rule().signal.dim
    6
    """
    triangle = Polytope([[1.0, 0], [-0.5, 1], [-0.5, -1]])
    drop = triangle | (Ellipsoid(np.diag([4, 16])) + np.array([1, 0.5]))
    rounded = np.array([[0.5, 0.25], [0, 0.5]]) @ LpBall(2, 1) + LpBall(2, 4, 0.25)
    absolute = AbsoluteNormBall(Polytope([[1, 0.5], [0.5, 1]])) & LpBall(2, 1.5, 1.2)
    planar = Ellitope([np.diag([1, 0]), np.diag([0, 1])], levels=LpBall(2, 2))
    matrices = SpectralBall(2, 2, 1.5) & (rounded * absolute)
    steps = LpBall(5, np.inf, 1.5).preimage(np.diff(np.eye(6), axis=0))
    X = ((drop & planar) * matrices) & steps & Polyhedron(np.ones((1, 6)), 2)
    return Problem(np.tril(np.ones((6, 6))) / np.arange(1, 7)[:, None], X, Gaussian(sigma))


def tomography(qubits: int = 3, shots: float = 1000) -> Problem:
    """State tomography: the fidelity of a complex state to the GHZ state, from Pauli counts.

    Each of the 3^qubits settings is measured about `shots` times. It shows a spectrahedron, and
    counts whose means are ≥ 0 although A and x have both signs.

    Parameters
    ----------
    qubits : int, optional
        The number of qubits.
    shots : float, optional
        The expected number of counts for each setting.

    Returns
    -------
    Problem

    Examples
    --------
    >>> len(tomography(1).A)
    6
    """
    size = 2 ** (qubits := arrays.count(qubits, "qubits"))
    half = np.sqrt(0.5)
    bases = [np.array([[1, 1], [1, -1]]) * half, np.array([[1, 1j], [1, -1j]]) * half, np.eye(2)]
    outcomes = np.vstack([reduce(np.kron, setting) for setting in product(bases, repeat=qubits)])
    A = hermitian_to_real([np.outer(v.conj(), v) for v in outcomes])
    ghz = np.eye(size)[[0, -1]].sum(axis=0)
    B = np.outer(ghz, ghz).ravel() / 2
    X = DensityMatrices(size, complex=True)
    return Problem(arrays.number(shots, "shots") * A, X, Poisson(), B=B)
