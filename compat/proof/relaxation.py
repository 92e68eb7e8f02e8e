"""The semidefinite program that bounds the norm of a linear image over a set."""

from copy import copy
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval, concatenate, rigorous
from compat.checker.proofs import ConicArgument, NormProof, ProductsProof
from compat.checker.risk import largest_norm
from compat.conic import Affine, Congruence, Program, Term, whiten
from compat.errors import CertificateError
from compat.model import Loss
from compat.proof.products import Products, products_or_reason
from compat.proof.trees import provable
from compat.proof.unbounded import with_floors
from compat.proof.writer import Lenient
from compat.sets import ConvexSet, as_node, queries
from compat.sets.calculus.compiler import compile_set
from compat.sets.calculus.forms import Form, added
from compat.sets.calculus.record import Point, Step
from compat.sets.maps import Moved
from compat.solvers.deadlines import deadline, time_limited
from compat.solvers.products.moments import Majorant, holder
from compat.solvers.routing import solve
from compat.solvers.solution import Options, Solution


@dataclass(frozen=True, eq=False)
class Solved:
    """A solved relaxation. `W` is its whole form, stated in `basis`; B was divided by `unit`."""

    solution: Solution
    unit: float
    W: Form
    signal: Step
    dual: Step | None
    basis: Array
    ellipsoid: ProductsProof | None
    #: Why the work before the solve ended early, if it did.
    cut_short: str = ""
    #: The rule that was left out for its cost, if any was.
    left_out: str = ""

    @property
    def value(self) -> float:
        """The solver's own idea of the bound."""
        return _bound(self.solution.objective, self.unit, self.dual)

    def value_with(self, mu: float) -> float:
        """The same, if what is known besides the set costs μ."""
        tau = sum(step.tau.at(self.solution.values)[0] for step in (self.signal, self.dual) if step)
        return _bound(mu + tau, self.unit, self.dual)

    def stopped(self, reason: str) -> "Solved":
        """The same, with the reason why the work before the solve ended early, if it did."""
        solution = replace(self.solution, trouble=self.solution.trouble or reason)
        return replace(self, solution=solution, cut_short=self.cut_short or reason)

    @property
    def point(self) -> Point:
        return Point(self.solution.values, self.solution.objective)

    @property
    def hardest(self) -> Array | None:
        """R, where RRᵀ is, up to a factor, the second moment of the signals that set the bound."""
        root, T = self.solution.dual, self.basis
        if root is None or len(root) < T.shape[1]:
            return None
        return np.asarray(T[: self.W.dim] @ root[len(root) - T.shape[1] :])

    def proof(self, *, free_centre: bool = False) -> ConicArgument:
        """The multipliers, for the checker.

        If the centre is free, nothing pays to move it: then the last step of the set, which is
        the segment of its root, is left out.
        """
        signal = self.signal.parts[0] if free_centre else self.signal
        proof: ConicArgument = {"signal": with_floors(signal, self.point)}
        if self.dual is not None and self.dual.node is not None:
            boxes = provable(self.dual.node).cone_boxes
            proof |= {"dual_ball": with_floors(self.dual, self.point), "boxes": boxes}
        return proof


def dual_ball_of(argument: ConicArgument) -> NormProof:
    """What an argument proves of the loss alone, for use with another quadratic form."""
    if "dual_ball" not in argument:
        return {}
    return {"dual_ball": argument["dual_ball"], "boxes": argument.get("boxes", {})}


def _bound(cost: float, unit: float, dual: Step | None) -> float:
    return float(unit * (np.sqrt(max(cost, 0)) if dual is None else cost / 2))


def dual_cone(program: Program, loss: Loss, diagonal: bool) -> tuple[Step, list[Term], Array]:
    """A cone for the dual ball of a loss, its terms in a basis S where they start as I, and S."""
    step = compile_set(program, provable(loss.dual_ball).set, False, diagonal=diagonal)
    S = whiten(step.W.root(program.start))[0]
    return step, [term.through(S) for term in step.W.terms], S[: step.W.dim]


def best_dual_form(
    K: Array, loss: Loss, options: Options, diagonal: bool = False
) -> tuple[Step, Point]:
    """The (U, s) in the cone of the dual ball for which ‖e‖² ≤ s·eᵀU⁻¹e is tightest in the mean, if
    e has the second moments KKᵀ."""
    program, K = Program(), np.linalg.qr(K.T).R.T
    dual, terms, S = dual_cone(program, loss, diagonal)
    Theta, C = program.matrix(K.shape[1]), S.T @ K
    program.couple(
        terms, [Congruence(np.eye(len(Theta))[None], Theta)], C / 2 / np.linalg.norm(C, 2)
    )
    solution = solve(program, dual.tau + Affine.scalars(Theta.diagonal()).sum(), options)
    return dual, Point(solution.values, solution.objective)


def _majorant(loss: Loss) -> Majorant:
    """That of the loss; for an ℓr norm past r = 2, that of the 2-norm, which is a good guide."""
    if loss.exponent:
        return holder(min(loss.exponent, 2))

    def majorant(B: Array, R: Array) -> Array:
        dual, point = best_dual_form(B @ R, loss, Options(tolerance=3e-3))
        U_root = dual.W.root(point.values / dual.tau.at(point.values))
        white = whiten(U_root)[0][: len(B)].T @ B
        return np.asarray(white.T @ white)

    return majorant


@dataclass
class Relaxation:
    """A bound on ‖Bx − centre‖, where None stands for the best centre. It rests on the cone of
    (X − X)/2 or, if `centred`, of X, and on whatever else is known of its points."""

    X: ConvexSet
    B: Array
    loss: Loss
    centre: Array | None = None
    _: KW_ONLY
    centred: bool = False
    diagonal: bool = False
    tighten: bool = False

    def __post_init__(self) -> None:
        self.program, self.W, self.cost = Program(), Form(self.X.dim, ()), Affine.of(0.0)

    def add(self, W: Form, cost: Affine) -> None:
        """Know also that zᵀWz ≤ cost."""
        self.W, self.cost = added([self.W, W]), self.cost + cost

    def solve(self, options: Options, earlier: Solved | None = None) -> Solved:
        """Minimise the bound.

        For the 2-norm the program is min τ subject to W ⪰ BᵀB. Otherwise it is min s + τ subject
        to [U, B; Bᵀ, W] ⪰ 0, with (U, s) in the cone of the dual ball. B is scaled to make the
        start feasible.

        To tighten, it is solved again with an ellipsoid from the products of the set's
        inequalities, if that promises a smaller bound. Each stage leaves time for the next. After
        an `earlier` solve of nearly the same program, its ellipsoid serves, or its lack of one.
        """
        if earlier:
            solved = self._solve(earlier.ellipsoid, options).stopped(earlier.cut_short)
            return replace(solved, left_out=earlier.left_out)
        if not self.tighten or self.diagonal:
            return self._solve(None, options)
        with time_limited(deadline().left / 2):
            rule, left_out = products_or_reason(self.X, self.centred)
            cut_short = deadline().reason
        solved = self._tightened(rule, options) if rule else self._solve(None, options)
        return replace(solved.stopped(cut_short), left_out=left_out)

    def _tightened(self, rule: Products, options: Options) -> Solved:
        options = replace(options, besides=rule.seconds)
        with time_limited(deadline().left / 4):
            first = self._solve(None, options)
        with time_limited(deadline().left / 2):
            ellipsoid, cut_short = self._aimed(rule, first), deadline().reason
        if deadline().is_up or not (ellipsoid or first.solution.trouble):
            return first.stopped(cut_short)
        second = self._solve(ellipsoid, options)
        return min(first, second, key=lambda solved: solved.value).stopped(cut_short)

    def _aimed(self, rule: Products, rival: Solved) -> ProductsProof | None:
        """An ellipsoid that promises a smaller bound than the rival's, if there is one."""
        B, majorant, R = self.B, _majorant(self.loss), rival.hardest
        seen = self.W.root(self.program.start)[:, : self.X.dim]
        if (self.loss.exponent or 2) > 2:  # the guide's bound says nothing of the rival's
            return rule.ellipsoid(B, majorant, seen, self.centre, np.inf)
        if R is not None and (B @ R).any() and not rival.solution.trouble:
            error = np.sqrt(np.trace(majorant(B @ R, np.eye(R.shape[1]))))
            if rule.allows(R * rival.value / error):
                return None
        return rule.ellipsoid(B, majorant, seen, self.centre, rival.value)

    def _solve(self, ellipsoid: ProductsProof | None, options: Options) -> Solved:
        X, B, centre, program = self.X, self.B, self.centre, copy(self.program)
        # The slabs get half of the time. An ellipsoid stands in for those that are not yet known.
        with time_limited(0 if ellipsoid else deadline().left / 2):
            signal = compile_set(program, X, self.centred, self.diagonal, self.tighten, ellipsoid)
            cut_short = "" if ellipsoid else deadline().reason
        W, cost, dual = added([signal.W, self.W]), signal.tau + self.cost, None
        W = W.uncentred() if centre is None else W
        offset = np.zeros(len(B)) if centre is None else B @ queries(X).scaling.centre - centre
        B = np.column_stack([B, offset, np.zeros((len(B), W.hidden))])
        T, kernel = whiten(W.root(program.start))
        if (np.abs(B @ kernel) > 1e-9 * np.abs(B).max(axis=0) @ np.abs(kernel)).any():
            raise CertificateError(f"the cone of {X} does not bound the signal in every direction")
        terms, C = [term.through(T) for term in W.terms], B @ T
        if self.loss.exponent != 2:
            dual, dual_terms, S = dual_cone(program, self.loss, self.diagonal)
            C, cost = S.T @ C, cost + dual.tau
        gram = C.T @ C
        if not gram.any():
            solution = Solution(program.start, 1.0, 0.0, "closed form")
            return Solved(solution, 0.0, W, signal, dual, T, ellipsoid)
        unit = np.sqrt(2 * np.linalg.eigvalsh(gram)[-1])
        if dual is None:
            program.inequality(terms, -gram / unit**2)
        else:
            program.couple(dual_terms, terms, C / unit)
        shown = replace(options, shown=lambda cost: options.shown(_bound(cost, unit, dual)))
        solved = Solved(solve(program, cost, shown), unit, W, signal, dual, T, ellipsoid)
        return solved.stopped(cut_short)


def proved_radius(
    X: ConvexSet,
    B: Interval,
    centre: Array | None,
    loss: Loss,
    options: Options,
    diagonal: bool = False,
    tighten: bool = False,
) -> tuple[float, Array]:
    """A bound on ‖Bx − centre‖ over a bounded set, confirmed by the checker, and that centre.

    With None, the centre is the best one: the image of the point where the form W is least.
    """
    centred, shift = not as_node(X)._is_symmetric, Interval.of(np.zeros(len(B)))
    while isinstance(moved := as_node(X), Moved):  # a shift at the root then costs no precision
        X, B, shift = moved.operand, B * moved.factor, shift + B @ moved.shift
    tree, local = provable(X), centre - shift.mid if centred and centre is not None else None
    solved = Relaxation(
        tree.set, B.mid, loss, local, centred=centred, diagonal=diagonal, tighten=tighten
    ).solve(options)
    proof = solved.proof()
    writer = tree.writer(tree.boxes_for(proof["signal"]))
    with rigorous():
        if centred:  # the segment must outweigh the rounding of the offset too
            rounding = np.linalg.norm(shift.rad) / (solved.value or 1) * solved.point.cost
            proof["signal"]["segment"] = np.maximum(proof["signal"]["segment"], np.sqrt(rounding))
        known = Lenient(writer).operand(tree.statement, proof["signal"], centred)
        if centre is None:
            F, last = known.F.mid[:, :-1], known.F.mid[:, -1]
            T = whiten(F)[0]
            least = -T @ (last @ (F @ T))
            least -= T @ ((F @ least + last) @ (F @ T))  # a flat set leaves F T less orthonormal
            centre = shift.mid + B.mid @ least
        B = concatenate([B, (shift - centre)[:, None]], axis=1)
        return float(largest_norm(writer, B, loss.statement(), known, proof).upper), centre
