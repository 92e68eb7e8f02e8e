"""The linear rival Gᵀω + offset, for noise that does not depend on the signal."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from compat import arrays
from compat.arrays import Array
from compat.checker import tails
from compat.checker.cones import Cones, Quadratic
from compat.checker.intervals import Interval, rigorous
from compat.checker.proofs import NormProof
from compat.checker.risk import largest_norm
from compat.conic import Affine, Congruence, Program, whiten
from compat.errors import CompatWarning, InputError
from compat.estimators.central import quadratic, shortest
from compat.estimators.central.affine import affine_centre
from compat.estimators.central.noise_ball import noise_ball
from compat.estimators.channels import white_basis
from compat.estimators.diagonal import is_diagonal
from compat.estimators.planner import best_quadratic
from compat.estimators.polyhedral.columns import Directions, Task
from compat.estimators.polyhedral.coordinate_design import Coordinates
from compat.estimators.prior import SAME, is_useless, useless_message
from compat.estimators.unbounded import lines_of
from compat.model import Norm, Problem
from compat.proof import provable
from compat.proof.relaxation import best_dual_form, dual_cone, proved_radius
from compat.proof.unbounded import with_floors
from compat.sets import as_node
from compat.sets.calculus.compiler import compile_set
from compat.solvers.routing import checked_options, solve
from compat.solvers.threads import blas_threads
from compat.text import upwards


@dataclass(frozen=True, eq=False, repr=False)
class LinearEstimate:
    """The estimate Gᵀω + offset of Bx, from `linear_estimate`.

    Attributes
    ----------
    problem : Problem
        The model.
    G : ndarray, shape (m, ν)
        The weights of the data.
    offset : ndarray, shape (ν,)
        The constant term.
    expected_risk_bound : float
        A bound on the expected error, whatever the signal.
    risk_bound : float
        An error that is exceeded with probability at most ε: the one to compare with an `Estimate`.
    bias_bound : float
        A bound on the error without noise, which both include.

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
    >>> cc.linear_estimate(problem).G.shape
    (2, 2)
    """

    problem: Problem
    G: Array
    offset: Array
    expected_risk_bound: float
    risk_bound: float
    bias_bound: float

    def recover(self, omega: ArrayLike, *, n_jobs: int | None = None) -> Array:
        """Estimate Bx from an observation.

        Parameters
        ----------
        omega : array_like, shape (m,) or (count, m)
            One observation, or one in each row.
        n_jobs : int, optional
            Ignored. It is accepted so that this can stand in for `Estimate.recover`.

        Returns
        -------
        ndarray, shape (ν,) or (count, ν)

        Examples
        --------
        >>> import compat as cc
        >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
        >>> cc.linear_estimate(problem).recover([0.5, -0.3]).round(1)
        array([ 0.5, -0.3])
        """
        observations, single = self.problem._observations(omega)
        return np.asarray((observations[0] if single else observations) @ self.G + self.offset)

    def __repr__(self) -> str:
        return (
            f"<LinearEstimate: expected error ≤ {upwards(self.expected_risk_bound, 6)}, "
            f"risk ≤ {upwards(self.risk_bound, 6)} {self.problem._guarantee.brief}>"
        )


def linear_estimate(
    problem: Problem, *, tighten: bool = True, solver: str | None = None
) -> LinearEstimate:
    """Design an estimate that is linear in the data, with bounds on its error.

    Parameters
    ----------
    problem : Problem
        The model, with any noise but counts.
    tighten : bool, optional
        By default the estimate is the centre of the central design's confidence ellipsoid, and has
        that design's risk bound. With False it minimises the paper's bound on the expected error,
        and its risk bound comes from Markov's inequality.
    solver : str, optional
        As for `design`.

    Returns
    -------
    LinearEstimate

    Examples
    --------
    >>> from compat import Gaussian, LpBall
    >>> rival = linear_estimate(Problem(np.eye(4), LpBall(4), Gaussian(0.1)), tighten=False)
    >>> round(rival.expected_risk_bound, 4)
    0.2
    """
    given, lines = problem, lines_of(problem)
    problem, weights = (lines.bounded if lines else given)._weighted
    if problem.noise._has_counts:
        raise InputError(
            "the linear estimate needs sub-Gaussian noise, or other noise that does not depend on "
            f"the signal, not {problem.noise}"
        )
    designer = _Designer(Task(problem, tighten, checked_options(solver)))
    with blas_threads(problem.signal.dim):
        found = designer.central() if tighten else designer.judged(designer.paper())
        has_prior = not (lines and lines.moves_target)
        if has_prior and is_useless(problem, found.risk_bound * (1 + SAME)):
            warnings.warn(useless_message(found.risk_bound), CompatWarning, stacklevel=2)
    if designer.left_out:
        message = f"the bound {found.risk_bound:.6g} is proved, but may be loose: "
        warnings.warn(message + designer.left_out, CompatWarning, stacklevel=2)
    G = lines.unbiased((found.G / weights).T).T if lines else found.G / weights
    offset = arrays.frozen(found.offset / weights)
    return replace(found, problem=given, G=arrays.frozen(G), offset=offset)


class _Designer:
    """Candidates for G, and their bounds."""

    def __init__(self, task: Task) -> None:
        self.task, self.problem = task, task.problem
        self.channels, self.noise = white_basis(task.problem).H, task.problem.noise
        self.seen = self.channels.T @ task.problem.A
        self.diagonal = is_diagonal(task.problem)
        self.left_out = ""

    def paper(self) -> Array:
        """Minimise (s′ + τ + s″ + tr Θ)/2 with [U′, B − KᵀA; ·, W] ⪰ 0 and [U″, Kᵀ; K, Θ] ⪰ 0."""
        program, X, B = Program(), provable(self.problem.signal).set, self.problem.B
        signal = compile_set(program, X, not as_node(X)._is_symmetric, diagonal=self.diagonal)
        form = signal.W.uncentred()
        T = whiten(form.root(program.start))[0]
        dual, left, S = dual_cone(program, self.problem._metric, self.diagonal)
        C = S.T @ B @ T[: X.dim]
        U, values, Vt = np.linalg.svd(self.seen @ T[: X.dim], full_matrices=False)
        unit, sizes = 2 * np.linalg.norm(C, 2) or 1.0, np.maximum(values, 1)
        rows = np.linalg.norm(S, axis=1)
        K = np.full((len(values), len(B)), -1)
        free = U.T @ self.seen @ B.T != 0 if self.diagonal else K < 0
        K[free] = program.allocate(int(free.sum()))
        white = S / rows[:, None]
        right = [term.through(T) for term in form.terms]
        program.couple(left, right, C / unit, (K, white, -(values / sizes)[:, None] * Vt))
        cost = (dual.tau + signal.tau) / 2
        if self.problem.loss == 2:
            cost += program.norm(Affine.scalars(K[free]) / sizes[np.nonzero(free)[0]], 2)
        else:
            dual, left, _ = dual_cone(program, self.problem._metric, self.diagonal)
            Theta = program.matrix(len(K), semidefinite=False)
            right = [Congruence(np.eye(len(K))[None], Theta)]
            program.couple(left, right, np.zeros((len(C), len(K))), (K, white, np.diag(1 / sizes)))
            cost += (dual.tau + Affine.scalars(Theta.diagonal()).sum()) / 2
        values = solve(program, cost, self.task.options).values
        return np.asarray(self.channels @ U @ (values[K] * free / sizes[:, None] / rows) * unit)

    def central(self) -> LinearEstimate:
        """The central design's, whose proof charges the bias and the noise together."""
        best = best_quadratic(self.task)
        self.left_out = best.solved.left_out
        certificate = quadratic.proved(replace(self.task, tighten=False), best).certificate
        G, offset, bound = affine_centre(certificate)
        if shortest.applies(self.problem):
            start = next(Coordinates(self.task).design())
            if (rival := shortest.design(self.task, start)).bound < bound:
                (rows, offset), bound = rival.certificate._affine_estimate, rival.bound
                G = rows.T
        estimate = self.judged(G, None if as_node(self.problem.signal)._is_symmetric else offset)
        return replace(estimate, risk_bound=min(estimate.risk_bound, bound))

    def judged(self, G: Array, offset: Array | None = None) -> LinearEstimate:
        """The estimate with this G, by default with the best offset, and its separate bounds."""
        problem, G = self.problem, arrays.frozen(G)
        E = -(Interval.of(G.T) @ problem.A) + problem.B
        X, loss, options = problem.signal, problem._metric, self.task.options
        bias, offset = proved_radius(X, E, offset, loss, options, self.diagonal, self.task.tighten)
        with rigorous():
            law, rows = self.noise._law, self._metric(G)
            weights = tails.spectrum(law.covariance(rows))
            mean = Interval.of(weights).sum().sqrt()
            quantiles = [mean * Interval.of(problem.epsilon).reciprocal()]  # Markov's inequality
            if self.task.tighten and weights.any():
                joint = noise_ball(problem, rows.T, problem.epsilon).quantile
                quantiles.append(Interval.of(joint).sqrt())
                if not isinstance(problem.loss, Norm):  # a union bound on the entries
                    quantiles.append(self._thresholds(G).norm(problem.loss))
            expected, *risks = (float((noise + bias).upper) for noise in (mean, *quantiles))
        risk = float(np.nanmin(risks))
        return LinearEstimate(problem._original, G, arrays.frozen(offset), expected, risk, bias)

    def _thresholds(self, G: Array) -> Interval:
        """Limits that the entries of Gᵀξ are proved to stay within together, at level ε."""
        directions, law = Directions(self.problem, G), self.noise._law
        t = directions.thresholds(directions.even, True) + 1e-150
        h = Interval.of(G.T) * Interval.of(t[:, None]).reciprocal()
        total = law.two_sided(law.spreads(h).upper).sum()
        return Interval.of(t if total.upper <= self.problem.epsilon else t + np.inf)

    def _metric(self, G: Array) -> Interval:
        """A matrix R with ‖Gᵀξ‖ ≤ ‖Rξ‖₂ for all ξ, in the loss, and tr RΣRᵀ nearly least."""
        if self.problem.loss == 2 or not G.any():
            return Interval.of(G.T)
        loss, tree = self.problem._metric, provable(self.problem._metric.dual_ball)
        K = self.noise._additive.coloured(G.T)
        dual, point = best_dual_form(K, loss, self.task.options, self.diagonal)
        proof: NormProof = {"dual_ball": with_floors(dual, point)}
        writer, proof["boxes"] = tree.writer(tree.cone_boxes), tree.cone_boxes
        F = Cones(writer).operand(tree.statement, proof["dual_ball"], False).F
        R = Interval.of(whiten(F.mid[:, :-1])[0].T)
        known = Quadratic(R, Interval.of(1.0))  # the checker finds c with ‖w‖ ≤ c‖Rw‖₂
        c = largest_norm(writer, Interval.of(np.eye(G.shape[1])), loss.statement(), known, proof)
        return R @ G.T * c.upper
