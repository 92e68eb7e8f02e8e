"""Running the arguments that can win, and keeping the best."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from compat.arrays import Array
from compat.errors import CertificateError, CompatError, LimitError, SolverError
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral import conic_design, coordinate_design
from compat.estimators.polyhedral.columns import Contrast, Task, best
from compat.estimators.polyhedral.coordinate_design import Coordinates
from compat.model import Counts, Norm
from compat.sets import walk
from compat.solvers.deadlines import deadline, time_limited

#: A design is skipped if a sample of its rows forecasts this many times the best bound so far, or,
#: if it is slow, that many.
MARGIN, CLEAR_WIN = 1.25, 0.95


@dataclass
class Contest:
    """The contrasts found so far, by method, and a line on each attempt."""

    found: dict[str, Contrast] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    failures: list[CompatError] = field(default_factory=list)
    is_cut_short: bool = False

    def run(self, method: str, work: Callable[[], Contrast]) -> None:
        try:
            contrast = work()
        except (LimitError, SolverError, CertificateError) as error:
            self.failures.append(error)
            self.skip(method, str(error))
        else:
            self.lines.append(f"{method}: {contrast.bound:.6g}")
            self.found[method] = best([contrast, self.found.get(method, contrast)])

    def skip(self, method: str, reason: str) -> None:
        self.lines.append(f"{method}: not used, as {reason}")

    def skip_for_time(self, method: str) -> None:
        self.is_cut_short = True
        self.skip(method, "time ran out")

    def winner(self) -> tuple[str, Contrast]:
        if not self.found:
            raise self.failures[0]
        return min(self.found.items(), key=lambda item: item[1].bound)


def _patient(task: Task, seconds: float) -> Task:
    """The task, but refusing a semidefinite program that would take longer than this."""
    return replace(task, options=replace(task.options, patience=seconds))


def _favours_coordinates(task: Task) -> bool:
    """Whether the coordinate design is likely to win: for sparse sets, counts or the ∞-norm."""
    problem = task.problem
    sparse = any(node.exponent < 2 for node in walk(problem.signal))
    return (
        sparse or problem.loss == np.inf or (isinstance(problem.noise, Counts) and not task.tighten)
    )


def beside_coordinates(task: Task) -> Task:
    """The task for a semidefinite program, refusing one that is far slower than its rival."""
    least = 5 if _favours_coordinates(task) else 600
    return _patient(task, max(least, 10 * coordinate_design.seconds(task)))


def _coordinate(task: Task) -> Contrast:
    """The coordinate design. To tighten it, the conic bound of its H is tried too, if quick."""
    found = Coordinates(task).design()
    H, delta = found.certificate.H, found.certificate.tails
    if not task.tighten or task.problem.loss == np.inf or not task.has_time:
        return found
    if is_diagonal(task.problem):  # H is then part of the conic design's
        return found
    contest, quick = (
        Contest({"own": found}),
        _patient(task, max(0.5, coordinate_design.seconds(task) / 2)),
    )
    contest.run("conic", lambda: conic_design.fixed(quick, task.directions(H), delta))
    return contest.winner()[1]


def designed(task: Task, method: str) -> Contest:
    """The named design, or with "auto" those that can win."""
    contest, problem = Contest(), task.problem
    if method == "coordinate":
        contest.run(method, lambda: _coordinate(task))
    elif method == "conic" or isinstance(problem.loss, Norm):
        contest.run("conic", lambda: conic_design.design(task))
    else:
        _both(task, contest)
    if not contest.found and isinstance(contest.failures[0], CertificateError):
        _fall_back(task, contest)
    return contest


def _fall_back(task: Task, contest: Contest) -> None:
    """Arguments that rounding harms less: a point well inside the cones, or linear forms alone."""
    early = replace(task, options=replace(task.options, tolerance=0.03))
    contest.run("conic", lambda: conic_design.design(early))
    if not contest.found and not isinstance(task.problem.loss, Norm):
        contest.run("coordinate", lambda: Coordinates(task).design())
    trouble = f"this is a fall-back, as {contest.failures[0]}"
    for method, found in contest.found.items():
        contest.found[method] = replace(found, solution=replace(found.solution, trouble=trouble))


def _both(task: Task, contest: Contest) -> None:
    """The likelier design first unless it is slow, and the other if it can still win."""
    problem, seconds = task.problem, coordinate_design.seconds(task)
    is_best = problem.loss == np.inf and len(problem.A) >= len(problem.B)
    is_quick = seconds <= coordinate_design.SLOW
    if not (_favours_coordinates(task) and (is_best or is_quick)) or is_too_late(task):
        return _conic_first(task, contest)
    contest.run("coordinate", lambda: _coordinate(task))
    if contest.found and is_best:
        contest.skip("conic", "no contrast with as many columns is better for the ∞-norm")
    elif contest.found and not task.has_time:
        contest.skip_for_time("conic")
    else:
        contest.run("conic", lambda: conic_design.design(beside_coordinates(task)))


def _conic_first(task: Task, contest: Contest) -> None:
    """Unless all is quick, neither design runs on once the set alone is seen to do as well."""
    seconds, unsolved = coordinate_design.seconds(task), Coordinates(task)
    is_sampled = seconds > 2 or deadline().end < np.inf
    with time_limited(0):
        blind = unsolved.forecast(unsolved.widths(task.problem.B)[0]) if is_sampled else np.inf
    options = replace(beside_coordinates(task).options, ceiling=MARGIN * blind)
    contest.run("conic", lambda: conic_design.design(replace(task, options=options)))
    if not contest.found or (seconds <= 2 and not is_too_late(task)):
        return contest.run("coordinate", lambda: _coordinate(task))
    bar = margin(task) * (bound := contest.winner()[1].bound)
    bar = min(bar, CLEAR_WIN * blind) if seconds > coordinate_design.SLOW else bar
    if is_too_late(task):
        contest.skip_for_time("coordinate")
    elif (forecast := unsolved.forecast(Coordinates(task).sampled_caps())) > bar:
        contest.skip("coordinate", f"a sample of its rows forecasts {forecast:.3g}")
    else:
        return contest.run("coordinate", lambda: _coordinate(task))
    if 1.001 * blind < bound:
        with time_limited(0):
            contest.run("coordinate", unsolved.blind)


def is_too_late(task: Task) -> bool:
    """Whether the time would run out with most of the rows of the coordinate design unsolved."""
    return coordinate_design.seconds(task) >= 2 * deadline().left


def margin(task: Task) -> float:
    """How far above the best bound the coordinate design may be forecast, and still be run."""
    return MARGIN if coordinate_design.seconds(task) <= coordinate_design.SLOW else CLEAR_WIN


def certified(task: Task, U: Array, shares: list[Array], *, thorough: bool = False) -> Contest:
    """Both arguments for given directions, from even shares of ε and from each of `shares`.

    Unless `thorough`, the conic argument is left out where it would be far the slower.
    """
    contest, problem = Contest(), task.problem
    directions, general = task.directions(U), isinstance(problem.loss, Norm)
    patient = (
        task
        if thorough or general
        else _patient(task, max(5, 10 * coordinate_design.seconds(task)))
    )
    coordinates = None if general else Coordinates(task)
    for delta in [directions.even, *shares]:
        if coordinates:
            contest.run("coordinate", partial(coordinates.fixed, directions, delta))
        if problem.loss != np.inf:
            contest.run("conic", partial(conic_design.fixed, patient, directions, delta))
    return contest
