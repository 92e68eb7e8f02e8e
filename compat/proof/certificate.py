"""The certificate of an estimate."""

from dataclasses import dataclass, replace

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.checker import risk
from compat.checker.claim import Claim, joint, kind
from compat.checker.intervals import Interval, rigorous
from compat.checker.proofs import Argument, RiskProof
from compat.errors import CertificateError
from compat.model import MeasuredBackground, Problem
from compat.model.extension import is_cut_at_zero
from compat.model.noise import DATA_ROUNDING
from compat.proof.trees import provable
from compat.proof.unbounded import ADVICE
from compat.proof.writer import Lenient, ProofWriter, with_room
from compat.sets import ConvexSet, statement
from compat.sets.base import brief
from compat.sets.geometry.membership import map_arrays
from compat.sets.named import unnamed
from compat.solvers.threads import blas_threads
from compat.text import Typeset, exactly, upwards

_NOISE = {
    "gaussian": "ω = Ax + ξ, where ξ is Gaussian with mean 0 and the stated covariance",
    "subgaussian": "ω = Ax + ξ, where E exp(hᵀξ) ≤ exp(hᵀΣh/2) for all h, with the stated Σ",
    "poisson": "the entries of ω are independent Poisson counts with means Ax",
    "discrete": "ω holds the frequencies of the stated number of independent draws from Ax",
}
_POINT = {
    **dict.fromkeys(
        ("conic", "coordinate"), "every u in the set that does so too has an error B(u − x)"
    ),
    "midpoints": "the midpoints of the ranges of Bu, over the u in the set that do so too, have an "
    "error",
    "central": "the minimiser u of the quadratic that the proof makes of ω has an error B(u − x)",
    "constant": "the constant that the proof states has an error",
}


def assumptions(problem: Problem) -> tuple[str, ...]:
    """The model, in words."""
    noise, b = problem.noise, problem.background
    law = _NOISE[noise.kind].replace("Ax", "Ax" if b is None else "Ax + b")
    if noise.relative:
        scaled = (
            "some multiple of the stated covariance"
            if noise.level.size
            else "the covariance σ²I, for some σ"
        )
        law = law.replace("the stated covariance", scaled)
    if noise.dispersion != 1:
        law = law.replace("Poisson counts", "Poisson or negative binomial counts")
        law += ", and with variances of at most the dispersion times those"
    lines = [f"{law}: {noise}", f"x lies in {unnamed(problem.signal)}"]
    if noise.exact_directions.size:
        lines.append(
            f"in the {noise.exact_directions.shape[1]} directions where that covariance is 0, the "
            f"rounding of ω acts as noise of {DATA_ROUNDING:g} times the error bars"
        )
    if isinstance(b, MeasuredBackground):
        lines.append(
            f"the counts of {b} are independent of ω and have the same kind of law, with means of "
            "the exposure times b"
        )
    elif b is not None:
        where = f"lies in {unnamed(b)}" if isinstance(b, ConvexSet) else f"is {brief(b, 0)}"
        lines.append(f"the background b {where}")
    if problem.response_error is not None:
        line = "x ≥ 0, and the true A is within response_error of the stated one in each entry"
        lines.append(line + ", and has no negative entry" * is_cut_at_zero(problem.A, noise))
    if problem.is_complex:
        lines.append("the real and the imaginary parts of ω count as channels of their own")
    return tuple(lines)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Typeset):
    """A proof that the estimate with contrast `H` has at most the risk `risk_bound`.

    `proof` is a tree of dictionaries of arrays, which mirrors the signal set as it was written.
    """

    problem: Problem
    H: Array
    risk_bound: float
    proof: RiskProof

    def __repr__(self) -> str:
        return (
            f"<Certificate: risk ≤ {upwards(self.risk_bound, 6)} at ε = {self.problem.epsilon:g}>"
        )

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The noise model, and that the signal lies in its set. The proof assumes no more."""
        return assumptions(self.problem)

    @property
    def statement(self) -> str:
        """The claim, in plain words."""
        norm, epsilon = self.problem.metric, exactly(self.problem.epsilon)
        start = f"Whatever the signal x, with probability at least 1 − {epsilon}, x satisfies "
        start += "‖Hᵀ(ω − Ax)‖∞ ≤ 1"
        if self.problem.plain.signal is not self.problem.signal:
            start += ", with its background and response in the mean Ax"
        if self.joint:
            start += f", in the 2-norm too on the first {self.joint} of the columns of H"
        return f"{start}, and {_POINT[self.kind]} of at most {self.risk_bound!r} in {norm}."

    @property
    def kind(self) -> str:
        """Which claim this is, in the checker's words."""
        return kind(self.proof)

    @property
    def joint(self) -> int:
        """How many of the leading columns of H are tested as one."""
        return joint(self.proof)

    @property
    def tails(self) -> Array:
        """For each of the other columns, a bound on the probability that it fails."""
        return np.asarray(self.proof["tails"])

    @property
    def argument(self) -> Argument:
        """The multipliers and bounds behind the risk."""
        proof = self.proof
        return (
            proof.get("central")
            or proof.get("constant")
            or proof.get("conic")
            or proof["coordinate"]
        )

    @property
    def plain(self) -> "Certificate":
        """The same, for the plain form of the problem."""
        return replace(self, problem=self.problem.plain)

    def claim(self) -> Claim:
        p = self.problem.plain
        return Claim(
            A=p.A,
            B=p.B,
            H=self.H,
            signal=statement(p.signal),
            noise=p.noise.kind,
            level=p.noise.level,
            loss=p.metric.statement(),
            epsilon=p.epsilon,
            risk_bound=self.risk_bound,
        )

    def verify(self) -> float:
        """Check the proof, with no solver, and return the bound that it proves.

        Raises
        ------
        CertificateError
            If it fails. The message names the node and the inequality.
        """
        with blas_threads(self.problem.signal.dim):
            return risk.verify(self.claim(), self.proof)


def _completed(draft: Certificate) -> Interval:
    """The bound that the checker finds, if need be with fewer operands."""
    claim, proof, writer = draft.claim(), draft.proof, ProofWriter()
    try:
        return risk.risk(writer, claim, proof)
    except (CertificateError, np.linalg.LinAlgError):
        argument = draft.argument
        if "signal" not in argument:
            raise
    Lenient(writer).operand(claim.signal, argument["signal"], draft.kind == "central")
    return risk.risk(ProofWriter(), claim, proof)


def complete(problem: Problem, H: Array, proof: RiskProof) -> Certificate:
    """A certificate whose bound is what the checker finds for the multipliers in `proof`.

    Its proof is a copy, with the bounds filled in.
    """
    proof = map_arrays(lambda entry: entry, proof)
    draft = Certificate(problem, arrays.frozen(np.ascontiguousarray(H)), np.inf, proof)
    try:
        with rigorous():
            found = _completed(draft)
        bound = float(with_room(found))
        if not np.isfinite(bound):
            raise CertificateError("the bound overflows")
    except (CertificateError, np.linalg.LinAlgError) as error:
        advice = ADVICE if provable(problem.signal).has_loose else ""
        raise CertificateError(f"no bound could be proved: {error}{advice}") from error
    return replace(draft, risk_bound=bound)
