"""A fit from the entries of a file."""

from typing import Any, get_args

import numpy as np

from compat import arrays
from compat.checker.fits.claim import Attempt, FitProof, Version2Tests
from compat.errors import FileFormatError
from compat.model import Problem
from compat.proof.fit_certificate import FitCertificate, Side
from compat.text import escaped

#: The fields of a certificate that the entry "fit" holds.
FIELDS = (
    "omega",
    "seed",
    "denominators",
    "simultaneous",
    "dispersion",
    "reference",
    "side",
    "test_model",
)


def contents(problem: Problem, entries: dict[str, Any]) -> tuple[FitCertificate, dict[str, Any]]:
    """The certificate, which has not been checked, and what else the file says of the fit."""
    fit = entries["fit"]
    (m, n), count = problem._extended.A.shape, problem.B.shape[0]
    lower = arrays.vector(entries["lower"], "lower", count, infinite=True)
    upper = arrays.vector(entries["upper"], "upper", count, infinite=True)
    proof: FitProof = _from_version_2(problem, entries) if "H" in entries else entries["proof"]
    if not all({"split", "kind"} <= group.keys() for group in proof["tests"]):
        raise FileFormatError("the file is damaged: its tests are incomplete")
    if (D := fit.get("denominators")) is not None and np.shape(D) != problem.B.shape:
        raise FileFormatError("the file is damaged: the denominators do not fit B")
    reference, side = fit.get("reference"), fit.get("side", "both")
    if side not in get_args(Side):
        raise FileFormatError("the file is damaged: it names an unknown side")
    certificate = FitCertificate(
        problem,
        arrays.vector(fit["omega"], "omega", m),
        lower,
        upper,
        proof,
        arrays.count(fit.get("seed", 0), "seed", least=0),
        None if D is None else arrays.matrix(D, "the denominators"),
        bool(fit.get("simultaneous", True)),
        arrays.number(fit.get("dispersion", 1), "dispersion"),
        None if reference is None else arrays.vector(reference, "reference", problem.signal.dim),
        side,
        bool(fit.get("test_model", True)),
    )
    return certificate, {
        "point": arrays.vector(fit["point"], "point", n),
        "consistent": bool(fit["consistent"]),
        "unproved": int(fit["unproved"]),
        "is_cut_short": bool(fit.get("is_cut_short")),
        "is_unsmoothed": bool(fit.get("is_unsmoothed")),
        "is_set_left_out": bool(fit.get("is_set_left_out")),
        "vanishing": tuple(range(count)[k] for k in fit.get("vanishing", ())),
        "missing": tuple(escaped(name[:40]) for name in fit.get("missing", ())),
    }


def _from_version_2(problem: Problem, entries: dict[str, Any]) -> FitProof:
    """The proof in today's layout. One group of tests, and multipliers for each finite limit."""
    fit, old = entries["fit"], entries["proof"]
    tests: Version2Tests = {
        "kind": "version 2",
        "H": entries["H"],
        "limits": fit["limits"],
        "split": bool(fit["exposure"] != problem.noise._divisor),
        "tails": fit["tails"],
        "data": fit["data"],
        "exposure": float(fit["exposure"]),
    }
    finite = np.flatnonzero(np.r_[entries["upper"], -entries["lower"]] != np.inf).astype(float)
    attempt: Attempt = {
        "frame": {},
        "ranges": old,
        "batches": [{"functionals": finite, "support": old["ends"]}],
    }
    return {"tests": [tests], "attempts": [attempt] if finite.size else [], "level": fit["level"]}
