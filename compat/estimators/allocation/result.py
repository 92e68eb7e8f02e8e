"""What `allocate` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from compat.arrays import Array
from compat.estimators.estimate import Estimate
from compat.labels import Labels, shown
from compat.model import Problem
from compat.text import counted, upwards

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A summary lists at most so many channels, and none with less than this exposure.
LISTED, FAINT = 20, 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """A choice of what to measure, from `allocate`. Its bound is proved, but it is only the best
    choice that was found.

    Attributes
    ----------
    exposures : ndarray, shape (m,)
        One for each channel, with the mean 1. With a `count`, they are 1 for the chosen channels
        and 0 for the others.
    estimate : Estimate
        The central design for `problem`, with its proved `risk_bound`.
    labels : tuple or None
        The labels of all m channels, if they have any.

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem([[1], [3], [2]], cc.LpBall(1), cc.Gaussian(0.1))
    >>> cc.allocate(problem, count=1).exposures
    array([0., 1., 0.])
    """

    exposures: Array
    estimate: Estimate
    labels: Labels
    #: The bound at equal exposures, or None if channels were chosen; and the number of designs.
    _equal_bound: float | None
    _designs: int

    @property
    def problem(self) -> Problem:
        """The problem with these exposures. With a `count`, it has only the chosen channels."""
        return self.estimate.problem

    def __repr__(self) -> str:
        m, chosen = len(self.exposures), np.count_nonzero(self.exposures)
        what = f"{chosen} of" if self._equal_bound is None else "exposures of"
        return (
            f"<Allocation: {what} {counted(m, 'channel')}, the best found; proved risk ≤ "
            f"{upwards(self.estimate.risk_bound, 6)} {self.problem._guarantee.brief}>"
        )

    def summary(self) -> str:
        """List the channels that get the most exposure, with the bound that they give.

        Returns
        -------
        str

        Examples
        --------
        >>> import compat as cc
        >>> problem = cc.Problem([[1], [3], [2]], cc.LpBall(1), cc.Gaussian(0.1))
        >>> "proved" in cc.allocate(problem).summary()
        True
        """
        t, labels, equal = self.exposures, self.labels, self._equal_bound
        bound = (
            f"{upwards(self.estimate.risk_bound)} {self.problem._guarantee.brief}, which is proved"
        )
        rows = [
            ("risk bound", bound),
            ("choice", f"the best of {counted(self._designs, 'design')}; a better one may exist"),
        ]
        if equal is None:
            rows.append(("channels", ", ".join(shown(labels, int(k)) for k in np.flatnonzero(t))))
        else:
            rows.append(("all equal", f"{upwards(equal)} (the bound at exposures of 1)"))
            listed = np.sort(np.argsort(-t, kind="stable")[: min(LISTED, (t >= FAINT).sum())])
            lines = [f"{shown(labels, k)}: {t[k]:.3g}" for k in listed]
            if len(others := np.delete(t, listed)):
                lines.append(f"{counted(len(others), 'other')}: {others.sum():.2g} in all")
            rows += [("exposures" if k == 0 else "", line) for k, line in enumerate(lines)]
        return "\n".join(f"{label:<13}{text}" for label, text in rows)

    def plot(self, ax: Axes | None = None, *, grid: ArrayLike | None = None) -> Axes:
        """Draw the exposure of each channel.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        grid : array_like, shape (m,), optional
            The horizontal positions of the channels.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import compat as cc
        >>> from matplotlib.figure import Figure
        >>> problem = cc.Problem([[1], [3], [2]], cc.LpBall(1), cc.Gaussian(0.1))
        >>> ax = cc.allocate(problem).plot(Figure().subplots())
        """
        from compat import display

        return display.plot(self, ax, grid=grid)
