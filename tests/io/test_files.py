"""Saved estimates: the round trip, released formats, and damaged files."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import compat as cc
from compat.io.files import VERSION
from tests.cases import A5, A
from tests.claims import assert_proves_its_bound_and_no_less
from tests.trees import random_problem

RELEASED = sorted(Path(__file__).parent.with_name("files").glob("*.npz"))


@pytest.fixture(scope="module")
def estimate():
    X = (cc.Simplex(4) | cc.Box(0, [0.5] * 4)) & cc.Polyhedron([[1, -1, 0, 0]], 0.2).named("cut")
    return cc.design(cc.Problem(A5, 1000 * X, cc.Poisson()), "conic")


@pytest.fixture
def path(estimate, tmp_path):
    estimate.save(tmp_path / "design.npz")
    return tmp_path / "design.npz"


@pytest.mark.parametrize("seed", range(21, 28))
@pytest.mark.thinned(3)
def test_round_trip(seed, tmp_path):
    problem = random_problem(seed)
    saved = cc.design(problem, tighten=seed % 2)
    saved.save(tmp_path / "any name")
    loaded, omega = cc.load(tmp_path / "any name"), problem.observe(cc.sample(problem.signal, 2), 0)
    assert loaded.problem == problem
    assert (loaded.risk_bound, loaded.method) == (saved.risk_bound, saved.method)
    assert np.array_equal(loaded.recover(omega), saved.recover(omega))


def test_plain_entries(estimate, path):
    with np.load(path, allow_pickle=False) as file:
        entries = dict(file)
    assert np.array_equal(entries["H"], estimate.H)
    assert np.array_equal(entries["A"], A5)
    assert (entries["epsilon"], entries["risk_bound"]) == (0.05, estimate.risk_bound)


@pytest.mark.parametrize("file", RELEASED, ids=lambda file: file.stem)
def test_released_files_open(file):
    """These files are never rewritten. Beside each is what it recovered when it was saved."""
    known, loaded = json.loads(file.with_suffix(".json").read_text()), cc.load(file)
    if isinstance(loaded, cc.Fit):
        assert np.array([loaded.lower, loaded.value, loaded.upper]) == pytest.approx(
            np.array(known["table"])
        )
        return
    assert loaded.risk_bound == known["risk_bound"]
    found = loaded.diagnose(known["omega"])
    # Version 1 chose another point of the confidence set.
    share = 1 if file.stem.startswith("v1") else 1e-6
    assert found.consistent
    assert loaded.problem.norm(found.value - known["value"]) <= share * loaded.risk_bound


def test_every_version_has_a_file():
    assert {int(np.load(file)["format_version"]) for file in RELEASED} >= set(range(1, VERSION + 1))


@pytest.mark.parametrize("file", RELEASED, ids=lambda file: file.stem)
def test_a_released_file_is_saved_again_in_the_current_format(file, tmp_path):
    (loaded := cc.load(file)).save(again := tmp_path / "again.npz")
    assert (np.load(again)["format_version"], repr(cc.load(again))) == (VERSION, repr(loaded))


def test_a_set_from_outside_is_saved_as_its_definition(tmp_path):
    class Increasing(cc.DefinedSet):
        def __init__(self, n):
            steps = cc.Polyhedron(-np.diff(np.eye(n), axis=0), 0)
            super().__init__(cc.Box(np.zeros(n), 1) & steps, n=n)

    cc.design(cc.Problem(A, Increasing(4), cc.Gaussian(0.01))).save(tmp_path / "a.npz")
    X = cc.load(tmp_path / "a.npz").problem.signal
    assert repr(X) == "Increasing(n=4)"
    assert X.support([1, -1, 1, 0]) == pytest.approx(1)


def test_a_failed_save_leaves_the_old_file_whole(estimate, path, monkeypatch):
    def full_disk(file, **entries):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(cc.FileError, match="No space left"):
        estimate.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_refusals_say_which_it_is(path):
    whole, entries = path.read_bytes(), dict(np.load(path))

    def refused(message):
        with pytest.raises(cc.FileFormatError, match=message):
            cc.load(path)

    path.write_bytes(whole[:-100])
    refused("cut short")
    path.write_text("risk_bound = 1")
    refused("foreign")
    np.savez(path, A=A5)
    refused("foreign")
    np.savez(path, **entries | {"format_version": VERSION + 1})
    refused("newer format")
    np.savez(path, **entries | {"H": np.array([print])})
    refused("holds the type object")
    np.savez(path, **entries | {"signal": '{"set":"Simplex","fields":{"dim":100000000}}'})
    refused("huge set")
    np.savez(path, **{name: entry for name, entry in entries.items() if name != "A"})
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("A.npy", header.getvalue())
    refused("declares a huge array")
    with pytest.raises(cc.FileError, match="No such file"):
        cc.load(path.with_name("absent.npz"))


def assert_true_or_refused(path, pair):
    """A file that loads must cover a pair of signals, if its own problem cannot tell them apart."""
    try:
        loaded = cc.load(path)
    except (cc.FileFormatError, cc.CertificateError):
        return False
    problem, z = loaded.problem, pair[0] - pair[1]
    if np.abs(loaded.H.T @ problem.A @ z).max() <= 2 and all(x in problem.signal for x in pair):
        assert problem.norm(problem.B @ z) <= loaded.risk_bound
    return True


def test_cut_and_altered_bytes(estimate, path):
    whole, rng, pair = path.read_bytes(), np.random.default_rng(0), estimate.worst_pair()
    for trial in range(200):
        data, place = bytearray(whole), rng.integers(len(whole))
        data[place : [None, place + 1, place + 20][trial % 3]] = rng.bytes(trial % 3)
        path.write_bytes(data)
        assert not assert_true_or_refused(path, pair) or trial % 3


@pytest.mark.slow
def test_altered_numbers_and_structure(estimate, path):
    entries, rng, pair = dict(np.load(path)), np.random.default_rng(0), estimate.worst_pair()
    numbers = [name for name, entry in entries.items() if entry.dtype.kind == "f"]
    junk = [None, -1, 0, 2.5, 10**30, "x", [], {}, [[]], True, {"at": 0, "shape": [2, 2]}]

    def altered(item):
        if not item or not isinstance(item, dict | list) or rng.random() < 0.15:
            return junk[rng.integers(len(junk))]
        key = rng.choice(list(item)) if isinstance(item, dict) else rng.integers(len(item))
        if rng.random() < 0.1:
            del item[key]
        else:
            item[key] = altered(item[key])
        return item

    outcomes = []
    for trial in range(400):
        if trial % 2:
            name = rng.choice(["signal", "proof", "proof", "loss", "about"])
            entry = json.dumps(altered(json.loads(entries[name].item())))
        else:
            name = rng.choice([*numbers, *["proof_numbers"] * 6])
            entry = entries[name].copy()
            factor = rng.choice([0, -1, 0.5, 1e-320, 1e300, np.nan, np.inf])
            with np.errstate(all="ignore"):
                entry.flat[rng.integers(entry.size)] *= factor
        np.savez(path, **entries | {name: entry})
        outcomes.append(assert_true_or_refused(path, pair))
    assert 0 < sum(outcomes) < 200


@pytest.mark.parametrize("noise", [cc.Gaussian(0.01), cc.SubGaussian(0.01)])
def test_a_reader_with_53_bits_confirms_a_new_file(monkeypatch, noise):
    """The first release left Arb at that precision."""
    estimate = cc.design(cc.Problem(np.tri(12), cc.LpBall(12, 3), noise))
    monkeypatch.setattr("compat.checker.intervals.PRECISION", 53)
    assert_proves_its_bound_and_no_less(estimate.certificate)
