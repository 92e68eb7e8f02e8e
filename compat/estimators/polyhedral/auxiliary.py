"""Auxiliary contrasts, which keep the data that cannot lower the worst case.

Intervals, the recovery and the test of the model see only what H sees.
"""

import numpy as np

from compat.arrays import Array, Mask
from compat.checker.proofs import CoordinateArgument, RiskProof
from compat.conic.linalg import nonzero
from compat.estimators.channels import rough_means
from compat.estimators.polyhedral.columns import Contrast, Directions
from compat.estimators.polyhedral.enclosure import Enclosure
from compat.estimators.polyhedral.families import family_of
from compat.estimators.size import is_large
from compat.linear_maps import SMALL
from compat.model import Problem
from compat.proof import Certificate
from compat.proof.relaxation import dual_ball_of

#: The most that auxiliary contrasts add to a bound, as a share of it.
COST = 0.005
#: Their share of ε where the bound is useless, if it hardly rests on the other tests.
MOST = 0.9
#: The least and the most runs of channels that a large problem tests. Each costs a dense row.
RUNS = 8, 64


def auxiliary_directions(problem: Problem) -> Array:
    """Directions that together see all of the data, or in a large problem much of them."""
    return (
        _sums_of_runs(problem) if is_large(problem) else family_of(problem).auxiliary_directions()
    )


def _sums_of_runs(problem: Problem) -> Array:
    """Sums over runs of channels, weighted for the noise. They need no decomposition of A."""
    m = problem.A.shape[0]
    count = min(m, int(np.clip(SMALL // max(problem.A.shape), *RUNS)))
    runs = np.equal.outer(np.arange(m) * count // m, np.arange(count))
    return np.asarray(runs / problem.noise._spread(rough_means(problem), 1)[:, None])


def with_auxiliary_contrasts(contrast: Contrast, useless: bool, cost: float = COST) -> Contrast:
    """The same contrast and argument, with a share of ε moved to the directions that H lacks."""
    old = contrast.certificate
    problem, H, tails = old.problem, old.H, old._tails
    if not isinstance(H, np.ndarray):  # a diagonal H tests every channel already
        return contrast
    both = np.c_[H, auxiliary_directions(problem)]
    unit, old_count = both / nonzero(np.linalg.norm(both, axis=0)), H.shape[1]
    first = (np.abs(unit[:, old_count:].T @ unit) > 1 - 1e-9).argmax(axis=1)  # of those parallel
    kept = np.union1d(np.arange(old_count), first)
    directions = Directions(problem, np.c_[H, unit[:, kept[old_count:]]])

    def thresholds(share: float, served: Mask) -> Array:
        delta = np.pad((1 - share) * tails, (0, len(kept) - old_count))
        delta[served] += max(problem.epsilon - delta.sum(), share * tails.sum()) / served.sum()
        return directions.thresholds(delta, True)

    def proved(t: Array) -> Contrast:
        expected = t[:old_count].max(initial=1) * contrast.expected
        return Contrast(directions.proved(t, _restated(old, t)), expected, contrast.solution)

    if useless:
        generous = proved(thresholds(MOST, np.isin(kept, first)))
        if generous.bound <= (1 + cost) * contrast.bound:
            return generous
    if not (is_new := kept >= old_count).any():
        return contrast
    for share in 0.5 * 0.8 ** np.arange(100):
        if (t := thresholds(share, is_new))[:old_count].max(initial=1) <= 1 + cost:
            break
    return proved(t)


def capped_rows(old: CoordinateArgument) -> CoordinateArgument:
    """The multipliers that cap each row of B, with no enclosing ball."""
    return {"weights": old["weights"], "support": old["support"], "opposite": old["opposite"]}


def _restated(old: Certificate, t: Array) -> RiskProof:
    """The old argument, for columns divided by t and new ones that it does not use."""
    new_columns = (0, len(t) - old.H.shape[1])
    if conic := old.proof.get("conic"):
        roots = np.pad(conic["roots"], new_columns) * t
        return {"conic": {"signal": conic["signal"], "roots": roots, **dual_ball_of(conic)}}
    rows = old.proof["coordinate"]
    weights = np.pad(rows["weights"], ((0, 0), new_columns))
    argument = capped_rows(rows) | {"weights": weights * t}
    if "gamma" in rows:  # the ball's multiplier was set for the old caps
        gamma, caps = rows["gamma"], rows["caps"] + np.abs(weights) @ (t - 1)
        ball = Enclosure(gamma, rows["rho"], float((gamma * rows["axes"]).max()))
        argument |= ball.proof(caps, old.problem._metric.exponent or 2)
    return {"coordinate": argument}
