"""Claims about a centre: a point, made from ω, that is near every signal which passes the tests."""

import numpy as np

from compat.checker.claim import Claim
from compat.checker.cones import Cones, Quadratic, joined
from compat.checker.intervals import Floats, Interval, concatenate
from compat.checker.norms import reach
from compat.checker.proofs import ConicArgument, ConstantArgument
from compat.checker.sparse import stored_like
from compat.checker.tree import Reader, Statement, take
from compat.errors import CertificateError


def ellipsoid(reader: Reader, claim: Claim, proof: ConicArgument, joint: int) -> Quadratic:
    """A bound ‖F(x, 1) − (0, roots·Hᵀω)‖ ≤ ρ on each x of the set that passes the tests.

    The upper rows are the cone of the set itself, not of its symmetrisation. The lower ones are
    roots·HᵀA, where the first `joint` columns of H pay as one. With F = [N f], the square of the
    left side is J(x) = J(u) + ‖N(x − u)‖² for its minimiser u over all space, and at least that for
    its minimiser over any convex set that holds x. So ‖N(x − u)‖ ≤ ρ for either.
    """
    roots = take(proof, "roots", "the contrast", claim.H.shape[1])
    seen = Interval.of(claim.H.T) @ claim.A * roots[:, None]
    F = concatenate([seen, np.zeros((len(seen), 1))], axis=1)
    data = Quadratic(F, noise_radius(roots, joint))
    return joined([Cones(reader).operand(claim.signal, proof["signal"], True), data])


def noise_radius(roots: Floats, joint: int) -> Interval:
    """A bound on ‖roots·r‖₂ for the residuals r of a signal that passes the tests."""
    return Interval.of(np.r_[np.abs(roots[:joint]).max(initial=0), roots[joint:]]).norm()


def constant(reader: Reader, claim: Claim, proof: ConstantArgument) -> Interval:
    """The distance from the stated centre that an ℓr ball around B·X allows, with no data."""
    if isinstance(claim.loss, Statement):
        raise CertificateError("the constant: this argument needs an ℓr loss")
    centre, radius = reach(claim.signal, stored_like(claim.H, claim.B), claim.loss)
    stated = take(proof, "centre", "the constant", len(centre))
    return radius + (centre - stated).norm(claim.loss)
