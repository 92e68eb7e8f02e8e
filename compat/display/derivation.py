"""The derivation of a cone, and the design that is built on it."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from compat import arrays
from compat.checker.proofs import ProductsProof
from compat.conic import Affine, Program, whiten
from compat.conic.gauges import Blocks, Gauge
from compat.display import lines, values
from compat.display.document import Block, Heading, Prose
from compat.display.latex import formula, number
from compat.display.notation import Formula, notation
from compat.display.numbering import Steps
from compat.display.written import Written
from compat.estimators.polyhedral.families import family_of
from compat.model import Problem
from compat.proof import Cone, provable
from compat.proof.cone import Gap
from compat.proof.products import products
from compat.sets import ConvexSet, as_node, queries, walk
from compat.sets.base import numeric
from compat.sets.calculus.compiler import PRODUCTS, compile_set
from compat.sets.calculus.record import Step
from compat.solvers.cvxpy_model import Multiplier
from compat.text import counted, downwards, upwards

#: A solver's variable is shown as 0 if it is below this share of the cost.
NEGLIGIBLE = 1e-5
#: A bound is tight if a point comes within this share of it.
TIGHT = 1e-4

_SPARE = (
    "A hull pays only for its dearest operand, so the others may state a τ larger than they need."
)


class _Counted(Program):
    """A program that writes the matrix inequalities of a gauge at once, so that they count."""

    def gauge(self, kind: Callable[..., Gauge], *arguments: object) -> Affine:
        top = super().gauge(kind, *arguments)
        if kind is Blocks:
            self.gauges.pop().write(self)
        return top


def _compiled(X: ConvexSet, centred: bool, tighten: bool) -> tuple[Program, Step]:
    """The products' ellipsoid depends on what is to be bounded, so here it has no rows yet."""
    program, blank = _Counted(), ProductsProof(V=np.zeros((0, X.dim + 1)))
    ellipsoid = blank if tighten and products(X, centred) else None
    return program, compile_set(program, X, centred, tighten=tighten, ellipsoid=ellipsoid)


def of_set(X: ConvexSet, tighten: bool) -> list[Block]:
    centred, steps = not as_node(X)._is_symmetric, Steps()
    if X.free_symbols:
        X, remarks = _with_symbols(X, lines.symbolic(X, centred), tighten)
        root = lines.symbolic(X, centred)
    else:
        program, step = _compiled(X, centred, tighten)
        root = lines.compiled(step, X, centred)
        size = f"Size: {_size(step.scalars, step.inequalities)}."
        remarks = [_sharpness(program, step, X, centred), size]
    root = lines.folded(root, written := Written(X))
    entries, k = steps.entries(root, written), steps.count
    return [
        Heading("The cone of a set"),
        Formula(repr(X), formula(X)),
        *entries,
        Prose(f"So W_{k}(x) ≤ τ_{k} on the set. The cone holds (V, τ) if some multipliers give"),
        notation(f"V ⪰ 0, xᵀVx ≤ W_{k}(x) for all x, τ_{k} ≤ τ"),
        _exactness(root),
        *remarks,
    ]


def of_bound(cone: Cone, V: ArrayLike) -> list[Block]:
    """The derivation with its optimal multipliers for V."""
    X, V = numeric(cone.set, "the set"), arrays.matrix(V, "V")
    queries(X).require_nonempty("the set")
    gap = cone.gap(V) if queries(X).recession is None else None
    bound = gap.upper if gap else cone.bound(V)
    opening: list[Block] = [
        Heading("A bound on xᵀVx"),
        Formula(repr(X), formula(X)),
        values.stated(notation("V"), V),
    ]
    if bound == np.inf:
        return [*opening, "The set is unbounded, and the rules prove no finite bound for this V."]
    solved = cone._optimum(V)
    point, written = solved.point.values, Written(X)
    point = np.where(np.abs(point) > NEGLIGIBLE * solved.point.cost, point * solved.unit**2, 0)
    root = lines.compiled(solved.signal, X, not as_node(X)._is_symmetric)
    steps = Steps(point)
    entries, k = steps.entries(lines.folded(root, written), written), steps.count
    upper = upwards(bound, 5)
    spare = [_SPARE] if any(node._kind == "hull" for node in walk(X)) else []
    return [
        *opening,
        *entries,
        *spare,
        Prose(f"These rounded multipliers make W_{k}(x) at least xᵀVx for all x. So on the set"),
        notation(f"xᵀVx ≤ W_{k}(x) ≤ τ_{k} ≤ $upper", upper=Formula(upper, number(upper))),
        *(_attained(gap) if gap else []),
    ]


def _attained(gap: Gap) -> list[Block]:
    lower, upper = downwards(gap.lower, 5), upwards(gap.upper, 5)
    point = values.stated(notation("x"), gap.point)
    return [
        "The best point of the set that was found is",
        notation("$x, xᵀVx ≥ $lower", x=point, lower=Formula(lower, number(lower))),
        f"So the maximum lies between {lower} and {upper}: {slack(gap)}.",
    ]


def slack(gap: Gap) -> str:
    """How much of a bound may be due to the rules."""
    share = 1 - gap.lower / gap.upper if gap.upper else 0
    return f"up to {upwards(100 * share, 2)}% is slack" if share > TIGHT else "the bound is tight"


def named_multipliers(step: Step, X: ConvexSet, tighten: bool) -> dict[str, Multiplier]:
    """The multipliers of the step for X, each under its letter and its line in `of_set`."""
    centred, written, steps = not as_node(X)._is_symmetric, Written(X), Steps()
    root, shown = (
        lines.folded(lines.compiled(tree, X, centred), written)
        for tree in (step, _compiled(X, centred, tighten)[1] if tighten else step)
    )
    steps.entries(shown, written)
    has_products = any(line.rule is PRODUCTS for line in root)  # a solve may do without them
    twins = [line for line in shown if has_products or line.rule is not PRODUCTS]
    return {
        f"{letter}_{steps.names[twin]}": multiplier
        for line, twin in zip(root, twins, strict=True)
        for letter, multiplier in line.multipliers.items()
        if twin in steps.names
    }


def _with_symbols(X: ConvexSet, root: lines.Line, tighten: bool) -> tuple[ConvexSet, list[Block]]:
    """X with no symbol that looks like a letter of the rules, and what to say of its symbols."""
    import sympy

    renamed = {
        old: sympy.MatrixSymbol(f"{old}_user", *old.shape)
        if old.is_Matrix
        else sympy.Symbol(f"{old}_user", **old.assumptions0)
        for old in values.clashes(root)
    }
    left_out = "the implied operands, " if tighten else ""
    return X.subs(renamed), [
        "This holds where the radii are positive, no factor is 0 and the set is not empty. Give "
        f"the symbols values with subs to see {left_out}the size, and whether the cone is sharp.",
        *(
            f"Your {old} is written {new}, as the rules use that letter."
            for old, new in renamed.items()
        ),
    ]


def of_problem(problem: Problem) -> list[Block]:
    """The conic design, as it stands before any reduction for a diagonal problem."""
    n = problem.A.shape[1]
    steps, stated = Steps(), problem._original
    step, derived = _halved(problem.signal, Written.signal(problem), steps, tighten=True)
    k, order = steps.count, n + step.W.hidden
    scalars, orders = step.scalars, list(step.inequalities)
    longer = ""
    if problem.signal is not stated.signal:
        longer = (
            " Here x and z list all the unknowns, those of the background and the response too."
        )
    blocks: list[Block] = [
        Heading("The conic design"),
        Formula(repr(stated), formula(stated)),
        Heading("The signal set"),
        Prose(
            "Two signals differ by 2z, with z in the symmetrised set (X − X)/2. These steps prove "
            f"W_{k}(z) ≤ τ_{k} there.{longer}"
        ),
        *derived,
    ]
    known = f"zᵀAᵀΘAz + W_{k}(z)"
    design = f"risk ≤ 2√(τ_{k} + μ), if ‖Bz‖² ≤ {known} for all z"
    if problem.loss != 2:
        ball = problem._metric.dual_ball
        dual, derived = _halved(ball, Written.loss(problem), steps, tighten=False)
        j = steps.count
        blocks += [
            Heading("The loss"),
            Prose(
                "The loss of an error e is the largest uᵀe over the unit ball of the dual norm. "
                f"There W_{j}(u) ≤ τ_{j}."
            ),
            *derived,
        ]
        order += ball.dim + dual.W.hidden
        scalars += dual.scalars
        orders += dual.inequalities
        design = f"risk ≤ 2(τ_{j} + τ_{k} + μ), if uᵀBz ≤ W_{j}(u) + {known} for all u and z"
    family = family_of(problem)
    return [
        *blocks,
        Heading("The program"),
        notation(design),
        "It minimises that bound over the multipliers and a matrix Θ ⪰ 0. The tests, which are the "
        "columns of the contrast H, come from factoring Θ. Two signals that both pass them have "
        f"zᵀAᵀΘAz ≤ μ. This price of the noise is {family.price}. Tightening then refines the "
        "tests.",
        f"Size: Θ, of order {family.order}; {_size(scalars, orders)} in the cones; and the "
        f"inequality above, as an LMI of order {order}.",
    ]


def _halved(
    X: ConvexSet, written: Written, steps: Steps, *, tighten: bool
) -> tuple[Step, list[Block]]:
    """The step for (X − X)/2 that a design uses, and its derivation."""
    usable = provable(X).set
    program, step = _compiled(usable, False, tighten)
    root = lines.folded(lines.compiled(step, X, False), written)
    sharpness = _sharpness(program, step, usable, False)
    return step, [*steps.entries(root, written), _exactness(root), sharpness]


def _exactness(root: lines.Line) -> str:
    if all(line.rule.exact for line in root):
        return "Exact: no rule loses anything, so its bounds are the maxima themselves."
    return (
        "A relaxation: its bounds are true, but where a rule may lose they can exceed the maximum."
    )


def _sharpness(program: Program, step: Step, X: ConvexSet, centred: bool) -> str:
    which = "the set" if centred or as_node(X)._is_symmetric else "(X − X)/2"
    text = (
        "Sharp: only V = 0 gets the bound 0. The word does not mean that bounds are tight."
        if _is_sharp(program, step, X, centred)
        else f"Not sharp: some V ≠ 0 gets the bound 0, as {which} lies in a proper subspace. "
        "To keep the multipliers finite, the program gives the set a sliver of thickness."
    )
    if queries(X).recession is not None:
        text += " The set is unbounded, so every V of the cone is singular."
    return text


def _size(scalars: int, orders: Sequence[int]) -> str:
    if not orders:
        return f"{counted(scalars, 'scalar')} and no matrix inequality"
    count = counted(len(orders), "matrix inequality (LMI)", "matrix inequalities (LMIs)")
    order = f"up to {max(orders)}" if len(set(orders)) > 1 else orders[0]
    return f"{counted(scalars, 'scalar')} and {count} of order {order}"


def _is_sharp(program: Program, step: Step, X: ConvexSet, centred: bool) -> bool:
    """Whether the ellipsoid of a strictly feasible W is solid, in the units of the set.

    A direction in which some V costs nothing has only the thickness of the scaling.
    """
    n, scaling = X.dim, queries(X).scaling
    T, kernel = whiten(step.W.root(program.start))
    centre = scaling.centre if centred else np.zeros(n)
    axes, lines = ((Y[:n] + np.outer(centre, Y[n])) / scaling.scale[:, None] for Y in (T, kernel))
    lines = lines[:, lines.any(axis=0)]
    values = np.linalg.svd(np.c_[axes, lines / np.abs(lines).max(axis=0)], compute_uv=False)
    return bool(len(values) == n and values[-1] > 1e-9 * np.sqrt(n))
