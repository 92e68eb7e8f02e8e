"""Bounds and intervals on the published unfolding study (doi:10.1088/1748-0221/17/10/P10013).

    python -m tests.benchmarks.unfolding DATA.npz

The data are not part of this project. The file holds `response` (40 × 40), `wide_bins` (10 × 40),
`true_means`, `observations` (one experiment a row) and `published_intervals`.
"""

import sys

import numpy as np

import compat as cc


def main(path):
    data = np.load(path)
    B, omega = data["wide_bins"], data["observations"]
    truth, X = B @ data["true_means"], cc.Box(np.zeros(B.shape[1]), 1200)
    problem, widest = (
        cc.Problem(data["response"], X, cc.Poisson(), B=B, loss=r) for r in (2, np.inf)
    )
    for method in ("conic", "coordinate"):
        bound = cc.design(problem, method, tighten=False).risk_bound
        print(f"the paper's {method} bound: {bound:.0f}")
    estimate = cc.design(problem)
    errors = problem.norm(estimate.recover(omega, n_jobs=-1) - truth)
    print(f"default bound: {estimate.risk_bound:.0f}; with no data: {estimate.prior_bound:.0f}")
    print(f"lower bound: {cc.lower_bound(problem).value:.0f}")
    print(f"errors: median {np.median(errors):.0f}, largest {errors.max():.0f}")
    ours, theirs = cc.design(widest).intervals(omega, n_jobs=-1), data["published_intervals"]
    for name, (lower, upper) in [("our", ours), ("published", np.moveaxis(theirs, -1, 0))]:
        covered = ((lower <= truth) & (truth <= upper)).all(axis=1).mean()
        width = (upper - lower).sum(axis=1).mean()
        print(f"{name} intervals: widths add up to {width:.0f}, all cover in {covered:.1%}")


if __name__ == "__main__":
    main(sys.argv[1])
