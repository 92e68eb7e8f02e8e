"""The limits of least squares, for Gaussian or sub-Gaussian noise. They need no program.

Take the whole space for the set, but for the coordinates that it fixes. Let the rows of h estimate
the other coordinates y, so that E = hA − I is tiny. With z = hω, then y = z − hξ − Ey. So

    dᵀy ≤ dᵀz + t·(the standard deviation of dᵀhξ) + ‖dᵀE‖₁·‖y‖∞,

unless the test of d fails. Scheffé's one test of the length of hξ serves every d at once, and
bounds ‖y‖∞ too. Functionals that were fixed in advance may have tests of their own.
"""

import numpy as np

from compat.checker.fits.claim import FitClaim, FitProof, LeastSquaresProof
from compat.checker.fits.gaussian import GaussianRules
from compat.checker.frames import Frame
from compat.checker.intervals import Floats, Interval
from compat.checker.ranges import evident_box
from compat.checker.tree import Statement, take
from compat.errors import CertificateError

WHERE = "least squares"


def unfixed(signal: Statement) -> Statement:
    """The whole space, but for the coordinates that the set evidently fixes."""
    lower, upper = evident_box(signal)
    ends = np.where(lower == upper, lower, [[-np.inf], [np.inf]])
    return Statement("box", signal.dim, WHERE, {"lower": ends[0], "upper": ends[1]})


def tests_per_interval(claim: FitClaim, functionals: Floats) -> int:
    """How many of the tests of some functionals must hold together."""
    rows = functionals.astype(int) % len(claim.B)
    return len(rows) if claim.simultaneous else int(np.bincount(rows).max(initial=0))


def tail(claim: FitClaim, proof: FitProof) -> Interval:
    """The probability that one of the tests fails, if the proof has any."""
    if "least_squares" not in proof:
        return Interval.of(0.0)
    rules, own = GaussianRules(claim.measurement, proof.get("level", {})), proof["least_squares"]
    total = rules.tails.ball(_positive(own["radius"]), take(own, "H", WHERE, None, None).shape[1])
    if "threshold" in own:
        count = tests_per_interval(claim, take(own, "functionals", WHERE, None))
        total = total + rules.tails.union(_positive(own["threshold"]), count, np.zeros(0))
    return total


def terms(
    claim: FitClaim, rules: GaussianRules, proof: LeastSquaresProof, forms: Interval
) -> tuple[Interval, Interval, Interval]:
    """The three terms of the bound on each functional. The last is NaN where there is none."""
    signal, A = unfixed(claim.signal), claim.measurement.A
    frame, is_fixed = Frame(signal, A, proof["frame"]), np.isfinite(signal.data["lower"])
    listed = np.sort(np.r_[frame.kept, frame.dropped])
    if not np.array_equal(listed, np.flatnonzero(~is_fixed)) or forms.rad.any():
        raise CertificateError(f"{WHERE}: it must estimate every coordinate, and takes no ratios")
    fixed = np.where(is_fixed, signal.data["lower"], 0)
    h = rules.weights(take(proof, "H", WHERE, None, len(frame.kept)))
    z = h @ (-(Interval.of(A) @ fixed) + claim.measurement.omega)
    E, G = (h @ frame.A)[:, frame.kept] - np.eye(len(h)), rules.law.covariance(h)
    thresholds = np.full(len(forms), radius := _positive(proof["radius"]))
    if "threshold" in proof:
        thresholds[proof["functionals"].astype(int)] = _positive(proof["threshold"])
    slack = -E.norm(1).max() + 1.0
    reach = (
        abs(z) + rules.law.variances(h).sqrt() * rules.unit * radius
    ).max() * slack.reciprocal()
    d, is_bounded = frame.mapped(forms)[:, frame.kept], frame.determines(forms.mid)
    charge = (d @ E).norm(1) * reach + np.where(is_bounded & (slack.lower > 0), 0, np.nan)
    return forms @ fixed + d @ z, (d @ G * d).sum().sqrt() * rules.unit * thresholds, charge


def _positive(threshold: float) -> float:
    if not float(threshold) > 0:
        raise CertificateError(f"{WHERE}: a threshold must be positive")
    return float(threshold)
