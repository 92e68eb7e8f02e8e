"""Coordinates, equalities, tables and complex states."""

from collections.abc import Iterable
from functools import reduce
from itertools import product

import numpy as np
import pytest
from numpy import inf

import compat as cc

BALL = cc.LpBall(12)
INDICES = {
    "[:3]": slice(3),
    "[9:]": slice(-3, None),
    "[2:5]": [2, 3, 4],
    "[1::3]": slice(1, None, 3),
    "[[0, 2]]": [0, 2],
    "[[11, 0]]": [-1, 0],
    "[[4]]": 4,
    "[10:]": np.arange(12) > 9,
}


@pytest.mark.parametrize("text", INDICES)
def test_coordinates(text):
    rng, indices = np.random.default_rng(0), INDICES[text]
    X, places = cc.Polytope(vertices := rng.standard_normal((5, 12))), np.r_[np.arange(12)[indices]]
    d = rng.standard_normal(len(places))
    assert X[indices].support(d) == pytest.approx((vertices[:, places] @ d).max())
    assert repr(BALL[indices]) == f"{BALL}{text}"
    Y, x = cc.Box(0, 1, len(places)).on(indices, 12), np.full(12, 7.0)
    x[places] = 0.5
    assert (x in Y, x + np.eye(12)[places[0]] in Y) == (True, False)
    assert eval(repr(Y), vars(cc)) == Y
    assert f"x{text}" in repr(cc.tree(Y))


def test_a_set_is_no_sequence():
    assert not isinstance(BALL, Iterable)
    assert not np.iterable(BALL)
    assert (np.array(BALL).shape, np.array([BALL, BALL]).shape) == ((), (2,))
    assert np.ones(12) + BALL == BALL + np.ones(12)


def test_the_algebra_sees_through_indices():
    assert cc.is_subset(BALL[:2], cc.LpBall(2, inf)) is True
    assert cc.is_subset(BALL, cc.LpBall(2, 2, 0.5).on([0, 5], 12)) is False
    assert cc.polar(BALL[:2]).support([3, 4]) == pytest.approx(5)
    assert cc.simplify(BALL[2:][:2]).support([3, 4]) == pytest.approx(5)


def test_margins_that_agree_only_up_to_rounding():
    sums = np.vstack([np.kron(np.eye(2), np.ones(2)), np.kron(np.ones(2), np.eye(2))])
    X = cc.AffineSubspace(sums, [0.1, 0.2, 0.15, 0.15]) & cc.Nonnegative(4)
    assert X.support([1, 0, 0, 0]) == pytest.approx(0.1)
    assert cc.is_subset(X, cc.LpBall(4, 2, 1e-3)) is False


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_equalities_in_any_units(unit):
    M = np.vander(np.linspace(0, 1, 20), 9).T * np.logspace(0, 12, 9)[:, None] * unit
    M, x = np.vstack([M, M[0] + M[1] / 3]), np.random.default_rng(0).uniform(size=20)
    assert len(cc.AffineSubspace(M, M @ x).independent) == 9
    with pytest.raises(cc.InputError, match="no solution"):
        cc.AffineSubspace(M, M @ x * np.r_[np.ones(9), 1 + 1e-8])


def test_a_monotone_table():
    X = cc.Monotone((2, 3), increasing=False)
    assert (X.dim, repr(X)) == (6, "Monotone(dim=(2, 3), increasing=False)")
    assert ([5, 3, 1, 4, 2, 0] in X, [5, 3, 1, 4, 4, 0] in X) == (True, False)


def test_hermitian_coordinates():
    Z = np.random.default_rng(0).standard_normal((2, 5, 3, 3, 2)) @ [1, 1j]
    E, rho = Z + Z.conj().mT
    x, y = cc.hermitian_to_real(E), cc.hermitian_to_real(rho)
    assert (x * y).sum(axis=1) == pytest.approx(np.trace(E @ rho, axis1=1, axis2=2).real)
    assert cc.real_to_hermitian(x) == pytest.approx(E)
    top = np.linalg.eigvalsh(E)[:, -1]
    assert cc.DensityMatrices(3, complex=True).support(x) == pytest.approx(top, abs=1e-6)


@pytest.mark.parametrize("traceless", [False, True])
def test_a_hermitian_pencil_is_its_real_embedding(traceless):
    rng = np.random.default_rng(1)
    M = cc.real_to_hermitian(rng.standard_normal((3, 9))) * (1 - traceless * np.eye(3))
    X, d = cc.Spectrahedron(np.eye(3), M), rng.standard_normal((4, 3))
    Y = cc.Spectrahedron(np.eye(6), np.block([[M.real, -M.imag], [M.imag, M.real]]))
    assert np.array_equal(X.matrices, M)
    assert X.support(d) == pytest.approx(Y.support(d), rel=1e-6)


@pytest.mark.slow
def test_two_qubits():
    """No state is longer than √3 in Pauli coordinates."""
    one = [np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], np.diag([1, -1])]
    words = [reduce(np.kron, word) for word in product(one, repeat=2)][1:]
    problem = cc.Problem(np.eye(15)[::2], cc.Spectrahedron(np.eye(4), words), cc.Gaussian(0.05))
    assert cc.design(problem, "central").risk_bound <= 1.75


STRUCTURED = [
    cc.Box(0, 1, 4),
    cc.Monotone(4),
    cc.DensityMatrices(2),
    cc.Spectrahedron([[1]], np.ones((4, 1, 1), complex)),
    BALL[:4],
    cc.LpBall(2).on([0, 1], 4),
    cc.AffineSubspace(np.ones(4), 1),
    cc.Monotone((2, 2)),
    cc.DensityMatrices(2, complex=True),
    cc.Spectrahedron(np.eye(2), cc.real_to_hermitian(np.eye(4))),
]


@pytest.mark.parametrize("X", STRUCTURED)
def test_a_structured_set_is_saved_and_typeset(X, tmp_path):
    problem = cc.Problem(np.eye(4), X & cc.LpBall(4), cc.Gaussian(0.1))
    cc.design(problem, "conic", tighten=False).save(tmp_path / "a.npz")
    assert cc.load(tmp_path / "a.npz").problem == problem
    assert type(X).__name__ not in X._repr_latex_()


REFUSED = {
    "index 12 is out of bounds": lambda: BALL[[0, 12]],
    "none twice": lambda: BALL[[1, -11]],
    "at least one": lambda: BALL[5:5],
    "too many indices": lambda: BALL[0, 1],
    "only integers": lambda: BALL[0.5],
    "None must pick": lambda: BALL[None],
    "picks 3 of 5 coordinates": lambda: cc.LpBall(2).on(slice(3), 5),
    "have 3 entries": lambda: cc.Box([0, 0], 1, dim=3),
    "no solution": lambda: cc.AffineSubspace([[1, 1], [2, 2]], [1, 3]),
    "row 0 equal 0": lambda: cc.AffineSubspace([[0, 0]], 1),
    r"but b has shape \(3,\)": lambda: cc.AffineSubspace(np.eye(2), [1, 2, 3]),
    r"M\[1\] is not Hermitian": lambda: cc.hermitian_to_real([np.eye(2), [[0, 1j], [1j, 0]]]),
    "constant is not Hermitian": lambda: cc.Spectrahedron(1j * np.eye(2), [np.eye(2)]),
    "d² entries": lambda: cc.real_to_hermitian([1, 2, 3]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(cc.InputError, match=message):
        REFUSED[message]()
