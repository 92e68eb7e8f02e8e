"""The reference signals of a fit, and the tests that are aimed from them. It sees no data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from compat.arrays import Array
from compat.checker.fits import streams
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.point import LONG
from compat.fits.aim import Aim, InnerAim
from compat.fits.best_point import INFLATION
from compat.fits.likelihood import Likelihood
from compat.fits.space import Space
from compat.model import Counts, Gaussian, MeasuredBackground, Poisson, SubGaussian
from compat.sets import queries
from compat.solvers.parallel import parallel_map

#: The share of ε for the auxiliary tests. The aimed ones have what is left.
AUXILIARY = 0.1
#: The strengths of the fixed references, in standard deviations, or in counts.
STRENGTHS = (1e5, 1e3, 1e2, 1e1, 1.0)
#: The one reference for few counts is a flat signal that adds about this many to the total.
FAINT = 10.0
#: So many rows of B are tried to see whether the reference matters.
PROBED = 4
#: Two tests count as the same from this correlation on.
ALIKE = 0.998
#: From this correlation on, a test that leans on no bound is not worth joining by one that does.
SIMILAR = 0.97


class Aimed(NamedTuple):
    """The first of some aims, and for each objective the weights of the tests that they give."""

    aim: Aim
    tests: list[list[Array]]


@dataclass(eq=False)
class References:
    """What can be worked out for one problem before there is an observation, once."""

    space: Space
    denominators: Array | None
    simultaneous: bool
    reference: Array | None
    n_jobs: int | None

    @cached_property
    def nominal_noise(self) -> SubGaussian:
        """The noise at the weakest signal. An unknown level is taken as small beside the set."""
        space, problem = self.space, self.space.problem
        if isinstance(problem.noise, Counts):
            return Gaussian(problem.noise._spread(problem.A @ space.base, 1))
        if not problem.noise.relative:
            return space.unit_noise
        white = space.unit_noise._additive.whitened(
            problem.A * queries(problem.signal).scaling.scale
        )
        return space.unit_noise._scaled(1e-3 * float(nonzero(lp_norm(white.ravel(), 2))))

    def fixed_family(
        self, noise: SubGaussian, strengths: Sequence[float] = STRENGTHS
    ) -> list[Array]:
        """The user's reference, or else the fixed family, whose strongest member comes first. The
        middle of a bounded set stands for the members that are too strong for it."""
        space, X = self.space, self.space.problem.signal
        if self.reference is not None:
            guess = space.base.copy()
            guess[: len(self.reference)] = space.problem._original.signal.project(self.reference)
            return [guess]
        middle, reach = [], np.inf
        if np.isfinite(space.box).all() if space.box is not None else queries(X).recession is None:
            middle = [queries(X).inner_point if space.box is None else space.box.mean(axis=0)]
            reach = self.strength(middle[0] - space.base, noise)
            is_signal = np.arange(X.dim) < space.problem._original.signal.dim
            if reach < self.strength(space.base * is_signal, noise):  # no signal is a weak one
                return middle
        sizes = [size for size in strengths if size < reach]
        flat = [self._shaped(space.main.astype(float), size, noise) for size in sizes]
        return flat if len(sizes) == len(strengths) else middle + flat

    def strength(self, x: Array, noise: SubGaussian) -> float:
        return float(
            lp_norm(noise._additive.whitened((self.space.problem.A @ x)[:, None])[:, 0], 2)
        )

    def _shaped(self, shape: Array, strength: float, noise: SubGaussian) -> Array:
        size = strength / float(nonzero(np.array(self.strength(shape, noise))))
        return self.space.nearest(self.space.base + size * shape)

    def aim(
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
                problem.noise._exposure,
            )
            if isinstance(background := problem._original.background, MeasuredBackground):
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
            if problem.noise._name == "subgaussian"
            else -ndtri(min(tail, 0.4))
        )
        return Aim(self.space, x, noise or self.nominal_noise, float(z))

    def _objectives(self, x: Array) -> Array:
        """The functionals whose upper limits are wanted near x, laid out as in the checker."""
        B, D = self.space.problem.B, self.denominators
        if D is None:
            return np.vstack([B, -B])
        signs = np.where(D @ x < 0, -1, 1)[:, None]
        slopes = signs * (B - (B @ x / np.where(D @ x == 0, np.inf, D @ x))[:, None] * D)
        if self.is_share:  # the auxiliary test of the total shows that it does not vanish
            return np.vstack([slopes, -slopes])
        return np.vstack([slopes, -slopes, -signs * D])

    def aimed(self, aims: list[Aim], around: Array | None = None, alike: float = ALIKE) -> Aimed:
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
                if h.any() and aim.likeness(h, normals[k], self.is_share) < alike:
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
        return self.space.inflation(self.first_aim.noise, of_seen=True)[0] <= INFLATION

    @cached_property
    def is_share(self) -> bool:
        """Whether the ratios are shares of the expected total count, and the set puts no size on x.

        Their tests are then made given the total. A poor ratio at the reference then does little
        harm: it mostly adds a constant to the weights, which such a test ignores.
        """
        problem, box = self.space.problem, self.space.box
        if (
            self.denominators is None
            or problem.noise != Poisson()
            or problem._original.background is not None
        ):
            return False
        total = problem.A.sum(axis=0)
        expected = np.outer(self.denominators @ total / nonzero(total @ total), total)
        is_cone = box is not None and np.isin(box, [-np.inf, 0, np.inf]).all()
        return bool(is_cone and np.allclose(self.denominators, expected, rtol=0.01, atol=0))

    @property
    def _is_informed(self) -> bool:
        """Whether the references stand for likely signals, and are not just any."""
        return self.reference is not None or self.needs_reference

    @cached_property
    def first_aim(self) -> Aim:
        return self.aim(self.fixed_family(self.nominal_noise)[0])

    def _probes(self) -> Iterator[Aim]:
        """References that are far from the first one: a weak one, and two with sharp peaks."""
        peaks = np.exp(3 * streams.normals(b"compat probes", self.space.X.dim)) * self.space.main
        shapes = peaks, 1.0 * self.space.main, self.space.main / nonzero(peaks)
        for shape, strength in zip(shapes, (1e2, 1.0, 1e4), strict=True):
            yield self.aim(self._shaped(shape, strength, self.nominal_noise))

    @cached_property
    def needs_reference(self) -> bool:
        """Whether the best tests depend on the signal, as far as some rows of B show."""
        count, first = len(self.space.problem.B), self.first_aim
        if self.space.X.dim > max(LONG, 2 * first.H.shape[1] - 1) and not self.space.is_free.all():
            return True  # only the set can bound such a kernel, and to make sure would be slow
        rows = np.unique(np.linspace(0, count - 1, PROBED).astype(int))
        known: dict[int, Array] = {}
        for probe in self._probes():
            for k in [*rows, *(rows + count)]:
                if k not in known:
                    known[k] = first(self._objectives(first.reference)[k])
                weights = probe(self._objectives(probe.reference)[k])
                if weights.any() and probe.likeness(weights, [known[k]], self.is_share) < ALIKE:
                    return True
        return False

    @cached_property
    def fixed_tests(self) -> Aimed:
        others = self.fixed_family(self.nominal_noise)[1:]
        others = others if others and self.needs_reference else []
        return self.aimed([self.first_aim, *map(self.aim, others), *self.free_aims])

    @cached_property
    def free_aims(self) -> list[Aim]:
        """Least squares without the set, to join the fixed family if the noise level is unknown.
        The signal may then be far from every bound that the family's tests lean on."""
        problem, first = self.space.problem, self.first_aim
        if not problem.noise.relative or self.reference is not None or not self.needs_reference:
            return []
        return [Aim(Space(problem._original, relaxed=True), first.reference, first.noise, first.z)]

    @cached_property
    def faint_tests(self) -> Aimed:
        """Tests for few counts. As a rule, one reference serves them better than a family that
        divides ε."""
        [faint] = self.fixed_family(self.nominal_noise, [FAINT / np.sqrt(len(self.space.A))])
        return self.aimed([self.aim(faint)])
