"""The paper's conic design as a CVXPY problem, to read and to extend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array
from compat.conic import whiten
from compat.conic.linalg import nonzero
from compat.errors import InputError
from compat.estimators.polyhedral.columns import Directions
from compat.estimators.polyhedral.families import family_of
from compat.model import Problem
from compat.model.problem import checked_problem
from compat.sets import queries
from compat.solvers.cvxpy_model import cvxpy

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class ConicProgram:
    """The paper's conic design as a CVXPY problem with its variables, from `conic_program`.

    Attributes
    ----------
    problem : Problem
        The model.
    cvxpy : cvxpy.Problem
        The program. Its optimal value is the paper's Opt.
    Theta, U, V, s, t : cvxpy.Expression
        Its variables. Each is a CVXPY variable of order 1, times constants that carry the units.

    Examples
    --------
    >>> import compat as cc
    >>> cc.conic_program(cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1))).Theta.shape
    (1, 1)
    """

    problem: Problem
    cvxpy: cp.Problem
    Theta: cp.Expression
    U: cp.Expression
    V: cp.Expression
    s: cp.Expression
    t: cp.Expression

    def contrast(self, seed: int | np.random.Generator | None = 0) -> Array:
        """The contrast that factors the present value of Θ, as an H for `certify`.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            For counts, whose contrast the paper draws at random.

        Returns
        -------
        ndarray, shape (m, m)

        Examples
        --------
        >>> import compat as cc
        >>> program = cc.conic_program(cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1)))
        >>> value = program.cvxpy.solve("CLARABEL")
        >>> program.contrast().shape
        (1, 1)
        """
        if self.Theta.value is None:
            raise InputError("the program has no solution yet: call .cvxpy.solve() first")
        return family_of(self.problem._plain).paper_contrast(self.Theta.value, seed)


def conic_program(problem: Problem) -> ConicProgram:
    """The semidefinite program of the paper's conic design (section 4.4), in CVXPY.

    ::

        minimise    2(s + t + μ(Θ))
        subject to  [U, B/2; Bᵀ/2, AᵀΘA + V] ⪰ 0,    Θ ⪰ 0,
                    (V, t) in X.symmetrized().cone(),
                    (U, s) in the cone of the unit ball of the dual norm.

    Here μ(Θ) bounds the noise in the tests that come from factoring Θ. The optimal value is the
    bound of ``design(problem, "conic", tighten=False)``. A solver's value is no proof: pass the
    contrast to `certify` for one.

    Parameters
    ----------
    problem : Problem
        The model. In the program, an unknown background counts as further coordinates of x, and
        each row of a complex A as two real rows.

    Returns
    -------
    ConicProgram

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem([[1, 0], [1, 1]], cc.LpBall(2, np.inf), cc.SubGaussian(0.1))
    >>> program = conic_program(problem)
    >>> print(f"{program.cvxpy.solve('CLARABEL'):.3f}")
    1.026
    >>> print(f"{cc.certify(problem, program.contrast(), tighten=False).risk_bound:.3f}")
    1.026
    """
    from compat.estimators.scaled_problem import ScaledProblem

    cp, plain = cvxpy(), checked_problem(problem)._plain
    if not problem.noise._is_random:
        raise InputError(
            f"the paper's program needs random noise, and {problem.noise} has none: add a small "
            "Gaussian term, or use design"
        )
    A, B, X, ball = plain.A, plain.B, plain.signal, plain._metric.dual_ball
    x_unit, u_unit = (queries(Y).scaling.scale for Y in (X, ball))
    channels = Directions(plain, np.eye(len(A)))
    noise_unit = nonzero(channels.thresholds(channels.even, False))
    # The set and the data together confine x to about the image of the unit ball under `axes`, over
    # which the error is about `unit`. In these units, every variable and constraint is of order 1.
    axes = whiten(np.vstack([np.diag(1 / x_unit), A / noise_unit[:, None]]))[0]
    unit = float(np.linalg.norm(u_unit[:, None] * B @ axes)) or 1.0

    def matrix(name: str, sizes: Array) -> Any:
        variable = cp.Variable((len(sizes),) * 2, symmetric=True, name=name)
        return cp.multiply(unit / np.outer(sizes, sizes), variable)

    Theta, U, V = matrix("Theta", noise_unit), matrix("U", u_unit), matrix("V", x_unit)
    s, t = cp.Variable(name="s"), cp.Variable(name="t")
    mu, constraints = family_of(plain).paper_cost(Theta / unit)
    constraints += X.symmetrized().cone().constraints(cp.symmetric_wrap(V / unit), t)
    constraints += ball.symmetrized().cone().constraints(cp.symmetric_wrap(U / unit), s)
    block = cp.bmat([[U, B / 2], [B.T / 2, A.T @ Theta @ A + V]])
    T = sl.block_diag(np.diag(u_unit), axes) / np.sqrt(unit)
    constraints += [Theta.variables()[0] >> 0, T.T @ block @ T >> 0]
    program = ScaledProblem(unit, 2 * (s + t + mu), constraints)
    return ConicProgram(problem, program, Theta, U, V, unit * s, unit * t)
