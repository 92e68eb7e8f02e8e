"""Designs of large sparse problems, each in a fresh process, in processor time on one thread.

    python -m tests.benchmarks.images [NAME ...]

A unit is one `numpy.linalg.eigh` of order 512 in the same process.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import compat as cc
from tests import images

COLUMNS = ["problem", "nonzeros", "bound", "design", "MB", "one recovery", "save and load"]
COLUMNS += ["numbers saved per nonzero", "with `time_limit=5`"]


def image(make, k):
    case = make(k)
    return case.problem(), case.x, "central"


def counts(k):
    case = images.deblurring(k)
    problem = cc.Problem(100 * case.A, case.signal, cc.Poisson(), B=case.B, loss=np.inf)
    return problem, case.x, "central"


def spikes(n):
    problem = cc.Problem(sp.eye_array(n), cc.LpBall(n, 1), cc.Gaussian(0.001))
    return problem, np.pad(np.full(10, 0.1), (0, n - 10)), "auto"


CASES = {
    **{f"deblurring({k})": partial(image, images.deblurring, k) for k in (64, 128, 256)},
    **{f"tomography({k})": partial(image, images.tomography, k) for k in (64, 128)},
    "counts(128)": partial(counts, 128),
    "spikes(1000000)": partial(spikes, 10**6),
}


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def measure(name):
    matrix = np.random.default_rng(0).standard_normal((512, 512))
    unit = min(timed(lambda: np.linalg.eigh(matrix + matrix.T))[1] for _ in range(5))
    problem, x, method = CASES[name]()
    estimate, design = timed(lambda: cc.design(problem, method))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    _, recovery = timed(lambda: estimate.recover(problem.observe(x, 0)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "estimate.npz"
        _, storage = timed(lambda: (estimate.save(path), cc.load(path)))  # loading verifies
        with np.load(path) as file:
            numbers = sum(entry.size for entry in file.values())
    problem, start = CASES[name]()[0], time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        hurried = cc.design(problem, method, time_limit=5)
    cells = [f"`{name}`", f"{problem.A.nnz:,}", f"{estimate.risk_bound:.4g}"]
    cells += [f"{design / unit:.0f}", f"{megabytes:.0f}"]
    cells += [f"{recovery / unit:.0f}", f"{storage / unit:.0f}"]
    cells += [f"{numbers / problem.A.nnz:.1f}"]
    cells += [f"{hurried.risk_bound:.4g} in {time.perf_counter() - start:.1f} s"]
    print(f"| {' | '.join(cells)} |", flush=True)


def main(names):
    if len(names) == 1:
        with threadpool_limits(1):
            return measure(names[0])
    print(f"| {' | '.join(COLUMNS)} |\n|{' --- |' * len(COLUMNS)}", flush=True)
    for name in names or CASES:
        subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
