"""`allocate`, and the checks of what it is given."""

import warnings

import numpy as np

from compat import arrays
from compat.errors import CompatWarning, InputError
from compat.estimators import unbounded
from compat.estimators.allocation import exposures, subsets
from compat.estimators.allocation.result import Allocation
from compat.estimators.allocation.trials import Trials
from compat.model import Problem
from compat.solvers.deadlines import deadline, interruptible, time_limited
from compat.solvers.progress_bars import paced
from compat.solvers.threads import blas_threads

#: The most designs that a search makes.
DESIGNS = 80


def allocate(
    problem: Problem, count: int | None = None, *, time_limit: float | None = None
) -> Allocation:
    """Choose how long to observe each channel, or which few to keep, for the least risk bound.

    The bound of the result is proved. The choice is the best that a local search found, and a
    better one may exist. Exposures are never worse than equal ones.

    Parameters
    ----------
    problem : Problem
        The model, as for `design`, with each channel at the exposure 1. An exposure t divides the
        variance of Gaussian or sub-Gaussian noise by t, and multiplies the mean of Poisson counts,
        with their background, by t. The channels must be independent.
    count : int, optional
        Keep this many channels, each at the exposure 1. That works for any independent noise. By
        default all channels share the total exposure.
    time_limit : float, optional
        Seconds for the whole call, which then returns the best choice so far. So does Ctrl-C.

    Returns
    -------
    Allocation

    Examples
    --------
    >>> import compat as cc
    >>> line = cc.Problem([[1, -1], [1, 0], [1, 1]], cc.LpBall(2), cc.Gaussian(0.01), B=[[0, 1]])
    >>> allocate(line).exposures.round(2)
    array([1.5, 0. , 1.5])
    """
    with time_limited(time_limit), interruptible():
        unbounded.lines_of(problem)
        trials, m = Trials(problem), problem.A.shape[0]
        problem.noise._check_independent()
        if count is None:  # some noises have no exposures
            problem.noise._exposed(np.ones(problem.A.shape[0]), problem._is_complex)
        if count is not None and (count := arrays.count(count, "count")) > m:
            raise InputError(f"count is {count}, but there are only {m} channels (the rows of A)")
        with blas_threads(problem.signal.dim):
            if count == m or m == 1:
                trials.designed(np.ones(m))
            else:
                steps = exposures.search(trials) if count is None else subsets.search(trials, count)
                for _ in zip(paced(range(DESIGNS), "Allocating"), steps, strict=False):
                    if trials.best and deadline().is_up:
                        break
        reason = deadline().reason
    if (best := trials.best) is None:
        message = f"no choice of {count} channels was found that has a bound: {trials.failure}"
        raise type(trials.failure or InputError())(message)
    for message in best.concerns:
        warnings.warn(message, CompatWarning, stacklevel=2)
    if reason:
        message = f"the bound {best.bound:.6g} is proved, but the search ended early, as {reason}"
        warnings.warn(message, CompatWarning, stacklevel=2)
    equal = trials.bounds[np.ones(m).tobytes()] if count is None else None
    found = arrays.frozen(best.exposures)
    return Allocation(found, best.estimate, problem.labels.channels, equal, len(trials.bounds))
