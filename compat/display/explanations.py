"""`explain`, and the table of an estimate."""

from __future__ import annotations

from dataclasses import replace

from numpy.typing import ArrayLike

from compat.display import derivation, fits, proofs, shares
from compat.display.document import Explanation, Table, as_html
from compat.errors import InputTypeError
from compat.estimators import Estimate
from compat.estimators.summary import facts
from compat.fits import Fit
from compat.model import Problem
from compat.model.problem import checked_problem
from compat.proof import Certificate, Cone
from compat.proof.fit_certificate import FitCertificate
from compat.sets import ConvexSet
from compat.solvers.threads import blas_threads


def explain(
    thing: ConvexSet | Cone | Problem | Estimate | Fit | Certificate | FitCertificate,
    V: ArrayLike | None = None,
) -> Explanation:
    """How a bound comes about, as text on a terminal and as formulas in a notebook.

    Parameters
    ----------
    thing : ConvexSet, Cone, Problem, Estimate, Fit or a certificate
        For a set or its cone: the rules that derive the cone, from the leaves to the root, and
        which of them may lose. The set may have symbols. For a problem: the same, and the program
        of the conic design. For an estimate: which operands carry its bound and which are idle.
        For its certificate: the proof node by node, or the inequality that fails; this calls no
        solver. For a fit or its certificate: the tests, and how they give the intervals.
    V : array_like, shape (dim, dim), optional
        For a set or its cone: a positive semidefinite matrix. Each step then has its optimal
        multipliers and its cost, and the bound on xᵀVx ends beside the best value attained.

    Returns
    -------
    Explanation
        Print it, leave it as the last line of a notebook cell, or pass it to `sympy.latex`. Of a
        large tree it shows the top.

    Examples
    --------
    >>> from compat import LpBall
    >>> print(explain(LpBall(3)))  # doctest: +ELLIPSIS
    The cone of a set
    ...
    Exact: no rule loses anything, so its bounds are the maxima themselves.
    ...
    """
    if isinstance(thing, ConvexSet | Cone):
        cone = thing if isinstance(thing, Cone) else thing.cone()
        with blas_threads(cone.set.dim):
            if V is None:
                return Explanation(derivation.of_set(cone.set, cone.tighten))
            return Explanation(derivation.of_bound(cone, V))
    if V is not None:
        raise InputTypeError(f"V goes with a set or a cone, not with {type(thing).__name__}")
    if isinstance(thing, Problem):
        with blas_threads(thing.signal.dim):
            return Explanation(derivation.of_problem(checked_problem(thing)._plain))
    if isinstance(thing, Estimate):
        thing = thing._bounded
        thing = replace(thing, certificate=thing._polyhedral.certificate)
        return Explanation(shares.of_estimate(thing))
    if isinstance(thing, Certificate):
        return Explanation(proofs.of_certificate(thing))
    if isinstance(thing, Fit):
        return Explanation(fits.of_fit(thing.certificate, consistent=thing.consistent))
    if isinstance(thing, FitCertificate):
        return Explanation(fits.of_fit(thing))
    raise InputTypeError(
        "explain takes a set, a cone, a problem, an estimate, a fit or a certificate, "
        f"not {type(thing).__name__}"
    )


def estimate_html(estimate: Estimate) -> str:
    """The summary of an estimate, as a table."""
    return as_html(Table((), facts(estimate)))


def fit_html(result: Fit) -> str:
    """The summary of a fit, as two tables."""
    lines, (header, *rows) = result._facts()
    return as_html(Table((), lines)) + as_html(Table(header, rows))
