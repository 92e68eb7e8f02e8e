"""Seeded random set expressions that use every kind of node.

Every set holds the origin until it is shifted, and shifts are small inside an intersection, so
no tree is empty.
"""

import cvxpy as cp
import numpy as np

import compat as cc


def _symmetric(rng, *shape):
    M = rng.standard_normal(shape)
    return (M + M.mT) / 2


def _form(rng, dim, rank):
    F = rng.standard_normal((rank, dim))
    return F.T @ F


def _levels(rng, size):
    choices = [
        None,
        cc.LpBall(size, rng.choice([1, 2, 3]), 2),
        cc.Box(0, rng.uniform(0.5, 2, size)),
        cc.Simplex(size),
        cc.Polyhedron(rng.uniform(0.5, 2, (2, size)), 1),
    ]
    return choices[rng.integers(len(choices))]


def leaf(rng, dim):
    """A bounded leaf that holds the origin."""
    kind, size = rng.integers(10), rng.uniform(0.5, 2)
    if kind <= 1:
        return cc.LpBall(dim, rng.choice([1, 1.5, 2, 3, 4, np.inf]), size)
    if kind == 2:
        return cc.Ellipsoid(_form(rng, dim, dim + 2))
    if kind == 3:
        return cc.Ellitope([_form(rng, dim, rank) for rank in (1, 2, dim)], _levels(rng, 3))
    if kind == 4:
        blocks = [_symmetric(rng, dim, order, order) for order in (2, max(dim, 2))]
        return cc.Spectratope(blocks, _levels(rng, 2))
    if kind == 5:
        rows = 2 if dim % 2 == 0 else 1
        return cc.SpectralBall(rows, dim // rows, size)
    if kind == 6:
        base = _levels(rng, dim)
        base = cc.LpBall(dim, 1.5) if base is None else base
        return cc.AbsoluteNormBall(base, _levels(rng, dim))
    if kind == 7:
        return cc.Box(-rng.uniform(0, 2, dim), rng.uniform(0.2, 2, dim))
    if kind == 8:
        vertices = rng.standard_normal((rng.integers(2, 2 * dim + 2), dim))
        return cc.Polytope(vertices - vertices.mean(axis=0))
    if rng.random() < 0.5:
        return cc.Simplex(dim) - np.full(dim, 1 / dim)
    G = np.vstack([-np.eye(dim), rng.uniform(0.5, 1, dim)])
    return cc.Polyhedron(G, rng.uniform(0.2, 1, dim + 1))


def named_leaf(rng, dim):
    """The same, from the named sets and from CVXPY."""
    kind, size, cube = rng.integers(10), rng.uniform(0.5, 2), cc.LpBall(dim, np.inf)
    if kind == 0:
        return cc.GroupBall(np.array_split(rng.permutation(dim), (dim + 1) // 2), size)
    shape = (2, dim // 2) if dim % 2 == 0 else (1, dim)
    if kind == 1:
        return cc.NuclearBall(*shape, size)
    if kind == 2:
        return cc.Spectrahedron(np.eye(3), _symmetric(rng, dim, 3, 3)) & cube * 3
    if kind <= 4:
        states = cc.DensityMatrices(2) - np.eye(2).ravel() / 2
        states = states if kind == 3 else cc.CorrelationMatrices(3) - np.eye(3).ravel()
        return rng.standard_normal((dim, states.dim)) @ states
    if kind == 5:
        x = cp.Variable(dim)
        return cc.from_cvxpy(x, [cp.sum(cp.exp(x)) <= dim + size, cp.norm(x) <= 2])
    smooth = cc.Smooth(shape, size, 1, rng.choice([1, 2, np.inf]))
    return (
        cube
        & [cc.Monotone(dim), cc.ConvexSequence(dim), smooth, cc.TotalVariation(shape, size, True)][
            kind - 6
        ]
    )


def _nearly_dependent(rng, rows, columns):
    """A matrix whose singular values fall from 1 to between 1e-4 and 1e-16."""
    U, values, Vt = np.linalg.svd(rng.standard_normal((rows, columns)), full_matrices=False)
    return U * np.geomspace(1, 10 ** -rng.uniform(4, 16), len(values)) @ Vt


def dependent_leaf(rng, dim):
    """The same, with nearly dependent vertices or rows."""
    kind, count, ball = rng.integers(6), dim + rng.integers(1, 5), cc.LpBall(dim, 2, 2)
    M = _nearly_dependent(rng, count, dim)
    if kind == 0:
        M = np.exp(-np.outer(np.geomspace(0.1, 10, count), np.linspace(0, rng.random() ** 4, dim)))
    if kind <= 1:
        return cc.Polytope(np.vstack([M - M.mean(axis=0), np.zeros(dim)]))
    if kind == 2:
        return M.T @ leaf(rng, count)
    if kind == 3:
        return leaf(rng, count).preimage(M) & ball
    if kind == 4:
        return cc.Polyhedron(M, rng.uniform(0.01, 0.3, count)) & ball
    return cc.Ellipsoid(M.T @ M) & ball


def sliver_leaf(rng, dim):
    """The same, from two operands that overlap by 1e-2 to 1e-12 of their size."""
    kind, overlap, u = rng.integers(4), 10 ** -rng.uniform(2, 12), rng.standard_normal(dim)
    u = u / np.linalg.norm(u) if rng.random() < 0.5 else np.eye(dim)[0]
    ball, cube = cc.LpBall(dim, 2, 1 + overlap), cc.LpBall(dim, np.inf, 1 + overlap)
    if kind == 0:
        return (ball + u) & (ball - u)
    if kind == 1:
        return (ball + u) & cc.Polyhedron([u], 0)
    if kind == 2:
        return (cube + np.sign(u)) & (cube - np.sign(u))
    return leaf(rng, dim) & cc.Polyhedron([u, -u], overlap)


def lifted_leaf(rng, dim):
    """The same, from CVXPY constraints whose auxiliary variables are unbounded."""
    x, y, z = cp.Variable(dim), cp.Variable(dim), cp.Variable(dim)
    constraints = [
        [cp.dotsort(cp.abs(x), rng.uniform(0.5, 2, dim)) <= 1],
        [cp.sum_largest(cp.abs(x), dim) <= 1],
        [cp.norm(x) <= 1, x <= y],
        [cp.norm(x, 1) <= 1, x == y - z, y >= 0, z >= 0],
        [cp.abs(x) <= 1, cp.norm(x) <= y[0], cp.exp(x[0]) <= y[-1]],
    ]
    return cc.from_cvxpy(x, constraints[rng.integers(5)])


#: Leaves that strain the numerics, for `random_tree` and `random_problem`.
HARD_LEAVES = (dependent_leaf, sliver_leaf, lifted_leaf)


def unbounded(rng, dim):
    """A set around the origin that is, as a rule, unbounded."""
    kind, rows = rng.integers(4), rng.standard_normal((max(dim - 1, 1), dim))
    if kind == 0:
        return cc.Ellipsoid(rows.T @ rows)
    if kind == 1:
        return cc.Polyhedron(rows, rng.uniform(0.1, 1, len(rows)))
    if kind == 2:
        return cc.Box(np.where(rng.random(dim) < 0.5, -np.inf, -0.5), [np.inf] + [0.7] * (dim - 1))
    return leaf(rng, len(rows)).preimage(rows)


def _around_origin(rng, dim, depth, leaf=leaf):
    if depth == 0:
        return leaf(rng, dim)

    def below(size=dim):
        return _around_origin(rng, size, rng.integers(depth), leaf)

    kind = rng.integers(11)
    if kind == 0:
        return below() & (below() + cc.LpBall(dim, 2, 0.5) + rng.uniform(-0.2, 0.2, dim))
    if kind == 1:
        return below() & unbounded(rng, dim)
    if kind == 2:
        return below() | (below() + rng.standard_normal(dim))
    if kind == 3:
        return below() | below()
    if kind == 4:
        return below() + below()
    if kind == 5 and dim > 1:
        first = rng.integers(1, dim)
        return below(first) * below(dim - first)
    if kind == 6:
        size = rng.integers(max(dim - 1, 1), dim + 2)
        return rng.standard_normal((dim, size)) @ below(size)
    if kind == 7:
        size = dim + rng.integers(2)
        return (below(size) + cc.LpBall(size, 2, 0.1)).preimage(rng.standard_normal((size, dim)))
    if kind == 8:
        return (below() + rng.standard_normal(dim)).symmetrized()
    if kind == 9:
        loose = unbounded(rng, dim)
        choices = [loose + below(), loose | below(), rng.standard_normal((dim, dim)) @ loose]
        return choices[rng.integers(3)] & below()
    return rng.choice([-1, 1]) * rng.uniform(0.5, 2) * below()


def random_tree(seed, dim=3, depth=2, shifted=True, leaf=leaf):
    """A bounded, nonempty set. With `shifted`, half of them lie away from the origin."""
    rng = np.random.default_rng(seed)
    X = _around_origin(rng, dim, depth, leaf)
    return X + 3 * rng.standard_normal(dim) if shifted and rng.random() < 0.5 else X


def random_problem(seed, leaves=leaf):
    """A small problem on a random tree. Losses and schemes take turns."""
    rng, dim = np.random.default_rng(seed), 2 + seed % 3
    X = random_tree(seed, dim, depth=1 + seed % 2, leaf=leaves)
    A, B = (rng.standard_normal((rng.integers(2, 6), dim)) for _ in range(2))
    loss = [2, 1, 2, np.inf, 3, 1.5, None][seed % 7]
    if loss is None:
        loss = cc.Norm(dual_ball=(leaf(rng, len(B)) + cc.LpBall(len(B), 2, 0.1)).symmetrized())
    if seed % 5 == 3:
        X, A, noise = (X + X.support(-np.eye(dim)) + 0.01) * 1000, np.abs(A), cc.Poisson()
    elif seed % 5 == 4:
        X = (0.3 * (X - cc.sample(X, 5).mean(axis=0)) + np.full(dim, 1 / dim)) & cc.Simplex(dim)
        A, noise = np.abs(A) / np.abs(A).sum(axis=0), cc.Discrete(10**5)
    elif seed % 5 == 2:
        noise = cc.SubGaussian(cov=_form(rng, len(A), len(A) + 1) / 1000)
    else:
        noise = cc.Gaussian(10 ** rng.uniform(-3, -0.5))
    return cc.Problem(A, X, noise, B=B, loss=loss)


def idle(rng, X, factor):
    """A set of any kind that holds X, and is about `factor` times as large in some direction."""
    dim, centre = X.dim, cc.sample(X, 4).mean(axis=0)
    size = np.abs(X.support(np.vstack([np.eye(dim), -np.eye(dim)]))).max() + 1
    kind, R = rng.integers(8), factor * size
    if kind == 0:
        return cc.LpBall(dim, rng.choice([1, 1.5, 2, np.inf]), R)
    if kind == 1:
        return cc.Box(-2 * size, R * rng.uniform(0.5, 1, dim))
    if kind == 2:
        return cc.Polytope(R * np.vstack([np.eye(dim), -rng.uniform(0.5, 1, dim)]))
    if kind == 3:
        M = np.c_[np.eye(dim), rng.standard_normal((dim, 2))]
        return M @ cc.Box(np.full(dim + 2, -2 * size), R)
    if kind == 4:
        return cc.LpBall(dim, 2, 2 * dim * size) | cc.Polytope(R * rng.standard_normal((2, dim)))
    if kind == 5:
        return cc.LpBall(dim, np.inf, 2 * size) + R * leaf(rng, dim)
    solid = _around_origin(rng, dim, 1) + cc.LpBall(dim, 2, 0.1)
    return R * solid + centre * (kind == 6)
