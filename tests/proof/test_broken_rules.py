"""Cone rules that are broken on purpose: the checker objects, and its number stays true."""

from dataclasses import replace

import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat import sets
from compat.proof.relaxation import Relaxation
from compat.sets import leaves, maps
from compat.sets.calculus.compiler import SEGMENT, SLABS, Compiler
from tests.cases import ARRAYS, A, B, a

CUBE, FAR = cc.LpBall(4, inf), cc.LpBall(4, 2, 0.3) + 2 * a

FORMS = [ARRAYS[name] for name in ("R1", "R2", "R3")]

RULES = {
    "ℓ1 ball": (sets.LpBall, cc.LpBall(4, 1)),
    "ℓ1.5 ball": (sets.LpBall, cc.LpBall(4, 1.5)),
    "ℓ2 ball": (sets.LpBall, cc.LpBall(4, 2)),
    "ℓ4 ball": (sets.LpBall, cc.LpBall(4, 4)),
    "box": (sets.Box, cc.Box(0, [1, 2, 3, 4])),
    "group ball": (sets.GroupBall, cc.GroupBall([[0, 3], [1, 2]], 2)),
    "nuclear ball": (sets.NuclearBall, cc.NuclearBall(2, 2, 2)),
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


def doubled(W):
    return replace(W, terms=tuple(replace(t, factor=t.factor * 2**0.5) for t in W.terms))


def assert_caught(X, sabotage, sigma=0.05):
    """The broken builder promises too little; the checker objects, and its number stays true."""
    problem = cc.Problem(A, X, cc.SubGaussian(sigma), B=B)
    optimum = cc.design(problem, "conic", tighten=False).risk_bound
    sabotage()
    with pytest.warns(cc.CompatWarning, match="the checker refused"):
        assert cc.design(problem, "conic", tighten=False).risk_bound >= optimum * (1 - 1e-6)


@pytest.mark.parametrize("fault", ["half the cost", "twice the form"])
@pytest.mark.parametrize("rule", RULES)
def test_a_broken_rule_is_caught(rule, fault, monkeypatch):
    kind, X = RULES[rule]
    sound = kind._cone_rule

    def broken(*arguments):
        W, tau = sound(*arguments)
        return (W, tau / 2) if fault == "half the cost" else (doubled(W), tau)

    assert_caught(X, lambda: monkeypatch.setattr(kind, "_cone_rule", broken))


def test_a_hull_that_forgets_its_shifts_is_caught(monkeypatch):
    sound = Compiler.rule
    X = FAR | -FAR

    def broken(self, X, scaling, centred):
        return sound(self, X, scaling, False)

    assert_caught(X, lambda: monkeypatch.setattr(Compiler, "rule", broken))


@pytest.mark.parametrize(
    ("name", "X"),
    [("_slabs", cc.Polyhedron(np.r_[-np.eye(4), [a**2]], 1)), ("_segment", FAR | -FAR)],
)
def test_a_free_slab_or_segment_is_caught(name, X, monkeypatch):
    sound = getattr(Compiler, name)

    def broken(*arguments):
        step = sound(*arguments)
        return replace(step, tau=(step.tau + step.parts[0].tau) / 2)

    assert_caught(X, lambda: monkeypatch.setattr(Compiler, name, broken), sigma=5)


#: Sets whose bound on ‖x‖² comes from what their operands imply together, and its true maximum.
IMPLIED = {
    "an ℓ1 ball with caps": (cc.LpBall(9, inf) & cc.LpBall(9, 1, 3), 3),
    "signs and a total": (cc.Polyhedron(np.r_[-np.eye(5), np.ones((1, 5))], [0] * 5 + [2]), 4),
    "an ℓ1 ball under a map": (cc.LpBall(9, inf) & cc.LpBall(9, 1, 6).preimage(2 * np.eye(9)), 3),
}


@pytest.mark.parametrize("fault", ["half the cost", "twice the form"])
@pytest.mark.parametrize("name", IMPLIED)
def test_a_broken_implied_rule_is_caught(name, fault, monkeypatch):
    """The solver is led below the true maximum, and the checker's number stays above it."""
    (X, largest), sound, V = IMPLIED[name], Compiler._stamp, np.eye(IMPLIED[name][0].dim)
    assert X.cone(tighten=True).bound(V) < 1.001 * largest < 0.9 * X.cone().bound(V)

    def broken(self, step, *others):
        if step.amends and step.node is None and step.rule not in (SLABS, SEGMENT):
            halved = replace(step, tau=(step.tau + step.parts[0].tau) / 2)
            step = halved if fault == "half the cost" else replace(step, W=doubled(step.W))
        return sound(self, step, *others)

    promised, solve = [], Relaxation.solve

    def recorded(*arguments):
        promised.append(solved := solve(*arguments))
        return solved

    monkeypatch.setattr(Compiler, "_stamp", broken)
    monkeypatch.setattr(Relaxation, "solve", recorded)
    assert X.cone(tighten=True).bound(V) >= largest > 1.2 * promised[-1].value ** 2
