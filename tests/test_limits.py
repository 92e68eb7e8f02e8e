"""The stated limits: refusal past them, and ordinary work up to them."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import compat as cc
from compat.limits import MAX_DEPTH, cgroup_caps

BALL, CUBE = cc.LpBall(2), cc.LpBall(2, np.inf, 0.9)


def test_a_tree_that_doubles_is_refused():
    X = BALL
    with pytest.raises(cc.LimitError, match=r"100000.*simplify"):
        for _ in range(40):
            X = (X & CUBE) | X


@pytest.mark.parametrize(
    "steps",
    [
        [lambda X: X + 0.01 * BALL, lambda X: X & CUBE],
        [lambda X: [[0.6, 0.8], [-0.8, 0.6]] @ X, lambda X: X + [0.01, 0]],
        [lambda X: X.named("inner")],
    ],
)
def test_the_deepest_tree_works(steps, tmp_path):
    X = BALL
    with pytest.raises(cc.LimitError, match=f"{MAX_DEPTH + 1} levels deep"):
        for k in range(2 * MAX_DEPTH):
            X = steps[k % len(steps)](X)
    assert pickle.loads(pickle.dumps(X)) == X
    estimate = cc.design(
        cc.Problem([[1, 0]], X, cc.Gaussian(1), B=[[0, 1]]), "conic", tighten=False
    )
    assert estimate.risk_bound == pytest.approx(X.support([0, 1]) + X.support([0, -1]), rel=1e-3)
    estimate.save(tmp_path / "deep.npz")
    assert cc.load(tmp_path / "deep.npz").problem.signal == X


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_design_that_would_not_fit_is_refused_under_a_memory_cap():
    program = """
import resource, numpy as np, compat as cc
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
A = np.random.default_rng(0).standard_normal((200, 200))
for X, solver in [(cc.LpBall(200, 1), "structured"), (cc.LpBall(200, 4), "CLARABEL")]:
    try:
        cc.design(cc.Problem(A, X, cc.Gaussian(1)), "conic", solver=solver)
    except cc.LimitError as error:
        print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert len(lines) == 2
    assert all("3.22 GB are available. Cheaper: method='coordinate'" in line for line in lines)


@pytest.mark.parametrize(
    ("membership", "files", "caps"),
    [
        (None, {}, set()),
        (None, {"memory.max": 5}, {5}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 7, "c/memory.max": 1}, {7}),
        ("0::/a/b:c", {"a/b:c/memory.max": 3, "memory.max": 9}, {3, 9}),
        ("5:cpu:/c\n4:memory:/a/b", {"memory/a/memory.limit_in_bytes": 6, "c/memory.max": 1}, {6}),
        ("4:memory:/unseen/from/inside\n0::/", {"memory/memory.limit_in_bytes": 8}, {8}),
    ],
)
def test_caps_of_control_groups_are_found(tmp_path, membership, files, caps):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert set(cgroup_caps(tmp_path)) == caps


def test_a_control_group_caps_the_memory(monkeypatch):
    monkeypatch.setattr("compat.limits.cgroup_caps", lambda root: [2**63 - 4096, 2 * 10**8])
    with pytest.raises(cc.LimitError, match=r"0\.2 GB are available"):
        cc.design(cc.Problem(np.ones((1, 1000)), cc.LpBall(1000), cc.Gaussian(1)))


def test_a_problem_too_large_is_refused():
    problem = cc.Problem(np.ones((1, 10**6)), cc.LpBall(10**6), cc.Gaussian(1))
    with pytest.raises(cc.LimitError, match="GB of memory"):
        cc.design(problem, "conic")
    with pytest.raises(cc.LimitError, match="radius reaches 1e"):
        cc.Problem([[1]], cc.LpBall(1, radius=1e300), cc.Gaussian(1))
