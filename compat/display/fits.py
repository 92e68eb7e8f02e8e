"""How the intervals of a fit come about: its tests, and the limits over the signals that pass."""

import numpy as np

from compat.display.document import Block, Heading, Prose
from compat.display.notation import Formula, notation
from compat.display.proofs import claim
from compat.errors import CertificateError
from compat.proof.fit_certificate import FitCertificate
from compat.text import counted

_GAUSSIAN = notation("h_jᵀ(ω′ − Ax) ≤ t·σ_j")
_COUNTS = notation("P(w_jᵀN ≥ w_jᵀω′) > δ_j")
_CHERNOFF = notation("h_jᵀ(ω − Ax) ≤ ψ(h_j) + log(1/δ_j)")
_LIMITS = notation("lower_k ≤ min{(Bu)_k: u in C}, max{(Bu)_k: u in C} ≤ upper_k")


def _tests(certificate: FitCertificate) -> tuple[Formula, str]:
    """The condition for passing a test, and what its symbols mean."""
    groups, noise = certificate.proof["tests"], certificate.problem.noise
    if any(group["kind"] == "moments" for group in groups):
        return _CHERNOFF, (
            "ψ(h) is the logarithm of the mean of exp(hᵀξ), which is affine in x, and δ_j is the "
            "test's share of ε. This is Chernoff's bound."
        )
    if noise._is_counts:
        text = (
            "ω′ holds the tested counts, N stands for new counts of the signal x, and δ_j is the "
            "test's share of ε. For a plain sum of channels, that p-value is an exact Poisson or "
            "binomial tail. For other weights, a sharpened form of Chernoff's bound replaces it. "
            "Either way, the signals that pass obey a linear inequality."
        )
        if any(group.get("given_total") for group in groups):
            text += " The tests that are aimed at the shares are conditional on the total count."
        return _COUNTS, text
    if not certificate._noise._law.is_gaussian:
        return _GAUSSIAN, (
            "ω′ is the observation, σ_j² is h_jᵀΣh_j, and a test fails with a probability of at "
            "most exp(−t²/2)."
        )
    deviation, law = "the standard deviation of h_jᵀω′", "the normal law"
    if noise.relative:
        deviation += ", as estimated from directions that no test uses"
        law = "Student's law"
    return _GAUSSIAN, (
        f"ω′ is the tested observation, and σ_j is {deviation}. The threshold t comes from {law}, "
        "with Hunter's bound for correlated tests."
    )


def of_fit(certificate: FitCertificate, *, consistent: bool = True) -> list[Block]:
    problem = certificate.problem
    try:
        certificate.verify()
    except CertificateError as error:
        return claim(certificate, str(error))
    test, data = _tests(certificate)
    if problem._extended.signal is not problem.signal:
        data += " Here x lists all the unknowns, those of the background and the response too."
    count = sum(group["H"].shape[1] for group in certificate.proof["tests"])
    infinite = int(np.isinf([certificate.lower, certificate.upper]).sum())
    limits = (
        "The confidence set C holds the signals of the set that pass those tests. Each limit "
        "bounds a linear function over C, with multipliers as its proof"
    )
    if certificate.denominators is not None:
        limits += ". For a ratio b/d with the limit r, those functions are b − r·d and d"
    if "least_squares" in certificate.proof:
        data += " The tests of least squares join them, and give limits in closed form."
    verdict = (
        f"The checker confirms the tests and {2 * len(certificate.lower) - infinite:,} finite "
        "limits, rounding included."
    )
    if not consistent:
        verdict = "No signal passes: the data reject the model, and every limit is infinite."
    elif infinite:
        verdict += f" The other {infinite:,} are infinite."
    return [
        *claim(certificate, ""),
        Heading("The tests"),
        Prose("Each test has a vector of weights for the channels. A signal x passes test j if"),
        test,
        data,
        Prose(
            f"There are {counted(count, 'test')}. The chance that the true signal fails any test "
            f"that an interval uses is at most {problem.epsilon:g}."
            if problem.noise._is_random
            else f"There are {counted(count, 'test')}, and the true signal always passes them."
        ),
        Heading("The confidence limits"),
        f"{limits}:",
        _LIMITS,
        verdict,
    ]
