"""From a file to an estimate or a fit."""

from os import PathLike
from typing import Any

from compat.estimators.estimate import Estimate, Record
from compat.fits.result import Fit, Gaps
from compat.io import files
from compat.proof import Certificate


def load(path: str | PathLike[str]) -> Any:
    """Read a saved estimate or fit, and check its proof again. No code in the file is run.

    Parameters
    ----------
    path : str or Path
        A file that `Estimate.save` or `Fit.save` wrote.

    Returns
    -------
    Estimate or Fit

    Raises
    ------
    FileFormatError
        If the file is cut short, foreign, damaged, too large, or from a newer version.
    CertificateError
        If its proof fails.

    Examples
    --------
    >>> import compat as cc
    >>> from tempfile import TemporaryDirectory
    >>> problem = cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1))
    >>> with TemporaryDirectory() as folder:
    ...     cc.design(problem).save(f"{folder}/estimate.npz")
    ...     cc.load(f"{folder}/estimate.npz").problem == problem
    True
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
