"""Problems of the sizes that are routine in their fields, each from its defining formula."""

from functools import reduce

import numpy as np
from scipy.special import ndtr

import compat as cc
from compat import gallery
from tests.benchmarks import cases


def blur(n):
    """A Gaussian blur of width 0.03 on [0, 1], whose largest row sums to 1."""
    t = np.linspace(0, 1, n)
    A = np.exp(-(((t[:, None] - t) / 0.03) ** 2))
    return A / A.sum(axis=1).max()


def total_variation(n):
    X = cc.Box(np.zeros(n), 1) & cc.LpBall(n - 1, 1, 3).preimage(np.diff(np.eye(n), axis=0))
    return cc.Problem(blur(n), X, cc.Gaussian(0.01))


def smooth(n):
    bends = np.diff(np.eye(n), 2, axis=0) * n**2
    X = cc.Box(np.zeros(n), 1) & cc.LpBall(n - 2, np.inf, 40).preimage(bends)
    return cc.Problem(blur(n), X, cc.Gaussian(0.01))


def polytope(n):
    """The paper's experiment, on the hull of 2n random points."""
    base, points = (
        gallery.double_integration(n, 0.1),
        np.random.default_rng(0).normal(size=(2 * n, n)),
    )
    return cc.Problem(base.A, cc.Polytope(points), base.noise, B=base.B, epsilon=0.1)


def histogram(n):
    """A detector that smears [-3, 3] by 0.3, and 100,000 standard normal events."""
    edges = np.linspace(-3, 3, n + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    return np.diff(ndtr((edges[:, None] - centres) / 0.3), axis=0), 1e5 * np.diff(ndtr(edges))


def smearing(n):
    A, x = histogram(n)
    return cc.Problem(A, cc.Box(np.zeros(n), 2 * x.max()), cc.Poisson())


def readout(qubits):
    """Independent readout errors of 2% and 5%."""
    A = reduce(np.kron, [np.array([[0.98, 0.05], [0.02, 0.95]])] * qubits)
    return cc.Problem(A, cc.Simplex(len(A)), cc.Discrete(8192), loss=1)


def line_sums(k):
    """The sums of a k by k image along its rows, its columns and both diagonals."""
    i, j = np.divmod(np.arange(k * k), k)
    A = np.vstack([1.0 * (g == v) for g in (i, j, i + j, i - j) for v in np.unique(g)])
    step = np.diff(np.eye(k), axis=0)
    D = np.vstack([np.kron(step, np.eye(k)), np.kron(np.eye(k), step)])
    X = cc.Box(np.zeros(k * k), 1) & cc.LpBall(len(D), 1, 2.5 * k).preimage(D)
    return cc.Problem(A, X, cc.Gaussian(0.02))


def isotropic(k):
    X = cc.Box(np.zeros(k * k), 1) & cc.TotalVariation((k, k), k / 3, isotropic=True)
    return cc.Problem(np.eye(k * k), X, cc.Gaussian(0.05))


def monotone(n):
    return cc.Problem(blur(n), cc.Box(np.zeros(n), 1) & cc.Monotone(n), cc.Gaussian(0.01))


PROBLEMS = cases.PROBLEMS | {
    make.__name__: make
    for make in (
        monotone,
        total_variation,
        smooth,
        polytope,
        smearing,
        readout,
        line_sums,
        isotropic,
    )
}
