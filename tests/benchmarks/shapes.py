"""The central design on shape constraints, on one thread and each in a fresh process.

    python -m tests.benchmarks.shapes [--limit SECONDS] [PROBLEM ...]

A unit is one symmetric eigendecomposition of order 512, in processor time of the same process.
"""

import argparse
import resource
import subprocess
import sys
import time
import timeit
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import compat as cc
from compat import gallery
from tests.benchmarks.large_cases import line_sums, monotone


def smear(n, width):
    t = np.linspace(0, 1, n)
    A = np.exp(-(((t[:, None] - t) / width) ** 2))
    return A / A.sum(axis=0)


def shape(name, side=10):
    """Values between 0 and 1 of some shape, seen through the gravity kernel or by line sums."""
    n = side**2
    A, steps = gallery.gravity(n).A, np.diff(np.eye(n), axis=0)
    G = {
        "monotone": -steps,
        "convex": -np.diff(steps, axis=0),
        "unimodal": np.r_[-steps[: n // 2], steps[n // 2 :]],
    }.get(name)
    if G is None:
        A, step = line_sums(side).A[: 2 * side], np.diff(np.eye(side), axis=0)
        G = -np.vstack([np.kron(step, np.eye(side)), np.kron(np.eye(side), step)])
    return cc.Problem(A, cc.Box(np.zeros(n), 1) & cc.Polyhedron(G, 0), cc.Gaussian(0.01))


def k_support(n=24, k=3):
    x, t = cp.Variable(n), cp.Variable(n)
    energy = sum(cp.quad_over_lin(x[i], t[i]) for i in range(n))
    X = cc.from_cvxpy(x, [energy <= 1, t >= 0, t <= 1, cp.sum(t) <= k])
    return cc.Problem(np.random.default_rng(0).standard_normal((16, n)) / 4, X, cc.Gaussian(0.02))


def transport(side=4):
    """The laws on a grid that are near the uniform one in Wasserstein distance."""
    n, points = side**2, np.indices((side, side)).reshape(2, -1).T / side
    x, plan = cp.Variable(n), cp.Variable((n, n), nonneg=True)
    cost = cp.sum(cp.multiply(np.linalg.norm(points[:, None] - points, axis=2), plan))
    X = cc.from_cvxpy(x, [cp.sum(plan, axis=0) == 1 / n, cp.sum(plan, axis=1) == x, cost <= 0.1])
    return cc.Problem(np.kron(smear(side, 0.4), smear(side, 0.4)), X, cc.Gaussian(0.005))


def autocorrelations(n=24):
    shifts = [np.eye(n + 1, k=k) + np.eye(n + 1, k=-k) for k in range(1, n + 1)]
    return cc.Problem(smear(n, 0.12), cc.Spectrahedron(np.eye(n + 1), shifts), cc.Gaussian(0.02))


PROBLEMS = {
    **{name: partial(shape, name) for name in ("monotone", "convex", "unimodal", "table")},
    "monotone-256": partial(shape, "monotone", 16),
    "blurred": partial(monotone, 96),
    **{make.__name__: make for make in (k_support, transport, autocorrelations)},
}


def measure(name, limit):
    warnings.simplefilter("ignore")
    M, problem = np.random.default_rng(0).normal(size=(512, 512)), PROBLEMS[name]()
    unit = min(timeit.repeat(lambda: np.linalg.eigh(M + M.T), timer=time.process_time, number=1))
    wall, processor = time.perf_counter(), time.process_time()
    bound = cc.design(problem, "central", time_limit=limit).risk_bound
    wall, units = time.perf_counter() - wall, (time.process_time() - processor) / unit
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"| {name} | {bound:.3f} | {units:.0f} | {wall:.1f} | {megabytes:.0f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(PROBLEMS)}")
    parser.add_argument("--limit", type=float, default=np.inf, help="the time limit of a design")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        with threadpool_limits(1):
            return measure(arguments.child, arguments.limit)
    print("| problem | bound | units | seconds | MB |\n" + "| --- " * 5 + "|", flush=True)
    for name in arguments.problems or PROBLEMS:
        options = ["--child", name, "--limit", str(arguments.limit)]
        subprocess.run([sys.executable, "-m", __spec__.name, *options], check=False)
    return None


if __name__ == "__main__":
    main()
