"""Which methods a call runs, in what order, and for how long.

`METHODS`, at the end of this file, is the table of them. `Plan.run` goes down it once, and runs
each row that applies, unless there is an objection or too little time. The least proved bound
wins, and a polyhedral winner may then get auxiliary contrasts. The methods themselves compile,
solve, extract H and prove, and decide nothing.

A row that does not apply leaves no line in the summary. One that is left out for an objection or
for time is listed as "not used". That can happen only once some method has given a bound.

Time enters only as a forecast from `compat.solvers.costs`, or as the caller's deadline. So without
a time limit, the same call always runs the same methods.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from math import inf, isqrt
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.errors import CertificateError, CompatError, LimitError, SolverError
from compat.estimators import prior
from compat.estimators.central import arguments, quadratic, shortest
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral import conic_design, diagonal_design, families
from compat.estimators.polyhedral.auxiliary import COST, with_auxiliary_contrasts
from compat.estimators.polyhedral.columns import Contrast, Directions, Task
from compat.estimators.polyhedral.coordinate_design import Coordinates
from compat.estimators.size import is_large
from compat.linear_maps import count_nonzero
from compat.model import Norm
from compat.sets import walk
from compat.sets.maps import unshifted
from compat.solvers import costs
from compat.solvers.deadlines import deadline, time_limited
from compat.solvers.first_order.choice import FEW
from compat.solvers.routing import QUICK

#: Up to the first forecast, in seconds, "auto" runs the coordinate design without trying a sample
#: of its rows. Past the second, that design is slow.
BRIEF, SLOW = 2.0, 10.0
#: It is left out if a sample of its rows forecasts this many times the best bound so far, or, if
#: it is slow, that many.
MARGIN, CLEAR_WIN = 1.25, 0.95
#: That forecast ignores what tightening gains, which for a central bound is up to this factor more.
TIGHTENING = 1.2
#: The quadratic design's cost only stands in for the quantile of the noise, so a smaller gap would
#: buy nothing; past so many unknowns, nothing that is worth its time.
GAP, LARGE, LARGE_GAP = 1e-5, 200, 1e-3
#: Where that stand-in is fair, a second solve gains up to 2%, which is worth so many seconds.
SECOND_SOLVE = 1.5
#: What auxiliary contrasts may add to the ∞-norm's central bound, which is half the polyhedral one.
NEGLIGIBLE = 1e-8
#: The seconds that a row of a large problem takes for each nonzero of A. An unknown counts as 20.
LARGE_ROW = 4e-7


class Design(Enum):
    """What gets the credit for a contrast. The value is the `method` of an `Estimate`."""

    COORDINATE = "coordinate"
    CONIC = "conic"
    QUADRATIC = "quadratic"
    MIDPOINTS = "midpoints"
    AFFINE = "affine"
    NO_DATA = "no data"


class Method(NamedTuple):
    """A row of the table. Its functions take the plan, as it stands when the row is reached."""

    design: Design
    #: What the summary calls it.
    text: str
    #: The values of `Plan.call` that it serves.
    calls: tuple[str, ...]
    #: Its proved contrasts, of which the best counts.
    run: Callable[[Plan, Task], Iterable[Contrast]]
    #: The forecast of its seconds. That of a semidefinite program is left to the solvers, once it
    #: is compiled. None for a method that needs no solver, and so runs past the deadline.
    cost: Callable[[Plan], float] | None = lambda plan: 0.0
    #: What else must hold for it to apply.
    when: Callable[[Plan], bool] = lambda plan: True
    #: The longest forecast at which its semidefinite program is still solved.
    patience: Callable[[Plan], float] = lambda plan: inf
    #: A reason why it cannot win, or nothing.
    objection: Callable[[Plan], str] = lambda plan: ""
    #: Whether it would be likely to win, so that leaving it out for its cost deserves a warning.
    is_missed: Callable[[Plan], bool] = lambda plan: False
    #: Whether it needs no matrix of the order of the signal, and so serves a large problem.
    scales: bool = False


@dataclass
class Plan:
    """One call of `design`, `certify` or `aggregate`, and what its methods have given so far."""

    task: Task
    #: The `method` that `design` was given, or "certify" for given directions.
    call: str
    #: For "certify": the directions, the shares of ε to start from besides even ones, and whether
    #: the conic bound is wanted however long it takes.
    U: Array = field(default_factory=lambda: np.zeros((0, 0)))
    shares: list[Array] = field(default_factory=list)
    thorough: bool = False
    #: The best contrast of each design, the error of each that failed, and a line on each attempt.
    contrasts: dict[Design, Contrast] = field(default_factory=dict)
    failures: dict[Design, CompatError] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    #: Why a method was left out or ended early; empty if the time sufficed.
    why_cut_short: str = ""
    #: What was left out for its cost, although it might have lowered the bound.
    left_out: str = ""

    def __post_init__(self) -> None:
        self.problem = self.task.problem
        self.is_auto, self.is_central = self.call == "auto", self.call == "central"
        self.has_lr_loss = not isinstance(self.problem.loss, Norm)

    def run(self) -> tuple[Design, Contrast]:
        """The winning design, and its contrast."""
        for method in METHODS:
            if self.call not in method.calls or not method.when(self):
                continue
            if is_large(self.problem) and not method.scales:
                continue
            if self.contrasts and method.cost and self.is_too_late(method.cost(self)):
                self.why_cut_short = "the time limit ruled out a design"
                outcome = "not used, as time ran out"
            elif self.contrasts and (objection := method.objection(self)):
                outcome = f"not used, as {objection}"
            else:
                outcome = self._attempt(method)
            self.lines.append(f"{method.text}: {outcome}")
        self.why_cut_short = deadline().reason or self.why_cut_short
        if not self.contrasts:
            raise next(iter(self.failures.values()))
        winner, contrast = min(self.contrasts.items(), key=lambda item: item[1].bound)
        if self.task.tighten and self.call in ("auto", "conic", "coordinate"):
            useless = not deadline().is_up and self.is_useless(contrast.bound, QUICK)
            if useless or winner is Design.COORDINATE:  # a conic H spans the data as it is
                contrast = with_auxiliary_contrasts(contrast, useless)
                self.lines.append(f"{winner.value}, with auxiliary tests: {contrast.bound:.6g}")
        return winner, contrast

    def _attempt(self, method: Method) -> str:
        """Keep the method's best contrast. Return its bound, or why there is none, in words."""
        design, contrasts = method.design, []
        try:
            for contrast in method.run(self, self.task.solving(patience=method.patience(self))):
                contrasts.append(contrast)
        except (LimitError, SolverError, CertificateError) as error:
            if not contrasts:
                self.failures.setdefault(design, error)
                if isinstance(error, LimitError) and method.is_missed(self):
                    self.left_out = f"the {method.text} design was left out, as {error}"
                return f"not used, as {error}"
        if not contrasts:
            return "not proved"
        best = min(contrasts, key=lambda contrast: contrast.bound)
        self.left_out = self.left_out or best.left_out
        if design not in self.contrasts or best.bound <= self.contrasts[design].bound:
            self.contrasts[design] = best
        return f"{best.bound:.6g}"

    @cached_property
    def directions(self) -> Directions:
        return Directions(self.problem, self.U)

    @property
    def bound(self) -> float:
        """The least bound so far."""
        return min(contrast.bound for contrast in self.contrasts.values())

    @property
    def entrywise(self) -> list[Contrast]:
        """The contrasts so far whose arguments bound each entry of the error."""
        designs = [Design.COORDINATE] + ([Design.CONIC] if self.problem.loss == inf else [])
        return [self.contrasts[design] for design in designs if design in self.contrasts]

    def is_too_late(self, seconds: float) -> bool:
        """Whether the time would run out with most of such work undone."""
        return seconds >= 2 * deadline().left

    def rows_seconds(self) -> float:
        """The forecast of the coordinate design, which solves a problem for each row of B."""
        A, X = self.problem.A, self.problem.signal
        if is_diagonal(self.problem):
            return 0.0
        if is_large(self.problem):
            return len(self.problem.B) * LARGE_ROW * int(count_nonzero(A) + 20 * X.dim)
        leaves = [node for node in walk(X) if not node._children]
        size = sum(node.dim for node in leaves)
        for node in leaves:  # a matrix inequality costs the cube of its order
            if node.fields.get("family") == "semidefinite":
                size += node.dim * isqrt(node.fields["width"]) // 6
        rank = families.family_of(self.problem).row_size
        return costs.rows(len(self.problem.B), size, rank).seconds

    @property
    def coordinates_compete(self) -> bool:
        """Whether the coordinate design, which needs an ℓr loss, is a rival of the cones.

        For "auto" it always is. For "central" it is, unless r ≤ 2 and the set is a spectratope,
        such as a box or an ℓp ball with p ≥ 2. The cones are then tight to a logarithm, and the
        quadratic bound beats twice that of any linear estimate, which is what this design gives.
        """
        if not (self.has_lr_loss and self.is_central):
            return self.has_lr_loss and self.is_auto
        r = self.problem._metric.exponent or inf
        return r > 2 or not unshifted(self.problem.signal)._spectratope_order

    @property
    def wants_affine(self) -> bool:
        return self.is_central and self.task.tighten and shortest.applies(self.problem)

    @property
    def why_coordinates_are_best(self) -> str:
        """The theorem by which no other design can win, or nothing."""
        problem = self.problem
        if problem.loss == inf and problem.A.shape[0] >= problem.B.shape[0]:
            return "no design with as many tests beats the coordinate design for the ∞-norm"
        is_one_ball = sum(not node._children for node in walk(problem.signal)) == 1
        if self.is_auto and problem.signal.dim > FEW and is_one_ball and is_diagonal(problem):
            return "the coordinate design is the best for a diagonal problem on one box or ball"
        if problem.B.shape[0] > 1:
            return ""
        if self.wants_affine:
            return "B has one row, and no quadratic form beats its shortest affine interval"
        return families.family_of(problem).why_one_test_is_best

    @property
    def coordinates_are_likely(self) -> bool:
        """Whether they tend to win: for sparse sets, the ∞-norm, and the paper's counts."""
        return (
            any(node._exponent < 2 for node in walk(self.problem.signal))
            or self.problem.loss == inf
            or not (self.problem.noise._is_subgaussian or self.task.tighten)
        )

    @cached_property
    def coordinates_lead(self) -> bool:
        """Whether they go first: they are sure to win, or likely to and not slow.

        For "central", only the ∞-norm makes them likely to win. A sparse set does not.
        """
        if not (self.is_auto or self.is_central) or not self.has_lr_loss:
            return False
        if is_large(self.problem):
            return True
        is_likely = self.coordinates_are_likely if self.is_auto else self.problem.loss == inf
        is_sure, seconds = bool(self.why_coordinates_are_best), self.rows_seconds()
        return (is_sure or (is_likely and seconds <= SLOW)) and not self.is_too_late(seconds)

    @cached_property
    def blind_bound(self) -> float:
        """About the polyhedral bound of the set alone. It serves to end slow work that cannot beat
        it, and so is ∞ where all is brief."""
        is_brief = self.rows_seconds() <= BRIEF and deadline().end == inf
        if not (self.is_auto and self.has_lr_loss) or self.coordinates_lead or is_brief:
            return inf
        with time_limited(0):
            coordinates = Coordinates(self.task)
            return coordinates.bound_from(coordinates.widths(self.problem.B)[0])

    @cached_property
    def data_are_useless(self) -> bool:
        """Whether the best design is no better than a constant estimate."""
        return bool(self.contrasts) and self.is_useless(self.bound, prior.PATIENCE)

    def is_useless(self, bound: float, patience: float) -> bool:
        """Whether a constant is seen to do as well. That may take the range of every row of B,
        which the deadline cannot always stop, so it needs the time for the coordinate design."""
        left = 0 if self.is_too_late(self.rows_seconds()) else deadline().left
        return prior.is_useless(self.problem, bound, min(patience, left / 2))

    def has_only_failed(self, *kinds: type[CompatError]) -> bool:
        """Whether there is no contrast yet, and the first failure was of one of these kinds."""
        return not self.contrasts and isinstance(next(iter(self.failures.values()), None), kinds)


def _ten_times_the_rows(plan: Plan, least: float) -> float:
    return max(least, 10 * plan.rows_seconds()) if plan.has_lr_loss else inf


def _beside_coordinates(plan: Plan) -> float:
    """A semidefinite program may take ten times as long as its rival, and in any case five
    seconds, or ten minutes if it is the likelier to win."""
    least = QUICK if plan.coordinates_are_likely else 600
    return _ten_times_the_rows(plan, least) if plan.coordinates_compete else inf


def _coordinates_have_won(plan: Plan) -> str:
    return plan.why_coordinates_are_best if Design.COORDINATE in plan.contrasts else ""


def _sample_loses(plan: Plan) -> str:
    """Why the coordinate design would lose, judged from up to eight rows, or else nothing."""
    seconds, B, coordinates = plan.rows_seconds(), plan.problem.B, Coordinates(plan.task)
    if plan.is_auto and seconds <= BRIEF:
        return ""
    if seconds > SLOW:
        count = min(int(np.clip(len(B) / seconds, 3, 8)), len(B))
        places = (np.arange(count) + 0.5) * len(B) // count
    else:  # the first and the last row are often the hardest
        places = np.linspace(0, len(B) - 1, min(8, len(B)) if seconds else len(B))
    sample = B[places.round().astype(int)]
    caps = np.resize(coordinates.caps(sample), len(B))
    bar = MARGIN * plan.bound if seconds <= SLOW else CLEAR_WIN * min(plan.bound, plan.blind_bound)
    if plan.is_central and plan.problem.norm(caps) <= bar:  # its midpoints could win
        return ""
    if (forecast := coordinates.bound_from(caps)) <= bar * (TIGHTENING if plan.is_central else 1):
        return ""
    forecast = min(forecast, plan.problem.norm(caps)) if plan.is_central else forecast
    return f"its bound would be about {forecast:.3g}, judged from a few rows of B"


def _while_quick(rounds: Iterable[Contrast]) -> Iterator[Contrast]:
    """A method's first round, and the next, for a few percent more, if an exact solve is quick."""
    for contrast in rounds:
        yield contrast
        if deadline().is_up or contrast.solution.exact_forecast > QUICK:
            return


def best_quadratic(task: Task) -> quadratic.Candidate:
    """The quadratic design's first solve, or its second if that is worth its time and better."""
    is_small = is_diagonal(task.problem) or task.problem.signal.dim <= LARGE
    gap = max(task.options.tolerance, GAP, 0 if is_small else min(LARGE_GAP, task.options.rough))
    first = next(candidates := quadratic.candidates(task.solving(tolerance=gap)))
    is_slow = first.solved.solution.exact_forecast > SECOND_SOLVE
    if deadline().is_up or (first.is_fair and is_slow):
        return first
    return min([first, *candidates], key=lambda candidate: candidate.bound)


def _coordinate(plan: Plan, task: Task) -> Iterator[Contrast]:
    if sp.issparse(task.problem.B):
        yield diagonal_design.design(task, Coordinates(task).enclosures)
        return
    contrast = min(_while_quick(Coordinates(task).design()), key=lambda contrast: contrast.bound)
    if plan.is_central and task.tighten:  # the midpoints will need the auxiliary contrasts too
        cost = NEGLIGIBLE if plan.problem.loss == inf else COST
        contrast = with_auxiliary_contrasts(contrast, False, cost)
    yield contrast


def _affine(plan: Plan, task: Task) -> Iterator[Contrast]:
    """Each of its rounds costs as much as the coordinate design."""
    seconds, allowed = plan.rows_seconds(), min(SLOW, deadline().left)
    rounds = sum(k * seconds <= allowed for k in range(1, shortest.ROUNDS + 1))
    yield shortest.design(task, plan.contrasts[Design.COORDINATE], rounds)


def _conic(plan: Plan, task: Task) -> Iterator[Contrast]:
    return _while_quick(families.conic(task.solving(ceiling=MARGIN * plan.blind_bound)))


def _conic_bound_of_rows(plan: Plan, task: Task) -> Iterator[Contrast]:
    certificate = plan.contrasts[Design.COORDINATE].certificate
    directions = Directions(plan.problem, certificate.H)
    return _while_quick(conic_design.fixed(task, directions, certificate._tails))


def _blind(plan: Plan, task: Task) -> Iterable[Contrast]:
    with time_limited(0):
        return [Coordinates(task).blind()]


def _fall_back(plan: Plan, rounds: Iterable[Contrast]) -> Iterator[Contrast]:
    trouble = f"this is a fall-back, as {next(iter(plan.failures.values()))}"
    for contrast in _while_quick(rounds):
        yield replace(contrast, solution=replace(contrast.solution, trouble=trouble))


def _given_by_rows(plan: Plan, task: Task) -> Iterator[Contrast]:
    coordinates, directions = Coordinates(task), plan.directions
    return (coordinates.fixed(directions, delta) for delta in [directions.even, *plan.shares])


def _given_by_cones(plan: Plan, task: Task) -> Iterator[Contrast]:
    for delta in [plan.directions.even, *plan.shares]:
        yield from _while_quick(conic_design.fixed(task, plan.directions, delta))


METHODS = (
    # One convex problem for each row of B.
    Method(
        Design.COORDINATE,
        "coordinate",
        calls=("coordinate", "auto", "central"),
        when=lambda plan: plan.call == "coordinate" or plan.coordinates_lead,
        cost=Plan.rows_seconds,
        run=_coordinate,
        scales=True,
    ),
    # The paper's semidefinite program, read as a radius.
    Method(
        Design.QUADRATIC,
        "quadratic",
        calls=("central",),
        objection=_coordinates_have_won,
        patience=_beside_coordinates,
        is_missed=lambda plan: not plan.coordinates_are_likely,
        run=lambda plan, task: [quadratic.proved(task, best_quadratic(task))],
    ),
    # The same program, read as a diameter. The central design needs it only for the midpoints of
    # the ∞-norm, or if the quadratic design broke down.
    Method(
        Design.CONIC,
        "conic",
        calls=("conic", "auto", "central"),
        when=lambda plan: (
            not plan.is_central
            or plan.problem.loss == inf
            or plan.has_only_failed(SolverError, CertificateError)
        ),
        objection=_coordinates_have_won,
        patience=_beside_coordinates,
        is_missed=lambda plan: not plan.coordinates_are_likely,
        run=_conic,
    ),
    # The coordinate design, if it did not go first, and has a chance or is all that is left.
    Method(
        Design.COORDINATE,
        "coordinate",
        calls=("auto", "central"),
        when=lambda plan: (
            plan.has_lr_loss
            and not plan.coordinates_lead
            and (plan.coordinates_compete or not plan.contrasts)
        ),
        objection=_sample_loses,
        cost=Plan.rows_seconds,
        run=_coordinate,
    ),
    # If the checker refused every proof: a point well inside the cones, which rounding harms less,
    # and then linear functionals alone.
    Method(
        Design.CONIC,
        "conic, to a gap of 3%",
        calls=("conic", "coordinate", "auto", "central"),
        when=lambda plan: plan.has_only_failed(CertificateError),
        run=lambda plan, task: _fall_back(plan, families.conic(task.solving(tolerance=0.03))),
    ),
    Method(
        Design.COORDINATE,
        "coordinate, as a fall-back",
        calls=("conic",),
        when=lambda plan: plan.has_lr_loss and plan.has_only_failed(CertificateError),
        cost=Plan.rows_seconds,
        run=lambda plan, task: _fall_back(plan, Coordinates(task).design()),
    ),
    # The midpoint of each row's range over the polyhedral confidence set errs by half that range.
    Method(
        Design.MIDPOINTS,
        "midpoints",
        calls=("central",),
        when=lambda plan: bool(plan.entrywise),
        cost=None,
        run=lambda plan, task: map(arguments.midpoints, plan.entrywise),
        scales=True,
    ),
    # Under Gaussian noise, an error that is mostly bias can exceed its cap on one side only.
    Method(
        Design.AFFINE,
        "shortest affine intervals",
        calls=("central",),
        when=lambda plan: plan.wants_affine and Design.COORDINATE in plan.contrasts,
        run=_affine,
        scales=True,
    ),
    # The coordinate design's H can have a smaller conic bound, except for the ∞-norm or one row,
    # where its own is exact, and for a diagonal problem, where that H is part of the conic one's.
    Method(
        Design.COORDINATE,
        "coordinate, by the conic bound of its H",
        calls=("coordinate", "auto"),
        when=lambda plan: (
            Design.COORDINATE in plan.contrasts
            and plan.task.tighten
            and plan.problem.B.shape[0] > 1
            and not (plan.problem.loss == inf or is_diagonal(plan.problem))
        ),
        patience=lambda plan: max(0.5, plan.rows_seconds() / 2),
        run=_conic_bound_of_rows,
    ),
    # Where the data do not help, the set alone gives the bound.
    Method(
        Design.COORDINATE,
        "coordinate, from the set alone",
        calls=("auto",),
        when=lambda plan: (
            set(plan.contrasts) == {Design.CONIC} and 1.001 * plan.blind_bound < plan.bound
        ),
        cost=None,
        run=_blind,
    ),
    Method(
        Design.NO_DATA,
        "no data, by the cone",
        calls=("central",),
        when=lambda plan: plan.data_are_useless,
        patience=lambda plan: prior.PATIENCE,
        run=lambda plan, task: [arguments.cone_alone(task)],
    ),
    Method(
        Design.NO_DATA,
        "no data, in closed form",
        calls=("central",),
        when=lambda plan: (
            plan.has_lr_loss and not sp.issparse(plan.problem.B) and plan.data_are_useless
        ),
        cost=None,
        run=lambda plan, task: arguments.closed_forms(task),
        scales=True,
    ),
    # The two bounds of given directions. For the ∞-norm the first is exact.
    Method(
        Design.COORDINATE,
        "coordinate, for the given tests",
        calls=("certify",),
        when=lambda plan: plan.has_lr_loss,
        cost=Plan.rows_seconds,
        run=_given_by_rows,
        scales=True,
    ),
    Method(
        Design.CONIC,
        "conic, for the given tests",
        calls=("certify",),
        when=lambda plan: plan.problem.loss != inf,
        patience=lambda plan: inf if plan.thorough else _ten_times_the_rows(plan, QUICK),
        run=_given_by_cones,
    ),
)
