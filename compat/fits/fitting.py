"""`fit` and `fit_each`: the arguments that users pass, and the warnings that they get."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compat import labels
from compat.arrays import Array
from compat.errors import CompatError, CompatWarning, InputError
from compat.fits.families import family_of
from compat.fits.options import Options, checked_options
from compat.fits.procedure import fitted_by
from compat.fits.result import Fit
from compat.fits.selection import Selection
from compat.fits.space import Space
from compat.fits.summary import concerns, some
from compat.model import Problem
from compat.model.channels import usable, with_rounding
from compat.proof.fit_certificate import Side
from compat.solvers.deadlines import interruptible, time_limited
from compat.solvers.parallel import parallel_map

Seed = int | np.random.Generator | None


def fit(
    problem: Problem,
    omega: ArrayLike,
    *,
    reference: ArrayLike | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    time_limit: float | None = None,
    simultaneous: bool = True,
    ratio_to: ArrayLike | None = None,
    side: Side = "both",
    test_model: bool = True,
) -> Fit:
    """Estimate Bx from one measurement, with a proved confidence interval for each row of B.

    The intervals hold all at once with probability at least 1 − ε. The set need not be bounded.

    Parameters
    ----------
    problem : Problem
        The model of the measurement.
    omega : array_like, shape (m,)
        One observation. Channels that are masked, or missing in a pandas object, are left out.
    reference : array_like, shape (n,), optional
        A guess at x that does not come from `omega`. A poor one widens the intervals, and never
        makes them wrong. The claim records it. By default a small part of the data is spent on
        one, where that helps.
    seed : int, optional
        Fixes how the data are split for that. Choose it before you see the result. With None or a
        generator a seed is drawn, and `Fit.seed` records it.
    n_jobs : int, optional
        joblib workers for the rows of B.
    time_limit : float, optional
        Seconds for the call. A confidence limit that was not reached in time is the best one proved
        so far, which may be infinite. Ctrl-C has the same effect once the call has run for two
        seconds. The best-fitting signal and the check of the proof are always completed.
    simultaneous : bool, optional
        With False, each interval holds with probability 1 − ε on its own, and is narrower.
    ratio_to : array_like, shape (n,) or (ν, n), optional
        A vector d, or one for each row of B. The results are then those of the ratios (Bx)ₖ / dₖᵀx.
    side : {"both", "upper", "lower"}, optional
        With "upper" or "lower", ε is spent on that limit alone. The other is the set's own.
    test_model : bool, optional
        With False, the intervals simply assume the model, as a textbook's do. The data then never
        reject it, but the p-value and the warning of a poor fit remain.

    Returns
    -------
    Fit
        The estimate, the intervals, their proof and the goodness of fit.

    Warns
    -----
    CompatWarning
        If the data fit the model poorly or reject it, if a denominator may vanish, or if the time
        ran out.

    Examples
    --------
    >>> from compat import Nonnegative, Poisson
    >>> result = fit(Problem([[1]], Nonnegative(1), Poisson()), [100])
    >>> [round(number.item()) for number in (result.lower, result.value, result.upper)]
    [81, 100, 122]
    """
    options = checked_options(problem, seed, ratio_to, simultaneous, reference, side, test_model)
    fitter = Fitter(problem, options, n_jobs)
    with time_limited(time_limit), interruptible():
        result = fitter(usable(problem, omega))
    for message in concerns(result):
        warnings.warn(message, CompatWarning, stacklevel=2)
    return result


def fit_each(
    problem: Problem,
    observations: ArrayLike,
    *,
    reference: ArrayLike | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    time_limit: float | None = None,
    simultaneous: bool = True,
    ratio_to: ArrayLike | None = None,
    side: Side = "both",
    test_model: bool = True,
) -> list[Fit | None]:
    """Fit each observation of a table, as `fit` would, and share what needs no data.

    Each fit has its own ε: the intervals of different observations need not hold all at once.

    Parameters
    ----------
    problem : Problem
        The model of every observation.
    observations : array_like, shape (count, m) or (m, count)
        The labels of a pandas table, or else its shape, tell whether its rows or its columns are
        the observations.
    reference, seed, simultaneous, ratio_to, side, test_model
        As in `fit`.
    n_jobs : int, optional
        joblib workers for the observations.
    time_limit : float, optional
        Seconds for the whole table. Later observations then get wide or infinite intervals.

    Returns
    -------
    list of Fit
        One fit for each observation, in their order. An observation that cannot be fitted gets
        None, and a warning names it and the cause. If none can be fitted, that is an error.

    Examples
    --------
    >>> from compat import Nonnegative, Poisson
    >>> problem = Problem([[1], [2]], Nonnegative(1), Poisson())
    >>> [round(result.value.item()) for result in fit_each(problem, [[9, 21], [0, 3], [40, 80]])]
    [10, 1, 40]
    """
    options = checked_options(problem, seed, ratio_to, simultaneous, reference, side, test_model)
    fitter = Fitter(problem, options, 1)
    names, rows = _observations(problem, observations)
    with time_limited(time_limit), interruptible():
        outcomes = parallel_map(fitter.outcome, rows, n_jobs, "Fitting")
    if not any(isinstance(outcome, Fit) for outcome, _ in outcomes):
        raise next(outcome for outcome, _ in outcomes if isinstance(outcome, CompatError))
    troubled = [
        f"observation {labels.shown(names, k)}: {'; '.join(messages)}"
        for k, (_, messages) in enumerate(outcomes)
        if messages
    ]
    failed = [
        labels.shown(names, k) for k, pair in enumerate(outcomes) if not isinstance(pair[0], Fit)
    ]
    if troubled:
        head = f"{len(troubled)} of the {len(rows)} observations need a look"
        if failed:
            head += f", and these have no fit: {', '.join(failed)}"
        lines = [head, *some(troubled)]
        warnings.warn("\n".join(lines), CompatWarning, stacklevel=2)
    return [outcome if isinstance(outcome, Fit) else None for outcome, _ in outcomes]


def _observations(problem: Problem, table: Any) -> tuple[labels.Labels, list[Any]]:
    """The labels of the observations, and each of them."""
    m, channels = problem.A.shape[0], problem.labels.channels
    if isinstance(table, list | tuple) and any(
        labels.is_pandas(row) or np.ma.isMaskedArray(row) for row in table
    ):
        return None, list(table)
    if not labels.is_pandas(table) and not np.ma.isMaskedArray(table):
        table = np.array(table.toarray() if hasattr(table, "toarray") else table, dtype=object)
    table = problem._flattened(table, "observations") if table.ndim > 2 else table
    if table.ndim != 2 or not table.size:
        raise InputError(
            f"observations must be a table, but have shape {table.shape}: use fit for one"
        )
    axes = [axis for axis in (0, 1) if labels.are_same(labels.labels_of(table, axis), channels)]
    axes = axes or [axis for axis in (0, 1) if table.shape[axis] == m]
    if not axes:
        raise InputError(f"observations have shape {table.shape}, but A has {m} channels")
    if len(axes) == 2 and m > 1:
        raise InputError(
            f"observations have shape {table.shape}, so either their rows or their columns could "
            "be the channels: label A and the table, or call fit on each observation"
        )
    table = table if axes[-1] else table.T
    if labels.is_pandas(table):
        return labels.labels_of(table, 0), [table.iloc[k] for k in range(len(table))]
    return None, [row if np.ma.isMaskedArray(row) else row.tolist() for row in table]


@dataclass(eq=False)
class Fitter:
    """A problem with a user's checked options. It keeps the choice of tests for each pattern of
    missing channels."""

    problem: Problem
    options: Options
    n_jobs: int | None
    selections: dict[tuple[int, ...], Selection] = field(default_factory=dict)

    def __call__(self, observation: tuple[Problem, Array, tuple[int, ...]]) -> Fit:
        problem, omega, missing = observation
        if (rounded := with_rounding(problem, omega)) is not problem:
            selection = self._selection(rounded)
        elif missing in self.selections:
            selection = self.selections[missing]
        else:
            selection = self.selections[missing] = self._selection(problem)
        names = tuple(labels.shown(self.problem.labels.channels, k) for k in missing)
        return fitted_by(selection, omega, names)

    def _selection(self, problem: Problem) -> Selection:
        space = Space(problem)
        return family_of(space.noise).selection(space, self.options, self.n_jobs)

    def outcome(self, omega: Any) -> tuple[Fit | CompatError, list[str]]:
        """The fit or the error, and what the user should be told."""
        try:
            result = self(usable(self.problem, omega))
        except CompatError as error:
            return error, [str(error)]
        return result, concerns(result)
