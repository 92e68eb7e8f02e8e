"""Scaling columns H so that ‖Hᵀξ‖₂ ≤ 1, but for a given probability.

Gaussian noise takes Ruben's series, or Chernoff's bound if the tail is too small for that. Counts,
Laplace noise and sums with either take Cantelli's bound, from the largest mean and variance over X.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from compat.arrays import Array
from compat.checker import tails
from compat.checker.intervals import Interval, rigorous
from compat.checker.joint import MAX_SCALE
from compat.checker.proofs import JointProof
from compat.model import Problem
from compat.proof import provable
from compat.sets.geometry.membership import scaled

#: Each quantile is raised by this factor, so that the checker's own rounding cannot undo it.
QUANTILE_MARGIN = 1 + 1e-7
#: What the floor under Ruben's weights may add, as a share of Chernoff's quantile. The work grows
#: as its inverse.
FINE, COARSE = 0.003, 0.015


class NoiseBall(NamedTuple):
    """P(‖Hᵀξ‖₂² > quantile) ≤ the tail asked for, and the proof of that for H/√quantile."""

    quantile: float
    proof: JointProof


def noise_ball(
    problem: Problem, H: Array | Interval, tail: float, excess: float = FINE
) -> NoiseBall:
    """The least quantile that the checker's rules give."""
    law, h = problem.noise._law, Interval.of(H).T
    with rigorous():
        if not law.is_subgaussian:
            q, proof = _cantelli(problem, h, tail)
        else:
            S = law.covariance(h)
            weights = tails.spectrum(Interval(S.mid, 8 * S.rad))
            rate = chernoff_rate(weights, tail)
            q = QUANTILE_MARGIN * float(tails.chernoff(weights, rate, tail).upper)
            proof = {"rate": rate * q}
            if law.is_gaussian and (exact := _ruben(weights, tail, q, excess)):
                q, proof = exact
    return NoiseBall(q, proof | {"tail": tail, "columns": float(len(h))})


def chernoff_rate(weights: Array, tail: float) -> float:
    """The rate at which `tails.chernoff` is least."""
    top = weights.max()

    def quantile(a: float) -> float:
        return float((-2 * np.log(tail) - np.log1p(-a * weights / top).sum()) / a)

    return float(minimize_scalar(quantile, bounds=(1e-6, 1 - 1e-6), method="bounded").x / top)


def _ruben(weights: Array, tail: float, ceiling: float, excess: float) -> NoiseBall | None:
    """The exact quantile, unless the rounding of the series swamps the tail."""
    ordered, n = np.sort(weights), len(weights)
    added = np.arange(1, n + 1) * ordered - np.cumsum(ordered)  # by a floor at each weight
    floor = max(float(np.interp(excess * ceiling, added, ordered)), ceiling / MAX_SCALE)
    floor = min(floor, max(ordered[0], ceiling / 1000))  # a series that short costs nothing
    highest = ceiling / floor / 2
    mixture = tails.ruben_mixture(weights, floor, tails.ruben_terms(highest))

    def surplus(y: float) -> float:
        return tails.ruben_tail(mixture, n, y) - tail * (1 - 1e-7)

    if not surplus(highest) < 0 < surplus(1e-9 * highest):
        return None
    q = QUANTILE_MARGIN * 2 * floor * brentq(surplus, 1e-9 * highest, highest, rtol=1e-10)
    return NoiseBall(q, {"floor": floor / q})


def _cantelli(problem: Problem, h: Interval, tail: float) -> NoiseBall:
    tree, sums = provable(problem.signal), {}

    def largest(key: str, rows: Interval) -> Interval:
        values, sums[key] = tree.support(rows.mid @ problem._counted)
        return Interval.of(values)

    quantile = tails.cantelli(*problem.noise._law.square_moments(h, largest), tail)
    q, proof = QUANTILE_MARGIN * float(quantile.upper) or 1.0, JointProof()
    if sums:
        proof["inner"] = scaled(sums["inner"], np.full(len(h.T), 1 / q / q))
        proof["outer"] = scaled(sums["outer"], np.array([1, 1 / q]) / q)
    return NoiseBall(q, proof)
