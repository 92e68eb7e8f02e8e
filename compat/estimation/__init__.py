"""Estimates: designing, recovering, comparing, simulating and saving them."""

from compat.estimation.designs import aggregate, certify, design
from compat.estimation.estimate import Estimate
from compat.estimation.files import load
from compat.estimation.linear import LinearEstimate, linear_estimate
from compat.estimation.lower import LowerBound, lower_bound
from compat.estimation.recovery import Diagnosis
from compat.estimation.simulation import Simulation, simulate

__all__ = [
    "Diagnosis",
    "Estimate",
    "LinearEstimate",
    "LowerBound",
    "Simulation",
    "aggregate",
    "certify",
    "design",
    "linear_estimate",
    "load",
    "lower_bound",
    "simulate",
]
