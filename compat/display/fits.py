"""How the intervals of a fit come about: its tests, and the limits over the signals that pass."""

import numpy as np

from compat.display.document import Block, Heading, Prose
from compat.display.notation import notation
from compat.display.proofs import claim
from compat.errors import CertificateError
from compat.fits.families import family_of
from compat.proof.fit_certificate import FitCertificate
from compat.text import counted

_LIMITS = notation("lower_k ≤ min{(Bu)_k: u in C}, max{(Bu)_k: u in C} ≤ upper_k")


def of_fit(certificate: FitCertificate, *, consistent: bool = True) -> list[Block]:
    problem = certificate.problem
    try:
        certificate.verify()
    except CertificateError as error:
        return claim(certificate, str(error))
    _, condition, data = family_of(certificate._noise).tails
    if any(group.get("given_total") for group in certificate.proof["tests"]):
        data += " The tests that are aimed at the shares are conditional on the total count."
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
        notation(condition),
        data,
        Prose(f"There are {counted(count, 'test')}. {problem._guarantee.passing}"),
        Heading("The confidence limits"),
        f"{limits}:",
        _LIMITS,
        verdict,
    ]
