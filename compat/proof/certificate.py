"""The certificate of an estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from compat import arrays, linear_maps
from compat.arrays import Array
from compat.checker import risk
from compat.checker.claim import Claim, joint, kind
from compat.checker.intervals import Interval, rigorous
from compat.checker.proofs import Argument, RiskProof
from compat.errors import CertificateError
from compat.linear_maps import LinearMap
from compat.model import MeasuredBackground, Problem
from compat.proof.lines import Lines
from compat.proof.sizes import require_checkable
from compat.proof.trees import provable
from compat.proof.unbounded import ADVICE
from compat.proof.writer import Lenient, ProofWriter, with_room
from compat.sets import ConvexSet, statement
from compat.sets.base import Typeset, brief
from compat.sets.geometry.membership import map_arrays
from compat.sets.named import unnamed
from compat.solvers.threads import blas_threads
from compat.text import upwards

#: The estimate that each kind of proof is about, as `Claim` defines it.
_ESTIMATE = {
    **dict.fromkeys(
        ("conic", "coordinate"), "Bu, for any u in the signal set that passes those tests."
    ),
    "midpoints": "made of the midpoint of the range of each entry of Bu, as u runs over the "
    "points of the signal set that pass those tests.",
    "central": "Bu, for the penalised least-squares fit u. That fit minimises a weighted sum of "
    "the squared residuals Hᵀ(ω − Au) plus a quadratic penalty on u, which stands for the signal "
    "set. The proof fixes the weights and the penalty, whatever ω is. The bound holds for the "
    "minimiser over any convex set that holds all signals which pass the tests. (The method "
    "`recover` starts from that over those signals, and moves only as far as the bound still "
    "holds. That step is not in this proof.)",
    "affine": "affine in ω, with weights and offsets that are stored in the proof. Each of its "
    "entries is then within the cap that the proof states for it. (The method `recover` moves "
    "from it only as far as the bound still holds. That step is not in this proof.)",
    "constant": "a fixed vector that is stored in the proof, and does not depend on ω.",
}


def assumptions(problem: Problem) -> tuple[str, ...]:
    """The model, in words."""
    noise, b = problem.noise, problem.background
    law, *further = noise._in_words()
    law = law if b is None else law.replace("Ax", "Ax + b")
    lines = [law, f"x lies in {unnamed(problem.signal)}", *further]
    if isinstance(b, MeasuredBackground):
        lines.append(
            f"the counts of {b} are independent of ω and have the same kind of law. Their mean is "
            "the background b, multiplied by the exposure"
        )
    elif b is not None:
        where = f"lies in {unnamed(b)}" if isinstance(b, ConvexSet) else f"is {brief(b, 0)}"
        lines.append(f"the background b {where}")
    if problem.response_error is not None:
        line = "x ≥ 0, and the true A is within response_error of the stated one in each entry"
        if problem._is_response_nonnegative:
            line += ", and has no negative entry"
        lines.append(line)
    if problem._is_complex:
        lines.append("the real and the imaginary parts of ω count as channels of their own")
    return tuple(lines)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Typeset):
    """The proof of an estimate's risk bound, which can be checked without a solver.

    Attributes
    ----------
    problem : Problem
        The model that the proof assumes.
    H : ndarray, shape (m, N)
        The contrast matrix, with one linear test of the data in each column.
    risk_bound : float
        The error that is exceeded with probability at most ε.
    proof : dict
        The Lagrange multipliers, in nested dictionaries that mirror the expression of the set.

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
    >>> cc.design(problem).certificate.assumptions[1]
    'x lies in LpBall(dim=2, p=2, radius=1)'
    """

    problem: Problem
    H: LinearMap
    risk_bound: float
    proof: RiskProof

    def __repr__(self) -> str:
        return (
            f"<Certificate: risk ≤ {upwards(self.risk_bound, 6)} {self.problem._guarantee.brief}>"
        )

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The noise model, and that the signal lies in its set. The proof assumes no more."""
        return assumptions(self.problem)

    @property
    def statement(self) -> str:
        """The claim, in plain words."""
        norm, holds = self.problem._metric, self.problem._guarantee.hold.format("two things")
        tests = "every residual in Hᵀ(ω − Ax) lies in [−1, 1]"
        if self._joint:
            tests += f", and the first {self._joint} of them have a 2-norm of at most 1"
        text = (
            f"Whatever the signal x, {holds}. "
            "First, x passes the tests that the contrast matrix H makes of the observation ω: "
            f"{tests}. Second, the estimate differs from Bx by at most {self.risk_bound!r} in "
            f"{norm}. The estimate meant here is {_ESTIMATE[self._kind]}"
        )
        if "lines" in self.proof and self._kind in ("central", "affine", "constant"):
            text += (
                " The set is unbounded, so that estimate is made from ω − Aℓ, and Bℓ is added to "
                "it. Here ℓ is the least-squares fit along the lines in which the set has no end."
            )
        if self.problem._errors is not None:
            text += (
                " Here a signal includes the bounded errors, and any background and response, and "
                "Ax is ω without its random noise."
            )
        elif self.problem._extended.signal is not self.problem.signal:
            text += " Here a signal includes its background and response, and Ax is the mean of ω."
        return text

    @property
    def _kind(self) -> str:
        """Which claim this is, in the checker's words."""
        return kind(self.proof)

    @property
    def _is_central(self) -> bool:
        """Whether the claim is about a centre, and not about every signal that passes the tests."""
        return self._kind not in ("conic", "coordinate")

    @property
    def _joint(self) -> int:
        """How many of the leading columns of H are tested as one."""
        return joint(self.proof)

    @property
    def _tails(self) -> Array:
        """For each of the other columns, a bound on the probability that it fails."""
        return np.asarray(self.proof["tails"])

    @property
    def _argument(self) -> Argument:
        """The multipliers and bounds behind the risk."""
        proof = self.proof
        central = proof.get("central") or proof.get("constant")
        return central or proof.get("conic") or proof["coordinate"]

    @property
    def _row_weights(self) -> Array:
        """For a coordinate argument, the weights of the channels for each row of B, as rows."""
        return np.asarray(self.proof["coordinate"]["weights"] @ self.H.T)

    @property
    def _affine_estimate(self) -> tuple[Array, Array]:
        """For the affine claim, the weights of the data as rows, and the offsets."""
        G, offsets = self._bounded._row_weights, self.proof["affine"]["offsets"]
        factors = np.reshape(self._weights, (-1, 1))
        return self._lines.unbiased(G / factors) * factors if self._lines else G, offsets

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @cached_property
    def _lines(self) -> Lines | None:
        """Those of the signal set, if it is unbounded."""
        if "lines" not in self.proof:
            return None
        first = self.H.shape[1] - int(self.proof["lines"]["columns"])
        return Lines(self.problem, self.proof["lines"], self.H[:, first:])

    @property
    def _bounded(self) -> Certificate:
        """The certificate of the bounded problem that the argument is about."""
        if not (lines := self._lines):
            return self
        proof, count = self.proof.copy(), self.H.shape[1] - lines.tests.shape[1]
        del proof["lines"]
        return Certificate(lines.bounded, self.H[:, :count], self.risk_bound, proof)

    @property
    def _unbounded(self) -> Certificate:
        """The certificate of the problem that this one stands for, if it does."""
        if not (lines := vars(self.problem).get("_lines")):
            return self
        H = arrays.frozen(np.c_[linear_maps.dense(self.H), lines.tests])
        whole = Certificate(lines.problem, H, self.risk_bound, self.proof | {"lines": lines.proof})
        vars(whole)["_lines"] = lines
        return whole

    @property
    def _plain(self) -> Certificate:
        """The same, for the form of the problem that the argument is about."""
        if "weighted" not in self.proof:
            return replace(self, problem=self.problem._plain)
        proof = self.proof.copy()
        del proof["weighted"]
        return replace(self, problem=self.problem._weighted[0], proof=proof)

    @property
    def _weights(self) -> Array | float:
        """The factors on the rows of B in that form."""
        return self.problem._weighted[1] if "weighted" in self.proof else 1.0

    def _restated(self, problem: Problem) -> Certificate:
        """A certificate of the `_weighted` form of a problem, as one of the problem itself."""
        proof = self.proof.copy()
        if self.problem.loss != problem.loss:
            proof["weighted"] = True
        return replace(self, problem=problem, proof=proof)

    def _claim(self) -> Claim:
        is_dense = any(name in self.proof for name in ("conic", "central", "weighted"))
        p = self.problem._plain if is_dense else self.problem._extended
        claim = Claim(
            A=p.A,
            B=p.B,
            H=self.H,
            signal=statement(p.signal),
            noise=p.noise._law,
            counted=p._counted,
            loss=p._metric.statement(),
            epsilon=p.epsilon,
            risk_bound=self.risk_bound,
            drift=p._original._drift,
        )
        require_checkable(claim, self.proof)
        return claim

    def verify(self) -> float:
        """Check the proof in interval arithmetic, with no solver.

        Returns
        -------
        float
            The risk bound that it proves.

        Raises
        ------
        CertificateError
            If it fails. The message names the part of the set and the inequality.

        Examples
        --------
        >>> import compat as cc
        >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
        >>> estimate = cc.design(problem)
        >>> estimate.certificate.verify() == estimate.risk_bound
        True
        """
        with blas_threads(self.problem.signal.dim):
            return risk.verify(self._claim(), self.proof)


def _completed(draft: Certificate) -> Interval:
    """The bound that the checker finds, if need be with fewer operands."""
    claim, proof, writer = draft._claim(), draft.proof, ProofWriter()
    try:
        return risk.risk(writer, claim, proof)
    except (CertificateError, np.linalg.LinAlgError):
        argument = draft._argument
        if "signal" not in argument:
            raise
    Lenient(writer).operand(claim.signal, argument["signal"], draft._kind == "central")
    return risk.risk(ProofWriter(), claim, proof)


def complete(problem: Problem, H: LinearMap, proof: RiskProof) -> Certificate:
    """A certificate whose bound is what the checker finds for the multipliers in `proof`.

    Its proof is a copy, with the bounds filled in.
    """
    proof = map_arrays(lambda entry: entry, proof)
    H = linear_maps.sparse(H) if sp.issparse(H) else arrays.frozen(np.ascontiguousarray(H))
    draft = Certificate(problem, H, np.inf, proof)
    try:
        with rigorous():
            bound = float(with_room(_completed(draft)))
        if not np.isfinite(bound):
            raise CertificateError("the bound overflows")
    except (CertificateError, np.linalg.LinAlgError) as error:
        advice = ADVICE if provable(problem.signal).has_loose else ""
        raise CertificateError(f"no bound could be proved: {error}{advice}") from error
    return replace(draft, risk_bound=bound)
