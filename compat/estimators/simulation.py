"""The errors of an estimate on simulated data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from compat import arrays
from compat.arrays import Array
from compat.errors import InputError, InputTypeError
from compat.estimators.estimate import Estimate
from compat.estimators.linear import LinearEstimate
from compat.estimators.lower import lower_bound
from compat.estimators.unbounded import bounded_part, lines_of
from compat.sets import sample
from compat.text import upwards

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The errors of an estimate on simulated data, from `simulate`.

    Attributes
    ----------
    estimate : Estimate or LinearEstimate
        The estimate that was tried.
    signals : ndarray, shape (count, n)
        The true signals, as rows.
    errors : ndarray, shape (count, trials)
        The error for each signal in each trial. It is a vector if the signal was given as one.

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
    >>> cc.simulate(cc.design(problem), np.eye(2), trials=5).errors.shape
    (2, 5)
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

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the errors against the risk bound.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import compat as cc
        >>> from matplotlib.figure import Figure
        >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
        >>> ax = cc.simulate(cc.design(problem), [0, 0], trials=5).plot(Figure().subplots())
        """
        from compat import display

        return display.plot(self, ax)

    def __repr__(self) -> str:
        return (
            f"<Simulation: {len(self.signals)} signals × {self.errors.shape[-1]} trials; "
            f"{1 - self.estimate.problem.epsilon:g} quantile of the error at the worst signal "
            f"{self.quantile:.4g}; bound {upwards(self.estimate.risk_bound)}, met in "
            f"{self.coverage:.1%} of all trials>"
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
    signals: ArrayLike | None = None,
    *,
    trials: int = 200,
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
) -> Simulation:
    """Draw observations of known signals, estimate Bx from each, and record the errors.

    Parameters
    ----------
    estimate : Estimate or LinearEstimate
        The estimate to try.
    signals : array_like, shape (n,) or (count, n), optional
        The true signals. By default they are two that are hard to tell apart, and three random
        points of the signal set.
    trials : int, optional
        The number of observations of each signal.
    seed : int or numpy.random.Generator, optional
        The source of the random numbers.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
    >>> cc.simulate(cc.design(problem), [0.5, 0], trials=10).coverage
    1.0
    """
    if not isinstance(estimate, Estimate | LinearEstimate):
        raise InputTypeError(f"simulate takes an estimate, not {type(estimate).__name__}")
    problem, rng, trials = estimate.problem, arrays.generator(seed), arrays.count(trials, "trials")
    if signals is None:
        if isinstance(estimate, Estimate):
            hard = estimate.worst_pair()
        else:
            hard = lower_bound(problem).signals
        X = problem.signal if lines_of(problem) is None else bounded_part(problem).signal
        signals = np.vstack([hard, sample(X, 3, rng)[:, : problem.signal.dim]])
    signals, single = problem._vectors(signals, "signals")
    if not len(signals):
        raise InputError("signals must have at least one row")
    truths = np.repeat(signals, trials, axis=0)
    values = quietly_recovered(estimate, problem.observe(truths, rng), n_jobs)
    errors = problem.norm(values - truths @ problem.B.T)
    return Simulation(estimate, signals, errors if single else errors.reshape(-1, trials))
