"""From a file to an estimate or a fit."""

from os import PathLike
from typing import Any

from compat.estimators.estimate import Estimate, Record
from compat.estimators.fit.result import Fit, Gaps
from compat.io import files
from compat.proof import Certificate


def load(path: str | PathLike[str]) -> Any:
    """A saved estimate or fit, once its proof has been checked again. No code in the file is run.

    Raises
    ------
    FileFormatError
        If the file is cut short, foreign, damaged, too large, or from a newer version.
    CertificateError
        If its proof fails.
    """
    estimate = unchecked(path)
    estimate.certificate.verify()
    return estimate


def unchecked(path: str | PathLike[str]) -> Estimate | Fit:
    """A saved estimate or fit, whose proof has not been checked."""
    certificate, about = files.read(path)
    if not isinstance(certificate, Certificate):
        return Fit(certificate, about.pop("point"), about.pop("consistent"), Gaps(**about))
    method, tighten = about.pop("method"), about.pop("tighten")
    return Estimate(certificate, method, tighten, Record(**about, hearsay=True))
