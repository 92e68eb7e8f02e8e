"""Files that ask for too much, and archives that are damaged: each is refused, and at once."""

import io
import json
import struct
import tracemalloc
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

import compat as cc
from compat.io.encoding import decode, encode, with_sets
from compat.limits import MAX_NODES
from tests.io import samples

FILES = Path(__file__).parent.with_name("files")
SETS = {name: X for name, X in samples.sets().items() if not X.free_symbols}
HUGE = [3000, 3000.0, "3000", 10**12, [60, 60], [2] * 22, [10**7] * 500, ["x", 10**8]]
HUGE += [{"at": 0, "shape": shape} for shape in ([10**6, 0], ["x", 10**8], [[0], 10**7])]


@contextmanager
def in_memory(limit=2e6):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


def places(tree):
    """Each container in a JSON tree, with each of its keys."""
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


def a_set(name, /, **fields):
    return {"set": name, "fields": fields}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The bytes of a file in four dimensions, with a background."""
    path = tmp_path_factory.mktemp("whole") / "a.npz"
    problem = cc.Problem(np.tri(4), cc.LpBall(4), cc.Gaussian(0.1), background=1)
    cc.design(problem, "conic", tighten=False).save(path)
    return path.read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "damaged.npz"


@pytest.mark.parametrize("name", SETS)
def test_no_field_of_any_set_fills_memory(name):
    text, numbers = encode(SETS[name])
    assert repr(with_sets(decode(text, numbers), 4)) == repr(SETS[name])
    tree = json.loads(text)
    for field in tree["fields"]:
        for value in HUGE:
            text = json.dumps(a_set(tree["set"], **tree["fields"] | {field: value}))
            X = SETS[name]
            with in_memory(), suppress(cc.CompatError, LookupError, TypeError, ValueError):
                X = with_sets(decode(text, numbers), 4)
            assert X.dim <= 4


BALL = a_set("LpBall", dim=4)
NUCLEAR = a_set("NuclearBall", rows=3500, cols=3500)


@pytest.mark.parametrize(
    ("signal", "cause"),
    [
        (a_set("Smooth", shape=[4], radius=1, order=10**12), "past the limit"),
        (a_set("Translated", operand=NUCLEAR, shift=2), "huge set"),
        (a_set("Scaled", operand=a_set("Product", operands=[BALL] * 500), factor=0), "huge set"),
        (a_set("Image", operand=a_set("Simplex", dim=3000), M=[[1] * 3000] * 4), "huge set"),
        (a_set("Hull", operands={"at": 0, "shape": [10**7, 0]}), "empty array"),
        (a_set("Hull", operands=[BALL] * 11), "over 10 nodes"),
    ],
)
def test_a_small_file_that_asks_for_much_is_refused(signal, cause, whole, path, monkeypatch):
    monkeypatch.setattr("compat.io.encoding.MAX_NODES", 10 if "nodes" in cause else MAX_NODES)
    np.savez(path, **dict(np.load(io.BytesIO(whole))) | {"signal": json.dumps(signal)})
    with in_memory(), pytest.raises(cc.FileFormatError, match=cause):
        cc.load(path)


@pytest.mark.parametrize(
    ("kind", "operand"),
    [
        ("Hull", a_set("Simplex", dim=500)),
        ("Hull", a_set("Scaled", operand=a_set("LpBall", dim=500), factor=0)),
        ("Sum", a_set("LpBall", dim=500)),
    ],
)
def test_the_memory_of_many_sets_is_added_up(kind, operand, whole, path, monkeypatch):
    """Each of these sets fits the matrices and the memory, but together they take 2 GB or more."""
    monkeypatch.setattr("compat.limits.available_memory", lambda: 1e8)
    signal = json.dumps(a_set(kind, operands=[operand] * 1000))
    changes = {"signal": signal, "A": np.ones((4, 500)), "B": np.ones((1, 500))}
    np.savez(path, **dict(np.load(io.BytesIO(whole))) | changes)
    with in_memory(1e8), pytest.raises(cc.FileFormatError, match="GB of memory"):
        cc.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(FILES.glob("*.npz")), ids=lambda file: file.stem)
def test_no_field_of_a_kept_file_fills_memory_or_crashes(file, path):
    entries, rng = dict(np.load(file)), np.random.default_rng(0)
    texts = [name for name, entry in entries.items() if entry.dtype.kind == "U" and name != "noise"]
    for name in texts * 3:
        spots = list(places(root := [json.loads(entries[name].item())]))
        holder, key = spots[rng.integers(len(spots))]
        holder[key] = HUGE[rng.integers(len(HUGE))]
        np.savez(path, **entries | {name: json.dumps(root[0])})
        with in_memory(2e7), suppress(cc.FileFormatError, cc.CertificateError):
            cc.load(path)


@pytest.mark.parametrize("step", [11, pytest.param(1, marks=pytest.mark.slow)])
def test_damage_to_any_field_of_the_archive_is_a_format_error_or_harmless(step, whole, path):
    """The bytes of two entries' headers, in the index and in place, and of the last record."""
    path.write_bytes(whole)
    known, archive = cc.load(path), zipfile.ZipFile(io.BytesIO(whole))
    spots, refused = list(range(len(whole) - 22, len(whole))), 0
    for name in ("model.npy", "H.npy"):
        local, central = archive.getinfo(name).header_offset, whole.rindex(name.encode()) - 46
        spots += [*range(local, local + 70), *range(central, central + 46 + len(name))]
    for spot in spots[::step]:
        for change in (1, 6, 128):  # 6 turns the method from deflate to LZMA
            path.write_bytes(whole[:spot] + bytes([whole[spot] ^ change]) + whole[spot + 1 :])
            try:
                loaded = cc.load(path)
            except cc.FileFormatError:
                refused += 1
            else:
                assert (loaded.problem, loaded.risk_bound) == (known.problem, known.risk_bound)
                assert np.array_equal(loaded.H, known.H)
    assert refused > len(spots) / step


def rewritten(whole, path, method=zipfile.ZIP_STORED, **changes):
    source = zipfile.ZipFile(io.BytesIO(whole))
    with zipfile.ZipFile(path, "w", method) as archive:
        for name in source.namelist():
            archive.writestr(name, changes.get(name[:-4], bytes)(source.read(name)))
    return path


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_methods_that_unpack_without_limit_are_refused(method, whole, path):
    assert cc.load(rewritten(whole, path)).risk_bound > 0
    with pytest.raises(cc.FileFormatError, match="compression"):
        cc.load(rewritten(whole, path, method))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: b"",
        lambda data: data[:9],
        lambda data: data[:-1],
        lambda data: data + bytes(8),
        lambda data: data[:6] + b"\x09" + data[7:],
        lambda data: data[:8] + struct.pack("<H", 5000) + data[10:],
        lambda data: data.replace(b"<", b"?", 1),
        lambda data: data.replace(b"shape", b"descr"),
    ],
)
@pytest.mark.parametrize("name", ["A", "proof", "format_version"])
def test_a_damaged_entry_in_a_sound_archive_is_a_format_error(name, change, whole, path):
    with pytest.raises(cc.FileFormatError):
        cc.load(rewritten(whole, path, **{name: change}))
