"""How the intervals of a fit come about: its tests, and the limits over the signals that pass."""

import numpy as np

from compat.display.document import Block, Formula, Heading, Prose
from compat.display.proofs import claim
from compat.errors import CertificateError
from compat.model import Counts, Gaussian
from compat.proof.fit_certificate import FitCertificate
from compat.text import counted

_GAUSSIAN = Formula("h_jᵀ(ω′ − Ax) ≤ t·σ_j", r"h_j^\top(\omega'-Ax)\le t\,\sigma_j")
_COUNTS = Formula("P(w_jᵀN ≥ w_jᵀω′) > δ_j", r"\Pr\{w_j^\top N\ge w_j^\top\omega'\}\gt\delta_j")
_LIMITS = Formula(
    "lower_k ≤ min{(Bu)_k: u in C}, max{(Bu)_k: u in C} ≤ upper_k",
    r"\text{lower}_k\le\min_{u\in C}(Bu)_k,\quad\max_{u\in C}(Bu)_k\le\text{upper}_k",
)


def of_fit(certificate: FitCertificate, *, consistent: bool = True) -> list[Block]:
    problem, is_ratio = certificate.problem, certificate.denominators is not None
    try:
        certificate.verify()
    except CertificateError as error:
        return claim(certificate, str(error))
    test = _COUNTS if isinstance(problem.noise, Counts) else _GAUSSIAN
    data = (
        "ω′ is the observation, σ_j² is h_jᵀΣh_j, and a test fails with a probability of at most "
        "exp(−t²/2)."
    )
    if isinstance(problem.noise, Counts):
        data = (
            "ω′ holds the tested counts, N stands for new counts of the signal x, and δ_j is the "
            "test's share of ε. For a plain sum of channels, that p-value is an exact Poisson or "
            "binomial tail. For other weights, a sharpened form of Chernoff's bound replaces it. "
            "Either way, the signals that pass obey a linear inequality."
        )
        if any(group.get("given_total") for group in certificate.proof["tests"]):
            data += " The tests that are aimed at the shares are conditional on the total count."
    elif isinstance(problem.noise, Gaussian):
        law = "Student's law" if problem.noise.relative else "the normal law"
        data = (
            "ω′ is the tested observation, and σ_j is the standard deviation of h_jᵀω′"
            + ", as estimated from directions that no test uses" * problem.noise.relative
            + f". The threshold t comes from {law}, with Hunter's bound for correlated tests."
        )
    if problem._extended.signal is not problem.signal:
        data += " Here x lists all the unknowns, those of the background and the response too."
    count = sum(group["H"].shape[1] for group in certificate.proof["tests"])
    infinite = int(np.isinf([certificate.lower, certificate.upper]).sum())
    return [
        *claim(certificate, ""),
        Heading("The tests"),
        Prose("Each test has a vector of weights for the channels. A signal x passes test j if"),
        test,
        data,
        Prose(
            f"There are {counted(count, 'test')}. The chance that the true signal fails any test "
            f"that an interval uses is at most {problem.epsilon:g}."
        ),
        Heading("The confidence limits"),
        "The confidence set C holds the signals of the set that pass those tests. Each limit "
        "bounds a linear function over C, with multipliers as its proof"
        + ". For a ratio b/d with the limit r, those functions are b − r·d and d" * is_ratio
        + ":",
        _LIMITS,
        f"The checker confirms the tests and {2 * len(certificate.lower) - infinite:,} finite "
        "limits, rounding included." + f" The other {infinite:,} are infinite." * bool(infinite)
        if consistent
        else "No signal passes: the data reject the model, and every limit is infinite.",
    ]
