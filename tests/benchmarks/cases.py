"""The problems that are timed, and the hand-written CVXPY models that compete on them."""

from functools import partial

import numpy as np
from numpy import inf

import compat as cc
from compat import gallery


def family(name, n):
    """The paper's experiment, with one thing changed."""
    base = gallery.double_integration(n, 0.1)
    X, noise, loss = base.signal, base.noise, 2
    if name == "hull":
        X = cc.LpBall(n, inf) | cc.LpBall(n, 2, 0.8 * np.sqrt(n))
    elif name == "l1-preimage":
        X = cc.LpBall(n, 1, 3).preimage(np.eye(n) - np.eye(n, k=-1))
    elif name in ("l1.5", "l4"):
        X = cc.LpBall(n, float(name[1:]), n ** (1 / float(name[1:])))
    elif name == "spectratope":
        X = cc.SpectralBall(8, n // 8, 3)
    elif name == "1-norm":
        loss = 1
    elif name == "poisson":
        X, noise = cc.Box(np.zeros(n), 1e6), cc.Poisson()
    return cc.Problem(base.A, X, noise, B=base.B, loss=loss, epsilon=0.1)


def mixed(n):
    """A tree with a hull, an ℓ1 ball under an inverse image, ℓ1.5 and ℓ4 balls, a spectratope."""
    base, steps = gallery.double_integration(n, 0.1), np.eye(n) - np.eye(n, k=-1)
    X = (cc.LpBall(n, 1.5, 6) | cc.LpBall(n, 4, 2)) & cc.LpBall(n, 1, 8).preimage(steps)
    return cc.Problem(base.A, X & cc.SpectralBall(4, n // 4, 3), base.noise, B=base.B, epsilon=0.1)


FAMILIES = ("hull", "l1-preimage", "l1.5", "l4", "spectratope", "1-norm", "poisson")
PROBLEMS = {
    "double_integration": partial(gallery.double_integration, sigma=0.1),
    "cylinders": lambda n: gallery.cylinders(n, n // 8),
    "mixed": mixed,
    **{name: partial(family, name) for name in FAMILIES},
}


def _noise_cost(problem, Theta):
    import cvxpy as cp

    return (
        2 * problem.noise.sigma**2 * np.log(2 * len(problem.A) / problem.epsilon) * cp.trace(Theta)
    )


def reduced_model(problem, solver):
    """The unit box under the 2-norm as an expert would write it: one inequality, of order n."""
    import cvxpy as cp

    A, B = problem.A, problem.B
    Theta, w = cp.Variable((len(A),) * 2, PSD=True), cp.Variable(A.shape[1], nonneg=True)
    goal = cp.Minimize(_noise_cost(problem, Theta) + cp.sum(w))
    return 2 * cp.Problem(goal, [cp.diag(w) + A.T @ Theta @ A >> B.T @ B]).solve(solver) ** 0.5


def literal_model(problem, solver):
    """The mixed tree as the paper states it: a matrix variable for each node's cone."""
    import cvxpy as cp

    A, B, n = problem.A, problem.B, problem.signal.dim
    constraints = []

    def cone(above, cost):
        V, tau = cp.Variable((n, n), PSD=True), cp.Variable()
        constraints.extend([above >> V, cost <= tau])
        return V, tau

    W, (w, u) = cp.Variable((n, n), symmetric=True), (cp.Variable(n, nonneg=True) for _ in range(2))
    V1, t1 = cone(W + cp.diag(w), 36 * (cp.pnorm(cp.vec(W, order="C"), 3) + cp.max(w)))
    constraints += [V1 << cp.diag(u), 4 * cp.norm(u) <= t1]  # the hull: both cones at once
    P, steps = cp.Variable((n, n), PSD=True), np.eye(n) - np.eye(n, k=-1)
    V2, t2 = cone(steps.T @ P @ steps, 64 * cp.max(cp.abs(P)))
    R = cc.SpectralBall(4, n // 4).definition.blocks[0] / 3
    Lambda = cp.Variable(R.shape[1:], PSD=True)
    V3, t3 = cone(sum(R[:, c] @ Lambda @ R[:, c].T for c in range(R.shape[1])), cp.trace(Lambda))
    X, t = cone(V1 + V2 + V3, t1 + t2 + t3)
    U, s = cone((top := cp.Variable()) * np.eye(n), top)
    Theta = cp.Variable((len(A),) * 2, PSD=True)
    constraints.append(cp.bmat([[U, B / 2], [B.T / 2, A.T @ Theta @ A + X]]) >> 0)
    return cp.Problem(cp.Minimize(2 * (t + s + _noise_cost(problem, Theta))), constraints).solve(
        solver
    )
