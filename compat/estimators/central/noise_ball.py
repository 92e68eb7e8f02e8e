"""Scaling columns H so that ‖Hᵀξ‖₂ ≤ 1, but for a given probability."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from compat.arrays import Array
from compat.checker import tails
from compat.checker.intervals import Interval, rigorous
from compat.checker.joint import MAX_SCALE, count_moments
from compat.checker.proofs import JointProof
from compat.model import Counts, Gaussian, Problem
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


def noise_ball(problem: Problem, H: Array, tail: float, excess: float = FINE) -> NoiseBall:
    """The least quantile that the checker's rules give."""
    with rigorous():
        if isinstance(problem.noise, Counts):
            q, proof = _cantelli(problem, H, tail)
        else:
            S = tails.covariance(Interval.of(H.T), problem.noise.level)
            weights = tails.spectrum(Interval(S.mid, 8 * S.rad))
            rate = chernoff_rate(weights, tail)
            q = QUANTILE_MARGIN * float(tails.chernoff(weights, rate, tail).upper)
            proof = {"rate": rate * q}
            if isinstance(problem.noise, Gaussian) and (exact := _ruben(weights, tail, q, excess)):
                q, proof = exact
    return NoiseBall(q, proof | {"tail": tail, "columns": float(H.shape[1])})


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


def _cantelli(problem: Problem, H: Array, tail: float) -> NoiseBall:
    tree, A, noise, proofs = provable(problem.signal), problem.A, problem.noise, []

    def largest(rows: Interval) -> Interval:
        values, proof = tree.support(rows.mid @ A)
        proofs.append(proof)
        return Interval.of(values)

    Theta = H @ H.T
    inner = largest(Interval.of(Theta**2))
    moments = count_moments(noise.kind, noise.level, Interval.of(Theta.diagonal()), inner, largest)
    q = QUANTILE_MARGIN * float(tails.cantelli(*moments, tail).upper) or 1.0
    inner_proof = scaled(proofs[0], np.full(len(A), 1 / q / q))
    outer_proof = scaled(proofs[1], np.array([1, 1 / q]) / q)
    return NoiseBall(q, {"inner": inner_proof, "outer": outer_proof})
