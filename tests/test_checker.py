"""The checker against exact arithmetic, forged files, and a compiler that is broken on purpose."""

import copy
import warnings
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat import gallery, sets
from compat.checker.balls import Ball
from compat.checker.matrices import is_definite, pencil
from compat.sets import compiler, leaves, maps
from compat.sets.lifting import map_arrays
from tests.cases import ARRAYS, A, B, a

exact = np.vectorize(Fraction, otypes=[object])


def exactly_definite(S):
    """Gaussian elimination in rationals."""
    S = S.copy()
    for k in range(len(S)):
        if S[k, k] <= 0:
            return False
        S[k + 1 :] -= np.outer(S[k + 1 :, k] / S[k, k], S[k])
    return True


def test_definiteness_never_accepts_what_rationals_reject():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(1500):
        n = rng.integers(1, 6)
        F, unit = rng.standard_normal((n - 1, n)), 10.0 ** rng.integers(-30, 30, n)
        S = F.T @ F + rng.choice([-1, 0, 1]) * 10 ** rng.uniform(-18, -10) * np.eye(n)
        S = S * np.outer(unit, unit)
        outcomes.add((is_definite(Ball.of(S)), exactly_definite(exact(S))))
    assert outcomes == {(True, True), (False, True), (False, False)}


def test_domination_never_accepts_what_rationals_reject():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(300):
        F = rng.standard_normal((4, 3)) * 10.0 ** rng.integers(-5, 5, (4, 1))
        G = rng.standard_normal((2, 4)) @ F
        kappa = np.linalg.norm(G @ np.linalg.pinv(F), 2) ** 2
        kappa *= 1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-16, -5)
        S = Fraction(kappa) * exact(F).T @ exact(F) - exact(G).T @ exact(G)
        outcomes.add((pencil(Ball.of(G), Ball.of(F)).holds(kappa), exactly_definite(S)))
    assert outcomes == {(True, True), (False, True), (False, False)}


@pytest.mark.parametrize("scale", [1, 1e-160, 1e-310, 1e100])
def test_balls_contain_the_exact_result(scale):
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((2, 5, 5)) * 10.0 ** rng.integers(-8, 8, (2, 5, 5))
    X, Y[:, 0] = X * scale, np.linalg.svd(X)[2][-1]  # a product that cancels
    x, y, P, Q = Ball.of(X), Ball.of(Y), exact(X), exact(Y)
    for ball, truth in [
        (x @ y, P @ Q),
        ((x * y - x) @ (y + 0.1), (P * Q - P) @ (Q + Fraction(0.1))),
        (abs(x @ x).max(), abs(P @ P).max(axis=1)),
        (y.reciprocal().sum(), (1 / Q).sum(axis=1)),
    ]:
        assert (exact(ball.lower) <= truth).all()
        assert (truth <= exact(ball.upper)).all()
    for p in (2, 3):
        norms, powers = x.norm(p), (abs(P) ** p).sum(axis=1)
        assert (exact(np.maximum(norms.lower, 0)) ** p <= powers).all()
        assert (powers <= exact(norms.upper) ** p).all()


def smooth(radius=1.0, sigma=0.05):
    X = cc.LpBall(4, inf, radius) & cc.LpBall(3, 1.5, 0.8 * radius).preimage(ARRAYS["D"])
    return cc.Problem(A, X, cc.SubGaussian(sigma), B=B)


@pytest.mark.parametrize("tighten", [False, True])
@pytest.mark.parametrize("method", ["conic", "coordinate"])
def test_forgeries_fail_on_the_mathematics(method, tighten, tmp_path):
    def entries(problem):
        cc.design(problem, method, tighten=tighten).save(tmp_path / "true.npz")
        return dict(np.load(tmp_path / "true.npz"))

    true = entries(smooth())
    edits = [("risk_bound", 0.999), ("H", 1.01), ("H", 0.9), ("A", 0.9), ("epsilon", 0.9)]
    forgeries = [{name: true[name] * factor} for name, factor in [*edits, ("B", 1.01)]]
    forgeries.append({"signal_numbers": entries(smooth(radius=1.01))["signal_numbers"]})
    forgeries.append({"noise_level": entries(smooth(sigma=0.0505))["noise_level"]})
    for forgery in forgeries:
        np.savez(tmp_path / "forged.npz", **true | forgery)
        with pytest.raises(cc.CertificateError, match=r"^.+: the inequality .+ fails"):
            cc.load(tmp_path / "forged.npz")
    np.savez(tmp_path / "looser.npz", **true | {"risk_bound": 2 * true["risk_bound"]})
    assert cc.load(tmp_path / "looser.npz").risk_bound == 2 * true["risk_bound"]


def test_a_failure_names_the_node():
    certificate = cc.design(smooth(), "conic").certificate
    proof = copy.deepcopy(certificate.proof)
    proof["conic"]["signal"]["parts"][1]["parts"][0]["radius"] *= 0.99
    with pytest.raises(cc.CertificateError, match=r"^LpBall\(dim=3, p=1.5, radius=0.8\): the ineq"):
        replace(certificate, proof=proof).verify()
    assert len(certificate.assumptions) == 2


@pytest.mark.parametrize("name", gallery.PROBLEMS)
def test_the_gallery_verifies_with_no_solver(name, tmp_path, monkeypatch):
    estimate = cc.design(gallery.example(name)[0], "conic", tighten=False)
    estimate.save(tmp_path / "design.npz")
    monkeypatch.delattr("clarabel.DefaultSolver")
    monkeypatch.delattr("compat.solvers.structured.solve")
    assert cc.load(tmp_path / "design.npz").certificate.verify() == estimate.risk_bound


CUBE, FAR = cc.LpBall(4, inf), cc.LpBall(4, 2, 0.3) + 2 * a
FORMS = [ARRAYS[name] for name in ("R1", "R2", "R3")]
RULES = {
    "ℓ1 ball": (sets.LpBall, cc.LpBall(4, 1)),
    "ℓ1.5 ball": (sets.LpBall, cc.LpBall(4, 1.5)),
    "ℓ2 ball": (sets.LpBall, cc.LpBall(4, 2)),
    "ℓ4 ball": (sets.LpBall, cc.LpBall(4, 4)),
    "box": (sets.Box, cc.Box(0, [1, 2, 3, 4])),
    "polytope": (leaves.Polytope, cc.Polytope(ARRAYS["Wide"].T)),
    "ellitope": (sets.Ellitope, cc.Ellitope(FORMS, cc.LpBall(3, 3))),
    "spectratope": (sets.Spectratope, cc.SpectralBall(2, 2)),
    "absolute norm": (sets.AbsoluteNormBall, cc.AbsoluteNormBall(cc.Simplex(4))),
    "intersection": (sets.Intersection, CUBE & cc.LpBall(4, 2, 1.5)),
    "product": (sets.Product, cc.LpBall(2) * cc.LpBall(2, 1)),
    "hull": (sets.Hull, CUBE | cc.LpBall(4, 1, 3)),
    "image": (sets.Image, ARRAYS["Wide"] @ cc.LpBall(6, inf)),
    "sum": (sets.Image, CUBE + cc.LpBall(4)),
    "inverse image": (sets.Preimage, CUBE.preimage(ARRAYS["Square"])),
    "scaling": (maps.Moved, 3 * CUBE),
    "translation": (maps.Moved, FAR),
    "symmetrisation": (sets.Symmetrized, cc.Simplex(4).symmetrized()),
}


def assert_caught(X, sabotage, sigma=0.05):
    """The broken compiler promises too little; the checker objects, and its number stays true."""
    problem = cc.Problem(A, X, cc.SubGaussian(sigma), B=B)
    optimum = cc.design(problem, "conic", tighten=False).risk_bound
    sabotage()
    with pytest.warns(cc.CompatWarning, match="the checker refused"):
        assert cc.design(problem, "conic", tighten=False).risk_bound >= optimum * (1 - 1e-6)


@pytest.mark.parametrize("fault", ["half the cost", "twice the form"])
@pytest.mark.parametrize("rule", RULES)
def test_a_broken_rule_is_caught(rule, fault, monkeypatch):
    kind, X = RULES[rule]
    sound = kind._cone

    def broken(*arguments):
        step = sound(*arguments)
        if fault == "half the cost":
            return replace(step, form=replace(step.form, cost=step.form.cost / 2))
        terms = tuple(replace(term, factor=term.factor * 2**0.5) for term in step.form.terms)
        return replace(step, form=replace(step.form, terms=terms))

    assert_caught(X, lambda: monkeypatch.setattr(kind, "_cone", broken))


def test_a_hull_that_forgets_its_shifts_is_caught(monkeypatch):
    sound = compiler.Compiler.operand

    def broken(self, X, frame, centred, segment=False):
        return sound(self, X, frame, False, segment=segment)

    X = FAR | -FAR
    assert_caught(X, lambda: monkeypatch.setattr(compiler.Compiler, "operand", broken))


@pytest.mark.parametrize(
    ("name", "X"),
    [("_slabs", cc.Polyhedron(np.r_[-np.eye(4), [a**2]], 1)), ("_segment", FAR | -FAR)],
)
def test_a_free_slab_or_segment_is_caught(name, X, monkeypatch):
    sound = getattr(compiler.Compiler, name)

    def broken(*arguments):
        step = sound(*arguments)
        cost = (step.form.cost + step.parts[0].form.cost) / 2
        return replace(step, form=replace(step.form, cost=cost))

    assert_caught(X, lambda: monkeypatch.setattr(compiler.Compiler, name, broken), sigma=5)


@pytest.mark.parametrize("method", ["conic", "coordinate"])
def test_no_multipliers_prove_less_than_the_truth(method):
    """Scramble every multiplier, restate the bounds to suit, and ask the checker what follows."""
    from compat.proof import seal

    estimate, rng = cc.design(gallery.every_rule(), method), np.random.default_rng(0)
    problem, (x, y), proved = estimate.problem, estimate.worst_pair(), []
    stated = {"radius", "kappa", "caps", "axes", "tails", "spreads"}

    def without_bounds(proof):
        if isinstance(proof, dict):
            return {k: without_bounds(v) for k, v in proof.items() if k not in stated}
        return [without_bounds(each) for each in proof] if isinstance(proof, list) else proof

    for size in np.geomspace(1e-3, 2, 12):
        proof = without_bounds(estimate.certificate.proof)
        name = "conic" if "conic" in proof else "coordinate"
        proof[name] = map_arrays(
            lambda entry, size=size: entry * rng.normal(1, size, np.shape(entry)), proof[name]
        )
        with warnings.catch_warnings(action="ignore"):
            try:
                proved.append(seal(problem, estimate.H, proof).verify())
            except cc.CertificateError:
                continue
    assert len(proved) >= 6
    assert min(proved) >= problem.norm(problem.B @ (x - y))


IGNORED = {"ignored": True}


def forged(X, boxes, support):
    """A claim that a set of positive width is known to within 1e-20, from no data."""
    problem, none = cc.Problem(np.eye(X.dim), X, cc.Gaussian(1), B=np.eye(1, X.dim)), np.zeros(0)
    argument = {
        "weights": np.zeros((1, 0)),
        "support": support,
        "opposite": support,
        "caps": [1e-30],
    }
    proof = {"boxes": boxes, "spreads": none, "tails": none, "coordinate": argument}
    return cc.Certificate(problem, np.zeros((X.dim, 0)), 1e-20, proof)


def test_a_box_of_negative_radius_proves_nothing():
    boxes = {"mid": [0], "assumed": [-10], "rad": [-15], "support": {"dual": [[-1], [1]]}}
    with pytest.raises(cc.CertificateError, match="strictly inside"):
        forged(cc.Ellipsoid([[1]]), boxes, IGNORED).verify()


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2], [0, 2, 1]])
def test_an_overflow_on_the_way_is_not_a_bound(order):
    with np.errstate(all="ignore"):
        found = Ball.of(np.full((1, 3), 1e308)) @ np.array([[-1.5], [-0.5], [2.5]])[order]
        assert not found.upper < 0.49e308
        assert not found.max().upper < 0.49e308
        assert not (Ball.of([[1e308] * 3]) @ np.array([[-2], [1.5], [1.5]])[order]).upper < 0.99e308


def test_a_name_cannot_pose_as_another_set():
    X = cc.LpBall(2, radius=1e-3).named("LpBall(dim=2, p=2, radius=100)")
    certificate = cc.design(cc.Problem(np.eye(2), X, cc.Gaussian(1))).certificate
    assert certificate.assumptions[1] == "x lies in LpBall(dim=2, p=2, radius=0.001)"
