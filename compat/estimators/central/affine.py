"""The centre over all space, which is affine in ω, with a proof for the very matrix returned."""

from contextlib import suppress

import numpy as np

from compat.arrays import Array
from compat.checker.central import noise_radius
from compat.checker.cones import Cones, Quadratic, joined
from compat.checker.intervals import Interval, concatenate, rigorous
from compat.checker.risk import largest_norm
from compat.checker.support import enclose
from compat.errors import CertificateError
from compat.estimators.central.ellipsoid import ConfidenceEllipsoid
from compat.proof import Certificate
from compat.proof.relaxation import dual_ball_of
from compat.proof.writer import ProofWriter
from compat.sets import as_node

#: A probability that the outward rounding of the tails leaves to spare, for any number of entries.
NEVER = 1e-307
#: Weights to try on the constant coordinate, which must outweigh the rounding of the offset.
SEGMENTS = (3e-4, 1e-2)


def affine_centre(certificate: Certificate) -> tuple[Array, Array, float]:
    """G, an offset, and a bound on the ε-risk of Gᵀω + offset, for noise without counts.

    With η = roots·Hᵀξ and Gᵀξ = Kᵀη, the error is linear in (x, 1, η), where the certificate bounds
    a quadratic form. What rounding leaves of Gᵀξ − Kᵀη is bounded entry by entry.
    """
    problem, ellipsoid = certificate.problem, ConfidenceEllipsoid(certificate)
    A, B, argument, claim = problem.A, problem.B, certificate.proof["central"], certificate._claim()
    K = ellipsoid.range[len(ellipsoid.set_rows) :] @ (B @ ellipsoid.back).T
    G, offset = ellipsoid.tests @ K, np.zeros(len(B))
    if not as_node(problem.signal)._is_symmetric:
        centre = ellipsoid.scaling.centre
        offset = B @ (centre + ellipsoid.free_minimum(A @ centre)[0]) - (A @ centre) @ G
    with rigorous():
        enclose(writer := ProofWriter(), claim.signal, certificate.proof.get("boxes", {}))
        error = concatenate([-(Interval.of(G.T) @ A) + B, -offset[:, None], -K.T], axis=1)
        F, radius, box_error = Cones(writer).operand(claim.signal, argument["signal"], True)
        size, width = A.shape[1] + 1, error.mid.shape[1]
        signal = Quadratic(concatenate([F, np.zeros((len(F), len(K)))], axis=1), radius, box_error)
        noise = noise_radius(argument["roots"], certificate._joint)
        eta = Quadratic(Interval.of(np.eye(width)[size:]), noise)
        bounds, dual_ball = [Interval.of(np.inf)], dual_ball_of(argument)
        for weight in (ellipsoid.rho or 1) * np.array(SEGMENTS):
            one = Quadratic(Interval.of(weight * np.eye(1, width, size - 1)), Interval.of(weight))
            with suppress(CertificateError):  # as where the set is a point, and has no rows
                known = joined([signal, eta, one])
                bounds.append(largest_norm(writer, error, claim.loss, known, dual_ball))
        bound = min(bounds, key=lambda bound: float(bound.upper))
        remainder = Interval.of(K.T) @ (Interval.of(certificate.H) * argument["roots"]).T - G.T
        units = 2 * problem.norm(np.eye(len(B)))
        variances, jumps = claim.noise.variances(remainder), claim.noise.jumps(remainder)
        limits = problem.noise._threshold(variances.upper, jumps.upper, NEVER, False)
        bound = bound + Interval.of(limits) @ units
    return G, offset, float(np.nan_to_num(bound.upper, nan=np.inf, posinf=np.inf))
