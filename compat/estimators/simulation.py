"""The errors of an estimate on simulated data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.errors import InputError, InputTypeError
from compat.estimators.estimate import Estimate
from compat.estimators.linear import LinearEstimate
from compat.estimators.lower import lower_bound
from compat.sets import sample


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """`errors[k, j]` is the error of `estimate` in trial j with the signal `signals[k]`.

    If a single signal was given as a vector, `errors` is a vector too.
    """

    estimate: Estimate | LinearEstimate
    signals: Array
    errors: Array

    @property
    def quantile(self) -> float:
        """The empirical ε-risk, which is the 1 − ε quantile of the error, at the worst signal."""
        return float(np.quantile(self.errors, 1 - self.estimate.problem.epsilon, axis=-1).max())

    @property
    def coverage(self) -> float:
        """The share of the trials whose error is within the risk bound."""
        return float(np.mean(self.errors <= self.estimate.risk_bound))

    def plot(self, ax: Any = None) -> Any:
        """Draw the errors against the bound, and return the axes."""
        from compat import display

        return display.plot(self, ax)

    def __repr__(self) -> str:
        return (
            f"<Simulation: {len(self.signals)} signals × {self.errors.shape[-1]} trials, quantile "
            f"{self.quantile:.4g}, bound {self.estimate.risk_bound:.4g}, "
            f"coverage {self.coverage:.1%}>"
        )


def quietly_recovered(
    estimate: Estimate | LinearEstimate, omega: Array, n_jobs: int | None = None
) -> Array:
    """The estimates from simulated data, which reject their model only by chance."""
    if isinstance(estimate, Estimate):
        return estimate.diagnose(omega, n_jobs=n_jobs).value
    return estimate.recover(omega)


def simulate(
    estimate: Estimate | LinearEstimate,
    signals: Any = None,
    *,
    trials: int = 200,
    seed: Any = 0,
    n_jobs: int | None = None,
) -> Simulation:
    """Draw `trials` observations of each signal, recover from them, and record the errors.

    By default the signals are a near-worst pair and three random points of the set. The result
    for a seed does not depend on `n_jobs`.
    """
    if not isinstance(estimate, Estimate | LinearEstimate):
        raise InputTypeError(f"simulate takes an estimate, not {type(estimate).__name__}")
    problem, rng, trials = estimate.problem, arrays.generator(seed), arrays.count(trials, "trials")
    if signals is None:
        hard = (
            estimate.worst_pair()
            if isinstance(estimate, Estimate)
            else lower_bound(problem).signals
        )
        signals = np.vstack([hard, sample(problem.signal, 3, rng)])
    signals, single = problem.vectors(signals, "signals")
    if not len(signals):
        raise InputError("signals must have at least one row")
    truths = np.repeat(signals, trials, axis=0)
    values = quietly_recovered(estimate, problem.observe(truths, rng), n_jobs)
    errors = problem.norm(values - truths @ problem.B.T)
    return Simulation(estimate, signals, errors if single else errors.reshape(-1, trials))
