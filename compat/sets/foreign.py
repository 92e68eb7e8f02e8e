"""Any set that CVXPY can write with the standard cones."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import compress
from math import isqrt
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from compat import arrays
from compat.arrays import Array, Indices, Mask
from compat.conic import Affine, Program, stack
from compat.errors import InputError, InputTypeError
from compat.sets.auxiliary import essential
from compat.sets.base import ConvexSet
from compat.sets.conic_cuts import StandardCone
from compat.sets.leaves import Box
from compat.sets.named import Polyhedron
from compat.sets.operations import intersection
from compat.sets.recognition import Reading, recognised
from compat.solvers.cvxpy_internals import conic_form, cvxpy
from compat.solvers.vector_programs import Compiled

if TYPE_CHECKING:
    from cvxpy import Constraint, Variable

#: CVXPY's classes of constraint that are linear if their sides are affine.
LINEAR = {"Equality": "equalities", "Inequality": "inequalities", "NonNeg": "inequalities"}
#: How much a row that holds the user's variable says about the units, beside one that does not.
#: Its constant is often an offset or a far cap, where the other's bounds a total.
HEARSAY = 1e-2


def from_cvxpy(variable: "Variable", constraints: "Constraint | Sequence[Constraint]") -> ConvexSet:
    """The values of a CVXPY variable that some constraints allow, flattened row by row.

    Linear constraints, matrix inequalities, and constant bounds on a norm or a quadratic form of
    an affine expression become the library's own sets, with their rules. Any other constraint
    keeps CVXPY's conic form, which queries use exactly, but of which a cone sees less. `explain`
    and `tree` show what each constraint became.

    Parameters
    ----------
    variable : cvxpy.Variable
        A real variable, or a Hermitian one, which gets the coordinates of `hermitian_to_real`.
    constraints : list of cvxpy.Constraint
        Any other variable in them means "for some value", and need not be bounded if linear
        constraints, or bounds on a norm, a sum of squares or exp, are all that it relaxes.
        Parameters count at their present values, and exponents as CVXPY rounds them.

    Returns
    -------
    ConvexSet

    Examples
    --------
    >>> import cvxpy as cp
    >>> x = cp.Variable(2)
    >>> round(from_cvxpy(x, [cp.sum(cp.exp(x)) <= 2]).support([1, 1]), 6) + 0
    0.0
    >>> from_cvxpy(x, [cp.sum_squares(x) <= 4]).operand.operand
    LpBall(dim=2, p=2, radius=2)
    """
    cp = cvxpy()
    if not isinstance(variable, cp.Variable):
        raise InputTypeError(f"from_cvxpy needs a CVXPY Variable, not {type(variable).__name__}")
    constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for k, constraint in enumerate(constraints):
        if not isinstance(constraint, cp.constraints.Constraint):
            kind = type(constraint).__name__
            raise InputTypeError(f"constraint {k} is {kind}, not a CVXPY constraint")
        if not constraint.is_dcp():
            raise InputError(f"constraint {k} is not convex by CVXPY's rules: {constraint!s:.200}")
    problem = cp.Problem(cp.Minimize(0), [*constraints, variable == variable])
    finite = any(isinstance(constraint, cp.FiniteSet) for constraint in constraints)
    is_complex = variable.is_complex() and not variable.attributes["hermitian"]
    if finite or problem.is_mixed_integer() or is_complex:
        raise InputError(
            "from_cvxpy needs a convex set of real points or of Hermitian matrices: no integer "
            "variable, and a complex one only with hermitian=True"
        )
    for parameter in problem.parameters():
        if parameter.value is None:
            raise InputError(f"the parameter {parameter.name()} has no value")
    X = _conic_set(*_conic_form(variable, constraints), variable.size)
    return X.named(f"from_cvxpy(<{len(constraints)} constraints in dimension {variable.size}>)")


class Block(NamedTuple):
    """b − A v lies in a cone, for `rows` = [A, b]. It does so too once the rows are multiplied by
    2^(`freedom`·d), for any d. A `rotated` cone has the rows p, q and z of pq ≥ ‖z‖²."""

    family: str
    power: float
    rows: Array
    freedom: Array
    rotated: bool = False
    #: For a recognised constraint, which takes the place of the cone: its number, and its set.
    source: tuple[int, Reading] | None = None


class Linear(NamedTuple):
    """b − A v is 0 in the first `equal` of the `rows` = [A, b], and at least 0 in the others.

    The `general` rows stem from constraints that were not recognised. `numbers` lists the user's
    "equalities", "inequalities" and "general" constraints.
    """

    rows: Array
    equal: int
    general: Mask
    numbers: dict[str, list[int]]


def _conic_form(variable: Any, constraints: list[Any]) -> tuple[Linear, list[Block]]:
    """The constraints as numbers. Their vector v lists the user's variable, and then the others.

    CVXPY gets u == entries for each recognised constraint, with a new u. The one row in which an
    entry of u occurs then states that entry in terms of v.
    """
    cp = cvxpy()
    x, stated = variable, []
    if any(value is not None and value is not False for value in variable.attributes.values()):
        x = cp.Variable(variable.shape)  # CVXPY replaces a variable that has attributes
        stated = [x == variable]
        if variable.is_complex():
            stated = [(x + x.T) / 2 == cp.real(variable), (x - x.T) / 2 == cp.imag(variable)]
    readings, numbers = [], defaultdict[str, list[int]](list)
    for k, constraint in enumerate(constraints):
        if reading := recognised(constraint):
            readings.append((u := cp.Variable(reading.entries.size), (k, reading)))
            stated.append(u == cp.vec(reading.entries, order="C"))
        else:
            kind = LINEAR.get(type(constraint).__name__, "general")
            numbers[kind if all(arg.is_affine() for arg in constraint.args) else "general"] += [k]
            stated.append(constraint)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [*stated, 0 * cp.sum(x) <= 1])
    form = conic_form(problem)
    A = arrays.matrix(form.A, "the constraints")
    rows = np.c_[A, arrays.vector(form.b, "the constraints", infinite=True)]

    def columns(*variables: Any) -> Indices:
        first = form.starts
        present = [v for v in variables if v.id in first]
        places = [first[v.id] + np.arange(v.size).reshape(v.shape, order="F") for v in present]
        return np.concatenate([np.zeros(0, np.intp), *map(np.ravel, places)])

    temporary = columns(*(u for u, _ in readings))
    count = form.zero + form.nonnegative
    others = np.setdiff1d(np.arange(A.shape[1]), np.r_[columns(x), temporary])
    plain = np.flatnonzero(~A[:count, temporary].any(axis=1))
    others = _substitute(rows, plain[plain < form.zero], others)
    order, blocks = np.r_[columns(x), others, -1], []
    for u, source in readings:
        places = np.abs(A[:, columns(u)]).argmax(axis=0)
        entries = rows[places][:, order] / A[places, columns(u), None]
        blocks.append(Block("recognised", 0, entries, np.ones((u.size, 1)), source=source))
    epigraphs = np.setdiff1d(others, columns(*problem.variables()))
    general = rows[plain][:, epigraphs].any(axis=1) & ("general" in numbers)
    blocks += _blocks(rows[count:, order], form.cones)
    return Linear(rows[plain][:, order], form.zero - len(temporary), general, numbers), blocks


def _substitute(rows: Array, equalities: Indices, others: Indices) -> Indices:
    """Remove from the rows each other variable that is only a copy of an entry of the user's, or
    the mean of two, as its attributes bring about. Return the columns that remain."""
    E = rows[equalities]
    is_exact = np.isin(np.abs(E), (0, 0.5, 1)).all(axis=1) & (np.abs(E).sum(axis=1) == 2)
    E = E[is_exact & (E[:, -1] == 0) & (np.count_nonzero(E[:, others], axis=1) == 1)]
    links, copies = np.nonzero(np.abs(E[:, others]) == 1)
    copies, first = np.unique(others[copies], return_index=True)
    E = E[links[first], :-1]
    rows[:, :-1] -= rows[:, copies] @ sp.csr_array(E / E[np.arange(len(E)), copies, None])
    return np.setdiff1d(others, copies)


def _conic_set(linear: Linear, blocks: list[Block], n: int) -> ConvexSet:
    """The first n entries of the v that meet the constraints, in units that suit a solver."""
    linear, blocks = _bounded(linear, blocks, n)
    lifted = linear.rows.shape[1] - 1
    cones = _recentred(linear, [block for block in blocks if not block.source])
    factors, units = _balance(linear.rows, linear.equal, cones, n)
    units = np.append(units if lifted > n else np.ones(n), 1)
    rows, is_equality = linear.rows * units, np.arange(len(linear.rows)) < linear.equal
    is_void = ~rows[:, :-1].any(axis=1) & np.where(is_equality, rows[:, -1] == 0, rows[:, -1] >= 0)
    # Beside other variables 0 ≤ 1 stays: its products with the inequalities are those themselves.
    is_void &= is_equality | (lifted == n)
    operands = []
    for block in blocks:
        if block.source:
            k, reading = block.source
            M, b = -(block.rows * units)[:, :-1], block.rows[:, -1]
            operands.append(reading.preimage(M, b).named(f"constraint {k}"))
    groups = {
        "equalities": _polyhedra(rows, is_equality, ~is_void & ~linear.general & is_equality),
        "inequalities": _polyhedra(rows, is_equality, ~is_void & ~linear.general & ~is_equality),
        "general": _polyhedra(rows, is_equality, linear.general) + _cones(cones, factors, units),
    }
    for kind, group in groups.items():
        numbers = ", ".join(map(str, linear.numbers[kind]))
        noun = "constraints" if "," in numbers else "constraint"
        name = f"{noun} {numbers}" if numbers else "implied"
        operands += [intersection(*group).named(f"{name} ({kind})")] if group else []
    X = intersection(*operands or [Box(-np.inf, np.inf, lifted)])
    return X.image(np.eye(n, lifted) * units[:-1]) if lifted > n else X


def _polyhedra(rows: Array, is_equality: Mask, chosen: Mask) -> list[ConvexSet]:
    """The chosen rows as sets. The inequalities on single coordinates make a box."""
    G, h, is_equality = rows[chosen, :-1], rows[chosen, -1], is_equality[chosen]
    if is_equality.any():
        return [Box(np.where(is_equality, h, -np.inf), h).preimage(G)]
    is_bound = (np.count_nonzero(G, axis=1) == 1) & (np.frexp(np.abs(G).max(axis=1))[0] == 0.5)
    lower, upper = np.full(G.shape[1], -np.inf), np.full(G.shape[1], np.inf)
    for i, j in np.argwhere(G * is_bound[:, None]):
        bounds, tighter = (upper, min) if G[i, j] > 0 else (lower, max)
        bounds[j] = tighter(bounds[j], h[i] / G[i, j])
    is_bound &= (lower <= upper).all()
    box: list[ConvexSet] = [Box(lower, upper)] if is_bound.any() else []
    return box if is_bound.all() else [*box, Polyhedron(G[~is_bound], h[~is_bound])]


def _cones(blocks: list[Block], factors: list[Array], units: Array) -> list[ConvexSet]:
    """One set for all the cones of each family and size."""
    sets = []
    runs: dict[tuple[str, int, float], list[Array]] = {}
    for block, factor in zip(blocks, factors, strict=True):
        both = block.rows * factor[:, None] * units
        if block.rotated:
            both[:2] = np.array([both[0] + both[1], both[0] - both[1]]) / 2
        elif block.family == "exponential":  # y·exp(x/y) ≤ z keeps if x makes up for z's factor
            both[0] += both[1] * np.log(factor[2] / factor[1])
        runs.setdefault((block.family, len(both), block.power), []).append(both)
    for (family, width, power), members in runs.items():
        both = np.vstack(members)
        cone = StandardCone(family, width, len(members), power)
        sets.append((cone - both[:, -1]).preimage(-both[:, :-1]))
    return sets


def _recentred(linear: Linear, blocks: list[Block]) -> list[Block]:
    """The cones, with each exp(t) ≤ z as exp(t − s) ≤ z·exp(−s), where the linear rows force t up
    to about s. No entry shows that log(z) ≥ 40 makes z huge, so `_balance` could not tell."""
    places = [k for k, block in enumerate(blocks) if _is_exp(block)]
    if not places:
        return blocks
    program = Program()
    v = stack([-program.variable(linear.rows.shape[1] - 1), 1.0])
    program.zero(linear.rows[: linear.equal] @ v)
    inequalities = linear.rows[linear.equal :]
    program.nonnegative(inequalities[inequalities[:, -1] < np.inf] @ v)
    s = program.variable(len(places))
    exponents = np.array([blocks[k].rows[0] / blocks[k].rows[1, -1] for k in places]) @ v
    program.nonnegative(s - exponents)
    answer = Compiled(program).minimise(Affine.of(0.0), squares=s, rough=True)
    if answer.status != "solved":
        return blocks
    shifts = s.at(answer.values).round().clip(0, 200)
    blocks = list(blocks)
    for k, shift in compress(zip(places, shifts, strict=True), shifts):
        t, one, z = blocks[k].rows
        rows = np.array([t - shift * one, one, z * np.exp(-shift)])
        blocks[k] = blocks[k]._replace(rows=rows, freedom=np.ones((3, 1)))
    return blocks


def _is_exp(block: Block) -> bool:
    return block.family == "exponential" and not block.rows[1, :-1].any() and block.rows[1, -1] > 0


def _bounded(system: Linear, blocks: list[Block], n: int) -> tuple[Linear, list[Block]]:
    """The same set, without the rows and the auxiliary variables that let those run off."""
    linear, equal = system.rows, system.equal
    rows, count = np.vstack([linear, *(block.rows for block in blocks)]), len(linear)
    sizes = [1] * count + [len(block.rows) for block in blocks]
    constraint = np.repeat(np.arange(len(sizes)), sizes)
    one_sided = np.concatenate([np.arange(count) >= equal, *map(_epigraph_row, blocks)])
    needed, free = essential(rows[:, n:-1] * (rows[:, -1:] < np.inf), constraint, one_sided)
    columns, kept = np.r_[:n, n + free, -1], np.isin(np.arange(len(sizes)), constraint[needed])
    blocks = [b._replace(rows=b.rows[:, columns]) for b in compress(blocks, kept[count:])]
    linear, general = linear[kept[:count]][:, columns], system.general[kept[:count]]
    return system._replace(rows=linear, general=general), blocks


def _epigraph_row(block: Block) -> Mask:
    """Marks the t of a cone that says t ≥ ‖z‖, or t ≥ ‖z‖²/c or t ≥ c·exp(z/c) for a constant c."""
    marks = np.zeros(len(block.rows), dtype=bool)
    if block.rotated or block.family == "exponential":
        c = 0 if block.rotated else 1
        marks[c + 1] = block.rows[c, -1] > 0 and not block.rows[c, :-1].any()
    else:
        marks[0] = block.family == "second_order"
    return marks


def _blocks(rows: Array, cones: list[tuple[str, int, float]]) -> list[Block]:
    """The cones of a `ConicForm`, given their rows."""
    blocks = []
    for family, width, power in cones:
        own, rows = rows[:width], rows[width:]
        freedom, rotated = np.ones((width, 1)), False
        if family == "semidefinite":
            eye = np.eye(order := isqrt(2 * width))
            j, i = np.triu_indices(order)
            place = np.empty((order, order), dtype=np.intp)
            place[i, j] = place[j, i] = np.arange(width)
            own = own[place.ravel()] / np.where(eye, 1, np.sqrt(2)).reshape(-1, 1)
            freedom = (eye[:, None] + eye).reshape(-1, order)
        elif family == "power":
            freedom = np.array([[1, 0], [0, 1], [power, 1 - power]])
        elif family == "exponential" and not own[1, :-1].any():  # an exp or a log
            freedom = np.array([[1, 0], [1, 0], [0, 1]])
        elif family == "second_order" and width > 2:
            turned = np.array([own[0] + own[1], own[0] - own[1]])
            if rotated := bool(np.count_nonzero(turned) < np.count_nonzero(own[:2])):
                own = np.vstack([turned, own[2:]])
                freedom = np.vstack([2 * np.eye(2), np.ones((width - 2, 2))])
        blocks.append(Block(family, power, own, freedom, rotated))
    return blocks


def _balance(linear: Array, equal: int, blocks: list[Block], n: int) -> tuple[list[Array], Array]:
    """Factors for the rows of each cone, and units for the variables.

    CVXPY writes x² ≤ t as a cone with the entries 1 + t and 1 − t, in which a solver loses the 1
    or the t unless t is near 1. The logarithms of all entries are brought near 0 by least squares.
    """
    if not blocks:
        return [], np.ones(linear.shape[1] - 1)
    floors = (linear[:, -1] < 0) & ~linear[:, n:-1].any(axis=1) & (np.arange(len(linear)) >= equal)
    floors &= -linear[:, -1] < np.abs(linear[:, :-1]).max(axis=1)
    linear = linear[np.isfinite(linear[:, -1]) & ~floors]  # such as x ≥ 1e-9, which is no size
    rows = np.vstack([*(block.rows for block in blocks), linear])
    freedom = sp.block_diag([*(block.freedom for block in blocks), sp.eye(len(linear))], "csr")
    i, j = np.nonzero(rows)
    own_entries = np.count_nonzero(rows[:, :n], axis=1)
    weights = np.where(own_entries, HEARSAY, 1) / np.sqrt(np.maximum(own_entries, 1))
    weights[len(rows) - len(linear) :] *= np.where(linear[:, n:-1].any(axis=1), 1, HEARSAY)
    columns = sp.eye(rows.shape[1], rows.shape[1] - 1, format="csr")
    system = sp.diags(weights[i]) @ sp.hstack([freedom[i], columns[j]])
    target = -weights[i] * np.log2(np.abs(rows[i, j]))
    d = lsqr(system, target, atol=1e-14, btol=1e-14, iter_lim=20_000)[0].round().clip(-150, 150)
    factors = np.exp2(freedom @ d[: freedom.shape[1]])
    stops = np.cumsum([len(block.rows) for block in blocks])
    return np.split(factors, stops)[:-1], np.exp2(d[freedom.shape[1] :])
