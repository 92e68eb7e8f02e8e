"""Which tests a fit makes, and with what share of ε. No choice here sees the data that are tested.

Each confidence limit gets a test that is aimed at it, near a reference signal. The table shows
where the reference comes from: the first row that applies decides.

=================================================  ============================================
the user gave a reference                          that one
one Poisson count                                  none: the tests are its two tails
very different references give the same tests      any: no data are spent
Gaussian noise of a known level                    a pilot: ω with added noise
an unknown level, with many degrees of freedom     a pilot, with residual directions as its noise
plain counts in several channels and unknowns      by `ZONES` of the total: a faint flat signal
                                                   and the fixed family, or a pilot of events
otherwise                                          the fixed family: flat signals, weak to strong
=================================================  ============================================

The auxiliary tests are the same for all observations. They bound the confidence set, serve
functionals that are asked for later, and test the model.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from compat.arrays import Array
from compat.checker.fits import streams
from compat.checker.fits.claim import Measurement
from compat.checker.fits.counts import CountRules, counts_of
from compat.checker.fits.gaussian import GaussianRules
from compat.fits.aim import Aim
from compat.fits.best_point import best_point, is_clear, is_determined
from compat.fits.likelihood import Likelihood, likelihood, noisy_basis
from compat.fits.references import AUXILIARY, SIMILAR, Aimed, References
from compat.fits.zones import REPEATED, ZONES, Shares, tails_of_one_count, zone
from compat.model import Counts, Discrete, Poisson, SubGaussian
from compat.sets import as_node

#: The share of the aimed tests' ε that goes to those of a ratio's denominator.
DENOMINATOR = 0.01
#: The shares where the tests are made given the total, which can then decide at no cost.
GIVEN_TOTAL = Shares(family=0.07, pilot=0.82)
#: The shares where the user's reference is a faint signal: one that expects fewer events than this.
FAINT_REFERENCE, FEW_EXPECTED = Shares(total=0.2, faint=0.7), 16
#: For few events, a test against too low a count gets this many times the share of one against too
#: high a count. The law is skewed, so the intervals are then shorter than with equal shares.
SKEW = 2
#: A seeded split is a function of the observation. It acts as a random one only if no signal gives
#: that observation a probability above this share of ε.
RARE = 5e-4
#: Counts with no more free channels than this are hardly ever so rare, and are never split.
FEW_CHANNELS = 3
#: Nor are fewer draws than this split, or fewer events whose total is given.
FEW_DRAWS = 300
#: The degrees of freedom that Student's tests must keep for a pilot to be worth its cost, and the
#: most that are spent on the scale of the noise.
KEPT_FREEDOM, SCALE_FREEDOM = 20, 20
#: Up to this many channels each is an auxiliary test; past it, half as many runs of them are.
CHANNELS = 128
#: How many singular directions join the channels. Three times as many join runs of channels, or all
#: if some unknown has no bound on either side.
LEADING = 12


class Chosen(NamedTuple):
    """Tests, as the columns of `weights`, that together may fail with the probability `tail`.

    `aim` chose them, unless they are auxiliary. With a `row`, they serve only that row of B.
    """

    weights: Array
    tail: float
    aim: Aim | None = None
    split: bool = False
    row: int | None = None
    given_total: bool = False


class Selection(References):
    """The choice of tests for each observation of one problem."""

    def __call__(self, measurement: Measurement) -> tuple[list[Chosen], Array | None]:
        """The tests for an observation and, for an unknown noise level, the basis that they are
        made of. The directions outside that basis are left to estimate the level."""
        problem, basis = self.space.problem, None
        noise, auxiliary = problem.noise, AUXILIARY
        is_one_count = noise == Poisson() and streams.recorded(measurement).size == 1
        if noise.relative:
            aimed, basis = self._student(measurement.omega)
        elif is_one_count and self.reference is None:
            aimed, auxiliary = self._one_count(counts_of(measurement).item()), REPEATED
        elif self._expects_few_events:
            aimed = self._for_few_events(FAINT_REFERENCE)
        elif self.reference is not None or not self.needs_reference:
            aimed = self._shared(self.fixed_tests, 1 - AUXILIARY)
        elif isinstance(noise, Counts):
            aimed = self._counted(CountRules(measurement))
        else:
            aimed = self._gaussian(measurement)
        share = auxiliary if aimed or noise.relative or self.needs_reference else 1
        return [*aimed, Chosen(self._auxiliary, share * problem.epsilon)], basis

    def _gaussian(self, measurement: Measurement) -> list[Chosen]:
        if measurement.noise != "gaussian":  # other laws have no independent parts
            return self._shared(self.fixed_tests, 1 - AUXILIARY)
        L, g = GaussianRules(measurement, {}).fresh
        pilot = measurement.omega + streams.RATIO * (L @ g if L.ndim == 2 else L * g)
        aimed = self._from_pilot(likelihood(self.space, pilot, 1 / (1 + streams.RATIO**2)))
        return self._shared(aimed, 1 - AUXILIARY, split=True)

    def _one_count(self, count: float) -> list[Chosen]:
        tails = tails_of_one_count(count, self.space.problem.epsilon)
        return [
            Chosen(np.array([[sign]]), tail, self.first_aim)
            for sign, tail in zip((-1.0, 1.0), tails, strict=True)
        ]

    def _counted(self, rules: CountRules) -> list[Chosen]:
        problem, counts = self.space.problem, rules.counts
        is_small = len(problem.A) - rules.is_discrete <= FEW_CHANNELS
        exposure, dim = float(rules.measurement.level), problem._original.signal.dim
        is_total_given = rules.is_discrete or self.is_share
        is_small |= is_total_given and counts.sum() < FEW_DRAWS
        if is_small or dim == 1 or problem.noise.dispersion != 1:
            return self._shared(self.fixed_tests, 1 - AUXILIARY)
        shares = GIVEN_TOTAL
        if not is_total_given:
            index = zone(counts.sum(), problem.epsilon)
            shares = ZONES[index]
            if shares.faint and self.denominators is not None:
                # A ratio's tests depend more on the reference, so the family takes every share. It
                # has no test of the total to pay for, so the first three zones count as one.
                return self._shared(self.fixed_tests, sum(ZONES[max(index, 2)]))
            if shares.faint:
                return self._for_few_events(shares)
        likeliest = _log_peak(counts).sum() - rules.is_discrete * _log_peak(counts.sum())
        is_rare = likeliest <= np.log(RARE * problem.epsilon)
        if not (is_rare and (taken := exposure - rules.tested(True)[1])):
            return self._shared(self.fixed_tests, shares.family)
        pilot = likelihood(self.space, rules.pilot / taken, taken / exposure)
        return self._shared(self._from_pilot(pilot), shares.pilot, True)

    def _from_pilot(self, pilot: Likelihood, noise: SubGaussian | None = None) -> Aimed:
        """The tests for the pilot's estimate. `noise` stands in for one of an unknown level."""
        x, known = best_point(pilot, rough=True), noise or self.nominal_noise
        references = [x]
        # By chance, the pilot may put an unknown at a bound that it is far from. The tests would
        # then lean on that bound, so those for an inner signal come first. A clear Gaussian
        # pilot is believed, since a second set of tests costs a sparse signal 4% in width.
        if is_determined(pilot, 0) and (isinstance(pilot.noise, Counts) or not is_clear(pilot)):
            flat = self.fixed_family(known, [self.strength(x - self.space.base, known)])[0]
            references.insert(0, 0.7 * x + 0.3 * flat)
        aims = [self.aim(reference, pilot, noise, around=x) for reference in references]
        return self.aimed(aims, x, SIMILAR)

    @cached_property
    def _expects_few_events(self) -> bool:
        """Whether the user's reference is a faint signal, in several channels and unknowns."""
        problem = self.space.problem
        if (
            self.reference is None
            or self.denominators is not None
            or problem.noise._name != "poisson"
        ):
            return False
        total = (problem.A @ self.first_aim.reference).sum()
        return bool(total < FEW_EXPECTED and min(len(problem.A), len(self.reference)) > 1)

    def _for_few_events(self, shares: Shares) -> list[Chosen]:
        """The tests that need no pilot. The family serves a faint bin beside a bright one."""
        problem = self.space.problem
        faint = self._shared(self.faint_tests, shares.faint)
        chosen = [part for tests in faint for part in _skewed(tests)]
        if shares.family:
            chosen += self._shared(self.fixed_tests, shares.family)
        if shares.total:
            weights = -np.ones((len(problem.A), 1))
            chosen.append(Chosen(weights, shares.total * problem.epsilon, self.first_aim))
        return chosen

    def _student(self, omega: Array) -> tuple[list[Chosen], Array]:
        """Directions that A cannot reach hold pure noise. Some of them tell its scale, and others,
        N, serve as the noise that splits the data, with no need to know its level."""
        space, V, noise = self.space, noisy_basis(self.space), self.space.unit_noise
        (m, rank), reached, signal = V.shape, space.reached, space.less_background(omega)
        for_scale = min((m - rank) // 8, SCALE_FREEDOM)
        if not (for_scale and self.needs_reference):
            return self._shared(self.fixed_tests, 1 - AUXILIARY), V
        has_pilot = self.reference is None and m - 2 * rank - for_scale >= KEPT_FREEDOM
        count = for_scale + has_pilot * reached.shape[1]
        anywhere = streams.normals(b"compat residuals", m * count).reshape(m, count)
        white = np.linalg.qr(np.c_[noise._additive.loadings(V), anywhere]).Q[:, rank:]
        extra = noise._additive.whitened(white, transpose=True)
        sigma = np.sqrt(np.mean((signal @ extra[:, :for_scale]) ** 2)) + 1e-60
        known = noise._scaled(sigma)
        if not has_pilot:
            family = [self.aim(x, noise=known) for x in self.fixed_family(known)]
            aimed = self.aimed(family + self.free_aims)
            return self._shared(aimed, 1 - AUXILIARY), np.c_[V, extra]
        N, basis = extra[:, for_scale:], noise._additive.loadings(reached)
        pilot = noise._additive.coloured(basis @ (signal @ (reached + streams.RATIO * N)))
        pilot = pilot - space.less_background(np.zeros(m))
        noisier = known._scaled(np.hypot(1, streams.RATIO))
        aimed = self._from_pilot(Likelihood(space, pilot, noisier), known)
        chosen = self._shared(aimed, 1 - AUXILIARY)
        apart = reached - N / streams.RATIO
        return [
            tests._replace(weights=apart @ (basis.T @ noise._additive.loadings(tests.weights)))
            for tests in chosen
        ], np.c_[V, extra]

    def _shared(self, aimed: Aimed, share: float, split: bool = False) -> list[Chosen]:
        """The aimed tests, with a share of ε for all of them or for those of each row."""
        (aim, tests), problem = aimed, self.space.problem
        count, tail, chosen = len(problem.B), share * problem.epsilon, []
        for row in [None] if self.simultaneous else range(count):
            own = [kept for k, kept in enumerate(tests) if row in (None, k % count)]
            first_denominator = 2 * count if row is None else 2
            for_denominators = DENOMINATOR * tail if own[first_denominator:] else 0
            for objectives, allowed in (
                (own[:first_denominator], tail - for_denominators),
                (own[first_denominator:], for_denominators),
            ):
                if columns := [weights for kept in objectives for weights in kept]:
                    H = np.column_stack(columns)
                    chosen.append(Chosen(H, allowed, aim, split, row, self.is_share))
        return chosen

    @cached_property
    def _auxiliary(self) -> Array:
        """The total, the channels or runs of them, and the leading singular directions."""
        m = len(self.space.A)
        runs = np.arange(m) * (m if m <= CHANNELS else CHANNELS // 2) // m
        is_open = np.isinf(as_node(self.space.X)._outer_slabs.box).all(axis=0).any()
        singular = self.first_aim.H[
            :, : LEADING if m <= CHANNELS else None if is_open else 3 * LEADING
        ]
        total = np.ones((m, int(not isinstance(self.space.problem.noise, Discrete))))
        H = np.c_[total, np.equal.outer(runs, np.unique(runs)), singular]
        return np.asarray(np.c_[H, -H])


def _skewed(tests: Chosen) -> list[Chosen]:
    """The same tests and the same tail in all, divided as `SKEW` says."""
    assert tests.aim is not None
    is_against_low = (tests.aim.noise._additive.sigma**2 * tests.weights.T).sum(axis=1) < 0
    parts = np.where(is_against_low, SKEW, 1)
    return [
        tests._replace(
            weights=tests.weights[:, side], tail=tests.tail * parts[side].sum() / parts.sum()
        )
        for side in (is_against_low, ~is_against_low)
        if side.any()
    ]


def _log_peak(counts: Array) -> Array:
    """The logarithm of the largest Poisson probability that a count can have."""
    few = np.minimum(counts, 1e6)
    exact = xlogy(few, few) - few - gammaln(few + 1)
    return np.asarray(exact - np.log(np.maximum(counts / 1e6, 1)) / 2)
