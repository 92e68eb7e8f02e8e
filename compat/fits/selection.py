"""Which tests a fit makes, and with what share of ε. No choice here sees the data that are tested.

Each confidence limit gets a test that is aimed at it, near a reference signal. The table shows
where the reference comes from: the first row that applies decides.

=================================================  ============================================
one count                                          none: the tests are its two tails
Gaussian noise, and very many rows of B            none: the limits are those of least squares
the user gave a reference                          that one
very different references give the same tests      any: no data are spent
Gaussian noise of a known level                    a pilot: ω with added noise
an unknown level, with many degrees of freedom     a pilot, with residual directions as its noise
plain counts in several channels and unknowns      a faint flat signal and a pilot of events,
                                                   which share ε as `checker/fits/shares.py` says
otherwise                                          the fixed family: flat signals, weak to strong
=================================================  ============================================

The auxiliary tests are the same for all observations. They bound the confidence set, serve
functionals that are asked for later, and test the model.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.checker.fits import shares, streams
from compat.checker.fits.claim import Measurement
from compat.checker.fits.counts import CountRules
from compat.checker.fits.gaussian import GaussianRules
from compat.checker.intervals import rigorous
from compat.estimators.size import MANY
from compat.fits import unknown_level
from compat.fits.aim import Aim
from compat.fits.likelihood import Likelihood, likelihood
from compat.fits.references import References
from compat.fits.resolution import Resolution
from compat.fits.space import TINY
from compat.fits.thresholds import Tests
from compat.model import Gaussian
from compat.sets import as_node

#: The share of ε for the auxiliary tests, and for the limit on a dispersion that is estimated.
AUXILIARY, DISPERSION = 0.1, 1 / 3
#: The share for a test that only serves the others: of a denominator, of the total that divides ε,
#: or of the closed form for the limits that are not reached in time.
MINOR = 0.01
#: The share of the fixed tests of few counts that goes to an upper limit on their total.
TOTAL = 1 / 3
#: A seeded split is a function of the observation. It acts as a random one only if no signal gives
#: that observation a probability above this share of ε.
RARE = 5e-4
#: Counts with no more free channels than this are hardly ever so rare, and are never split.
FEW_CHANNELS = 3
#: The degrees of freedom that Student's tests must keep for a pilot to be worth its cost. So many
#: more, and at most one in so many, are spent on the scale of the noise.
KEPT_FREEDOM, SCALE_EVERY = 20, 8
#: Up to this many channels each is an auxiliary test; past it, half as many runs of them are.
CHANNELS = 128
#: How many singular directions join the channels. All do if some unknown has no bound at all.
#: A large problem has none, and as many runs of channels.
LEADING = 24
#: With more rows in B, a program for each limit would take too long where a closed form will do.
#: That leaves the set out, so if the set matters, there must be so many rows for each unknown.
MANY_ROWS, OUTNUMBER = 500, 10


class Source(NamedTuple):
    """The tests that some `aims` are to give, and the failure probability that they share. The
    other fields are those of `Tests`, and a matrix for their weights to pass through."""

    aims: list[Aim]
    tail: float
    split: bool = False
    is_fixed: bool = False
    through: tuple[Array, Array] | None = None


@dataclass
class Plan:
    """The tests that are `ready`, and the `sources` of the others."""

    ready: list[Tests]
    sources: list[Source] = field(default_factory=list)
    #: The failure probabilities of the limits on the total count, and of the closed form.
    total_tail: float = 0.0
    closed_tail: float = 0.0
    #: Whether the closed form gives all the limits, and not only those that lack time.
    is_closed: bool = False
    #: For an unknown level, the basis of all tests, and how many of its columns chose them.
    basis: Array | None = None
    set_aside: int = 0


class Selection(References):
    """The choice of tests for each observation of one problem."""

    @property
    def dispersion_tail(self) -> float:
        is_estimated = self.space.noise.dispersion == "estimate"
        return DISPERSION * self.space.problem.epsilon if is_estimated else 0.0

    def plan(self, measurement: Measurement) -> Plan:
        noise, epsilon = self.space.noise, self.space.problem.epsilon - self.dispersion_tail
        if noise._is_counts and streams.recorded(measurement).size == 1:
            return Plan([Tests(self._tails, epsilon, self.first_aim.covariance)])
        is_linear = self.options.denominators is None
        has_closed_form = noise._is_subgaussian and is_linear and not self.space.is_large
        spare, tail = MINOR * epsilon if has_closed_form else 0.0, (1 - AUXILIARY) * epsilon
        plan = Plan([Tests(self._auxiliary, AUXILIARY * epsilon - spare)], closed_tail=spare)
        if noise.relative:
            plan.basis = unknown_level.basis(self.space)
        if has_closed_form and self._has_many_rows:
            plan.closed_tail, plan.is_closed = tail + spare, True
        elif not noise._is_random and self._tests_each_channel:
            pass  # the channels alone give the exact confidence set
        elif noise.relative and self.needs_reference:
            self._for_unknown_level(plan, measurement.omega, tail)
        elif noise._is_counts and self._expects_few_events:
            self._for_few_events(plan, Source(self.fixed_aims, tail))
        elif self.options.reference is not None or not (noise._splits and self.needs_reference):
            plan.sources = [Source(self.fixed_aims, tail)]
        elif noise._is_counts:
            self._for_counts(plan, CountRules(measurement), tail)
        else:
            pilot = GaussianRules(measurement, {}).pilot
            aims = self.pilot_aims(likelihood(self.space, pilot, 1 / (1 + streams.RATIO**2)))
            plan.sources = [Source(aims, tail, split=True)]
        return plan

    def _for_counts(self, plan: Plan, rules: CountRules, tail: float) -> None:
        problem, counts, draws = self.space.problem, rules.counts, self.space.noise._draws
        free_channels = problem.A.shape[0] - (1 if draws else 0)
        if free_channels <= FEW_CHANNELS or self.space.stated.signal.dim == 1:
            plan.sources = [Source(self.fixed_aims, tail)]
            return
        plan.total_tail = MINOR * tail
        with rigorous():
            for_pilot, for_fixed = shares.least(rules, plan.total_tail)
        tail -= plan.total_tail
        # By Stirling's formula, no mean gives a count N a probability above 1/√(2πN).
        rarity = np.log(np.maximum(2 * np.pi * counts, 1)).sum() / 2
        rarity -= np.log(2 * np.pi * (draws + 1)) / 2 if draws else 0
        if for_pilot and rarity >= -np.log(RARE * problem.epsilon) and rules.pilot.any():
            exposure = self.space.noise._exposure
            taken = exposure - rules.tested(True)[1]
            aims = self.pilot_aims(likelihood(self.space, rules.pilot / taken, taken / exposure))
            plan.sources.append(Source(aims, for_pilot * tail, split=True))
            if for_pilot == shares.MOST:  # fixed tests would add only time
                return
        tail *= for_fixed
        if draws or self.options.denominators is not None:
            plan.sources.append(Source(self.fixed_aims, tail, is_fixed=True))
            return
        self._for_few_events(plan, Source(self.faint_aims, tail, is_fixed=True))

    def _for_few_events(self, plan: Plan, source: Source) -> None:
        """Few events limit every flux from above by their total, which takes a part of ε."""
        if self.options.side != "lower":
            total, tail = -np.ones((self.space.A.shape[0], 1)), TOTAL * source.tail
            plan.ready.append(Tests(total, tail, self.first_aim.covariance, False, source.is_fixed))
            source = source._replace(tail=source.tail - tail)
        plan.sources.append(source)

    @property
    def _expects_few_events(self) -> bool:
        """Whether the user's reference is a faint signal of several unknowns, in Poisson counts."""
        options, space = self.options, self.space
        if options.reference is None or options.denominators is not None or space.noise._draws:
            return False
        total = (space.problem.A @ self.first_aim.reference).sum()
        return bool(total < shares.FEW and len(options.reference) > 1)

    def _for_unknown_level(self, plan: Plan, omega: Array, tail: float) -> None:
        """Directions that A cannot reach hold pure noise. Some of them tell its scale, and others,
        N, serve as the noise that splits the data, with no need to know its level."""
        space, V, unit = self.space, unknown_level.basis(self.space), self.space.covariance
        (m, rank), reached, signal = V.shape, space.reached, space.less_background(omega)
        if not (for_scale := min((m - rank) // SCALE_EVERY, KEPT_FREEDOM)):
            plan.sources = [Source(self.fixed_aims, tail)]
            return
        is_referred = self.options.reference is not None
        has_pilot = not is_referred and m - 2 * rank - for_scale >= KEPT_FREEDOM
        plan.set_aside = for_scale + (reached.shape[1] if has_pilot else 0)
        anywhere = streams.normals(b"compat residuals", m * plan.set_aside).reshape(m, -1)
        white = np.linalg.qr(np.c_[unit.loadings(V), anywhere]).Q[:, rank:]
        scales, N = np.split(unit.whitened(white, transpose=True), [for_scale], axis=1)
        plan.basis = np.c_[V, scales, N]
        known = unit.scaled(np.sqrt(np.mean((signal @ scales) ** 2) + TINY))
        if not has_pilot:
            aims = [self.aim(x, known) for x in self.family(known)]
            plan.sources = [Source(aims if is_referred else self.beside_least_squares(aims), tail)]
            return
        basis = unit.loadings(reached)
        values = unit.coloured(basis @ (signal @ (reached + streams.RATIO * N))) + omega - signal
        noisier = Gaussian._of(known.scaled(np.hypot(1, streams.RATIO)))
        aims = self.pilot_aims(Likelihood(space, values, noisier), known)
        plan.sources = [Source(aims, tail, through=(reached - N / streams.RATIO, basis))]

    def aimed(self, source: Source) -> list[Tests]:
        """The tests of a source, with its share of ε for all of them or for those of each row."""
        tests, count, chosen = self.tests(source.aims), len(self.space.B), []
        for row in [None] if self.options.simultaneous else range(count):
            own = tests if row is None else tests[row::count]
            first_denominator = 2 * count if row is None else 2
            for_denominators = MINOR * source.tail if own[first_denominator:] else 0
            for objectives, tail in (
                (own[:first_denominator], source.tail - for_denominators),
                (own[first_denominator:], for_denominators),
            ):
                if columns := [weights for kept in objectives for weights in kept]:
                    H = np.column_stack(columns)
                    if source.through:
                        apart, basis = source.through
                        H = apart @ (basis.T @ self.space.covariance.loadings(H))
                    marks = source.split, source.is_fixed, row, self.is_share
                    chosen.append(Tests(H, tail, source.aims[0].covariance, *marks))
        return chosen

    @cached_property
    def _has_many_rows(self) -> bool:
        """Whether there are very many rows, and least squares has good limits for all of them. It
        has none beside an uncertain background, response or error."""
        B = self.space.B
        if len(B) <= MANY_ROWS or self.space.has_nuisance:
            return False
        resolution = Resolution(self.space, self.space.covariance)
        is_good = resolution.is_small or resolution.is_well_posed
        if not (is_good and (resolution.is_estimable(B)).all()):
            return False
        return len(B) > OUTNUMBER * B.shape[1] or not self.needs_reference

    @cached_property
    def _tails(self) -> Array:
        """The weights for both tails of a single count. Only with one unknown is it evident that
        some limits need just one of them."""
        objectives = self.objectives(self.first_aim.reference)
        slopes = objectives[objectives.any(axis=1)] @ self.space.problem.A[0]
        is_evident = self.space.stated.signal.dim == 1 and self.options.denominators is None
        if not (is_evident and slopes.size and slopes.all()):
            slopes = np.array([-1.0, 1.0])
        return np.unique(-np.sign(slopes))[None]

    @property
    def _tests_each_channel(self) -> bool:
        """Whether each channel has an unknown error of its own, which a sum over a run would blur,
        and the channels are few enough for a test each."""
        space = self.space
        return space.has_nuisance and not space.is_large and space.A.shape[0] <= MANY

    @cached_property
    def _auxiliary(self) -> Array:
        """The total, the channels or runs of them, and the leading singular directions."""
        m = self.space.A.shape[0]
        count, singular = min(m, LEADING), np.zeros((m, 0))
        if not self.space.is_large:
            is_open = np.isinf(as_node(self.space.X)._outer_slabs.box).all(axis=0).any()
            singular = self.first_aim.H[:, : None if is_open and m > CHANNELS else LEADING]
            count = m if m <= CHANNELS or self._tests_each_channel else CHANNELS // 2
        runs = np.arange(m) * count // m
        total = np.ones((m, 0 if self.space.noise._draws else 1))
        H = np.c_[total, np.equal.outer(runs, np.unique(runs)), singular]
        return np.asarray(np.c_[H, -H])
