"""Auxiliary contrasts, which keep the data that cannot lower the worst case.

Intervals, the recovery and the test of the model see only what H sees.
"""

import numpy as np

from compat.arrays import Array
from compat.checker.proofs import CoordinateArgument, RiskProof
from compat.conic.linalg import nonzero
from compat.estimators.channels import rough_means, white_basis
from compat.estimators.polyhedral.columns import Contrast, Directions
from compat.estimators.polyhedral.enclosure import Enclosure
from compat.model import Problem
from compat.proof import Certificate
from compat.proof.relaxation import dual_ball_of
from compat.sets import queries

#: The most that auxiliary contrasts add to a useful bound, as a share of it.
COST = 0.005
#: Their share of ε where the bound is useless anyway.
MOST = 0.9
#: Past this many channels, singular directions stand in for them.
CHANNELS = 1024
#: How many singular directions join the channels of counts, for the forms that sum many.
LEADING = 8


def auxiliary_directions(problem: Problem) -> Array:
    """The singular directions of A on the set, in the metric of the noise; for noise with
    jumps, such as counts, the channels and the leading few."""
    m, scale = len(problem.A), queries(problem.signal).scaling.scale
    if problem.noise._is_subgaussian:
        return white_basis(problem, scale=scale, complete=m <= CHANNELS).H
    U = white_basis(problem, rough_means(problem), scale).H
    return np.asarray(np.c_[np.eye(m), U[:, :LEADING]] if m <= CHANNELS else U)


def with_auxiliary_contrasts(contrast: Contrast, useless: bool, cost: float = COST) -> Contrast:
    """The same contrast and argument, with a share of ε moved to the directions that H lacks."""
    old = contrast.certificate
    problem, H, tails = old.problem, old.H, old._tails
    both = np.c_[H, auxiliary_directions(problem)]
    unit, old_count = both / nonzero(np.linalg.norm(both, axis=0)), H.shape[1]
    first = (np.abs(unit[:, old_count:].T @ unit) > 1 - 1e-9).argmax(axis=1)  # of those parallel
    kept = np.union1d(np.arange(old_count), first)
    served = np.isin(kept, first) & (useless | (kept >= old_count))
    if not served.any():
        return contrast
    directions = Directions(problem, np.c_[H, unit[:, kept[old_count:]]])
    for share in [MOST] if useless else 0.5 * 0.8 ** np.arange(100):
        delta = np.pad((1 - share) * tails, (0, len(kept) - old_count))
        delta[served] += max(problem.epsilon - delta.sum(), share * tails.sum()) / served.sum()
        t = directions.thresholds(delta, True)
        if (growth := t[:old_count].max(initial=1)) <= 1 + cost:
            break
    certificate = directions.proved(t, _restated(old, t))
    return Contrast(certificate, growth * contrast.expected, contrast.solution)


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
