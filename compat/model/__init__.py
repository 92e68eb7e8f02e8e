"""Noise schemes, norms, and the problem that joins them."""

from compat.model.noise import Counts, Discrete, Gaussian, Noise, Poisson, SubGaussian
from compat.model.norms import Norm
from compat.model.problem import Problem

__all__ = ["Counts", "Discrete", "Gaussian", "Noise", "Norm", "Poisson", "Problem", "SubGaussian"]
