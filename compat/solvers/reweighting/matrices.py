"""The step of one matrix variable V = SSᵀ."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from compat.arrays import Array
from compat.solvers.reweighting.linalg import backward, cholesky, gram, relative


@dataclass
class Forces:
    """What the inequalities do to a matrix variable.

    `load` is their term in its dual variable, and `compliance` is Σ F P⁻¹Fᵀ over all
    its terms: how much a change in the variable shows in the ratios P⁻¹N.
    """

    pull: Array
    load: Array
    compliance: Array


def stepped(
    S: Array, forces: Forces, cost: Array, stiffness: Array | None, mu: float, caution: float
) -> Array:
    """The factor after a Gauss–Newton step on the augmented Lagrangian.

    With the dual G, the pull Z and the compliance M, the step D solves
    M D Sᵀ(G + Z)S + (G + Z) D = (Z − G) S in the eigenvectors of both sides, up to constants that
    were tuned on trials. Without M the step diverges. With V⁻¹ in its place, as in plain
    reweighting, the range of V cannot turn. A barrier of weight μ keeps every direction alive.
    """
    Z, G, M = forces.pull, cost + forces.load, forces.compliance
    metric = mean = G + Z
    least = 1.0  # the least curvature, with which one step can take a direction to 0
    if stiffness is not None:  # G may be indefinite
        values, U = np.linalg.eigh(G)
        metric = (U * (np.abs(values) + 4 * np.abs(values).mean())) @ U.T + Z
        mean, least = metric / 5 + Z, 2.0
    L = cholesky(metric)
    damping = 2.0 if forces.load.any() else 1.5
    carried, U = np.linalg.eigh(S.T @ mean @ S)
    shown, Q = np.linalg.eigh(relative(M, L))
    S, Q = S @ U, backward(L, np.asarray(Q))
    curvature = caution * (least + damping * np.outer(np.maximum(shown, 0), np.maximum(carried, 0)))
    slope = Q.T @ ((Z - G) @ S)
    step = slope / curvature if stiffness is None else _stiff(slope, curvature, stiffness, Q, S)
    white = L.T @ (S + Q @ step)
    return backward(L, cholesky(gram(white) + mu * np.eye(len(S))))


def _stiff(slope: Array, curvature: Array, stiffness: Array, Q: Array, S: Array) -> Array:
    """The step against a G that moves too, by a few conjugate gradients."""

    def product(flat: Array) -> Array:
        X = Q @ flat.reshape(slope.shape) @ S.T
        return np.asarray(curvature.ravel() * flat + (Q.T @ ((stiffness * (X + X.T)) @ S)).ravel())

    diagonal = curvature + stiffness.mean() * np.outer((Q * Q).sum(axis=0), (S * S).sum(axis=0))
    operator = LinearOperator((slope.size, slope.size), product, dtype=float)
    solution = cg(operator, slope.ravel(), M=sp.diags_array(1 / diagonal.ravel()), maxiter=4)[0]
    return np.asarray(solution.reshape(slope.shape))
