"""`verify` returns the bound that was claimed, so to compare the two tests nothing."""

from dataclasses import replace

import pytest

import compat as cc


def assert_proves_its_bound_and_no_less(certificate):
    certificate.verify()
    with pytest.raises(cc.CertificateError, match="≤ risk_bound fails"):
        replace(certificate, risk_bound=certificate.risk_bound * (1 - 1e-6)).verify()
