"""Fits on the published unfolding study (doi:10.1088/1748-0221/17/10/P10013).

    python -m tests.benchmarks.unfolding DATA.npz

The data are not part of this project. The file holds `response` (40 × 40), `wide_bins` (10 × 40),
`true_means`, `observations` (one experiment a row) and `published_intervals`.
"""

import sys
import time

import numpy as np
from joblib import Parallel, delayed

import compat as cc


def dagostini(A, counts):
    """Four steps of expectation-maximisation from a flat start: the usual tool."""
    x = np.full(A.shape[1], counts.sum() / A.sum())
    for _ in range(4):
        x *= (counts / (A @ x)) @ A / A.sum(axis=0)
    return x


def fitted(problem, omega):
    result = cc.fit(problem, omega)
    return result.signal, result.intervals(), result.consistent


def seconds(work):
    times = []
    for _ in range(5):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main(path):
    data = np.load(path)
    A, B, x, omega = (
        data[name] for name in ("response", "wide_bins", "true_means", "observations")
    )
    problem = cc.Problem(A, cc.Nonnegative(len(x)), cc.Poisson(), B=B)

    def by_design():
        capped = cc.Problem(A, cc.Box(np.zeros(len(x)), 1200), cc.Poisson(), B=B)
        return cc.design(capped).intervals(omega[0])

    ratio = seconds(lambda: cc.fit(problem, omega[0])) / seconds(by_design)
    print(f"a fit takes {ratio:.2f} times as long as a design with its intervals")
    signals, ends, consistent = zip(
        *Parallel(-1)(delayed(fitted)(problem, w) for w in omega), strict=True
    )
    print(f"rejected: {consistent.count(False)}")
    both = {
        "our": np.moveaxis(ends, 1, 0),
        "published": np.moveaxis(data["published_intervals"], -1, 0),
    }
    for name, (lower, upper) in both.items():
        covered = ((lower <= B @ x) & (B @ x <= upper) & (upper < np.inf)).all(axis=1).mean()
        width = (upper - lower)[list(consistent)].sum(axis=1).mean()
        print(f"{name} intervals: widths add up to {width:.0f}, all cover in {covered:.1%}")
    for name, points in {"our": signals, "D'Agostini's": [dagostini(A, w) for w in omega]}.items():
        print(f"{name} median error: {np.median(np.linalg.norm(points - x, axis=1)):.0f}")


if __name__ == "__main__":
    main(sys.argv[1])
