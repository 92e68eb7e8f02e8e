"""Pickles: those that earlier releases made, and those that name only constructors."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest

import compat as cc
from compat.sets import as_node
from compat.sets.base import SAVED
from tests.io import samples

KEPT = sorted(Path(__file__).parent.with_name("files").glob("*.pickle"))
SAMPLES = samples.sets() | samples.problems()
DIRECTIONS = np.random.default_rng(0).standard_normal((3, 4))


class WithoutModules(pickle.Unpickler):
    """Reads a pickle as if every class of the library had moved."""

    def find_class(self, module, name):
        assert not module.startswith("compat") or (module, name) == ("compat.pickles", "rebuild")
        return super().find_class(module, name)


def twin(value):
    return WithoutModules(io.BytesIO(pickle.dumps(value))).load()


def test_every_class_of_set_has_a_sample():
    assert {name for name, kind in SAVED.items() if kind.__module__.startswith("compat")} <= {
        type(X).__name__ for X in SAMPLES.values()
    }


@pytest.mark.parametrize("file", KEPT, ids=lambda file: file.stem)
def test_kept_pickles_load(file):
    """These files are never rewritten."""
    loaded = pickle.loads(file.read_bytes())
    assert len(loaded) >= 22
    for name, old in loaded.items():
        new = SAMPLES[name]
        assert (old, hash(old), repr(old), twin(old)) == (new, hash(new), repr(new), new)
        if isinstance(old, cc.ConvexSet) and not old.free_symbols:
            bounded = old & cc.LpBall(4, 2, 9), new & cc.LpBall(4, 2, 9)
            assert np.array_equal(*(X.support(DIRECTIONS) for X in bounded))
    X = loaded["Ellitope"] + loaded["AbsoluteNormBall"] + loaded["Wedge"]
    assert X.cone().bound(np.eye(4)) >= X.support(np.eye(4)).max() ** 2


@pytest.mark.parametrize("name", SAMPLES)
def test_a_pickle_names_no_module_of_a_class(name):
    value = SAMPLES[name]
    assert twin(value) == copy.deepcopy(value) == value
    assert type(twin(value)) is type(value)


def test_use_leaves_a_pickle_unchanged():
    problem = cc.Problem(np.tri(4), samples.Wedge(1) + SAMPLES["Ellitope"], cc.Gaussian(0.1))
    fresh = len(pickle.dumps(samples.Wedge(1) + samples.sets()["Ellitope"]))
    cc.design(problem, "conic", tighten=False)
    assert len(pickle.dumps(problem.signal)) == fresh


def test_a_new_argument_is_pickled_with_no_further_code():
    class Scattered(cc.Poisson):
        __module__ = "compat.model.noise"

        def __init__(self, *, factor=1):
            vars(self)["factor"] = factor

    assert twin(Scattered(factor=3)).factor == 3


def test_unpickling_calls_no_solver_and_arrays_stay_read_only(monkeypatch):
    monkeypatch.setattr("compat.model.problem.queries", None)
    monkeypatch.setattr("compat.model.norms.queries", None)
    problem = twin(SAMPLES["cov"])
    arrays = problem.A, problem.B, problem.noise.cov, twin(SAMPLES["Box"]).lower
    assert not any(array.flags.writeable for array in arrays)


@pytest.mark.parametrize("name", ["complex", "counts", "draws"])
def test_a_derived_problem_remembers_the_stated_one(name):
    problem = SAMPLES[name]
    plain = pickle.loads(pickle.dumps(problem._plain))
    assert (plain, plain._original) == (problem._plain, problem)


@pytest.mark.parametrize("build", [cc.Ellipsoid, lambda Q: cc.Ellitope([Q])])
def test_the_form_that_was_written_is_kept_beside_its_factor(build):
    X = build(Q := np.outer([1, 1 / 3, 0.7], [1, 1 / 3, 0.7]))
    (old,), (new,) = as_node(X).doubts, as_node(twin(X)).doubts
    assert old[1] == new[1] > 0
    assert np.array_equal(old[2], new[2])
    assert np.array_equal(as_node(twin(X)).roundings[0].Q.toarray(), Q)
