"""The noise models. `Noise` is what the rest of the library asks of them.

A new law is one subclass here, and one entry in the table of `compat.checker.laws`.
"""

from compat.model.noise.base import Noise
from compat.model.noise.bounded import Bounded, Resolution
from compat.model.noise.counts import Counts, Discrete, Poisson
from compat.model.noise.covariance import Covariance
from compat.model.noise.gaussian import Gaussian, SubGaussian
from compat.model.noise.laplace import Laplace
from compat.model.noise.sums import NoiseSum

#: The laws that a file may name.
NOISES: dict[str, type[Noise]] = {
    law._name: law for law in (Gaussian, SubGaussian, Poisson, Discrete, Laplace, Bounded)
}
