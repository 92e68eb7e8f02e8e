"""Choosing what to measure: the exposure of each channel, or the best few channels."""

from compat.estimators.allocation.allocating import allocate
from compat.estimators.allocation.result import Allocation
