"""The limits of least squares, in closed form; `checker/fits/least_squares.py` has the argument.

Scheffé's one test bounds every linear functional at once, and Bonferroni's threshold replaces it
where that is lower. `fit` uses them if B has over 500 rows, and least squares is well conditioned
or has at most ten unknowns. The set then only caps the limits. So if the set matters, there must
also be ten rows for each unknown. In any other fit under (sub-)Gaussian noise, a hundredth of ε is
kept for Scheffé's test, which then serves the limits that time did not reach.
"""

from functools import partial

import numpy as np

from compat.arrays import Array, Indices
from compat.checker.fits import least_squares
from compat.checker.fits.claim import FitClaim, LeastSquaresProof
from compat.checker.fits.gaussian import GaussianRules
from compat.checker.intervals import Interval, rigorous
from compat.conic.linalg import nonzero
from compat.fits.coordinates import coordinates
from compat.fits.inequalities import AIMED_MARGIN
from compat.fits.likelihood import Likelihood
from compat.fits.thresholds import TAIL_MARGIN, least_threshold
from compat.sets import as_node

#: If Bonferroni's threshold is the lower one, Scheffé's test keeps this share of their ε.
KEPT = 0.01


def closed_form(
    claim: FitClaim, rules: GaussianRules, fitted: Likelihood, tail: float, wanted: Indices | None
) -> LeastSquaresProof | None:
    """The proof, if A has one. Only if the `wanted` functionals were fixed in advance may they get
    Bonferroni's threshold in place of Scheffé's."""
    A, covariance = fitted.space.problem.A, fitted.space.covariance
    signal = least_squares.unfixed(claim.signal)
    if np.isinf(signal.data["lower"]).sum() > len(A):
        return None
    frame, substitution = coordinates(signal, A, covariance, False)
    if not len(frame.kept):
        return None
    white = np.linalg.pinv(covariance.whitened(Interval.of(frame.A).mid[:, frame.kept])).T.astype(
        float
    )
    H = covariance.whitened(white, transpose=True)
    if rules.basis is not None:
        H = covariance.loadings(rules.basis).T @ white
    tail = (1 - TAIL_MARGIN) * tail
    ball = partial(rules.tails.ball, rank=H.shape[1])
    with rigorous():
        radius = least_threshold(ball, tail)
        proof: LeastSquaresProof = {"frame": substitution, "H": H, "radius": radius}
        if wanted is not None:
            count = least_squares.tests_per_interval(claim, wanted.astype(float))
            union = partial(rules.tails.union, roots=count, cosines=np.zeros(0))
            threshold = least_threshold(union, (1 - KEPT) * tail)
            if threshold < radius:
                proof["radius"] = least_threshold(ball, KEPT * tail)
                proof["threshold"], proof["functionals"] = threshold, wanted.astype(float)
    return proof


def bounds(
    claim: FitClaim,
    rules: GaussianRules,
    proof: LeastSquaresProof,
    forms: Interval,
    fitted: Likelihood,
) -> Array:
    """The checker's bounds on the functionals, with room for another machine's rounding. Like an
    aimed test, each leaves the best-fitting signal a share of its usual margin."""
    with rigorous():
        middle, margin, charge = least_squares.terms(claim, rules, proof, forms)
        total = middle + margin + charge * 2.0
        least = forms.mid @ fitted.signal + AIMED_MARGIN * margin.mid
        values = np.maximum(total.upper + 2 * total.rad + TAIL_MARGIN * margin.mid, least)
    return np.nan_to_num(values, nan=np.inf, posinf=np.inf)


def leaves_the_set(fitted: Likelihood, lower: Array, upper: Array) -> bool:
    """Whether the likeliest signal at some limit may lie outside the set, which could then narrow
    that limit."""
    space, resolution, x = fitted.space, fitted.resolution, fitted.signal
    X, B = space.stated.signal, space.B[:, : space.stated.signal.dim]
    if resolution.hull.shape[1] < X.dim and space.box is None:  # it has equalities
        return True
    root = resolution.hull @ resolution.Vt.T / resolution.values  # of the covariance of x
    steps = B @ root @ root.T
    steps /= nonzero(np.vecdot(B, steps))[:, None]
    ends = np.concatenate([(end - space.B @ x)[:, None] * steps for end in (lower, upper)])
    return not as_node(X)._evidently_holds(x[: X.dim] + np.nan_to_num(ends)).all()
