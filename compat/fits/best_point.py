"""The point that a fit reports. It may use all the data in any way, and no guarantee rests on it.

Whatever the data determine has its maximum-likelihood value. The rest would be mostly noise, so it
is taken from the mode of a posterior whose prior is fitted to the data.

For a fit, the prior is centred on the reference, or else on the point of X nearest to 0. If most
unknowns are nonnegative and a few are free, such as those of a baseline, it smooths only the
former. If the mode fits the data much worse than the best signal does, the prior is widened.

If the lengths of A's columns jump from one unknown to the next, the unknowns may be in different
units. `fit` then also tries the prior on each unknown times the length of its column, and keeps
that version if it makes the data clearly likelier.

A fit smooths only what the data leave open. They determine all that A sees of the signal, given the
equalities of the set, if one of three things holds: there are at most ten unknowns that are not
redundant, least squares inflates their variances at most tenfold, or their errors are below a tenth
of their size. The estimate then has the fitted means of the maximum-likelihood signal, and the
prior only chooses among the signals with those means. Otherwise, each row of B whose variance is
inflated at most tenfold keeps its maximum-likelihood value.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.point import UNIFORM, PointRule
from compat.fits import large
from compat.fits.least_gauge import least_gauge
from compat.fits.likelihood import NEGLIGIBLE, SHARE_OF_TIME, Likelihood
from compat.fits.resolution import INFLATION
from compat.fits.space import ROUNDING
from compat.proof.confidence_set import ConfidenceSet, least_squares
from compat.proof.fit_certificate import FitCertificate
from compat.sets import as_node
from compat.sets.geometry.scaling import Scaling
from compat.solvers.deadlines import deadline, time_limited

#: The factors by which the prior is widened, in turn, until its mode fits the data.
WIDENINGS = (1.0, 3.0, 10.0, 100.0, 1e4)
#: A mode fits if its χ² is within so many standard deviations of what the truth would have.
TOLERATED = 5
#: Unknowns that may be in different units are taken to be so if that gains this much in χ².
EVIDENCE = 4.0


def best_point(
    fitted: Likelihood, asked: FitCertificate, passing: ConfidenceSet | None = None
) -> tuple[Array, bool]:
    """The point, which lies in `passing` if that is given, and otherwise in the signal set; and
    whether there was time to smooth it as far as it needs."""
    if fitted.space.is_large:
        return _large_point(fitted, _wanted(fitted, asked), passing)
    space, resolution = fitted.space, fitted.resolution
    best, is_determined = space.to_signal(fitted.best), fitted.is_determined or resolution.is_small
    anchor = _centred(fitted, passing) if space.has_nuisance else None
    if is_determined and not resolution.has_kernel:
        return best if anchor is None else anchor, True
    if is_determined:
        held = resolution.seen
    else:
        wanted = _wanted(fitted, asked)[:, : len(resolution.hull)]
        held = wanted[resolution.determines(wanted)]
    posterior, point = _Posterior(fitted, asked.reference, held, anchor), None
    for factor in WIDENINGS:
        point = None if deadline().is_up else posterior.mode(factor)
        if point is None or _fits(fitted, point):
            break
    if passing and point is not None and not passing.passes(point):
        point = passing.closest(*posterior.last)
    return (best, not deadline().is_up) if point is None else (point, True)


def _centred(fitted: Likelihood, passing: ConfidenceSet | None) -> Array | None:
    """Many signals fit equally well if a background or an error is uncertain. This is the one for
    which those are likeliest, if they are uniform in their sets."""
    space, n, units = fitted.space, fitted.space.stated.signal.dim, _prior_units(fitted, None)
    covariance, start = fitted.covariance(fitted.mean, 1), fitted.signal
    penalty = np.sqrt(UNIFORM) * np.diag(1 / units.scale)[n:]
    N = np.vstack([covariance.whitened(space.problem.A), penalty])
    residuals = covariance.whitened((fitted.values - space.problem.A @ start)[:, None])[:, 0]
    data = np.r_[residuals, penalty @ (units.centre - start)]
    scaling = space.scaling(covariance, start, A=space.problem.A)
    point = least_squares(space.X, scaling, N, start, data)
    if passing and point is not None and not passing.passes(point):
        return passing.closest(N, point)
    return point


def _wanted(fitted: Likelihood, asked: FitCertificate) -> Array:
    """The rows of B, and any denominators."""
    B, D = fitted.space.B, asked.denominators
    return B if D is None else np.vstack([B, asked.problem._extend(D)])


def _large_point(
    fitted: Likelihood, wanted: Array, passing: ConfidenceSet | None
) -> tuple[Array, bool]:
    """If the data determine even a random functional, they determine the signal."""
    best, W = fitted.signal, fitted.covariance(fitted.mean, 1).whitened(fitted.space.A)
    if deadline().is_up:
        return best, False
    anywhere = np.random.default_rng(0).standard_normal(len(best)) * large.column_lengths(W)
    is_determined = large.determines(W, np.vstack([wanted, anywhere]), INFLATION)
    if is_determined[-1]:
        return best, True
    point = least_gauge(fitted, wanted[is_determined[:-1]], passing)
    return (best, False) if point is None else (point, True)


def rough_point(pilot: Likelihood, flat: Callable[[], Array]) -> Array:
    """A point to serve as a reference. It need not fit the data closely. It is smoothed even if the
    unknowns are few, since noise in a reference widens the intervals. If there is no time to smooth
    a large one, the flat signal serves better."""
    point = None
    if pilot.space.is_large:
        with time_limited(SHARE_OF_TIME * deadline().left):
            point = None if deadline().is_up else least_gauge(pilot)
        return flat() if point is None else point
    if not deadline().is_up and (not pilot.is_determined or pilot.resolution.has_kernel):
        point = _Posterior(pilot, None, np.zeros((0, 0))).mode(1)
    return pilot.signal if point is None else point


class _Posterior:
    """The mode within the set, among the signals that share the functionals `held` with the
    `anchor`, which by default is the best one."""

    def __init__(
        self, fitted: Likelihood, reference: Array | None, held: Array, anchor: Array | None = None
    ) -> None:
        self.fitted, self.rule = fitted, _point_rule(fitted, reference)
        self.anchor = fitted.signal if anchor is None else anchor
        self.held = np.pad(held, ((0, 0), (0, fitted.space.X.dim - held.shape[1])))

    def mode(self, widening: float) -> Array | None:
        return self.rule(self.fitted.values, self._closest, widening)

    def _closest(self, N: Array, target: Array) -> Array | None:
        """In the metric of N, move the target onto the signals that hold the functionals, and
        stiffen the normals to those. If the set pulls the point off them, lean against that."""
        if not len(self.held):
            return self._within_set(N, target)
        normals = np.linalg.solve(N.T, self.held.T)
        Q = sl.orth(normals / nonzero(np.linalg.norm(normals, axis=0)), ROUNDING)
        stiff, point = Q @ (Q.T @ N), target
        for _ in range(2):
            target = target + np.linalg.solve(N, stiff @ (self.anchor - point))
            if (found := self._within_set(N + stiff / NEGLIGIBLE, target)) is None:
                return None
            point = found
        return point

    def _within_set(self, N: Array, target: Array) -> Array | None:
        fitted, space, self.last = self.fitted, self.fitted.space, (N, target)
        start = np.clip(target, *as_node(space.X)._outer_slabs.box)
        scaling = space.scaling(fitted.covariance(fitted.values, 1), start, A=space.problem.A)
        return least_squares(space.X, scaling, N, target)


def _fits(fitted: Likelihood, x: Array) -> bool:
    """Whether x fits as well as the truth would. That does worse than the best signal by about a
    χ² of as many degrees of freedom as were fitted."""
    excess = fitted.misfit(fitted.space.problem.A @ x) - fitted.misfit(fitted.mean)
    freedom = max(fitted.fitted_rank, 1)
    return bool(excess <= freedom + TOLERATED * np.sqrt(2 * freedom))


def _point_rule(fitted: Likelihood, reference: Array | None) -> PointRule:
    """The rule that smooths the main entries as they are or, if they are plainly in different
    units, that smooths their effects on the data."""
    space = fitted.space
    problem = space.problem._with_model(space.problem.A, fitted.noise)
    units = _prior_units(fitted, reference)
    stated = PointRule(problem, units, space.main)
    if ((factors := large.unit_factors(lp_norm(problem.A.T, 2), space.main)) == 1).all():
        return stated
    by_effect = PointRule(problem, Scaling(units.centre, units.scale * factors), space.main)
    is_likelier = by_effect.surprise(fitted.values) < stated.surprise(fitted.values) - EVIDENCE
    return by_effect if is_likelier else stated


def _prior_units(fitted: Likelihood, reference: Array | None) -> Scaling:
    """The centre of the prior, and the sizes at which an entry, or the main ones alike, would give
    the data three times over."""
    space, A, main = fitted.space, fitted.space.problem.A, fitted.space.main
    base = space.base if reference is None else np.r_[reference, space.base[len(reference) :]]
    white = fitted.covariance(fitted.values, 1).whitened(np.c_[A, fitted.values - A @ base])
    strength, lengths = 1 + np.linalg.norm(white[:, -1]), np.linalg.norm(white[:, :-1], axis=0)
    scale = 3 * strength / nonzero(np.where(main, lp_norm(lengths[main], 2), lengths))
    lower, upper = as_node(space.X)._outer_slabs.box
    is_narrow = (upper - lower < scale) & (upper > lower) & ~main
    scale[is_narrow] = (upper - lower)[is_narrow] / 2
    if (E := space.stated.response_error) is not None:
        flat = strength / nonzero(lp_norm(np.abs(white[:, :-1][:, main]).sum(axis=1), 2))
        errors = E @ (np.abs(base[: E.shape[1]]) + flat)
        last = len(scale) - (0 if space.stated._errors is None else len(A))
        own = slice(last - len(A), last)
        scale[own] = np.resize(errors, len(A)) + ROUNDING * scale[own]
    scale[upper == lower] *= ROUNDING
    return Scaling(base, scale)
