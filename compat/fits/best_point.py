"""The point that a fit reports. It may use all the data in any way, and no guarantee rests on it.

Where the data determine the signal, it is the maximum-likelihood one. Elsewhere that would be
mostly noise, and the point is the mode of a posterior whose prior is fitted to the data.
"""

import numpy as np

from compat.arrays import Array
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.point import PointRule
from compat.fits.likelihood import Likelihood
from compat.proof.confidence_set import ConfidenceSet, least_squares
from compat.sets import as_node
from compat.sets.geometry.scaling import Scaling
from compat.solvers.deadlines import deadline

#: So few unknowns are too few for a prior to learn their shape from.
FEW = 10
#: More unknowns count as determined if least squares inflates their variances by at most this
#: factor on average, or if their errors are at most this share of their size.
INFLATION, PRECISION = 10.0, 0.1
#: An unknown that is within so many standard errors of a bound lies at it.
AT_BOUND = 1e-3
#: The factors by which the prior is widened, in turn, until its mode fits the data.
WIDENINGS = (1.0, 3.0, 10.0, 100.0, 1e4)
#: The columns of A may be in different units if the logarithms of their lengths have a second
#: difference above this. They are taken to be so if that gains this much in χ².
KINK, EVIDENCE = 0.5, 4.0


def is_determined(fitted: Likelihood, few: int = FEW) -> bool:
    """Whether the data determine the signal well. The units of the unknowns play no part."""
    factor, lengths = fitted.inflation
    if factor == np.inf:
        return False
    return bool(np.count_nonzero(lengths) <= few or factor <= INFLATION or _is_precise(fitted))


def is_clear(fitted: Likelihood) -> bool:
    """Whether the best signal is precise, and the bounds that it meets look real.

    Of the unknowns that truly lie at a bound, noise leaves at least half there, and moves the
    others a little. If more are near a bound than at one, the latter are likely there by chance.
    """
    factor, lengths = fitted.inflation
    is_seen, box = lengths > 0, as_node(fitted.space.X)._outer_slabs.box
    gaps = np.abs(box - fitted.space.to_signal(fitted.best)).min(axis=0)[: len(lengths)]
    gaps = gaps[is_seen] * lengths[is_seen] / np.sqrt(factor)  # in typical standard errors
    return _is_precise(fitted) and bool((gaps < 1 / PRECISION).sum() <= 2 * (gaps < AT_BOUND).sum())


def _is_precise(fitted: Likelihood) -> bool:
    """Whether the errors of least squares are small beside the best signal."""
    factor, lengths = fitted.inflation
    effects = (fitted.space.to_signal(fitted.best)[: len(lengths)] * lengths)[lengths > 0]
    return bool(effects.size and factor <= PRECISION**2 * np.mean(effects**2))


def best_point(
    fitted: Likelihood,
    passing: ConfidenceSet | None = None,
    reference: Array | None = None,
    *,
    rough: bool = False,
) -> Array:
    """The point, which lies in `passing` if that is given, and otherwise in the signal set.

    A `rough` one, which is only to serve as a reference, need not fit the data closely. It is
    smoothed even if the unknowns are few, since noise in a reference widens the intervals.
    """
    space, problem = fitted.space, fitted.space.problem
    if deadline().is_up or is_determined(fitted, 0 if rough else FEW):
        return space.to_signal(fitted.best)
    rule = _point_rule(fitted, reference)
    modes: list[tuple[Array, Array]] = []

    def closest(N: Array, target: Array) -> Array | None:
        modes.append((N, target))
        start = np.clip(target, *as_node(space.X)._outer_slabs.box)
        scaling = space.scaling(fitted.noise_at(fitted.values, 1), start, A=problem.A)
        return least_squares(space.X, scaling, N, target)

    for factor in WIDENINGS:
        point = None if deadline().is_up else rule(fitted.values, closest, factor)
        if point is None or rough or _fits(fitted, point):
            break
    if passing and point is not None and not passing.passes(point):
        point = passing.closest(*modes[-1])
    return space.to_signal(fitted.best) if point is None else point


def _fits(fitted: Likelihood, x: Array) -> bool:
    """Whether x fits as well as the truth would. That does worse than the best signal by about a
    χ² of as many degrees of freedom as were fitted."""
    excess = fitted.misfit(fitted.space.problem.A @ x) - fitted.misfit(fitted.mean)
    freedom = max(fitted.fitted_rank, 1)
    return bool(excess <= freedom + 5 * np.sqrt(2 * freedom))


def _point_rule(fitted: Likelihood, reference: Array | None) -> PointRule:
    """The rule that smooths the main entries as they are or, if they are plainly in different
    units, that smooths their effects on the data.

    A sensitivity that varies smoothly, or falls away at an end, is no sign of different units. To
    make up for it would inflate the entries that the data hardly see.
    """
    space = fitted.space
    problem = space.problem._with_model(space.problem.A, fitted.noise)
    units = _prior_units(fitted, reference)
    stated = PointRule(problem, units, space.main)
    lengths = lp_norm(problem.A.T, 2)
    is_seen = space.main & (lengths > 1e-12 * np.median(lengths[space.main]))
    if not (np.diff(np.log(lengths[is_seen]), 2) > KINK).any():
        return stated
    factors = np.ones(len(lengths))
    factors[is_seen] = np.sqrt(np.mean(lengths[is_seen] ** 2)) / lengths[is_seen]
    by_effect = PointRule(problem, Scaling(units.centre, units.scale * factors), space.main)
    is_likelier = by_effect.surprise(fitted.values) < stated.surprise(fitted.values) - EVIDENCE
    return by_effect if is_likelier else stated


def _prior_units(fitted: Likelihood, reference: Array | None) -> Scaling:
    """The centre of the prior, and the sizes at which an entry, or the main ones alike, would give
    the data."""
    space, A, main = fitted.space, fitted.space.problem.A, fitted.space.main
    base = space.base if reference is None else np.r_[reference, space.base[len(reference) :]]
    white = fitted.noise_at(fitted.values, 1)._additive.whitened(np.c_[A, fitted.values - A @ base])
    strength, lengths = 1 + np.linalg.norm(white[:, -1]), np.linalg.norm(white[:, :-1], axis=0)
    scale = 3 * strength / nonzero(np.where(main, lp_norm(lengths[main], 2), lengths))
    lower, upper = as_node(space.X)._outer_slabs.box
    is_narrow = (upper - lower < scale) & (upper > lower) & ~main
    scale[is_narrow] = (upper - lower)[is_narrow] / 2
    if (E := space.problem._original.response_error) is not None:
        flat = strength / nonzero(lp_norm(np.abs(white[:, :-1][:, main]).sum(axis=1), 2))
        errors = E @ (np.abs(base[: E.shape[1]]) + flat)
        scale[-len(A) :] = np.resize(errors, len(A)) + 1e-9 * scale[-len(A) :]
    scale[upper == lower] = 1e-9
    return Scaling(base, scale)
