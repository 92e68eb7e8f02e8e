"""Units and origins. The right value is that of the same problem in plain terms."""

import functools

import numpy as np
import pytest
from numpy import inf

import compat as cc
from tests.cases import ARRAYS, A, B

D = ARRAYS["D"]

UNIT_SETS = {
    "smooth": cc.LpBall(4, inf) & cc.LpBall(3, inf, 0.3).preimage(D),
    "cuts": cc.Polyhedron(np.vstack([-np.eye(4), np.ones(4)]), [0, 0, 0, 0, 1]),
    "hull": (cc.LpBall(4, 1.5) + ARRAYS["a"]) | ARRAYS["Tall"] @ cc.LpBall(2, 4),
    "mixed": cc.Simplex(4) + cc.Ellipsoid(ARRAYS["Q"]) & cc.SpectralBall(2, 2),
}

UNITS = np.array([1e-3, 1, 1e3, 0.1])


def restated(change, X):
    """The same problem in other terms, the factors of ω and of Bx, and the shift of x."""
    far = 1e7 * np.array([1, -2, 3, 0.5])
    if change in ("A up", "A down"):
        c = 1e8 if change == "A up" else 1e-8
        return cc.Problem(c * A, X, cc.Gaussian(0.05 * c), B=B), c, 1, 0 * far
    if change in ("X up", "X down"):
        c = 1e6 if change == "X up" else 1e-6
        return cc.Problem(A, c * X, cc.Gaussian(0.05 * c), B=B), c, c, 0 * far
    noise, c = cc.Gaussian(0.05), UNITS[:3]
    return {
        "channels": lambda: (
            cc.Problem(c[:, None] * A, X, cc.Gaussian(0.05 * c), B=B),
            c,
            1,
            0 * far,
        ),
        "image": lambda: (
            cc.Problem(A / UNITS, np.diag(UNITS) @ X, noise, B=B / UNITS),
            1,
            1,
            0 * far,
        ),
        "preimage": lambda: (
            cc.Problem(A * UNITS, X.preimage(np.diag(UNITS)), noise, B=B * UNITS),
            1,
            1,
            0 * far,
        ),
        "far": lambda: (cc.Problem(A, X + far, noise, B=B), 1, 1, far),
        "idle": lambda: (
            cc.Problem(A, X & cc.LpBall(4, 1, 1e12) & cc.LpBall(4, 2, 1e9), noise, B=B),
            1,
            1,
            0 * far,
        ),
    }[change]()


@pytest.mark.parametrize(
    "change", ["A up", "A down", "X up", "X down", "channels", "image", "preimage", "far", "idle"]
)
@pytest.mark.parametrize("name", UNIT_SETS)
@pytest.mark.thinned(5)
def test_units_and_origin_do_not_matter(name, change):
    X = UNIT_SETS[name]
    plain = cc.Problem(A, X, cc.Gaussian(0.05), B=B)
    problem, seen, unit, shift = restated(change, X)
    for method, solver in [("conic", "structured"), ("conic", "CLARABEL"), ("coordinate", None)]:
        expected = _designed(plain, method, False).risk_bound * unit
        found = cc.design(problem, method, tighten=False, solver=solver)
        assert found.risk_bound == pytest.approx(expected, rel=1e-4), (method, solver)
    omega = plain.observe(cc.sample(X, 1)[0], seed=1)
    expected, found = _designed(plain, "conic", True), cc.design(problem, "conic")
    assert found.prior_bound == pytest.approx(expected.prior_bound * unit, rel=1e-4)
    value = found.recover(seen * omega + A @ shift) - B @ shift
    assert value / unit == pytest.approx(expected.recover(omega), abs=1e-4 * expected.risk_bound)


@functools.cache
def _designed(problem, method, tighten):
    return cc.design(problem, method, tighten=tighten)


@pytest.mark.parametrize("tighten", [False, True])
def test_mixed_units_on_a_set_with_few_active_coordinates(tighten):
    units = np.array([1e5, 1, 1e-5, 1])
    X, U = (
        np.diag(units) @ (cc.LpBall(4, 1) & cc.Polyhedron([[1, 1, 0, 0]], 0.5)),
        np.diag(1 / units),
    )
    assert X.support(-U) == pytest.approx(np.ones(4))
    estimate = cc.design(cc.Problem(U, X, cc.Gaussian(0.01), B=U), tighten=tighten)
    assert estimate.recover(-0.9 * np.eye(4)) == pytest.approx(-0.9 * np.eye(4), abs=1e-3)


def test_a_single_point_in_mixed_units():
    X, U = cc.Polytope([[1e-6, 2]]) & cc.Polyhedron([[1e6, 1]], 3), np.diag([1e6, 1])
    estimate = cc.design(cc.Problem(U, X, cc.Gaussian(0.01), B=U))
    assert estimate.recover([1, 2]) == pytest.approx([1, 2], abs=1e-7)


@pytest.mark.parametrize("unit", [1e-20, 1e15])
def test_a_known_background_beside_a_signal_in_other_units(unit):
    t = np.linspace(0, 1, 8)
    blur = np.exp(-(((t[:, None] - t) / 0.2) ** 2))
    plain, scaled = (
        cc.design(cc.Problem(blur / u, u * cc.Simplex(8), cc.Gaussian(0.01), background=0.01))
        for u in (1, unit)
    )
    assert scaled.risk_bound == pytest.approx(unit * plain.risk_bound, rel=1e-3, abs=0)
    omega = blur.mean(axis=1) + 0.01 + np.outer([0, 0.1], 1 + (-1.0) ** np.arange(8))
    assert scaled.diagnose(omega).consistent.tolist() == [True, False]
