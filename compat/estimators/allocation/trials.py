"""The problem at given exposures, and the best of those that have been designed."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.errors import CompatError
from compat.estimators.designs import quiet_central
from compat.estimators.estimate import Estimate
from compat.model import Problem
from compat.model.channels import usable
from compat.sets import ConvexSet


class Trial(NamedTuple):
    """Exposures, their central design, and the warnings that it would have given."""

    exposures: Array
    estimate: Estimate
    concerns: list[str]

    @property
    def bound(self) -> float:
        return self.estimate.risk_bound


def observed(problem: Problem, exposures: Array) -> Problem:
    """The problem without the channels that have no exposure, or with each one's variance divided
    by its exposure. For counts that multiplies the mean."""
    if not exposures.all():
        return usable(problem, np.ma.masked_array(np.zeros(len(exposures)), exposures == 0))[0]
    if (exposures == 1).all():
        return problem
    noise, gains = problem.noise._exposed(exposures, problem._is_complex)
    if (gains == 1).all():
        return problem._changed(noise=noise)._labelled(problem.labels)
    T, b, E = sp.diags_array(gains, format="csr"), problem.background, problem.response_error
    if b is not None:
        b = b.image(T) if isinstance(b, ConvexSet) else T @ b
    longer = problem._changed(
        A=T @ problem.A, background=b, response_error=E if E is None else T @ E
    )
    return longer._labelled(problem.labels)


class Trials:
    """The designs that a search has made for one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.best: Trial | None = None
        #: The bound at each set of exposures, which is infinite where a design failed.
        self.bounds: dict[bytes, float] = {}
        self.failure: CompatError | None = None

    def designed(self, exposures: Array) -> Trial:
        """The trial, which is kept if it is the best so far."""
        self.bounds[exposures.tobytes()] = np.inf
        trial = Trial(exposures, *quiet_central(observed(self.problem, exposures)))
        self.bounds[exposures.tobytes()] = trial.bound
        if self.best is None or trial.bound < self.best.bound:
            self.best = trial
        return trial

    def attempted(self, exposures: Array) -> Trial | None:
        """The same, or None if these exposures were tried before or have no bound."""
        try:
            return None if exposures.tobytes() in self.bounds else self.designed(exposures)
        except CompatError as error:
            self.failure = error
            return None
