"""An estimate with a certificate."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from compat.arrays import Array
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.errors import CompatWarning, InputError
from compat.estimators import size
from compat.estimators.central.centres import CentralRecovery
from compat.estimators.diagonal_recovery import DiagonalRecovery
from compat.estimators.least_squares import LeastSquaresRecovery
from compat.estimators.lower import worst_pair
from compat.estimators.prior import SAME, is_useless, prior
from compat.estimators.recovery import Diagnosis, Recovered, Recovery
from compat.estimators.unbounded import bounded_part
from compat.estimators.unbounded_recovery import UnboundedRecovery
from compat.io import files
from compat.linear_maps import dense, picking
from compat.model import Problem
from compat.proof import Certificate
from compat.sets import Box, ConvexSet, LpBall
from compat.solvers.parallel import parallel_map
from compat.text import upwards

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Record:
    """How an estimate was found. No proof depends on it; from a file, it is mere `hearsay`."""

    seconds: float
    solver: str
    gap: float
    tried: tuple[str, ...]
    notes: tuple[str, ...]
    hearsay: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimator of Bx with a proved risk bound, from `design`, `certify`, `aggregate` or `load`.

    It is fixed before any data are seen. Its contrast matrix `H` holds one linear test of the data
    in each column, and a signal u passes the tests if ‖Hᵀ(ω − Au)‖∞ ≤ 1. `recover` applies the
    estimator to an observation ω.

    Attributes
    ----------
    certificate : Certificate
        The proof of `risk_bound`.
    method : str
        "conic", "coordinate", "central", "certify" or "aggregate".
    tighten : bool
        False if the construction and the recovery are the paper's.

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
    >>> estimate = cc.design(problem)
    >>> estimate.risk_bound < estimate.prior_bound
    True
    """

    certificate: Certificate
    method: str
    tighten: bool
    _record: Record

    @property
    def problem(self) -> Problem:
        """The problem that this estimate was designed for."""
        return self.certificate.problem

    @property
    def H(self) -> Array:
        """The m × N contrast, scaled so that ‖Hᵀξ‖∞ ≤ 1 with probability at least 1 − ε."""
        return self.certificate.H

    @property
    def risk_bound(self) -> float:
        """An error that is exceeded with probability at most ε, whatever the signal."""
        return self.certificate.risk_bound

    @property
    def gap(self) -> float:
        """How far the value of the solved program may be above its optimum, as a share; NaN if the
        solver does not tell. The thresholds are set afterwards, so `risk_bound` may differ more."""
        return self._record.gap

    @property
    def prior_bound(self) -> float:
        """The error that the constant estimate `prior_centre` guarantees, with no observation. It
        is infinite if Bx is unbounded on the set."""
        return self._prior[0]

    @property
    def prior_centre(self) -> Array:
        """The estimate of Bx that `prior_bound` is for."""
        return self._prior[1]

    @property
    def _prior(self) -> tuple[float, Array]:
        if lines := self.certificate._lines:
            bound, centre = self._bounded._prior
            return np.inf if lines.moves_target else bound, centre
        problem, weights = self._working
        bound, centre = prior(problem)
        # A central design that falls back on no data proves the same bound, up to a solver's gap.
        same = self.certificate._is_central and bound < self.risk_bound <= bound * (1 + SAME)
        return self.risk_bound if same else bound, centre / weights

    @property
    def _working(self) -> tuple[Problem, Array | float]:
        """The form of the problem to compute with, and the factor on each row of its B."""
        by_cones = "conic" in self.certificate.proof or "central" in self.certificate.proof
        large = None if by_cones else size.large(self.problem)
        return (large, 1.0) if large else self.problem._weighted

    @cached_property
    def _bounded(self) -> Estimate:
        """The estimate of the bounded problem that stands for this one; itself if it is bounded."""
        is_bounded = not self.certificate._lines
        return self if is_bounded else replace(self, certificate=self.certificate._bounded)

    @cached_property
    def _along_lines(self) -> UnboundedRecovery | None:
        lines, bounded = self.certificate._lines, self._bounded
        return UnboundedRecovery(lines, bounded._polyhedral, bounded._recovery) if lines else None

    @cached_property
    def _polyhedral(self) -> Recovery:
        if not size.is_large(problem := self._working[0]):
            return Recovery(self.certificate._plain, self.tighten or self.certificate._is_central)
        rule = DiagonalRecovery if sp.issparse(self.H) else LeastSquaresRecovery
        return rule(replace(self.certificate, problem=problem), True)

    @cached_property
    def _recovery(self) -> Callable[[Array], Recovered]:
        if self._along_lines:
            return self._along_lines
        typical = self._polyhedral
        return CentralRecovery(typical, self.tighten) if self.certificate._is_central else typical

    def __getstate__(self) -> dict[str, Any]:
        """The compiled programs are large, and are made again when they are needed."""
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    def __repr__(self) -> str:
        lines = self.certificate._lines
        has_prior = not (lines and lines.moves_target)
        useless = has_prior and is_useless(self._bounded._working[0], self.risk_bound)
        verdict = ", no better than with no data" if useless else ""
        return (
            f"<Estimate: {self.method}, {self.H.shape[1]} columns, "
            f"risk ≤ {upwards(self.risk_bound, 6)} {self.problem._guarantee.brief}{verdict}>"
        )

    def _repr_html_(self) -> str:
        from compat import display

        return display.estimate_html(self)

    def recover(self, omega: ArrayLike, *, n_jobs: int | None = None) -> Array:
        """Estimate Bx from an observation.

        It warns, once, if the data reject the model. `diagnose` tells the same without a warning.

        Parameters
        ----------
        omega : array_like, shape (m,) or (count, m)
            One observation, or one in each row.
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.

        Returns
        -------
        ndarray, shape (ν,) or (count, ν)
            The estimate, with one entry for each row of B.

        Examples
        --------
        >>> import compat as cc
        >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
        >>> cc.design(problem).recover([0.5, -0.3]).round(1)
        array([ 0.5, -0.3])
        """
        report = self.diagnose(omega, n_jobs=n_jobs)
        if rejected := np.count_nonzero(np.logical_not(report.consistent)):
            which = f" in {rejected} of {len(report.value)} rows" if report.value.ndim == 2 else ""
            chance = self.problem._guarantee.failure
            warnings.warn(
                f"the data reject the model{which}: no signal of the set explains them, so the "
                "risk bound does not apply. With a correct model, the chance of this is at most "
                f"{chance:g} for each observation. Check A, the noise and the set",
                CompatWarning,
                stacklevel=2,
            )
        return report.value

    def diagnose(self, omega: ArrayLike, *, n_jobs: int | None = None) -> Diagnosis:
        """Recover the signal, and tell whether the model can explain the observation.

        Parameters
        ----------
        omega : array_like, shape (m,) or (count, m)
            One observation, or one in each row.
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.

        Returns
        -------
        Diagnosis
            For several observations, each field has one entry or row for each.

        Examples
        --------
        >>> import compat as cc
        >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
        >>> cc.design(problem).diagnose([[0.5, -0.3], [5, 0]]).consistent
        array([ True, False])
        """
        problem, n = self._working[0], self.problem.signal.dim
        observations, single = self.problem._observations(omega)
        answers = parallel_map(self._recovery, list(observations), n_jobs, "Recovering")
        signals = np.reshape([answer.signal for answer in answers], (-1, problem.signal.dim))
        values = np.reshape([answer.value for answer in answers], (-1, problem.B.shape[0]))
        values = values / self.certificate._weights
        scalars = (
            lp_norm((observations - signals @ problem.A.T) @ self.H, np.inf),
            np.array([answer.consistent for answer in answers], dtype=bool),
            np.array([answer.error_bound for answer in answers], dtype=float),
        )
        if single:
            return Diagnosis(signals[0, :n], values[0], *(column.item() for column in scalars))
        return Diagnosis(signals[:, :n], values, *scalars)

    def intervals(
        self, omega: ArrayLike, functionals: ArrayLike | None = None, *, n_jobs: int | None = None
    ) -> tuple[Array, Array]:
        """Proved confidence intervals for linear functionals of x.

        They hold all at once with probability at least 1 − ε, so the functionals may be chosen
        after seeing the data.

        Parameters
        ----------
        omega : array_like, shape (m,) or (count, m)
            One observation, or one in each row.
        functionals : array_like, shape (k, n), optional
            One functional in each row. By default they are the rows of B.
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.

        Returns
        -------
        lower, upper : ndarray, shape (k,) or (count, k)
            The confidence limits.

        Raises
        ------
        InputError
            If no signal of the set explains the observation.

        Examples
        --------
        >>> import compat as cc
        >>> problem = cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1))
        >>> np.round(cc.design(problem).intervals([0.5]), 2)
        array([[0.3],
               [0.7]])
        """
        observations, single = self.problem._observations(omega)
        if functionals is not None:
            F = self.problem._extend(self.problem._vectors(functionals, "functionals")[0])
        elif sp.issparse(self.H):
            F = self._working[0].B
        else:
            F = self.problem._extend(dense(self.problem.B))
        rule = self._along_lines or self._polyhedral
        work = partial(rule.intervals, F=F, n_jobs=n_jobs if single else 1)
        pairs = parallel_map(work, list(observations), n_jobs, "Intervals")
        limits = np.hstack([np.zeros((2, 0)), *pairs]).reshape(2, len(observations), F.shape[0])
        lower, upper = limits[:, 0] if single else limits
        return lower, upper

    def confidence_set(self, omega: ArrayLike) -> ConvexSet:
        """The signals that pass the tests. It holds x with probability at least 1 − ε.

        Parameters
        ----------
        omega : array_like, shape (m,)
            One observation.

        Returns
        -------
        ConvexSet
            It is empty if the data reject the model. For counts, `intervals` can be narrower than
            its ranges, since they also take the variance of each test at the signal itself.

        Examples
        --------
        >>> import compat as cc
        >>> problem = cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1))
        >>> C = cc.design(problem).confidence_set([0.5])
        >>> [0.6] in C, [0.8] in C
        (True, False)
        """
        problem, joint, n = self._working[0], self.certificate._joint, self.problem.signal.dim
        omega = self._observation(omega)
        C, M, data = problem.signal, self.H.T @ problem.A, omega @ self.H
        if affine := self.certificate.proof.get("affine"):
            G, offsets = self.certificate._affine_estimate
            centre = G @ omega + offsets
            C &= Box(centre - affine["caps"], centre + affine["caps"]).preimage(problem.B)
        if joint:
            C &= (LpBall(joint) + data[:joint]).preimage(M[:joint])
        if joint < len(data):
            C &= Box(data[joint:] - 1, data[joint:] + 1).preimage(M[joint:])
        return C if C.dim == n else C.image(picking(np.arange(n), C.dim))

    def _observation(self, omega: ArrayLike) -> Array:
        observations, single = self.problem._observations(omega)
        if not single:
            raise InputError(f"omega must be one observation, but has {len(observations)} rows")
        return np.asarray(observations[0])

    def worst_pair(self) -> Array:
        """Find two signals that the tests cannot tell apart, with B(x − y) nearly longest.

        No argument can prove a bound for this contrast below their distance or, for a central
        estimate, below half of it.

        Returns
        -------
        ndarray, shape (2, n)
            The signals x and y, as rows.

        Examples
        --------
        >>> import compat as cc
        >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
        >>> estimate = cc.design(problem)
        >>> x, y = estimate.worst_pair()
        >>> round(float(problem.norm(x - y)) / estimate.risk_bound, 2)
        1.0
        """
        certificate, H, problem = self.certificate, self.H, self._working[0]
        if certificate._lines:
            problem = size.working(bounded_part(self.problem))[0]
        if certificate._kind == "affine":  # both pass if the noise stays in what the bias leaves
            room = certificate.proof["affine"]["caps"] - certificate.proof["affine"]["biases"]
            H = np.c_[H, certificate._affine_estimate[0].T / nonzero(room)]
        pair = worst_pair(problem, H, certificate._joint)
        return pair[:, : self.problem.signal.dim]

    def summary(self, *, worst_pair: bool = False, lower_bound: bool = False) -> str:
        """Describe what was solved and how, with the risk bound beside the one that needs no data.

        Parameters
        ----------
        worst_pair : bool, optional
            Whether to add the distance between the signals of `worst_pair`.
        lower_bound : bool, optional
            Whether to add `compat.lower_bound`, which tells how much any method could still gain.

        Returns
        -------
        str

        Examples
        --------
        >>> import compat as cc
        >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
        >>> "2-norm" in cc.design(problem).summary()
        True
        """
        from compat.estimators.summary import summary

        return summary(self, worst_pair, lower_bound)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the contrast or, given `omega=`, the estimate with its confidence intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        **options
            Those of `compat.plot`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import compat as cc
        >>> from matplotlib.figure import Figure
        >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
        >>> ax = cc.design(problem).plot(Figure().subplots(), omega=[0.5, -0.3])
        """
        from compat import display

        return display.plot(self, ax, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the problem, the contrast and the proof to one .npz file.

        Parameters
        ----------
        path : str or Path
            The file. `load` reads it, and `compat verify` checks it. If writing fails, an older
            file of that name is left whole.

        Examples
        --------
        >>> import compat as cc
        >>> from tempfile import TemporaryDirectory
        >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
        >>> with TemporaryDirectory() as folder:
        ...     cc.design(problem).save(f"{folder}/estimate.npz")
        """
        about = {"method": self.method, "tighten": self.tighten} | asdict(self._record)
        del about["hearsay"]
        files.write(self.certificate, about, path)
