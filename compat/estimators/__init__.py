"""Estimates: designing, recovering, comparing, simulating and saving them."""

from compat.estimators.allocation import Allocation, allocate
from compat.estimators.conic_program import ConicProgram, conic_program
from compat.estimators.designs import aggregate, certify, design
from compat.estimators.estimate import Estimate
from compat.estimators.linear import LinearEstimate, linear_estimate
from compat.estimators.lower import LowerBound, lower_bound
from compat.estimators.recovery import Diagnosis
from compat.estimators.simulation import Simulation, simulate
