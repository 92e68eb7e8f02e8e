"""The arguments for a centre, and which of them are worth running."""

from dataclasses import replace
from functools import partial

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval, rigorous
from compat.checker.norms import reach
from compat.estimators.central import quadratic
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral import contest as polyhedral
from compat.estimators.polyhedral.columns import Contrast, Directions, Task
from compat.estimators.polyhedral.contest import Contest
from compat.estimators.polyhedral.coordinate_design import Coordinates
from compat.estimators.polyhedral.spare import capped_rows, spare_directions, with_spare_columns
from compat.estimators.prior import PATIENCE, is_useless
from compat.model import Counts, Problem
from compat.proof import Certificate, complete, provable
from compat.proof.relaxation import Relaxation
from compat.sets.maps import unshifted
from compat.solvers.deadlines import deadline
from compat.solvers.solution import Solution

#: What spare columns may add to the ∞-norm's bound, which is to stay half of the polyhedral one.
NEGLIGIBLE = 1e-8
#: A forecast ignores what tightening gains, which with an enclosure is up to this factor more.
ENCLOSED = 1.2


def designed(task: Task) -> Contest:
    """The central design: the least bound of those that can win."""
    problem, contest = task.problem, Contest()
    if problem.loss == np.inf:
        contest = polyhedral.designed(task, "auto")
        contest.run("midpoints", partial(_midpoints, task, contest.winner()[1]))
        if "conic" in contest.found and task.has_time:
            contest.run("quadratic", partial(quadratic.design, task))
    elif len(problem.B) == 1 and problem.metric.exponent and isinstance(problem.noise, Counts):
        _by_coordinates(task, contest)  # one test is best for one form, and has the better tail
    elif _needs_no_rival(problem):
        contest.run("quadratic", partial(quadratic.design, task))
    else:
        contest.run("quadratic", partial(quadratic.design, polyhedral.beside_coordinates(task)))
        _by_coordinates(task, contest)
    if not contest.found:
        contest.run("polyhedral", lambda: polyhedral.designed(task, "auto").winner()[1])
    patience = min(PATIENCE, deadline().left / 2)
    if is_useless(problem, contest.winner()[1].bound, patience):
        if task.has_time:
            contest.run("no data", partial(_cone_alone, task))
        for argument in (_rows_alone, _ball_alone) if problem.metric.exponent else ():
            contest.run("no data", partial(argument, task))
    return contest


def _needs_no_rival(problem: Problem) -> bool:
    """Whether the coordinate design does not apply, or the cones are tight to a logarithm. The
    quadratic bound then beats twice that of any linear estimate, which is what it would give."""
    if problem.metric.exponent is None:
        return True
    return problem.metric.exponent <= 2 and unshifted(problem.signal).spectratope_order > 0


def _by_coordinates(task: Task, contest: Contest) -> None:
    """The coordinate design, as it is or by its midpoints, unless a forecast shows it to lose."""
    problem, coordinates = task.problem, Coordinates(task)
    if contest.found and polyhedral.is_too_late(task):
        return contest.skip_for_time("coordinate")
    if contest.found:
        caps, bar = coordinates.sampled_caps(), polyhedral.margin(task) * contest.winner()[1].bound
        if problem.norm(caps) > bar and (enclosed := coordinates.forecast(caps)) > ENCLOSED * bar:
            forecast = min(problem.norm(caps), enclosed)
            return contest.skip("coordinate", f"a sample of its rows forecasts {forecast:.3g}")
    contest.run("coordinate", lambda: polyhedral.designed(task, "coordinate").winner()[1])
    if found := contest.found.get("coordinate"):
        argument = found.certificate.argument
        if "caps" in argument and problem.norm(argument["caps"]) < contest.winner()[1].bound:
            contest.run("midpoints", partial(_midpoints, task, found))
        if contest.winner()[0] == "coordinate":
            contest.found["coordinate"] = _padded(task, found)


def _padded(task: Task, contrast: Contrast) -> Contrast:
    if not task.tighten or contrast.certificate.kind == "conic":
        return contrast
    if task.problem.loss == np.inf:
        return with_spare_columns(task, contrast, False, NEGLIGIBLE)
    return with_spare_columns(task, contrast, False)


def _midpoints(task: Task, contrast: Contrast) -> Contrast:
    """The same tests and argument, for the midpoints of the ranges of the rows of B."""
    old = _padded(task, contrast).certificate
    argument = capped_rows(old.proof["coordinate"])
    new = complete(old.problem, old.H, old.proof | {"coordinate": argument, "midpoints": True})
    return Contrast(
        new, contrast.expected * new.risk_bound / (contrast.bound or 1), contrast.solution
    )


def _spare(task: Task) -> tuple[Directions, Array]:
    """Where the data cannot lower the bound, all of ε goes to the intervals."""
    directions = task.directions(spare_directions(task.problem))
    return directions, directions.thresholds(directions.even, True)


def _cone_alone(task: Task) -> Contrast:
    problem, (directions, t) = task.problem, _spare(task)
    relaxation = Relaxation(
        provable(problem.signal).set, centred=True, diagonal=is_diagonal(problem), tighten=True
    )
    found = relaxation.solve(problem.B, problem.metric, replace(task.options, patience=PATIENCE))
    certificate = directions.proved(t, quadratic.argument(found, 0 * t))
    return Contrast(certificate, found.value, found.solution)


def _rows_alone(task: Task) -> Contrast:
    (directions, t), B = _spare(task), task.problem.B
    argument = Coordinates(task).widths(B)[1] | {"weights": np.zeros((len(B), len(t)))}
    return _closed(directions.proved(t, {"coordinate": argument, "midpoints": True}))


def _ball_alone(task: Task) -> Contrast:
    problem, (directions, t) = task.problem, _spare(task)
    with rigorous():
        tree, r = provable(problem.signal).statement, problem.metric.exponent or 2
        centre = reach(tree, Interval.of(problem.B), r).centre.mid
    return _closed(directions.proved(t, {"constant": {"centre": centre}}))


def _closed(certificate: Certificate) -> Contrast:
    return Contrast(certificate, np.inf, Solution(np.zeros(0), np.nan, np.nan, "closed form"))
