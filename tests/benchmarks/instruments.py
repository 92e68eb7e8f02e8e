"""The shortest interval at the edge of a curve, and what `allocate` gains in what time.

    python -m tests.benchmarks.instruments

A time is processor time in units of one `numpy.linalg.eigh` of order 512 from the same run. Set
OPENBLAS_NUM_THREADS=1.
"""

from functools import partial

import numpy as np

import compat as cc
from tests.benchmarks.fits import timed


def profiles(n):
    return cc.Box(0, 1, n) & cc.Smooth(n, 0.02, p=np.inf)


def zone_means(zones, length):
    return np.kron(np.eye(zones), np.full(length, 1 / length))


def edge(n):
    curves = cc.Smooth(n, 40 / (n - 1) ** 2, p=np.inf)
    return cc.Problem(np.eye(n), curves, cc.Gaussian(2), B=slice(1))


def sensors():
    """Sixty of them, of which the narrower are the noisier."""
    rng = np.random.default_rng(1)
    places, widths = rng.uniform(0, 1, (60, 1)), rng.uniform(0.03, 0.25, (60, 1))
    A = np.exp(-(((places - np.linspace(0, 1, 24)) / widths) ** 2) / 2)
    noise, B = cc.Gaussian(0.00075 / widths.ravel()), zone_means(6, 4)
    return cc.Problem(A / A.sum(1)[:, None], profiles(24), noise, B=B, loss="inf", epsilon=0.01)


def relaxation():
    A = np.exp(-np.outer(np.linspace(0.01, 10, 60), 1 / np.logspace(-1.5, 0.7, 40)))
    return cc.Problem(A, profiles(40), cc.Gaussian(0.01), B=zone_means(4, 10))


def main():
    for n in 41, 400:
        estimate, units = timed(partial(cc.design, edge(n), "central"))
        print(f"the edge of a curve of {n} points: {estimate.risk_bound:.4f} in {units:.0f} units")
    for name, problem, count in ("sensors", sensors(), 12), ("relaxation", relaxation(), None):
        found, units = timed(partial(cc.allocate, problem, count))
        whole = cc.design(problem, "central").risk_bound
        print(f"{name}: {found} in {units:.0f} units; all channels at 1 give {whole:.4f}")


if __name__ == "__main__":
    main()
