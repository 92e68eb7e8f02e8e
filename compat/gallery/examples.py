"""The gallery by name, with a typical true signal for each problem."""

from collections.abc import Callable

import numpy as np

from compat.arrays import Array
from compat.errors import InputError
from compat.gallery import images, problems
from compat.gallery.problems import midpoints
from compat.model import Problem


def _wave(n: int) -> Array:
    return np.cos(3 * np.pi * midpoints(n))


def _humps(n: int) -> Array:
    t = midpoints(n)
    return np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t) + 0.15 * np.sin(3 * np.pi * t)


def _decay(n: int) -> Array:
    index = np.arange(1, n + 1)
    return np.asarray(0.4 * (-1.0) ** index / index**2.5)


def _spikes(n: int) -> Array:
    x = np.zeros(n)
    x[[n // 8, n // 2, 3 * n // 4]] = 0.45, -0.3, 0.2
    return x


def _mixture(n: int) -> Array:
    """10,000 events, of which 30% come from N(−2, 1) and 70% from N(2, 1)."""
    t = 14 * midpoints(n) - 7
    density = 0.3 * np.exp(-((t + 2) ** 2) / 2) + 0.7 * np.exp(-((t - 2) ** 2) / 2)
    return np.asarray(1e4 * density / density.sum())


def _zipf(n: int) -> Array:
    weights = 1 / np.arange(1, n + 1)
    return np.asarray(weights / weights.sum())


def _rank_one(n: int) -> Array:
    u = _humps(round(n**0.5))
    return np.asarray(0.9 * np.outer(u, u[::-1]).ravel() / (u @ u))


def _noisy_ghz(n: int) -> Array:
    units = np.eye(round(n**0.5))
    ghz = units[0] + units[-1]
    return np.asarray(0.45 * np.outer(ghz, ghz) + 0.1 * units / len(units)).ravel()


_SIGNALS: dict[Callable[[], Problem], Callable[[int], Array]] = {
    problems.double_integration: _wave,
    problems.shaw: _humps,
    problems.gravity: _humps,
    problems.cylinders: lambda n: 0.2 * _wave(n),
    problems.sparse: _spikes,
    problems.diagonal: _decay,
    problems.unfolding: _mixture,
    problems.channel: _zipf,
    problems.spectral: _rank_one,
    problems.every_rule: lambda n: np.array([0.8, 0.3, -0.4, 0.2, 0.6, -0.5]),
    problems.tomography: _noisy_ghz,
    images.deblurring: lambda n: images.scene(round(n**0.5)).ravel(),
}

#: The functions of the gallery, by name.
PROBLEMS: dict[str, Callable[[], Problem]] = {build.__name__: build for build in _SIGNALS}


def example(name: str) -> tuple[Problem, Array]:
    """A problem of the gallery at its default size, and a typical signal from its set.

    Parameters
    ----------
    name : str
        The name of a function of the gallery; `PROBLEMS` lists them.

    Returns
    -------
    problem : Problem
    x : ndarray, shape (n,)

    Examples
    --------
    >>> problem, x = example("channel")
    >>> x in problem.signal
    True
    """
    if not isinstance(name, str) or name not in PROBLEMS:
        raise InputError(f"the gallery has no problem {name!r}: choose from {', '.join(PROBLEMS)}")
    problem = PROBLEMS[name]()
    return problem, _SIGNALS[PROBLEMS[name]](problem.signal.dim)
