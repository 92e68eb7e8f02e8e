"""Sparse maps stay sparse, cost what their nonzeros cost, and change no answer."""

import pickle
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import compat as cc
from compat import linear_maps
from compat.conic import Program
from compat.sets import as_node
from compat.sets.geometry.membership import Membership
from tests.trees import random_tree

N = 128**2
BLUR = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(N, N))
BOX = cc.Box(0, 1, N)
LARGE = {
    "variation": lambda: BOX & cc.TotalVariation((128, 128), 400),
    "isotropic": lambda: cc.Nonnegative(N) & cc.TotalVariation((128, 128), 400, isotropic=True),
    "smooth": lambda: cc.Box(1, 2, N) & cc.Smooth(N, 1),
    "shapes": lambda: BOX & cc.ConvexSequence(N) & cc.Monotone(N),
    "total": lambda: cc.Nonnegative(N) & cc.Polyhedron(np.ones(N), 1),
    "image": lambda: BLUR @ BOX,
    "preimage": lambda: BOX & cc.LpBall(N).preimage(BLUR),
    "on": lambda: BOX & cc.LpBall(500).on(slice(500), N),
    "index": lambda: cc.Box(0, 1, 2 * N)[::2],
    "product": lambda: cc.Simplex(N // 2) * cc.Box(0, 1, N // 2),
    "moved": lambda: 2 * BOX + 1 + 0 * BOX,
    "hull": lambda: BOX | cc.Simplex(N),
}


@contextmanager
def in_little_memory():
    """A dense matrix of order N takes 2 GB."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", LARGE)
def test_a_large_problem_takes_little_memory(name):
    with in_little_memory():
        X = LARGE[name]()
        problem = cc.Problem(BLUR, X, cc.Poisson(), B=slice(1000), background=BOX)
        assert "sparse" in repr(problem)
        assert hash(pickle.loads(pickle.dumps(problem))) == hash(problem)
        assert problem._extended.A.nnz == BLUR.nnz + N
        assert problem.observe(np.ones(N), 0).shape == (N,)
        Membership(Program()).point(X, as_node(X)._outer_slabs.scaling.filled())


def test_a_matrix_keeps_its_kind_and_equality_ignores_it():
    M = np.diag(np.arange(1.0, 601))
    twice = sp.coo_array((np.r_[M.diagonal(), 1, -1], np.c_[[range(600)] * 2, [[0, 0], [1, 1]]]))
    problems = [cc.Problem(A, cc.LpBall(600).preimage(A), cc.Gaussian(1), B=A) for A in (M, twice)]
    for problem, kind in zip(problems, (np.ndarray, sp.csr_array), strict=True):
        assert {type(problem.A), type(problem.B), type(problem.signal.M)} == {kind}
    assert problems[0] == problems[1]
    assert len({*problems}) == 1
    assert problems[0] != cc.Problem(2 * twice, problems[0].signal, cc.Gaussian(1), B=M)
    with pytest.raises(ValueError, match="read-only"):
        problems[1].A.data[0] = 2


def test_a_linear_operator_is_read_into_a_sparse_matrix():
    M = sp.random_array((700, 900), density=0.01, rng=0)
    problem = cc.Problem(LinearOperator(M.shape, M.dot), cc.LpBall(900), cc.Gaussian(1))
    assert sp.issparse(problem.A)
    assert np.array_equal(problem.A.toarray(), M.toarray())


@pytest.mark.parametrize(
    ("entry", "cause"), [(np.nan, "NaN"), (np.inf, "infinite entry"), (1j, "complex entry")]
)
def test_a_bad_sparse_entry_is_named(entry, cause):
    with pytest.raises(cc.InputError, match=rf"{cause} at \[1, 0\]"):
        cc.LpBall(2).preimage(sp.csr_array([[0, 1], [entry, 0]]))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_differences_are_those_of_numpy(order):
    x = np.random.default_rng(0).standard_normal((30, 3, 20))
    D = as_node(cc.Smooth(x.shape, 1, order)).M
    assert sp.issparse(D)
    assert np.allclose(D @ x.ravel(), np.hstack([np.diff(x, order, k).ravel() for k in range(3)]))


def in_sparse_form(value):
    if isinstance(value, cc.ConvexSet) and value.operands:
        if "M" in value.fields:
            return type(value)(in_sparse_form(value.operand), sp.csr_array(value.M))
        return value._map(in_sparse_form)
    if isinstance(value, cc.Polyhedron):
        return cc.Polyhedron(sp.csr_array(value.G), value.h)
    return cc.Polytope(sp.csr_array(value.vertices)) if isinstance(value, cc.Polytope) else value


@pytest.mark.parametrize("seed", range(12))
def test_sparse_trees_have_the_same_answers(seed, monkeypatch):
    d = np.random.default_rng(seed).standard_normal((3, 3))
    X = random_tree(seed)
    support, nearest, bound = X.support(d), X.project(5 * d), X.cone().bound(d.T @ d)
    monkeypatch.setattr(linear_maps, "SMALL", 0)
    Y = in_sparse_form(random_tree(seed))
    assert Y.support(d) == pytest.approx(support, rel=1e-6, abs=1e-6)
    assert cc.simplify(Y).support(d) == pytest.approx(support, rel=1e-6, abs=1e-6)
    assert Y.project(5 * d) == pytest.approx(nearest, abs=1e-3)
    assert Y.cone().bound(d.T @ d) == pytest.approx(bound, rel=1e-4)
    assert str(cc.explain(Y))


MODELS = {
    "plain": (cc.Gaussian(0.1), 1, {}),
    "complex": (cc.Gaussian(0.1), 1 + 1j, {"background": 1j}),
    "counts": (cc.Poisson(), 100, {"background": cc.Box(0, 1, 5)}),
    "response": (cc.Poisson(), 100, {"response_error": np.eye(5, 4)}),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_estimator_takes_sparse_input(name, tmp_path):
    noise, factor, options = MODELS[name]
    A, B = factor * (np.eye(5, 4) + np.eye(5, 4, -1)), np.eye(4)[[0, 2]]
    x, D, results = np.array([0.2, 0.3, 0.3, 0.5]), np.diff(np.eye(4), axis=0), []
    for kind in (np.array, sp.csr_array):
        X = cc.Box(0, 1, 4) & cc.LpBall(3, 1).preimage(kind(D))
        given = {key: kind(v) if np.ndim(v) == 2 else v for key, v in options.items()}
        problem = cc.Problem(kind(A), X, noise, B=kind(B), **given)
        omega = problem.observe(x, 0).round(6)
        estimate = cc.design(problem)
        result = cc.fit(problem, np.ma.masked_array(omega, np.arange(5) == 1))
        for saved in (estimate, result):
            saved.save(tmp_path / "saved.npz")
            loaded = cc.load(tmp_path / "saved.npz")
            assert loaded.problem == saved.problem
            assert sp.issparse(loaded.problem.A) == (kind is sp.csr_array)
            assert str(saved.summary())
            assert str(cc.explain(saved))
        assert estimate.problem is problem
        numbers = [estimate.risk_bound, estimate.prior_bound, cc.lower_bound(problem).value]
        numbers += [estimate.recover(omega), estimate.intervals(omega), result.value, result.upper]
        results.append(np.hstack([np.ravel(part) for part in numbers]))
    assert results[1] == pytest.approx(results[0], rel=1e-6, abs=1e-7)
