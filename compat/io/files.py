"""Saving and loading an estimate or a fit, and the format of their files.

A file is one NumPy archive. An estimate has these entries:

`format_version`
    4.
`A`, `B`, `H`, `epsilon`, `risk_bound`
    Plain float64 arrays.
`sparse`, `sparse_numbers`
    JSON, if `A`, `B` or `H` is sparse: those matrices by name, in place of their own entries.
`noise`
    JSON: a list with the name and the arguments of each term, such as `["poisson", {"dispersion":
    …}]`.
`noise_level`
    The numbers of that text, such as σ or Σ, as one vector.
`signal`
    JSON: a set is `{"set": class name, "fields": {…}}`.
`loss`
    JSON: the exponent, or the dual ball as a set.
`proof`
    JSON: the multipliers and bounds, in dictionaries that mirror the tree.
`signal_numbers`, `loss_numbers`, `proof_numbers`
    The numbers of those three, each as one vector.
`about`
    JSON: `method`, `tighten`, `seconds`, `solver`, `gap`, `tried`, `notes`; no proof uses it.
`scatter`, `scatter_numbers`
    JSON, if needed: the counts and exposure of a `measured` background, the `resolution` of noise
    with no random term, the `shape` of an observation, or that a masked channel of A was `signed`.
`labels`
    JSON, if there are any: the labels of the channels, of the unknowns and of the rows of B.
`model`, `model_numbers`
    JSON, if any is given: the imaginary part of A, the background, and the response's error.

A fit has `lower` and `upper` in place of `H` and `risk_bound`. In place of `about` it has `fit`,
with `fit_numbers`. That entry holds `omega`, the `seed`, the `point` and any `denominators`. It
also holds the options `simultaneous`, `reference`, `side` and `test_model`, and an estimated
`dispersion`.

`encoding.py` says how the JSON keeps its numbers. The keys of a proof are in `checker/proofs.py`,
and those of a fit's in `checker/fits/claim.py`.

Files of versions 1 to 3 differ as follows. Their `noise` is just `gaussian`, `subgaussian`,
`poisson` or `discrete`. Then `noise_level` is σ, a vector of them, Σ or the number of samples, and
`scatter` holds any `relative` or `dispersion`. The proof of a fit states no `version`. A fit of
version 2 has the entry `H`, and holds its tested data instead of a seed.
"""

import json
import os
import re
import secrets
import zipfile
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from compat import arrays, linear_maps
from compat.errors import FileError, FileFormatError, InputTypeError, LimitError
from compat.io import fits
from compat.io.encoding import decode, encode, with_sets
from compat.labels import Names
from compat.limits import MAX_FILE_BYTES, adding_memory, available_memory
from compat.model import MeasuredBackground, Noise, Norm, Problem
from compat.model.noise import NOISES, NoiseSum
from compat.model.problem import as_given
from compat.proof import Certificate
from compat.proof.fit_certificate import FitCertificate
from compat.sets import ConvexSet

FilePath = str | os.PathLike[str]
#: Named contents of a file. They come from a stranger, so their types are checked where used.
Entries = dict[str, Any]

#: The format that is written. Every earlier one is read too.
VERSION = 4
_METHODS = ("conic", "coordinate", "certify", "aggregate", "central")
#: The matrices that are entries of their own if they are dense, and else in the entry "sparse".
_MAPS = ("A", "B", "H")
#: The members that a problem may have besides its arguments, by their names in "scatter".
_MEMBERS = {"resolution": "_resolution", "signed": "_is_response_signed"}


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"a path must be a string or a Path, not {type(path).__name__}")
    return Path(path)


def write(certificate: Certificate, about: Entries, path: FilePath) -> None:
    """Save an estimate."""
    entries = {"H": certificate.H, "risk_bound": certificate.risk_bound, "about": json.dumps(about)}
    _write(certificate.problem, entries, {"proof": certificate.proof}, path)


def write_fit(certificate: FitCertificate, about: Entries, path: FilePath) -> None:
    """Save a fit."""
    entries = {"lower": certificate.lower, "upper": certificate.upper}
    fit = about | {name: getattr(certificate, name) for name in fits.FIELDS}
    _write(certificate.problem, entries, {"proof": certificate.proof, "fit": fit}, path)


def _write(problem: Problem, entries: Entries, trees: Entries, path: FilePath) -> None:
    """Write to a new file beside `path`, and only then put it in its place."""
    target = _path(path).resolve()
    loss = problem._metric.exponent or problem._metric.dual_ball
    trees |= {"signal": problem.signal, "loss": loss}
    b = problem.background
    terms = [[term._name, term._parameters] for term in problem.noise._terms]
    entries["noise"], entries["noise_level"] = encode(terms)
    scatter: Entries = {"shape": arrays.common_shape(problem._shapes)}
    if isinstance(b, MeasuredBackground):
        scatter["measured"], b = [b.counts, b.exposure], None
    if problem._extended is not problem:  # the extension sets any resolution
        imaginary = problem.A.imag if problem._is_complex else None
        trees["model"] = [imaginary, b, problem.response_error]
    scatter |= {name: vars(problem).get(member) for name, member in _MEMBERS.items()}
    if scatter := {name: value for name, value in scatter.items() if value is not None}:
        trees["scatter"] = scatter
    if problem.labels != Names():
        entries["labels"] = json.dumps(problem.labels)
    entries |= {"A": problem.A.real, "B": problem.B, "epsilon": problem.epsilon}
    if sparse := {name: entries.pop(name) for name in _MAPS if sp.issparse(entries.get(name))}:
        trees["sparse"] = sparse
    for name, value in trees.items():
        entries[name], entries[f"{name}_numbers"] = encode(value)
    entries["format_version"] = VERSION
    if (size := sum(np.asarray(entry).nbytes for entry in entries.values())) > MAX_FILE_BYTES:
        raise LimitError(f"the file would hold {size} bytes; the limit is {MAX_FILE_BYTES}")
    draft = target.with_name(f".compat-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez_compressed(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def read(path: FilePath) -> tuple[Certificate | FitCertificate, Entries]:
    """A saved certificate, which has not been checked, and what the file says about it."""
    try:
        file = _path(path).open("rb")
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    try:
        with file:
            return _contents(_entries(file))
    except FileFormatError as error:
        raise FileFormatError(f"{path}: {error}") from None
    except Exception as error:  # readers of archives, arrays and JSON raise nearly every kind
        raise FileFormatError(f"{path}: the file is damaged: {error!r:.300}") from error


def _entries(file: IO[bytes]) -> Entries:
    start = file.read(4)
    if not b"PK\x03\x04".startswith(start) and start != b"PK\x05\x06":
        raise FileFormatError("this is a foreign file, not a saved compat estimate")
    if not zipfile.is_zipfile(file):
        raise FileFormatError("the file is cut short (truncated)")
    with zipfile.ZipFile(file) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if "format_version" not in members:
            raise FileFormatError("this is a foreign archive, not a saved compat estimate")
        for info in archive.infolist():
            # Other methods unpack without a limit, whatever size they declare.
            if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise FileFormatError("the file is damaged: it has an unknown kind of compression")
            archive.open(info).close()  # this compares the name in the index with the entry's own
        size = sum(info.file_size for info in members.values())
        if size > (limit := min(MAX_FILE_BYTES, available_memory() / 4)):
            raise FileFormatError(f"the file declares huge arrays: {size} bytes, limit {limit:.0f}")
        version = _array(archive, members["format_version"], "iuf").item()
        if version not in range(1, VERSION + 1):
            age = "a newer format" if version > VERSION else "an unknown format"
            raise FileFormatError(f"the file has {age}, version {version}: upgrade compat-sets")
        trees = ["signal", "loss", "proof", *members.keys() & {"fit", "model", "scatter", "sparse"}]
        texts = ["noise", *trees, *members.keys() & {"labels"}]
        numbers = ["A", "B", "epsilon", "noise_level", *(f"{name}_numbers" for name in trees)]
        if "fit" in members:
            numbers += ["lower", "upper", "H"] if version < 3 else ["lower", "upper"]
        else:
            texts, numbers = [*texts, "about"], [*numbers, "H", "risk_bound"]
        if "sparse" in members:
            numbers = [name for name in numbers if name in members or name not in _MAPS]
        if missing := [name for name in texts + numbers if name not in members]:
            raise FileFormatError(f"the file is damaged: it lacks the entries {missing}")
        entries = {name: _array(archive, members[name], "U").item() for name in texts}
        entries |= {name: _array(archive, members[name], "iuf").astype(float) for name in numbers}
    with adding_memory():
        for name in trees:
            entries[name] = decode(entries[name], entries[f"{name}_numbers"].ravel())
        entries |= {name: M for name, M in entries.get("sparse", {}).items() if name in _MAPS}
        (m, n), (wanted, _) = (linear_maps.checked(entries[name], name).shape for name in "AB")
        for name, largest in {"signal": n, "loss": wanted, "model": 2 * m}.items():
            if name in trees:
                entries[name] = with_sets(entries[name], largest)
    return entries


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo, kinds: str) -> Any:
    """One entry, once its header is seen to declare no more than the entry holds."""
    # NumPy warns of some odd headers, so it sees only those that are made of these words.
    quoted = rb"descr|fortran_order|shape|[<>|=]?[b-zA-Z]\d*"
    word = rb"""[ {}(),:]|-?\d+\b|True|False|'(?:%b)'|"(?:%b)\"""" % (quoted, quoted)
    with archive.open(info) as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        length = int.from_bytes(member.read(2 if old else 4), "little")
        if length > 10_000 or not re.fullmatch(rb"(?:%b)*+\n?" % word, member.read(length)):
            raise FileFormatError(f"the file is damaged: {info.filename} has no plain header")
        member.seek(np.lib.format.MAGIC_LEN)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(member)
        if dtype.kind not in kinds:
            raise FileFormatError(f"the file is damaged: {info.filename} holds the type {dtype}")
        if prod(shape) * dtype.itemsize > info.file_size or max(shape, default=0) > 10**9:
            raise FileFormatError(f"{info.filename} declares a huge array, of shape {shape}")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is tested only at the end
            raise FileFormatError(f"the file is damaged: {info.filename} is longer than its array")
        return array


def _noise(entries: Entries, scatter: Entries) -> Noise:
    """The noise from the list of its terms. Up to version 3 there is one, given by its name."""
    name, level = entries["noise"], entries["noise_level"]
    if name not in NOISES:
        largest, terms = 2 * entries["A"].shape[0], []
        for law, parameters in decode(name, level.ravel()):
            built = {key: with_sets(value, largest) for key, value in parameters.items()}
            terms.append(NOISES[law]._stated(**built))
        return NoiseSum(terms) if len(terms) > 1 else terms[0]
    if level.size and name != "poisson":
        parameter = "cov" if level.ndim == 2 else "samples" if name == "discrete" else "sigma"
        scatter = scatter | {parameter: level}
    return NOISES[name](**scatter)


def _labels(text: str, problem: Problem) -> Names:
    names = Names(*(None if axis is None else tuple(axis) for axis in json.loads(text)))
    for axis, size in zip(names, (*problem.A.shape, problem.B.shape[0]), strict=True):
        if axis is not None and (len(axis) != size or {*map(type, axis)} - {str, int, float}):
            raise FileFormatError("the file is damaged: its labels do not fit the problem")
    return names


def _problem(entries: Entries) -> Problem:
    A, loss = entries["A"], entries["loss"]
    loss = Norm._stated(loss) if isinstance(loss, ConvexSet) else loss
    imaginary, b, E = entries.get("model", [None] * 3)
    if imaginary is not None:
        A = A + 1j * imaginary.reshape(A.shape)
    scatter = dict(entries.get("scatter", {}))
    if measured := scatter.pop("measured", None):
        b = MeasuredBackground(*measured)
    members = {member: scatter.pop(name) for name, member in _MEMBERS.items() if name in scatter}
    if "shape" in scatter:
        members["_shapes"] = {"an observation": arrays.shape(scatter.pop("shape"), "its shape")}
    noise = _noise(entries, scatter)
    given = {name: entries[name] for name in ("signal", "B", "epsilon")}
    problem = Problem._stated(
        A=A, noise=noise, loss=loss, background=as_given(b, A), response_error=E, **given
    )
    vars(problem).update(members)
    return problem._labelled(_labels(entries.get("labels", "[]"), problem))


def _contents(entries: Entries) -> tuple[Certificate | FitCertificate, Entries]:
    problem = _problem(entries)
    if not isinstance(entries.get("proof"), dict):
        raise FileFormatError("the file is damaged: its proof is not a dictionary")
    if "fit" in entries:
        return fits.contents(problem, entries)
    H = entries["H"] if sp.issparse(entries["H"]) else arrays.array(entries["H"], "H")
    if H.ndim != 2 or H.shape[0] != problem._extended.A.shape[0]:
        raise FileFormatError("the file is damaged: H does not fit the problem")
    about = json.loads(entries["about"])
    bound = arrays.number(entries["risk_bound"], "risk_bound")
    if about["method"] not in _METHODS or problem._is_for_fit:
        raise FileFormatError("the file is damaged: the method does not fit the problem")
    certificate = Certificate(problem, H, bound, entries["proof"])
    kinds = {"method": str, "tighten": bool, "seconds": float, "solver": str, "gap": float}
    lines = {name: tuple(map(str, about[name])) for name in ("tried", "notes")}
    record = {name: kind(about[name]) for name, kind in kinds.items()} | lines
    return certificate, record
