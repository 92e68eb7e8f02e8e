"""Certificates: a claim about a problem, with a proof that the checker accepts."""

from compat.proof.certificate import Certificate, seal

__all__ = ["Certificate", "seal"]
