"""Time whole calls at real sizes, proof included, on one thread and each in a fresh process.

    python -m tests.benchmarks.sizes [--limit SECONDS] [PROBLEM:SIZE:CALL ...]

A unit is one symmetric eigendecomposition of order 512, timed in the same process.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import compat as cc
from compat.solvers import vector_methods
from tests.benchmarks.large_cases import PROBLEMS, histogram

DESIGNS = {
    "paper": {"method": "conic", "tighten": False},
    "default": {},
    "central": {"method": "central"},
}
WORK = [
    *(f"double_integration:{n}:{call}" for n in (64, 512) for call in ("default", "central")),
    *("total_variation:256:paper", "total_variation:512:paper"),
    *(f"{name}:256:paper" for name in ("hull", "l1.5", "mixed", "polytope")),
    *(
        f"{problem}:{call}"
        for problem in ("smearing:500", "readout:7", "line_sums:16", "isotropic:16")
        for call in ("default", "central")
    ),
    *("smooth:256:central", "smooth:256:intervals", "smearing:500:fit"),
]


def timed(work, *arguments, **options):
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def designed(name, n, call, limit):
    estimate, seconds = timed(cc.design, PROBLEMS[name](n), time_limit=limit, **DESIGNS[call])
    return seconds, f"{estimate.risk_bound:.4g} | {estimate._record.gap:.1%}"


def intervals(name, n, *_):
    """All the intervals of the central estimate; and eight of them by Clarabel alone."""
    estimate = cc.design(PROBLEMS[name](n), "central")
    omega = estimate.problem.observe(0.5 + 0.3 * np.sin(5 * np.linspace(0, 1, n)), seed=0)
    ours, seconds = timed(estimate.intervals, omega)
    with mock.patch.object(vector_methods, "dense_solver", return_value=None):
        twin = cc.design(PROBLEMS[name](n), "central")
        theirs, slow = timed(twin.intervals, omega, np.eye(n)[:: n // 8])
    apart = np.abs(np.array(ours)[:, :: n // 8] - theirs).max()
    return seconds, f"{slow * n / 8 / seconds:.0f} times as fast as Clarabel, equal to {apart:.0e}"


def fitted(_, n, *__):
    (A, x), bins = histogram(n), np.kron(np.eye(20), np.ones(n // 20))
    problem = cc.Problem(A, cc.Nonnegative(n), cc.Poisson(), B=bins)
    result, seconds = timed(cc.fit, problem, np.random.default_rng(0).poisson(A @ x))
    covered = np.sum((result.lower <= bins @ x) & (bins @ x <= result.upper))
    return seconds, f"{covered} of 20 wide bins covered"


def child(work, limit):
    warnings.simplefilter("ignore")
    (name, n, call), S = work.split(":"), np.cov(np.random.default_rng(0).normal(size=(512, 600)))
    with threadpool_limits(1):
        unit = np.median([timed(np.linalg.eigh, S)[1] for _ in range(15)])
        run = {"intervals": intervals, "fit": fitted}.get(call, designed)
        seconds, result = run(name, int(n), call, limit)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    figures = f"{seconds:.1f} | {seconds / unit:.0f} | {megabytes:.0f}"
    print(f"| `{name}({n})` | {call} | {figures} | {result} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", nargs="*", default=WORK)
    parser.add_argument("--limit", type=float, help="the time_limit of each design")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return child(*arguments.work, arguments.limit)
    print("| problem | call | seconds | units | MB | bound | gap |\n|" + " --- |" * 7, flush=True)
    limit = [] if arguments.limit is None else ["--limit", str(arguments.limit)]
    for work in arguments.work:
        if not limit or work.split(":")[2] in DESIGNS:
            subprocess.run([sys.executable, "-m", __spec__.name, "--child", work, *limit])


if __name__ == "__main__":
    main()
