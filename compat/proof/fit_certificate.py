"""The certificate of a fit."""

from dataclasses import dataclass

import numpy as np

from compat.arrays import Array
from compat.checker.fits import streams, verdict
from compat.checker.fits.claim import FitClaim, FitProof, Measurement
from compat.errors import InputError
from compat.model import Counts, MeasuredBackground, Problem
from compat.proof.certificate import assumptions
from compat.sets import statement
from compat.sets.base import Typeset
from compat.solvers.threads import blas_threads
from compat.text import exactly, upwards


@dataclass(frozen=True, eq=False, repr=False)
class FitCertificate(Typeset):
    """A proof that the intervals from `lower` to `upper` hold with probability at least 1 − ε.

    They are for the rows of B or, with `denominators`, for ratios. `omega` is the observation in
    the channels of the plain problem, and `seed` fixes how it is split. `dispersion` is the one
    that is assumed where the problem asks for an estimate of it.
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

    def __repr__(self) -> str:
        return f"<FitCertificate: {len(self.lower)} intervals at ε = {self.problem.epsilon:g}>"

    @property
    def statement(self) -> str:
        """The claim, in plain words."""
        count, epsilon = len(self.lower), exactly(self.problem.epsilon)
        target = "its entry of Bx"
        if self.denominators is not None:
            target = "the ratio of its entry of Bx to its stated denominator"
        chance = f"Whatever the signal x, with probability at least 1 − {epsilon}"
        if self.simultaneous:
            return f"{chance}, every stated interval ({count} in all) contains {target}."
        return (
            f"Take any one stated interval ({count} in all). {chance}, it contains {target}. "
            "The intervals need not hold all at once."
        )

    @property
    def assumptions(self) -> tuple[str, ...]:
        """All that the proof assumes."""
        lines, noise = list(assumptions(self.problem)), self.problem.noise
        if noise.dispersion == "estimate":
            lines.append(
                f"the dispersion is at most {upwards(self.dispersion)}: this was estimated from "
                "the residuals, and is assumed, not proved"
            )
        basis = " and the estimator of the noise level" if noise.relative else ""
        choice = ", or by the counts from among a few sets of tests that share ε"
        choice *= isinstance(noise, Counts)
        return (
            *lines,
            "nobody picked this fit, its seed or its channels because of the result",
            self._split,
            f"the tests{basis} were chosen without the data that they test{choice}. The rule in "
            "`fit` ensures that, but the file cannot show that `fit` made it",
        )

    @property
    def _split(self) -> str:
        """How the data were divided between choosing the tests and being tested."""
        group = next((group for group in self.proof["tests"] if group["split"]), None)
        is_counted = self.problem.noise._name in ("poisson", "discrete")
        if group is None:
            return "ω is as it was observed. All of it is tested, and no data were set aside"
        if group["kind"] == "version 2":
            share = float(group["exposure"]) / (self.problem.noise._exposure if is_counted else 1)
            return (
                f"the tested data in the file are a random part of ω, with {share:.6g} of its "
                "information; a file of version 2 does not show how they were drawn"
            )
        split = (
            f"each count was set aside with probability {streams.PILOT_SHARE:g}. Those counts "
            "served to choose the main tests, which are made on the other counts"
            if is_counted
            else f"simulated noise ζ, of the same law as ξ, splits ω into two independent parts. "
            f"ω + {streams.RATIO:g}ζ served to choose the main tests, which are made on "
            f"ω − ζ/{streams.RATIO:g}"
        )
        return (
            f"the data were split as if at random: {split}. The checker repeats this split from "
            f"ω and the seed {self.seed}"
        )

    def _claim(self) -> FitClaim:
        plain, background = self.problem._plain, self.problem.background
        noise, is_measured = plain.noise, isinstance(background, MeasuredBackground)
        if not (noise._is_counts or noise._is_subgaussian):
            raise InputError(f"fit has no tests for the noise {self.problem.noise}: use design")
        level = noise._additive.sigma if noise._additive.matrix is None else noise._additive.matrix
        measurement = Measurement(
            A=plain.A,
            noise=noise._name,
            level=np.array(noise._exposure) if noise._is_counts else level,
            omega=self.omega,
            seed=self.seed,
            relative=noise.relative,
            dispersion=self.dispersion if isinstance(noise.dispersion, str) else noise.dispersion,
            off_counts=background.counts if is_measured else None,
            off_exposure=background.exposure if is_measured else 1.0,
            known_mean=background if isinstance(background, np.ndarray) else 0.0,
        )
        return FitClaim(
            measurement=measurement,
            signal=statement(plain.signal),
            epsilon=plain.epsilon,
            B=plain.B,
            denominators=None
            if self.denominators is None
            else self.problem._extend(self.denominators),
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
        with blas_threads(self.problem._plain.signal.dim):
            verdict.verify(self._claim(), self.proof)
