"""Which tests a fit makes, and with what share of ε. No choice here sees the data that are tested.

Each confidence limit gets a test that is aimed at it, near a reference signal. The table shows
where the reference comes from: the first row that applies decides. Each family of noise has a
class for its own rows.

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
from typing import ClassVar, NamedTuple

import numpy as np

from compat.arrays import Array
from compat.checker.fits import shares, streams
from compat.checker.fits.claim import LevelProof, Measurement
from compat.checker.fits.counts import CountRules, DrawRules
from compat.checker.fits.gaussian import GaussianRules
from compat.checker.intervals import rigorous
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.size import MANY
from compat.fits import unknown_level
from compat.fits.aim import Aim, LeastSquaresAim
from compat.fits.likelihood import Likelihood, of_counts
from compat.fits.references import STRENGTHS, References
from compat.fits.resolution import Resolution
from compat.fits.space import TINY, Space
from compat.fits.thresholds import Tests
from compat.model import Covariance, Gaussian
from compat.sets import as_node, queries
from compat.solvers.deadlines import deadline, time_limited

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
#: The one reference for few counts is a flat signal that adds about this many to the total.
FAINT = 10.0
#: Denominators count as the expected total count if they are proportional to it within this share.
PROPORTIONAL = 0.01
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
    """Some `tests`, and the `sources` of those that are aimed."""

    tests: list[Tests]
    sources: list[Source] = field(default_factory=list)
    #: The failure probabilities of the limits on the total count, and of the closed form.
    total_tail: float = 0.0
    closed_tail: float = 0.0
    #: Whether the closed form gives all the limits, and not only those that lack time.
    is_closed: bool = False
    #: For an unknown level: the directions that chose the tests, and the proof of its estimate.
    set_aside: Array | None = None
    level: LevelProof | None = None
    is_cut_short: bool = False


class Selection(References):
    """The choice of tests for each observation of one problem, under any noise."""

    #: The share of ε for the limit on a dispersion.
    dispersion_share = 0.0

    @property
    def epsilon(self) -> float:
        """What is left for the tests."""
        return (1 - self.dispersion_share) * self.space.problem.epsilon

    def choose(self, measurement: Measurement) -> Plan:
        """The plan, with all its tests. Aiming them leaves time to prove their limits."""
        plan = self._plan(measurement)
        share = 2 / 3 if self.space.is_large else 1 / 2  # a large aim proves its own limit
        with time_limited(share * deadline().left):
            plan.tests[:0] = [tests for source in plan.sources for tests in self._aimed(source)]
            plan.is_cut_short = deadline().is_up and bool(plan.sources)
        return plan

    def _plan(self, measurement: Measurement) -> Plan:
        plan = Plan([Tests(self._auxiliary, AUXILIARY * self.epsilon)])
        self._add_aims(plan, measurement, (1 - AUXILIARY) * self.epsilon)
        return plan

    def _add_aims(self, plan: Plan, measurement: Measurement, tail: float) -> None:
        """Add the sources of the aimed tests, which may fail with the probability `tail`."""
        plan.sources.append(Source(self.fixed_aims, tail))

    @property
    def _wants_pilot(self) -> bool:
        return self.options.reference is None and self.needs_reference

    def _aimed(self, source: Source) -> list[Tests]:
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
        total = np.ones((m, 1 - len(self.space.fixed_sums)))
        H = np.c_[total, np.equal.outer(runs, np.unique(runs)), singular]
        return np.asarray(np.c_[H, -H])


class NormalSelection(Selection):
    """For Gaussian and sub-Gaussian noise, under which least squares has limits in closed form."""

    def _plan(self, measurement: Measurement) -> Plan:
        if self.options.denominators is not None or self.space.is_large:
            return super()._plan(measurement)
        spare, tail = MINOR * self.epsilon, (1 - AUXILIARY) * self.epsilon
        plan = Plan([Tests(self._auxiliary, AUXILIARY * self.epsilon - spare)], closed_tail=spare)
        if self._has_many_rows:
            plan.closed_tail, plan.is_closed = tail + spare, True
        else:
            self._add_aims(plan, measurement, tail)
        return plan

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


class GaussianSelection(NormalSelection):
    """For one Gaussian term of a known level, which can be split."""

    def _add_aims(self, plan: Plan, measurement: Measurement, tail: float) -> None:
        if not self._wants_pilot:
            return super()._add_aims(plan, measurement, tail)
        pilot = _noisier(self.space, GaussianRules(measurement, {}).pilot, self.space.covariance)
        plan.sources.append(Source(self.pilot_aims(pilot), tail, split=True))


def _noisier(space: Space, pilot: Array, covariance: Covariance) -> Likelihood:
    """The likelihood of a pilot, which is an observation with added noise."""
    return Likelihood(space, pilot, Gaussian._of(covariance.scaled(np.hypot(1, streams.RATIO))))


class NoiselessSelection(NormalSelection):
    """For bounded errors alone. A test of each channel gives the exact confidence set."""

    def _add_aims(self, plan: Plan, measurement: Measurement, tail: float) -> None:
        if not self._tests_each_channel:
            super()._add_aims(plan, measurement, tail)


class StudentSelection(NormalSelection):
    """For Gaussian noise of an unknown level."""

    @cached_property
    def nominal(self) -> Covariance:
        """The level is taken as small beside the set."""
        space, A = self.space, self.space.problem.A
        white = space.covariance.whitened(A * queries(space.problem.signal).scaling.scale)
        return space.covariance.scaled(float(nonzero(lp_norm(white.ravel(), 2))) / STRENGTHS[1])

    def noise_at(self, x: Array, pilot: Likelihood | None = None) -> Covariance:
        return self.nominal

    def beside_least_squares(self, aims: list[Aim]) -> list[Aim]:
        """At an unknown level, the signal may be far from any bound."""
        return [LeastSquaresAim(aims[0], Resolution(self.space, aims[0].covariance)), *aims]

    def _plan(self, measurement: Measurement) -> Plan:
        plan = super()._plan(measurement)
        plan.level = unknown_level.proof(self.space, plan.set_aside, measurement)
        return plan

    def _add_aims(self, plan: Plan, measurement: Measurement, tail: float) -> None:
        """Directions that A cannot reach hold pure noise. Some of them tell its scale, and others,
        N, serve as the noise that splits the data, with no need to know its level."""
        space, V, unit = self.space, unknown_level.basis(self.space), self.space.covariance
        (m, rank), reached, omega = V.shape, space.reached, measurement.omega
        for_scale = min((m - rank) // SCALE_EVERY, KEPT_FREEDOM)
        if not (for_scale and self.needs_reference):
            return super()._add_aims(plan, measurement, tail)
        has_pilot = self._wants_pilot and m - 2 * rank - for_scale >= KEPT_FREEDOM
        count = for_scale + (reached.shape[1] if has_pilot else 0)
        anywhere = streams.normals(b"compat residuals", m * count)
        white = np.linalg.qr(np.c_[unit.loadings(V), anywhere.reshape(m, -1)]).Q[:, rank:]
        plan.set_aside, signal = unit.whitened(white, transpose=True), space.less_background(omega)
        scales, N = np.split(plan.set_aside, [for_scale], axis=1)
        known = unit.scaled(np.sqrt(np.mean((signal @ scales) ** 2) + TINY))
        if not has_pilot:
            aims = [self.aim(x, known) for x in self.family(known)]
            aims = self.beside_least_squares(aims) if self._wants_pilot else aims
            return plan.sources.append(Source(aims, tail))
        basis = unit.loadings(reached)
        values = unit.coloured(basis @ (signal @ (reached + streams.RATIO * N))) + omega - signal
        aims = self.pilot_aims(_noisier(space, values, known), known)
        plan.sources.append(Source(aims, tail, through=(reached - N / streams.RATIO, basis)))


class CountSelection(Selection):
    """For counts of either kind."""

    rules: ClassVar[type[CountRules]] = CountRules

    def _plan(self, measurement: Measurement) -> Plan:
        if streams.recorded(measurement).size == 1:
            return Plan([Tests(self._tails, self.epsilon, self.first_aim.covariance)])
        return super()._plan(measurement)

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

    def _add_aims(self, plan: Plan, measurement: Measurement, tail: float) -> None:
        space, rules = self.space, self.rules(measurement)
        is_small = len(measurement.omega) - len(space.fixed_sums) <= FEW_CHANNELS
        if is_small or space.stated.signal.dim == 1 or not self._wants_pilot:
            return super()._add_aims(plan, measurement, tail)
        plan.total_tail = MINOR * tail
        with rigorous():
            for_pilot, for_fixed = shares.least(measurement, plan.total_tail)
        tail -= plan.total_tail
        # By Stirling's formula, no mean gives a count N a probability above 1/√(2πN).
        rarity = np.log(np.maximum(2 * np.pi * rules.counts, 1)).sum() / 2
        rarity -= len(space.fixed_sums) * np.log(2 * np.pi * (rules.exposure + 1)) / 2
        if for_pilot and rarity >= -np.log(RARE * self.epsilon) and rules.pilot.any():
            taken = rules.pilot_exposure
            pilot = of_counts(space, rules.pilot / taken, taken / rules.exposure)
            plan.sources.append(Source(self.pilot_aims(pilot), for_pilot * tail, split=True))
            if for_pilot == shares.MOST:  # fixed tests would add only time
                return
        self._add_fixed(plan, for_fixed * tail)

    def _add_fixed(self, plan: Plan, tail: float) -> None:
        """Add the tests that share ε with those of a pilot."""
        plan.sources.append(Source(self.fixed_aims, tail, is_fixed=True))


class DrawSelection(CountSelection):
    """For a number of draws."""

    rules = DrawRules


class PoissonSelection(CountSelection):
    """For Poisson counts, whose total tells the size of the signal."""

    def _add_aims(self, plan: Plan, measurement: Measurement, tail: float) -> None:
        """A user's reference may expect few events, from several unknowns."""
        reference, A = self.options.reference, self.space.problem.A
        is_told = reference is not None and len(reference) > 1 and self.options.denominators is None
        if is_told and (A @ self.first_aim.reference).sum() < shares.FEW:
            return self._for_few_events(plan, Source(self.fixed_aims, tail))
        return super()._add_aims(plan, measurement, tail)

    def _add_fixed(self, plan: Plan, tail: float) -> None:
        if self.options.denominators is not None:
            return super()._add_fixed(plan, tail)
        return self._for_few_events(plan, Source(self._faint_aims, tail, is_fixed=True))

    def _for_few_events(self, plan: Plan, source: Source) -> None:
        """Few events limit every flux from above by their total, which takes a part of ε."""
        if self.options.side != "lower":
            total, tail = -np.ones((self.space.A.shape[0], 1)), TOTAL * source.tail
            plan.tests.append(Tests(total, tail, self.first_aim.covariance, False, source.is_fixed))
            source = source._replace(tail=source.tail - tail)
        plan.sources.append(source)

    @cached_property
    def _faint_aims(self) -> list[Aim]:
        """For few counts, one reference serves better than a family that divides ε."""
        [faint] = self.family(self.nominal, [FAINT / np.sqrt(self.space.A.shape[0])])
        return self.beside_least_squares([self.aim(faint)])

    @cached_property
    def is_share(self) -> bool:
        """Whether the ratios are shares of the expected total count, and the set puts no size on x.

        The column sums of A must be proportional to the denominators. There must be no background,
        and the set may constrain only signs. A poor ratio at the reference then mostly adds a
        constant to the weights, which a test that is given the total ignores.
        """
        space, D = self.space, self.options.denominators
        if D is None or len(D[0]) < space.X.dim:
            return False
        total = space.problem.A.sum(axis=0)
        expected = np.outer(D @ total / nonzero(total @ total), total)
        is_cone = space.box is not None and np.isin(space.box, [-np.inf, 0, np.inf]).all()
        is_proportional = np.allclose(D, expected, rtol=PROPORTIONAL, atol=0)
        return bool(is_cone and is_proportional and space.stated.background is None)


class OverdispersedSelection(PoissonSelection):
    """For negative binomial counts. They have no independent parts, and are no draws."""

    _wants_pilot = is_share = False


class ScatteredSelection(OverdispersedSelection):
    """For counts whose dispersion is estimated."""

    dispersion_share = DISPERSION
