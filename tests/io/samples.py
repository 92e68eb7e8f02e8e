"""One set of every class, and some problems, as each release can write them.

tests/files keeps the pickles that the releases made of these. To add that of a new release, run
`python tests/io/samples.py tests/files/NAME.pickle` with it installed.
"""

import pickle
import sys

import numpy as np
import sympy

import compat as cc


class Wedge(cc.DefinedSet):
    """A class from outside, whose constructor does not take its fields."""

    def __init__(self, slope):
        super().__init__(cc.LpBall(4) & cc.Polyhedron([[slope, -1, 0, 0]], 0), steepness=slope)


def sets():
    """Their forms have exact factors, so they are the same in every release."""
    ball, box = cc.LpBall(4, 1.5), cc.Box([-1, 0, -2, 1], [1, 1, 0, 2])
    M = np.arange(16.0).reshape(4, 4) % 5 + np.eye(4)
    blocks = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]], [[1, 1], [1, 2]]])
    known = {
        "LpBall": ball,
        "Box": box,
        "Polytope": cc.Polytope(M),
        "Simplex": cc.Simplex(4),
        "Polyhedron": cc.Polyhedron(np.vstack([-np.eye(4), np.ones(4)]), 1),
        "Ellipsoid": cc.Ellipsoid(np.diag([1, 4, 16, 0.25])),
        "Ellitope": cc.Ellitope([np.diag([1, 4, 0, 0]), np.diag([0, 1, 1, 4])], cc.Simplex(2)),
        "Spectratope": cc.Spectratope([blocks, blocks[::-1] * [1, 2] * [[1], [2]]], cc.LpBall(2)),
        "SpectralBall": cc.SpectralBall(2, 2, 3),
        "AbsoluteNormBall": cc.AbsoluteNormBall(cc.Polytope(M), cc.LpBall(4, 1, 2)),
        "Intersection": 2 * ball & box,
        "Hull": ball | box,
        "Sum": ball + box,
        "Product": cc.LpBall(1) * cc.Simplex(3),
        "Image": M @ box,
        "Preimage": box.preimage(M),
        "Scaled": -2 * box,
        "Translated": ball + [1, 2, 3, 4],
        "Symmetrized": (ball | box).symmetrized(),
        "Named": box.named("a box"),
        "Wedge": Wedge(2),
        "symbolic": sympy.Symbol("r", positive=True) * ball & box,
    }
    if hasattr(cc, "Smooth"):
        from compat.sets.conic_cuts import StandardCone

        known |= {
            "GroupBall": cc.GroupBall([[0, 3], [2], [1]], 2),
            "NuclearBall": cc.NuclearBall(2, 2, 2),
            "DensityMatrices": cc.DensityMatrices(2),
            "CorrelationMatrices": cc.CorrelationMatrices(2),
            "Spectrahedron": cc.Spectrahedron(np.eye(2), blocks),
            "Nonnegative": cc.Nonnegative(4),
            "Monotone": cc.Monotone(4, False),
            "ConvexSequence": cc.ConvexSequence(4),
            "Smooth": cc.Smooth(4, 0.5),
            "TotalVariation": cc.TotalVariation((2, 2), 1, True),
            "StandardCone": StandardCone("second_order", 4),
        }
    if hasattr(cc, "AffineSubspace"):
        known |= {
            "AffineSubspace": cc.AffineSubspace(M[[0, 1, 0]], 1),
            "Projection": (ball * box)[2:6],
            "OnCoordinates": cc.Simplex(2).on([3, 1], 4),
            "table": cc.Monotone((2, 2)),
            "complex states": cc.DensityMatrices(2, complex=True),
            "Hermitian": cc.Spectrahedron(np.eye(2), cc.real_to_hermitian(np.eye(4))),
        }
    return known


def problems():
    if not hasattr(cc, "fit"):  # the first release said only of sets that they pickle
        return {}
    A, ball = np.tri(4), cc.LpBall(4)
    return {
        "levels": cc.Problem(A, ball, cc.SubGaussian([1, 2, 3, 4]), B=A[:2], loss=1, epsilon=0.1),
        "cov": cc.Problem(A, ball, cc.Gaussian(cov=A @ A.T), loss=cc.Norm(ball=cc.LpBall(4, 1))),
        "complex": cc.Problem(A + 1j * A.T, ball, cc.Gaussian(), background=[1j, 2, 3 - 1j, 0]),
        "counts": cc.Problem(A, cc.Simplex(4), cc.Poisson(), background=cc.Box(0, [1] * 4)),
        "draws": cc.Problem(np.eye(4), cc.Simplex(4), cc.Discrete(30), response_error=0.01),
    }


if __name__ == "__main__":
    sys.modules["tests.io.samples"], Wedge.__module__ = sys.modules[__name__], "tests.io.samples"
    sys.modules["tests"] = sys.modules["tests.io"] = sys.modules[__name__]
    samples = sets()
    for X in samples.values():  # so that the pickles hold what a set caches in use
        if not X.free_symbols:
            hash(X), (X & cc.LpBall(4, 2, 9)).cone().bound(np.eye(4))
    with open(sys.argv[1], "wb") as file:
        pickle.dump(samples | problems(), file, protocol=4)
