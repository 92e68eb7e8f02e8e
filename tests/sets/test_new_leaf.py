"""The new leaf of docs/extending.md, as it stands there and with each part forgotten."""

import re
from pathlib import Path

import numpy as np
import pytest

import compat as cc
from compat.checker.cones import Cones
from compat.checker.support import Support
from compat.sets import base
from tests.sets.test_contract import check

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text("utf-8")
SOURCE = "\n".join(re.findall(r"^```py\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL))
CENTRE = np.array([3.0, 1, 2, 1])


@pytest.fixture
def leaf(monkeypatch):
    """Builds the leaf from the page, after an edit, and gives the checker its two rules."""

    def build(old="", new=""):
        if old not in SOURCE:
            pytest.fail(f"the page has no {old!r}")
        monkeypatch.setitem(base.SAVED, "Disc", None)
        del base.SAVED["Disc"]
        exec(SOURCE.replace(old, new), names := {"__name__": __name__})
        monkeypatch.setitem(globals(), "Disc", names["Disc"])  # for pickle
        for rules in (Support, Cones):
            if rule := getattr(names[rules.__name__], "_disc", None):
                monkeypatch.setattr(rules, "_disc", rule, raising=False)
        return names["Disc"](CENTRE, 0.5)

    return build


def test_the_leaf_keeps_the_contract(leaf, tmp_path):
    X = leaf()
    check(X, tmp_path)
    assert X.symmetrized().support([1, 0, 0, 0]) == pytest.approx(0.5)
    assert np.zeros(4) in cc.simplify(X | cc.LpBall(4, radius=0))
    twins = X, cc.LpBall(4, 2, 0.5) + CENTRE
    problems = [cc.Problem(np.tri(4), Y | cc.LpBall(4, 1), cc.Gaussian(0.1)) for Y in twins]
    ours, theirs = (cc.design(problem, "conic").risk_bound for problem in problems)
    assert ours == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize(
    "edit",
    [
        *((f"def {name}(", "def forgotten(") for name in ("_enclose", "_support_bound")),
        *((f"def {name}(", "def forgotten(") for name in ("_membership", "_cone_rule")),
        (", saved=True", ""),
        ("def _disc(self, node, proof, d)", "def forgotten(self, node, proof, d)"),
        ("def _disc(self, node, proof, centred)", "def forgotten(self, node, proof, centred)"),
        ("_is_nonempty =", "_is_symmetric = _is_nonempty ="),
        ("_is_nonempty =", "_holds_origin = _is_nonempty ="),
        ("np.eye(self.dim), self.centre)", "np.eye(self.dim))"),
        ("self.centre + self.radius", "self.centre"),
    ],
    ids=" → ".join,
)
def test_the_contract_fails_for_what_is_forgotten(leaf, edit, tmp_path):
    with pytest.raises((AssertionError, AttributeError, TypeError, cc.CompatError)):
        check(leaf(*edit), tmp_path)
