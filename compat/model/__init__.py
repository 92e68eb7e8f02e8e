"""Noise schemes, losses, and the problem that joins them."""

from compat.model.extension import MeasuredBackground
from compat.model.losses import Loss, LpLoss
from compat.model.noise import (
    Bounded,
    Counts,
    Covariance,
    Discrete,
    Gaussian,
    Laplace,
    Noise,
    Poisson,
    SubGaussian,
)
from compat.model.norms import Norm
from compat.model.problem import Problem
from compat.model.regions import region_means
