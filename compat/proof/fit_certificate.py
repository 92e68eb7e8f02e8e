"""The certificate of a fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from compat.arrays import Array
from compat.checker.fits import streams, verdict
from compat.checker.fits.claim import VERSION, FitClaim, FitProof, Measurement
from compat.linear_maps import dense
from compat.model import MeasuredBackground, Noise, Problem
from compat.proof.certificate import assumptions
from compat.proof.sizes import require_checkable_fit
from compat.sets import statement
from compat.sets.base import Typeset, brief
from compat.solvers.threads import blas_threads

Side = Literal["both", "upper", "lower"]


@dataclass(frozen=True, eq=False, repr=False)
class FitCertificate(Typeset):
    """A proof that the intervals from `lower` to `upper` hold with probability at least 1 − ε.

    They are for the rows of B or, with `denominators`, for ratios. `omega` is the observation in
    the channels of the plain problem, and `seed` fixes how it is split. `dispersion` is the one
    that is assumed where the problem asks for an estimate of it. `reference`, `side` and
    `test_model` are as they were passed to `fit`.
    """

    problem: Problem
    omega: Array
    lower: Array
    upper: Array
    proof: FitProof
    seed: int = 0
    denominators: Array | None = None
    simultaneous: bool = True
    dispersion: float = 1.0
    reference: Array | None = None
    side: Side = "both"
    test_model: bool = True

    def __repr__(self) -> str:
        return f"<FitCertificate: {len(self.lower)} intervals {self.problem._guarantee.brief}>"

    @property
    def statement(self) -> str:
        """The claim, in plain words."""
        count, guarantee = len(self.lower), self.problem._guarantee
        target = "its entry of Bx"
        if self.denominators is not None:
            target = "the ratio of its entry of Bx to its stated denominator"
        chance = f"Whatever the signal x, {guarantee.surely}"
        sentences = [f"{chance}, every stated interval ({count} in all) contains {target}."]
        if not self.simultaneous:
            one = f"Take any one stated interval ({count} in all)."
            sentences = [f"{one} {chance}, it contains {target}.{guarantee.apart}"]
        if self.side != "both":
            sentences.append(f"Only the {self.side} limits were sought from the data.")
        if not self.test_model:
            sentences.append("The model is assumed, and the data were not allowed to reject it.")
        return " ".join(sentences)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """All that the proof assumes."""
        noise, lines = self.problem.noise, list(assumptions(self.problem))
        if not noise._is_random:  # a noise of 0 passes any test, however it was chosen
            return tuple(lines)
        lines += [line for line in self._noise._in_words()[1:] if line not in lines]
        lines += noise._assumed_in_words(self.dispersion, self.proof.get("dispersion_tail"))
        tests = "the tests"
        if self.proof.get("level"):
            tests += " and the estimator of the noise level"
        choice = f"{tests} were chosen without the data that they test"
        rule = "The rule in `fit` ensures that, but the file cannot show that `fit` made it"
        if self.reference is not None:
            rule = (
                f"They were aimed at the author's reference {brief(self.reference, 0)}. The author "
                "vouches that this reference did not come from the data, which nothing can check"
            )
        elif self._version < VERSION:
            if any(group["kind"] in ("sums", "tilted") for group in self.proof["tests"]):
                choice += ", or by the counts from among a few sets of tests that share ε"
            rule += ", or whether its author gave a reference that came from the data"
        picked = "nobody picked this fit, its seed, its side or its channels because of the result"
        return (*lines, picked, self._split, f"{choice}. {rule}")

    @property
    def _version(self) -> int:
        """The file format that the proof was made for."""
        return self.proof.get("version", VERSION - 1)

    @property
    def _split(self) -> str:
        """How the data were divided between choosing the tests and being tested."""
        noise, level = self.problem.noise, self.proof.get("level", {})
        group = next((group for group in self.proof["tests"] if group["split"]), None)
        if count := level.get("set_aside"):
            return (
                f"the data were split: a part of them, in {count} directions, served to choose the "
                "main tests. That part is independent of those tests and of the estimated level"
            )
        if "length" in level and "set_aside" not in level:
            return "an independent part of the data may have served to choose the main tests"
        if group is None:
            return "ω is as it was observed. All of it is tested, and no data were set aside"
        if group["kind"] == "version 2":
            share = float(group["exposure"]) / noise._divisor
            return (
                f"the tested data in the file are a random part of ω, with {share:.6g} of its "
                "information; a file of version 2 does not show how they were drawn"
            )
        split = (
            f"simulated noise ζ, of the same law as ξ, splits ω into two independent parts. "
            f"ω + {streams.RATIO:g}ζ served to choose the main tests, which are made on "
            f"ω − ζ/{streams.RATIO:g}"
            if group["kind"] == "gaussian"
            else f"each count was set aside with probability {streams.PILOT_SHARE:g}. Those counts "
            "served to choose the main tests, which are made on the other counts"
        )
        return (
            f"the data were split as if at random: {split}. The checker repeats this split from "
            f"ω and the seed {self.seed}"
        )

    @cached_property
    def _noise(self) -> Noise:
        """The law that the proof is for, in the channels of the plain problem."""
        noise = self.problem._extended.noise._assuming(self.dispersion)
        return noise._resolvable() if self._version >= VERSION else noise

    def _claim(self) -> FitClaim:
        plain, background, D = self.problem._extended, self.problem.background, self.denominators
        is_measured = isinstance(background, MeasuredBackground)
        measurement = Measurement(
            A=plain.A,
            law=self._noise._law,
            omega=self.omega,
            seed=self.seed,
            version=self._version,
            off_counts=background.counts if is_measured else None,
            off_exposure=background.exposure if is_measured else 1.0,
            uncounted=0 if self.problem._errors is None else len(self.omega),
            known_mean=background if isinstance(background, np.ndarray) else 0.0,
        )
        return FitClaim(
            measurement=measurement,
            signal=statement(plain.signal),
            epsilon=plain.epsilon,
            B=dense(plain.B),
            denominators=None if D is None else self.problem._extend(D),
            simultaneous=self.simultaneous,
            lower=self.lower,
            upper=self.upper,
        )

    def verify(self) -> None:
        """Check the proof in interval arithmetic, with no solver.

        Raises
        ------
        CertificateError
            If it fails.

        Examples
        --------
        >>> import compat as cc
        >>> cc.fit(cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()), [100]).certificate.verify()
        """
        require_checkable_fit(claim := self._claim(), self.proof)
        with blas_threads(claim.signal.dim):
            verdict.verify(claim, self.proof)
