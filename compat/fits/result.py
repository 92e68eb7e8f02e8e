"""What `fit` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from compat.arrays import Array
from compat.checker.fits import streams, verdict
from compat.checker.fits.claim import FitProof
from compat.checker.frames import Frame
from compat.checker.intervals import rigorous
from compat.errors import CompatError
from compat.fits.confidence_limits import Limits
from compat.fits.families import family_of
from compat.fits.goodness import Goodness
from compat.fits.space import Space
from compat.io import files
from compat.model import Problem
from compat.proof.fit_certificate import FitCertificate
from compat.sets import ConvexSet, Polyhedron
from compat.solvers.threads import blas_threads

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

#: A value may be outside its interval by this share of its terms, for a solver's tolerance.
TOLERANCE = 1e-7


class Gaps(NamedTuple):
    """What a fit lacks: so many finite limits for want of a proof, perhaps for want of time; the
    ratios of the rows whose denominator may vanish; the channels that were missing; the time to
    smooth the estimate; and what the set could add to the limits of very many rows."""

    unproved: int = 0
    is_cut_short: bool = False
    vanishing: tuple[int, ...] = ()
    missing: tuple[str, ...] = ()
    is_unsmoothed: bool = False
    is_set_left_out: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An estimate from one measurement, with proved confidence intervals; from `fit` or `load`.

    Attributes
    ----------
    certificate
        The proof of the intervals. It has `statement`, `assumptions` and `verify()`.
    consistent : bool
        False if no signal passes the tests. The data then reject the model at level ε, and every
        interval is infinite. With `test_model=False` it is always true.

    Examples
    --------
    >>> from compat import Gaussian, Nonnegative, fit
    >>> result = fit(Problem([[1], [1]], Nonnegative(1), Gaussian(1)), [9, 11])
    >>> result.value.round(2), result.upper.round(2), round(result.p_value, 2)
    (array([10.]), array([11.42]), 0.16)
    """

    certificate: FitCertificate
    _point: Array
    consistent: bool
    _gaps: Gaps

    @property
    def problem(self) -> Problem:
        """What is estimated, less any channels that were missing from the observation."""
        return self.certificate.problem

    @property
    def seed(self) -> int:
        """The `seed` with which `fit` gives this result again. A file of version 2 has lost it."""
        return self.certificate.seed

    @property
    def signal(self) -> Array:
        """The estimate of x. It is in the confidence set or, if that is empty, in X."""
        return self._point[: self.problem.signal.dim]

    @property
    def value(self) -> Array:
        """B times `signal`, or the ratios at `signal`. It is NaN where a denominator is 0."""
        B, D, x = self.problem.B, self.certificate.denominators, self.signal
        below = np.ones(B.shape[0]) if D is None else np.where(D @ x == 0, np.nan, D @ x)
        value, widths = B @ x / below, np.nan_to_num(self.upper - self.lower, posinf=0)
        nearest = np.clip(value, self.lower, self.upper)
        rounding = TOLERANCE * (abs(B) @ np.abs(x) / np.abs(below) + 10 * widths)
        return np.where(np.abs(nearest - value) <= rounding, nearest, value)

    @property
    def lower(self) -> Array:
        """The lower confidence limit for each row of B, which may be −∞."""
        return self.certificate.lower

    @property
    def upper(self) -> Array:
        """The upper confidence limit for each row of B, which may be ∞."""
        return self.certificate.upper

    @property
    def p_value(self) -> float:
        """The goodness of fit of the best signal in the set: small if the model is wrong.

        Under Gaussian noise it is the p-value of χ². That is exact if the signal is free, and
        conservative otherwise. For counts it is the p-value of the deviance, which is approximate.
        It is 1 if no degree of freedom is left to test, or if the dispersion is estimated, which
        absorbs any misfit. It is not part of the proof.
        """
        with blas_threads(len(self._point)):
            return self._goodness.p.value

    @cached_property
    def _goodness(self) -> Goodness:
        data = streams.recorded(self.certificate._claim().measurement)
        space, dispersion = Space(self.problem), self.certificate._noise._known_dispersion
        return family_of(space.noise).goodness(space, data, dispersion)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @property
    def _shared(self) -> FitProof:
        """The proof, with only the tests that hold together with each of the intervals."""
        proof, is_joint = self.certificate.proof, self.certificate.simultaneous
        shared = proof | {"tests": [g for g in proof["tests"] if is_joint or "row" not in g]}
        if "threshold" in shared.get("least_squares", ()):
            del shared["least_squares"]
        return shared

    @cached_property
    def confidence_set(self) -> ConvexSet:
        """The signals that pass the tests. It holds x with probability at least 1 − ε.

        If the intervals hold one at a time, it rests only on the tests that they share. It also
        leaves out the closed form that serves very many rows of B.
        """
        claim, n = self.certificate._claim(), self.problem.signal.dim
        with rigorous():
            frame = Frame(claim.signal, claim.measurement.A, {})
            M, limits = verdict.systems(claim, self._shared, frame)[None]
        C = self.problem._extended.signal & Polyhedron(M.mid, limits)
        return C if C.dim == n else C[:n]

    def intervals(
        self, functionals: ArrayLike | None = None, *, n_jobs: int | None = None
    ) -> tuple[Array, Array]:
        """Proved intervals for more linear functionals of x: their ranges over `confidence_set`.

        They may be chosen after seeing the data. No test was aimed at them, so they are wider than
        they would be as rows of B. They are never divided by a fit's `ratio_to`.

        Parameters
        ----------
        functionals : array_like, shape (count, n), optional
            One functional in each row. By default the result is `lower` and `upper`.
        n_jobs : int, optional
            joblib workers for the rows.

        Returns
        -------
        lower, upper : ndarray, shape (count,)

        Examples
        --------
        >>> from compat import Gaussian, Nonnegative, fit
        >>> result = fit(Problem(np.eye(2), Nonnegative(2), Gaussian(1)), [10, 30])
        >>> np.round(result.intervals([-1, 1]), 1)
        array([[15.4],
               [24.6]])
        """
        if functionals is None:
            return self.lower, self.upper
        F = self.problem._extend(self.problem._vectors(functionals, "functionals")[0])
        if not (self.consistent and len(F)):
            return np.full(len(F), -np.inf), np.full(len(F), np.inf)
        claim = replace(self.certificate._claim(), B=F, denominators=None, simultaneous=True)
        with blas_threads(len(self._point)):
            fitted, proof = self._goodness.fitted, self._shared
            with rigorous():
                systems = verdict.systems(claim, proof, fitted.space.frame)
            limits = Limits(claim, proof, fitted, systems, n_jobs)
            limits.prove("both", is_closed="least_squares" in proof)
        return limits.ends()

    def residuals(self) -> tuple[Array, Array, Array]:
        """Compare the observation with the estimate, channel by channel.

        Returns
        -------
        omega, mean, scores : ndarray, shape (m,)
            The observation, its fitted mean, and their difference in standard deviations.

        Examples
        --------
        >>> from compat import Gaussian, Nonnegative, fit
        >>> fit(Problem([[1], [1]], Nonnegative(1), Gaussian(2)), [9, 11]).residuals()[2].round(3)
        array([-0.5,  0.5])
        """
        fitted, mean = self._goodness.fitted, self.problem._extended.A @ self._point
        omega, total = self.certificate.omega, mean + fitted.background(mean)
        return omega, total, (fitted.values - mean) / fitted.noise._spread(mean, 1)

    def _facts(self) -> tuple[list[tuple[str, str]], list[tuple[str, ...]]]:
        """The labelled lines of `summary`, and its table under a header."""
        from compat.fits import summary

        return summary.lines(self), summary.table(self)

    def summary(self) -> str:
        """The intervals as a table, with the goodness of fit and the cause of any infinite limit.

        Returns
        -------
        str

        Examples
        --------
        >>> from compat import Nonnegative, Poisson, fit
        >>> print(fit(Problem([[1]], Nonnegative(1), Poisson()), [100]).summary().splitlines()[-1])
           0           100        81.363        121.63
        """
        lines, table = self._facts()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        widths = [max(widths[0], 4), *(max(width + 2, 14) for width in widths[1:])]
        rows = ["".join(map(str.rjust, row, widths)) for row in table]
        return "\n".join([*(f"{label:<13}{text}" for label, text in lines), "", *rows])

    def to_frame(self) -> DataFrame:
        """The estimate and its intervals as a pandas table. It needs pandas.

        Returns
        -------
        pandas.DataFrame
            The columns `value`, `lower` and `upper`. The rows are labelled as those of B were, or
            else as the columns of A.

        Examples
        --------
        >>> import pandas as pd
        >>> from compat import Nonnegative, Poisson, fit
        >>> problem = Problem(pd.DataFrame({"rate": [1, 1]}), Nonnegative(1), Poisson())
        >>> fit(problem, [48, 52]).to_frame().round(1)
              value  lower  upper
        rate   50.0   40.5   61.1
        """
        try:
            pandas = __import__("pandas")
        except ImportError:
            raise CompatError("to_frame needs pandas: install it with pip install pandas") from None
        columns = {"value": self.value, "lower": self.lower, "upper": self.upper}
        return pandas.DataFrame(columns, index=self.problem.labels.rows)

    def __repr__(self) -> str:
        kind = "" if self.certificate.simultaneous else ", one at a time,"
        verdict = "" if self.consistent else "; the data reject the model"
        return f"<Fit: {len(self.lower)} intervals{kind} {self.problem._guarantee.brief}{verdict}>"

    def _repr_html_(self) -> str:
        from compat import display

        return display.fit_html(self)

    def plot(self, ax: Axes | Sequence[Axes] | None = None, **options: Any) -> Axes:
        """Draw the estimate with its intervals, and the data with their residuals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Three axes, or one for the estimate alone. By default it draws in a new figure.
        **options
            Those of `compat.plot`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import compat as cc
        >>> from matplotlib.figure import Figure
        >>> result = cc.fit(cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()), [100])
        >>> ax = result.plot(Figure().subplots())
        """
        from compat import display

        return display.plot(self, ax, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the problem, the observation, the labels and the proof to one .npz file.

        Parameters
        ----------
        path : str or Path
            The file. `load` reads it, and `compat verify` checks it.

        Examples
        --------
        >>> import compat as cc
        >>> from tempfile import TemporaryDirectory
        >>> result = cc.fit(cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()), [100])
        >>> with TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/fit.npz")
        """
        about = {"point": self._point, "consistent": self.consistent} | self._gaps._asdict()
        files.write_fit(self.certificate, about, path)
