"""Any set that CVXPY can write with the standard cones."""

from itertools import compress
from math import isqrt
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from compat import arrays
from compat.arrays import Array, Mask
from compat.errors import InputError, InputTypeError
from compat.sets.auxiliary import essential
from compat.sets.base import ConvexSet
from compat.sets.conic_cuts import StandardCone
from compat.sets.leaves import Box
from compat.sets.operations import intersection
from compat.solvers.cvxpy_model import cvxpy

#: How much a row that holds the user's variable says about the units, beside one that does not.
#: Its constant is often an offset or a far cap, where the other's is a budget.
HEARSAY = 1e-2


def from_cvxpy(variable: Any, constraints: Any) -> ConvexSet:
    """The values of a CVXPY variable that some constraints allow, flattened row by row.

    Any other variable in the constraints means "for some value", and need not be bounded if linear
    constraints, or bounds on a norm, a sum of squares or exp, are all that it relaxes. The set is
    CVXPY's conic form, kept as numbers, so parameters count at their present values, and exponents
    as CVXPY rounds them. Queries use that form itself. A cone sees only the range of each of its
    entries, so a set of the library's own gives smaller bounds.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2)
    >>> round(from_cvxpy(x, [cp.sum(cp.exp(x)) <= 2]).support([1, 1]), 6) + 0
    0.0
    """
    cp = cvxpy()
    if not isinstance(variable, cp.Variable):
        raise InputTypeError(f"from_cvxpy needs a CVXPY Variable, not {type(variable).__name__}")
    constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for k, each in enumerate(constraints):
        if not isinstance(each, cp.constraints.Constraint):
            raise InputTypeError(f"constraint {k} is {type(each).__name__}, not a CVXPY constraint")
        if not each.is_dcp():
            raise InputError(f"constraint {k} is not convex by CVXPY's rules: {each!s:.200}")
    x = variable
    if any(value is not None and value is not False for value in variable.attributes.values()):
        x = cp.Variable(variable.shape)  # CVXPY replaces a variable that has attributes
        constraints.append(x == variable)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [*constraints, 0 * cp.sum(x) <= 1])
    finite = any(isinstance(each, cp.FiniteSet) for each in constraints)
    if finite or problem.is_mixed_integer() or variable.is_complex():
        raise InputError(
            "from_cvxpy needs a convex set of real points: no integer or complex variable"
        )
    for parameter in problem.parameters():
        if parameter.value is None:
            raise InputError(f"the parameter {parameter.name()} has no value")
    data = problem.get_problem_data("SCS", ignore_dpp=True)[0]
    A, b = (
        arrays.matrix(data["A"], "the constraints"),
        arrays.vector(data["b"], "the constraints", infinite=True),
    )
    own = (
        data["param_prob"].var_id_to_col[x.id]
        + np.arange(x.size).reshape(x.shape, order="F").ravel()
    )
    A = A[:, np.r_[own, np.setdiff1d(np.arange(A.shape[1]), own)]]
    X = _conic_set(np.c_[A, b], data["dims"], x.size)
    return X.named(f"from_cvxpy(<{len(constraints)} constraints in dimension {x.size}>)")


class Block(NamedTuple):
    """b − A v lies in a cone, for `rows` = [A, b]. It does so too once the rows are multiplied by
    2^(`freedom`·d), for any d. A `rotated` cone has the rows p, q and z of pq ≥ ‖z‖²."""

    family: str
    power: float
    rows: Array
    freedom: Array
    rotated: bool = False


def _conic_set(rows: Array, dims: Any, n: int) -> ConvexSet:
    """The first n entries of the v with b − A v in the cones, in units that suit a solver."""
    first = dims.zero + dims.nonneg
    linear, blocks = _bounded(rows[:first], dims.zero, _blocks(rows[first:], dims), n)
    first, lifted = len(linear), linear.shape[1] - 1
    factors, units = _balance(linear, dims.zero, blocks, n)
    units = np.append(units if lifted > n else np.ones(n), 1)
    lower = np.where(np.arange(first) < dims.zero, linear[:, -1], -np.inf)
    found = [Box(lower, linear[:, -1]).preimage((linear * units)[:, :-1])]
    runs: dict[tuple[str, int, float], list[Array]] = {}
    for block, factor in zip(blocks, factors, strict=True):
        both = block.rows * factor[:, None] * units
        if block.rotated:
            both[:2] = np.array([both[0] + both[1], both[0] - both[1]]) / 2
        elif block.family == "exponential":  # y·exp(x/y) ≤ z keeps if x makes up for z's factor
            both[0] += both[1] * np.log(factor[2] / factor[1])
        runs.setdefault((block.family, len(both), block.power), []).append(both)
    for (family, width, power), each in runs.items():
        both = np.vstack(each)
        cone = StandardCone(family, width, len(each), power)
        found.append((cone - both[:, -1]).preimage(-both[:, :-1]))
    X = intersection(*found)
    return X.image(np.eye(n, lifted) * units[:-1]) if lifted > n else X


def _bounded(linear: Array, equal: int, blocks: list[Block], n: int) -> tuple[Array, list[Block]]:
    """The same set, without the rows and the auxiliary variables that let those run off."""
    rows, count = np.vstack([linear, *(block.rows for block in blocks)]), len(linear)
    sizes = [1] * count + [len(block.rows) for block in blocks]
    constraint = np.repeat(np.arange(len(sizes)), sizes)
    one_sided = np.concatenate([np.arange(count) >= equal, *map(_epigraph_row, blocks)])
    needed, free = essential(rows[:, n:-1] * (rows[:, -1:] < np.inf), constraint, one_sided)
    columns, kept = np.r_[:n, n + free, -1], np.isin(np.arange(len(sizes)), constraint[needed])
    blocks = [b._replace(rows=b.rows[:, columns]) for b in compress(blocks, kept[count:])]
    return linear[kept[:count]][:, columns], blocks


def _epigraph_row(block: Block) -> Mask:
    """Marks the t of a cone that says t ≥ ‖z‖, or t ≥ ‖z‖²/c or t ≥ c·exp(z/c) for a constant c."""
    marks = np.zeros(len(block.rows), dtype=bool)
    if block.rotated or block.family == "exponential":
        c = 0 if block.rotated else 1
        marks[c + 1] = block.rows[c, -1] > 0 and not block.rows[c, :-1].any()
    else:
        marks[0] = block.family == "second_order"
    return marks


def _blocks(rows: Array, dims: Any) -> list[Block]:
    """The cones that are not linear, which SCS lists in this order."""
    cones = [("second_order", size, 0.5) for size in dims.soc]
    cones += [("semidefinite", order**2, 0.5) for order in dims.psd]
    cones += [("exponential", 3, 0.5)] * dims.exp + [("power", 3, float(a)) for a in dims.p3d]
    found = []
    for family, width, power in cones:
        own, freedom, rotated, used = rows[:width], np.ones((width, 1)), False, width
        if family == "semidefinite":  # SCS has the lower triangle by columns, off-diagonals × √2
            eye = np.eye(order := isqrt(width))
            (j, i), place = np.triu_indices(order), np.empty((order, order), dtype=np.intp)
            place[i, j] = place[j, i] = np.arange(used := len(i))
            own = rows[place.ravel()] / np.where(eye, 1, np.sqrt(2)).reshape(-1, 1)
            freedom = (eye[:, None] + eye).reshape(width, order)
        elif family == "power":
            freedom = np.array([[1, 0], [0, 1], [power, 1 - power]])
        elif family == "exponential" and not own[1, :-1].any():  # an exp or a log
            freedom = np.array([[1, 0], [1, 0], [0, 1]])
        elif family == "second_order" and width > 2:
            turned = np.array([own[0] + own[1], own[0] - own[1]])
            if rotated := bool(np.count_nonzero(turned) < np.count_nonzero(own[:2])):
                own = np.vstack([turned, own[2:]])
                freedom = np.vstack([2 * np.eye(2), np.ones((width - 2, 2))])
        found.append(Block(family, power, own, freedom, rotated))
        rows = rows[used:]
    return found


def _balance(linear: Array, equal: int, blocks: list[Block], n: int) -> tuple[list[Array], Array]:
    """Factors for the rows of each cone, and units for the variables.

    CVXPY writes x² ≤ t as a cone with the entries 1 + t and 1 − t, in which a solver loses the 1
    or the t unless t is near 1. The logarithms of all entries are brought near 0 by least squares.
    """
    if not blocks:
        return [], np.ones(linear.shape[1] - 1)
    floors = (linear[:, -1] < 0) & ~linear[:, n:-1].any(axis=1) & (np.arange(len(linear)) >= equal)
    linear = linear[np.isfinite(linear[:, -1]) & ~floors]  # such as x ≥ 1e-9, which is no size
    rows = np.vstack([*(block.rows for block in blocks), linear])
    freedom = sp.block_diag([*(block.freedom for block in blocks), sp.eye(len(linear))], "csr")
    i, j = np.nonzero(rows)
    weights = np.where(rows[:, :n].any(axis=1), HEARSAY, 1) / np.sqrt(
        np.maximum(np.count_nonzero(rows[:, :n], axis=1), 1)
    )
    weights[len(rows) - len(linear) :] *= np.where(linear[:, n:-1].any(axis=1), 1, HEARSAY)
    columns = sp.eye(rows.shape[1], rows.shape[1] - 1, format="csr")
    system = sp.diags(weights[i]) @ sp.hstack([freedom[i], columns[j]])
    target = -weights[i] * np.log2(np.abs(rows[i, j]))
    d = lsqr(system, target, atol=1e-14, btol=1e-14, iter_lim=20_000)[0].round().clip(-150, 150)
    factors = np.exp2(freedom @ d[: freedom.shape[1]])
    ends = np.cumsum([len(block.rows) for block in blocks])
    return np.split(factors, ends)[:-1], np.exp2(d[freedom.shape[1] :])
