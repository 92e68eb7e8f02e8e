"""Confidence intervals from one measurement."""

from compat.fits.fitting import fit, fit_each
from compat.fits.result import Fit
