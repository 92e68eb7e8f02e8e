"""The reference signals of a fit, and the tests that are aimed from them. It sees no data.

A ratio bᵀx/dᵀx is tested through b − r·d, where r is its value at the reference. A poor r widens
the interval.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compat.arrays import Array
from compat.checker.fits import streams
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.point import LONG
from compat.fits.aim import Aim, LargeAim, LeastSquaresAim
from compat.fits.best_point import rough_point
from compat.fits.likelihood import Likelihood
from compat.fits.options import Options, wanted_limits
from compat.fits.resolution import Resolution
from compat.fits.space import TINY, Space
from compat.fits.thresholds import quantile
from compat.model import Covariance, MeasuredBackground
from compat.sets import queries
from compat.solvers.deadlines import deadline

#: The strengths of the fixed references, in standard deviations, or in counts.
STRENGTHS = (1e5, 1e3, 1e2, 1e1, 1.0)
#: The mean counts of a reference are raised by this share, but by at least so many and at most 1.
FLOOR, LEAST_FLOOR = 0.1, 1e-3
#: So many rows of B are tried to see whether the reference matters.
PROBED = 4
#: Two tests count as the same from this correlation on.
ALIKE = 0.998


@dataclass(eq=False)
class References:
    """What can be worked out for one problem before there is an observation, once."""

    space: Space
    options: Options
    n_jobs: int | None

    @property
    def is_share(self) -> bool:
        """Whether the aimed tests are made given the total of the observation."""
        return False

    @cached_property
    def nominal(self) -> Covariance:
        """The noise at the weakest signal."""
        return self.space.noise._covariance(self.space.problem.A @ self.space.base)

    def family(self, noise: Covariance, strengths: Sequence[float] = STRENGTHS) -> list[Array]:
        """The user's reference, or else the fixed family of flat signals, the strongest first. The
        middle of a bounded set stands for the members that are too strong for it, and in a large
        problem for all of them."""
        space, X, reference = self.space, self.space.problem.signal, self.options.reference
        if reference is not None:
            return [np.r_[space.stated.signal.project(reference), space.base[len(reference) :]]]
        middle, reach = [], np.inf
        if np.isfinite(space.box).all() if space.box is not None else queries(X).recession is None:
            if space.is_large:
                return [space.nearest(queries(X).scaling.centre)]
            middle = [queries(X).inner_point if space.box is None else space.box.mean(axis=0)]
            reach = self._strength(middle[0] - space.base, noise)
            is_signal = np.arange(X.dim) < space.stated.signal.dim
            is_never_weak = reach < self._strength(space.base * is_signal, noise)
            if is_never_weak:
                return middle
        sizes = [size for size in strengths if size < reach]
        flat = [self._shaped(space.main.astype(float), size, noise) for size in sizes]
        return flat if len(sizes) == len(strengths) else middle + flat

    def _strength(self, x: Array, noise: Covariance) -> float:
        return float(lp_norm(noise.whitened((self.space.problem.A @ x)[:, None])[:, 0], 2))

    def _shaped(self, shape: Array, strength: float, noise: Covariance) -> Array:
        size = strength / (self._strength(shape, noise) or 1)
        return self.space.nearest(self.space.base + size * shape)

    def aim(self, x: Array, covariance: Covariance | None = None) -> Aim:
        """The aim at x, by default under the noise at its mean."""
        space, wanted = self.space, wanted_limits(self.options.side, len(self.space.B))
        count = wanted.sum() if self.options.simultaneous else 2 * wanted.mean()
        z = quantile(space.noise, space.problem.epsilon / count)
        return (LargeAim if space.is_large else Aim)(space, x, covariance or self.noise_at(x), z)

    def noise_at(self, x: Array, pilot: Likelihood | None = None) -> Covariance:
        """The noise at x. Counts get a floor like a flat signal, to keep the weights moderate."""
        noise, mean = self.space.noise, np.maximum(self.space.problem.A @ x, 0)
        if isinstance(background := self.space.stated.background, MeasuredBackground):
            b = pilot.background(mean) if pilot else np.full(len(mean), mean.mean())
            mean = mean + b * (1 + 1 / background.exposure)
        floor = np.clip(FLOOR * mean.mean(), LEAST_FLOOR / noise._exposure, 1 / noise._exposure)
        A = abs(self.space.A)
        shape = A @ (1 / nonzero(A.sum(axis=0)))
        mean = mean + floor * shape / nonzero(shape.mean())
        return noise._covariance(mean, TINY)

    @cached_property
    def first_aim(self) -> Aim:
        return self.aim(self.family(self.nominal)[0])

    @cached_property
    def fixed_aims(self) -> list[Aim]:
        """The aims that need no pilot."""
        if self.options.reference is not None or not self.needs_reference:
            return [self.first_aim]
        aims = [self.first_aim, *map(self.aim, self.family(self.nominal)[1:])]
        return self.beside_least_squares(aims)

    def pilot_aims(self, pilot: Likelihood, noise: Covariance | None = None) -> list[Aim]:
        """The aims at the pilot's estimate, which by chance may put an unknown at a bound that it
        is far from. So where least squares is good, its tests come first."""
        x = rough_point(pilot, lambda: self.family(self.nominal)[0])
        aim = self.aim(x, noise or self.noise_at(x, pilot))
        if self.space.is_large or not pilot.is_determined:
            return [aim]
        return [LeastSquaresAim(aim, pilot.resolution), aim]

    def beside_least_squares(self, aims: list[Aim]) -> list[Aim]:
        """A flat reference lies on the boundary of a shape constraint, and tests that lean on it
        are poor for a signal that is far from it. The tests of least squares then come first."""
        if self.space.box is None and not self.space.is_large:
            resolution = Resolution(self.space, aims[0].covariance)
            if resolution.is_well_posed:
                return [LeastSquaresAim(aims[0], resolution), *aims]
        return aims

    def objectives(self, x: Array) -> Array:
        """The functionals whose upper limits are wanted near x, laid out as in the checker. Those
        of a side that is not wanted are 0."""
        B, D = self.space.B, self.options.denominators
        wanted = wanted_limits(self.options.side, len(B))[:, None]
        if D is None:
            return np.asarray(np.vstack([B, -B]) * wanted)
        D = self.space.stated._extend(D)
        signs = np.where(D @ x < 0, -1, 1)[:, None]
        slopes = signs * (B - (B @ x / np.where(D @ x == 0, np.inf, D @ x))[:, None] * D)
        slopes = np.vstack([slopes, -slopes]) * wanted
        # For shares, the auxiliary test of the total shows that it does not vanish.
        return np.asarray(slopes) if self.is_share else np.vstack([slopes, -signs * D])

    def tests(self, aims: list[Aim]) -> list[list[Array]]:
        """For each objective, the tests that the aims give, less those that repeat earlier ones."""
        normals: list[list[Array]] = [[] for _ in self.objectives(self.space.base)]
        tests: list[list[Array]] = [[] for _ in normals]
        for aim in aims:
            for k, h in enumerate(aim(self.objectives(aim.reference), self.n_jobs)):
                if h.any() and aim.likeness(h, normals[k], self._is_total_given) < ALIKE:
                    normals[k].append(h)
                    tests[k].append(self.space.noise._tilted(h, aim.z))
        return tests

    @property
    def _is_total_given(self) -> bool:
        return self.is_share or len(self.space.fixed_sums) > 0

    def _probes(self) -> Iterator[Aim]:
        """References that are far from the first one: a weak one, and two with sharp peaks."""
        main = self.space.main
        peaks = np.exp(3 * streams.normals(b"compat probes", len(main))) * main
        strong, _, middling, _, weak = STRENGTHS
        shapes: list[Array] = [peaks, main.astype(float), main / nonzero(peaks)]
        for shape, strength in zip(shapes, (middling, weak, strong), strict=True):
            yield self.aim(self._shaped(shape, strength, self.nominal))

    @cached_property
    def needs_reference(self) -> bool:
        """Whether the best tests depend on the signal, as far as some rows of B show."""
        if self.space.is_large:
            return True
        count, first = len(self.space.B), self.first_aim
        if self.space.X.dim > max(LONG, 2 * first.H.shape[1] - 1) and not self.space.is_free.all():
            return True  # only the set can bound such a kernel, and to make sure would be slow
        rows = np.unique(np.linspace(0, count - 1, PROBED).astype(int))
        for probe in self._probes():
            for k in [*rows, *(rows + count)]:
                [known], [h] = (aim(self.objectives(aim.reference)[[k]]) for aim in (first, probe))
                if h.any() and probe.likeness(h, [known], self._is_total_given) < ALIKE:
                    return True
        return deadline().is_up
