"""Which tests a fit makes, and with what share of ε. No choice here sees the data that are tested.

Each confidence limit gets a test that is aimed at it, near a reference signal. The table shows
where the reference comes from: the first row that applies decides.

=================================================  ============================================
the user gave a reference                          that one
very different references give the same tests      any: no data are spent
Gaussian noise of a known level                    a pilot: ω with added noise
an unknown level, with many degrees of freedom     a pilot, with residual directions as its noise
plain counts in several channels and unknowns      a pilot of events, or if the data are few, a
                                                   fixed family, with shares of ε by `ZONES`
otherwise                                          the fixed family: flat signals, weak to strong
=================================================  ============================================

The auxiliary tests are the same for all observations. They bound the confidence set, serve
functionals that are asked for later, and test the model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri, xlogy

from compat.arrays import Array
from compat.checker.fits import streams
from compat.checker.fits.claim import Measurement
from compat.checker.fits.counts import CountRules
from compat.checker.fits.gaussian import GaussianRules
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.fit.aim import Aim, InnerAim
from compat.estimators.fit.best_point import INFLATION, best_point, inflation, is_determined
from compat.estimators.fit.likelihood import Likelihood, likelihood, noisy_basis
from compat.estimators.fit.space import Space
from compat.estimators.point import LONG
from compat.model import Counts, Discrete, Gaussian, MeasuredBackground, Poisson, SubGaussian
from compat.sets import as_node, queries
from compat.solvers.parallel import parallel_map

#: The shares of ε: for the auxiliary tests, and for a ratio's denominator out of the aimed ones.
AUXILIARY, DENOMINATOR = 0.1, 0.01
#: For Poisson counts, the total decides between the fixed family and a pilot of events. These are
#: the shares of ε for the two, in four zones of the total. `zone` explains why that is sound.
ZONES = ((0.87, 0.0), (0.48, 0.0), (0.1, 0.39), (0.1, 0.77))
#: The same two shares where the tests are made given the total, which can then decide at no cost.
GIVEN_TOTAL = (0.07, 0.82)
#: The total at which the first zone ends, and the share of ε for a total that strays further.
#: What is left of ε covers the departure of a seeded split from a truly random one.
FEW_EVENTS, STRAY = 150, 0.02
#: A seeded split is a function of the observation. It acts as a random one only if no signal gives
#: that observation a probability above this share of ε.
RARE = 5e-4
#: Counts with no more free channels than this are hardly ever so rare, and are never split.
FEW_CHANNELS = 3
#: The strengths of the fixed references, in standard deviations, or in counts.
STRENGTHS = (1e5, 1e3, 1e2, 1e1, 1.0)
#: So many rows of B are tried to see whether the reference matters.
PROBED = 4
#: Two tests count as the same from this correlation on.
ALIKE = 0.998
#: From this correlation on, a test that leans on no bound is not worth joining by one that does.
SIMILAR = 0.97
#: The degrees of freedom that Student's tests must keep for a pilot to be worth its cost, and the
#: most that are spent on the scale of the noise.
KEPT_FREEDOM, SCALE_FREEDOM = 20, 20
#: Up to this many channels each is an auxiliary test; past it, half as many runs of them are.
CHANNELS = 128
#: How many singular directions join the channels. Three times as many join runs of channels, or all
#: if some unknown has no bound on either side.
LEADING = 12


class Aimed(NamedTuple):
    """The first of some aims, and for each objective the weights of the tests that they give."""

    aim: Aim
    tests: list[list[Array]]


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


@dataclass(eq=False)
class Selection:
    """The choice of tests for one problem. What needs no data is worked out once."""

    space: Space
    denominators: Array | None
    simultaneous: bool
    reference: Array | None
    n_jobs: int | None

    def __call__(self, measurement: Measurement) -> tuple[list[Chosen], Array | None]:
        """The tests for an observation and, for an unknown noise level, the basis that they are
        made of. The directions outside that basis are left to estimate the level."""
        noise, basis = self.space.problem.noise, None
        if noise.relative:
            aimed, basis = self._student(measurement.omega)
        elif self.reference is not None or not self._needs_reference:
            aimed = self._shared(self._fixed, 1 - AUXILIARY)
        elif isinstance(noise, Counts):
            aimed = self._counted(CountRules(measurement))
        else:
            aimed = self._gaussian(measurement)
        share = AUXILIARY if aimed or noise.relative or self._needs_reference else 1
        return [*aimed, Chosen(self._auxiliary, share * self.space.problem.epsilon)], basis

    def _gaussian(self, measurement: Measurement) -> list[Chosen]:
        if measurement.noise != "gaussian":  # other laws have no independent parts
            return self._shared(self._fixed, 1 - AUXILIARY)
        L, g = GaussianRules(measurement, {}).fresh
        pilot = measurement.omega + streams.RATIO * (L @ g if L.ndim == 2 else L * g)
        signal = best_point(likelihood(self.space, pilot, 1 / (1 + streams.RATIO**2)), rough=True)
        return self._shared(self._aimed([self._aim(signal)]), 1 - AUXILIARY, split=True)

    def _counted(self, rules: CountRules) -> list[Chosen]:
        problem, counts = self.space.problem, rules.counts
        is_small = len(problem.A) - rules.is_discrete <= FEW_CHANNELS
        exposure, dim = float(rules.measurement.level), problem.stated.signal.dim
        is_total_given = rules.is_discrete or self._is_share
        is_small |= is_total_given and counts.sum() < 2 * FEW_EVENTS
        if is_small or dim == 1 or problem.noise.dispersion != 1:
            return self._shared(self._fixed, 1 - AUXILIARY)
        fixed, split = GIVEN_TOTAL if is_total_given else ZONES[zone(counts.sum(), problem.epsilon)]
        likeliest = _log_peak(counts).sum() - rules.is_discrete * _log_peak(counts.sum())
        is_rare = likeliest <= np.log(RARE * problem.epsilon)
        if not (split and is_rare and (taken := exposure - rules.tested(True)[1])):
            return self._shared(self._fixed, fixed)
        pilot = likelihood(self.space, rules.pilot / taken, taken / exposure)
        x = best_point(pilot, rough=True)
        references = [x]
        if is_determined(pilot, 0):
            # By chance, the pilot may put an unknown at a bound that it is far from. The tests
            # would then lean on that bound, so those for an inner signal come first.
            size = self._strength(x - self.space.base, self._nominal)
            references.insert(0, 0.7 * x + 0.3 * self._references(self._nominal, [size])[0])
        aims = [self._aim(reference, pilot, around=x) for reference in references]
        return self._shared(self._aimed(aims, x, SIMILAR), split, True)

    def _student(self, omega: Array) -> tuple[list[Chosen], Array]:
        """Directions that A cannot reach hold pure noise. Some of them tell its scale, and others,
        N, serve as the noise that splits the data, with no need to know its level."""
        space, V, noise = self.space, noisy_basis(self.space), self.space.unit_noise
        (m, rank), reached, signal = V.shape, space.reached, space.less_background(omega)
        for_scale = min((m - rank) // 8, SCALE_FREEDOM)
        if not (for_scale and self._needs_reference):
            return self._shared(self._fixed, 1 - AUXILIARY), V
        has_pilot = self.reference is None and m - 2 * rank - for_scale >= KEPT_FREEDOM
        count = for_scale + has_pilot * reached.shape[1]
        anywhere = streams.normals(b"compat residuals", m * count).reshape(m, count)
        white = np.linalg.qr(np.c_[noise.loadings(V), anywhere]).Q[:, rank:]
        extra = noise.whitened(white, transpose=True)
        sigma = np.sqrt(np.mean((signal @ extra[:, :for_scale]) ** 2)) + 1e-60
        known = noise.scaled(sigma)
        if not has_pilot:
            aimed = self._aimed([self._aim(x, noise=known) for x in self._references(known)])
            return self._shared(aimed, 1 - AUXILIARY), np.c_[V, extra]
        N, basis = extra[:, for_scale:], noise.loadings(reached)
        pilot = noise.coloured(basis @ (signal @ (reached + streams.RATIO * N)))
        pilot = pilot - space.less_background(np.zeros(m))
        x = best_point(
            Likelihood(space, pilot, known.scaled(np.hypot(1, streams.RATIO))), rough=True
        )
        chosen = self._shared(self._aimed([self._aim(x, noise=known)]), 1 - AUXILIARY)
        apart = reached - N / streams.RATIO
        return [
            tests._replace(weights=apart @ (basis.T @ noise.loadings(tests.weights)))
            for tests in chosen
        ], np.c_[V, extra]

    @cached_property
    def _nominal(self) -> SubGaussian:
        """The noise at the weakest signal. An unknown level is taken as small beside the set."""
        space, problem = self.space, self.space.problem
        if isinstance(problem.noise, Counts):
            return Gaussian(problem.noise.spread(problem.A @ space.base, 1))
        if not problem.noise.relative:
            return space.unit_noise
        white = space.unit_noise.whitened(problem.A * queries(problem.signal).scaling.scale)
        return space.unit_noise.scaled(1e-3 * float(nonzero(lp_norm(white.ravel(), 2))))

    def _references(
        self, noise: SubGaussian, strengths: Sequence[float] = STRENGTHS
    ) -> list[Array]:
        """The user's reference, or else the fixed family, whose strongest member comes first."""
        space, X = self.space, self.space.problem.signal
        if self.reference is not None:
            guess = space.base.copy()
            guess[: len(self.reference)] = space.problem.stated.signal.project(self.reference)
            return [guess]
        middle, reach = [], np.inf
        if np.isfinite(space.box).all() if space.box is not None else queries(X).recession is None:
            middle = [queries(X).inner_point if space.box is None else space.box.mean(axis=0)]
            reach = self._strength(middle[0] - space.base, noise)
        sizes = [size for size in strengths if size < reach]
        flat = [self._shaped(space.main.astype(float), size, noise) for size in sizes]
        return flat if len(sizes) == len(strengths) else middle + flat

    def _strength(self, x: Array, noise: SubGaussian) -> float:
        return float(lp_norm(noise.whitened((self.space.problem.A @ x)[:, None])[:, 0], 2))

    def _shaped(self, shape: Array, strength: float, noise: SubGaussian) -> Array:
        size = strength / float(nonzero(np.array(self._strength(shape, noise))))
        return self.space.nearest(self.space.base + size * shape)

    def _aim(
        self,
        x: Array,
        pilot: Likelihood | None = None,
        noise: SubGaussian | None = None,
        around: Array | None = None,
    ) -> Aim:
        """For counts, a floor that is shaped like a flat signal keeps the weights moderate.

        The variances are those at x, or at the signal `around`.
        """
        problem = self.space.problem
        if isinstance(problem.noise, Counts):
            mean, level = (
                np.maximum(problem.A @ (x if around is None else around), 0),
                float(problem.noise.level),
            )
            if isinstance(background := problem.stated.background, MeasuredBackground):
                b = pilot.background(mean) if pilot else np.full(len(mean), mean.mean())
                mean = mean + b * (1 + 1 / background.exposure)
            shape = np.abs(self.space.A) @ (1 / nonzero(np.abs(self.space.A).sum(axis=0)))
            floor = (
                np.clip(0.1 * level * mean.mean(), 1e-3, 1) / level * shape / nonzero(shape.mean())
            )
            dispersion = 1 if problem.noise.dispersion == "estimate" else problem.noise.dispersion
            noise = Gaussian(np.sqrt((mean + np.maximum(floor, 1e-60)) * dispersion / level))
        tail = (1 - AUXILIARY) * problem.epsilon / (2 * len(problem.B) if self.simultaneous else 2)
        z = (
            np.sqrt(-2 * np.log(tail))
            if problem.noise.kind == "subgaussian"
            else -ndtri(min(tail, 0.4))
        )
        return Aim(self.space, x, noise or self._nominal, float(z))

    def _objectives(self, x: Array) -> Array:
        """The functionals whose upper limits are wanted near x, laid out as in the checker."""
        B, D = self.space.problem.B, self.denominators
        if D is None:
            return np.vstack([B, -B])
        signs = np.where(D @ x < 0, -1, 1)[:, None]
        slopes = signs * (B - (B @ x / np.where(D @ x == 0, np.inf, D @ x))[:, None] * D)
        if self._is_share:  # the auxiliary test of the total shows that it does not vanish
            return np.vstack([slopes, -slopes])
        return np.vstack([slopes, -slopes, -signs * D])

    def _aimed(self, aims: list[Aim], around: Array | None = None, alike: float = ALIKE) -> Aimed:
        """For each objective, the tests that the aims give, less those `alike` to earlier ones.

        Ratios are linearised at each aim's reference, or at the signal `around`.
        """
        steps = [(aim, aim, aim.reference if around is None else around) for aim in aims]
        if self._may_lean_in_vain:
            first, _, x = steps[0]
            steps.insert(0, (first, InnerAim(self.space, first.noise, first.z), x))
            alike = SIMILAR
        normals: list[list[Array]] = [[] for _ in self._objectives(self.space.base)]
        tests: list[list[Array]] = [[] for _ in normals]
        is_suited = isinstance(self.space.problem.noise, Counts) and self._is_informed
        for aim, solve, x in steps:
            objectives = list(self._objectives(x))
            for k, h in enumerate(parallel_map(solve, objectives, self.n_jobs, "Aiming the tests")):
                if h.any() and aim.likeness(h, normals[k], self._is_share) < alike:
                    normals[k].append(h)
                    tests[k].append(aim.for_counts(h) if is_suited else h)
        return Aimed(aims[0], tests)

    @cached_property
    def _may_lean_in_vain(self) -> bool:
        """Whether the tests of least squares are good, and the references may miss them.

        A flat or a noisy reference lies on the boundary of a shape constraint. Tests that lean on
        that boundary are poor for a signal that is far from it.
        """
        if self.reference is not None or self.space.box is not None:
            return False
        return inflation(self.space, self._first.noise)[0] <= INFLATION

    @cached_property
    def _is_share(self) -> bool:
        """Whether the ratios are shares of the expected total count, and the set puts no size on x.

        Their tests are then made given the total. A poor ratio at the reference then does little
        harm: it mostly adds a constant to the weights, which such a test ignores.
        """
        problem, box = self.space.problem, self.space.box
        if (
            self.denominators is None
            or problem.noise != Poisson()
            or problem.stated.background is not None
        ):
            return False
        total = problem.A.sum(axis=0)
        expected = np.outer(self.denominators @ total / nonzero(total @ total), total)
        is_cone = box is not None and np.isin(box, [-np.inf, 0, np.inf]).all()
        return bool(is_cone and np.allclose(self.denominators, expected, rtol=0.01, atol=0))

    @property
    def _is_informed(self) -> bool:
        """Whether the references stand for likely signals, and are not just any."""
        return self.reference is not None or self._needs_reference

    @cached_property
    def _first(self) -> Aim:
        return self._aim(self._references(self._nominal)[0])

    def _probes(self) -> Iterator[Aim]:
        """References that are far from the first one: a weak one, and two with sharp peaks."""
        peaks = np.exp(3 * streams.normals(b"compat probes", self.space.X.dim)) * self.space.main
        shapes = peaks, 1.0 * self.space.main, self.space.main / nonzero(peaks)
        for shape, strength in zip(shapes, (1e2, 1.0, 1e4), strict=True):
            yield self._aim(self._shaped(shape, strength, self._nominal))

    @cached_property
    def _needs_reference(self) -> bool:
        """Whether the best tests depend on the signal, as far as some rows of B show."""
        count, first = len(self.space.problem.B), self._first
        if self.space.X.dim > max(LONG, 2 * first.H.shape[1] - 1) and not self.space.is_free.all():
            return True  # only the set can bound such a kernel, and to make sure would be slow
        rows = np.unique(np.linspace(0, count - 1, PROBED).astype(int))
        known: dict[int, Array] = {}
        for probe in self._probes():
            for k in [*rows, *(rows + count)]:
                if k not in known:
                    known[k] = first(self._objectives(first.reference)[k])
                weights = probe(self._objectives(probe.reference)[k])
                if weights.any() and probe.likeness(weights, [known[k]], self._is_share) < ALIKE:
                    return True
        return False

    @cached_property
    def _fixed(self) -> Aimed:
        others = self._references(self._nominal)[1:]
        others = others if others and self._needs_reference else []
        return self._aimed([self._first, *map(self._aim, others)])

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
                    chosen.append(Chosen(H, allowed, aim, split, row, self._is_share))
        return chosen

    @cached_property
    def _auxiliary(self) -> Array:
        """The total, the channels or runs of them, and the leading singular directions."""
        m = len(self.space.A)
        runs = np.arange(m) * (m if m <= CHANNELS else CHANNELS // 2) // m
        is_open = np.isinf(as_node(self.space.X).outer_slabs.box).all(axis=0).any()
        singular = self._first.H[
            :, : LEADING if m <= CHANNELS else None if is_open else 3 * LEADING
        ]
        total = np.ones((m, int(not isinstance(self.space.problem.noise, Discrete))))
        H = np.c_[total, np.equal.outer(runs, np.unique(runs)), singular]
        return np.asarray(np.c_[H, -H])


def zone(total: float, epsilon: float) -> int:
    """Which of `ZONES` a total count lies in.

    The root of a Poisson count is more than t above that of its mean with a probability of at most
    exp(−2t²), and as far below with at most exp(−t²). The zones are so wide that, but for the
    `STRAY` share of ε, any one signal meets only two neighbours among them. The larger shares of
    those two add up to no more than the first zone's, and a test with a smaller share is the same
    test loosened. So the choice, although it is made by the data, keeps the level.
    """
    width = (1 + np.sqrt(0.5)) * np.sqrt(np.log(2 / (STRAY * epsilon)))
    return int(np.clip(np.ceil((np.sqrt(total) - np.sqrt(FEW_EVENTS)) / width), 0, len(ZONES) - 1))


def _log_peak(counts: Array) -> Array:
    """The logarithm of the largest Poisson probability that a count can have."""
    few = np.minimum(counts, 1e6)
    exact = xlogy(few, few) - few - gammaln(few + 1)
    return np.asarray(exact - np.log(np.maximum(counts / 1e6, 1)) / 2)
