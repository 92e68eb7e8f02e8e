"""Reads a CVXPY constraint as "this affine expression lies in that set of the library".

Only what is certain is recognised. For anything else the answer is None, and the constraint keeps
CVXPY's own conic form.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.errors import InputError, InputTypeError
from compat.sets.base import ConvexSet
from compat.sets.hermitian import real_to_hermitian
from compat.sets.leaves import Box, LpBall
from compat.sets.named import Ellipsoid, SpectralBall
from compat.sets.operations import product
from compat.sets.shapes import Spectrahedron
from compat.sets.sparsity import GroupBall, NuclearBall
from compat.solvers.cvxpy_internals import atom_name, cvxpy, rounded_exponent


class Reading(NamedTuple):
    """The `entries` of an expression, row by row, lie in the `set`.

    With None they are those of a matrix, whose symmetric part is ⪰ 0; or, if it `is_complex`, the
    real coordinates of a Hermitian matrix ⪰ 0.
    """

    entries: Any
    set: ConvexSet | None
    is_complex: bool = False

    def preimage(self, M: Array, b: Array) -> ConvexSet:
        """The v that meet the constraint, where the entries are M v + b."""
        if self.set is None:
            pencil: Any = real_to_hermitian(np.vstack([b, M.T]))
            pencil = pencil if self.is_complex else pencil.real
            return Spectrahedron(pencil[0], pencil[1:])
        X = self.set - b if b.any() else self.set
        return X if len(M) == len(M.T) and (M == np.eye(len(M))).all() else X.preimage(M)


def recognised(constraint: Any) -> Reading | None:
    """A matrix inequality, or a bound on a norm or a quadratic form of an affine expression."""
    cp = cvxpy()
    reading = None
    if type(constraint) is cp.constraints.PSD and (M := constraint.expr).ndim == 2:
        reading = Reading(M, None)
        if M.is_complex():
            S, K = cp.real(M), cp.imag(M)
            reading = Reading((S + S.T + K - K.T) / 2, None, is_complex=True)
    elif type(constraint) is cp.constraints.Inequality:
        with suppress(InputError, InputTypeError):
            reading = _sublevel(constraint.expr, np.zeros(constraint.shape))
    if reading is None or reading.entries.is_complex() or not reading.entries.is_affine():
        return None
    return None if reading.entries.is_constant() else reading


def _sublevel(f: Any, level: Any) -> Reading | None:
    """f ≤ level, entry by entry. Constant terms and positive factors move to the right side."""
    cp, kind = cvxpy(), atom_name(f)
    if not all(isinstance(arg, cp.Expression) for arg in f.args):  # an indicator holds constraints
        return None
    constants = [arrays.array(c.value, "c", infinite=True) for c in f.args if c.is_constant()]
    terms = [arg for arg in f.args if not arg.is_constant()]
    if not terms or f.size != np.size(level):
        return None
    e = terms[0]
    level = np.reshape(level, f.shape)
    is_whole = getattr(f, "axis", None) is None
    if kind == "AddExpression" and constants:
        return _sublevel(sum(terms[1:], e), level - sum(constants))
    if kind in ("multiply", "DivExpression") and constants:
        if not (constants[0] > 0).all() or (kind == "DivExpression" and e is not f.args[0]):
            return None
        return _sublevel(e, level / constants[0] if kind == "multiply" else level * constants[0])
    if not ((level > 0) & (level < np.inf)).all():
        return None
    match kind:
        case "abs" if not e.is_complex():
            return Reading(e, Box(-level.ravel(), level.ravel()))
        case "Power" if p := _exponent(f):
            return _sublevel(cp.abs(e) if e.is_affine() else e, level ** (1 / p))
        case "max" if is_whole:
            return _sublevel(e, np.full(e.shape, level.item()))
        case "quad_over_lin" if is_whole and e is f.args[0] and constants and constants[0] > 0:
            return _ball(e, 2, np.sqrt(level * constants[0]))
        case "QuadForm" if e is f.args[0] and constants:
            return Reading(e, Ellipsoid(constants[0] / level.item()))
        case "sigma_max" | "normNuc" if e.ndim == 2:
            ball = SpectralBall if kind == "sigma_max" else NuclearBall
            return Reading(e, ball(e.shape[0], e.shape[1], level.item()))
        case "Sum" if is_whole and type(e) is cp.abs:
            return _ball(e.args[0], 1, level)
        case "Sum" if is_whole and (p := _exponent(e)):
            base = e.args[0].args[0] if type(e.args[0]) is cp.abs else e.args[0]
            return _ball(base, p, level ** (1 / p))
        case "Sum" | "AddExpression" if f.size == 1:
            return _group_ball(terms, level.item())
    p, vectors = _norms(f)
    if len(vectors) < 2:
        return _ball(vectors[0], p, level) if vectors else None
    balls = [LpBall(vectors[0].size, p, radius) for radius in level.ravel()]
    return Reading(cp.hstack(vectors), product(*balls))


def _ball(e: Any, p: float, radius: Any) -> Reading:
    cp = cvxpy()
    if e.is_complex() and p == 2:
        e = cp.hstack([cp.vec(cp.real(e), order="C"), cp.vec(cp.imag(e), order="C")])
    return Reading(e, LpBall(e.size, p, radius))


def _group_ball(terms: list[Any], radius: float) -> Reading | None:
    """A sum of 2-norms."""
    norms = [_norms(term) for term in terms]
    if any(p != 2 for p, _ in norms):
        return None
    vectors = [vector for _, group in norms for vector in group]
    stops = np.cumsum([vector.size for vector in vectors])
    groups = np.split(np.arange(stops[-1]), stops[:-1])
    return Reading(cvxpy().hstack(vectors), GroupBall(groups, radius))


def _norms(f: Any) -> tuple[float, list[Any]]:
    """The p and the vectors whose ℓp norms are the entries of f; 0 and none if it is not so."""
    kind = atom_name(f)
    p = float(f.p) if kind == "Pnorm" else {"norm1": 1, "norm_inf": np.inf}.get(kind, 0)
    if p >= 1 and f.size == 1:
        return p, [cvxpy().vec(f.args[0], order="C")]
    if p >= 1 and f.args[0].ndim == 2 and f.axis in (0, 1):
        rows = f.args[0] if f.axis else f.args[0].T
        return p, [rows[k] for k in range(f.size)]
    return 0, []


def _exponent(f: Any) -> float:
    """The p > 1 for which f is abs(its argument)^p, as CVXPY rounds it; otherwise 0.

    Unless p is a power of 2, CVXPY's power also says that its argument is at least 0.
    """
    if atom_name(f) != "Power":
        return 0
    p = rounded_exponent(f)
    is_even = p > 1 and np.log2(p).is_integer() and f.args[0].is_affine()
    return p if is_even or (p > 1 and f.args[0].is_nonneg() and not f.args[0].is_affine()) else 0
