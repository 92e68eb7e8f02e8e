"""The central design beside the default one, on the gallery.

python -m tests.benchmarks.central
"""

import itertools
import time
import warnings

import numpy as np
from scipy.stats import norm

import compat as cc
from compat import gallery
from compat.sets import queries
from tests.images import SMALL_GALLERY


def timed(name, method):
    """The estimate, and the best of three times, each on a problem with nothing cached."""
    times = []
    for _ in range(3):
        problem, start = gallery.PROBLEMS[name](), time.process_time()
        estimate = cc.design(problem, method)
        times.append(time.process_time() - start)
    return estimate, min(times)


def main():
    print("| problem | default | central | lower | time | median error |")
    print("| --- " * 6 + "|")
    for name in SMALL_GALLERY:
        (default, slow), (central, quick) = (timed(name, method) for method in ("auto", "central"))
        problem, x = gallery.example(name)
        theirs, ours = (np.median(cc.simulate(e, x, trials=100).errors) for e in (default, central))
        bounds = default.risk_bound, central.risk_bound, cc.lower_bound(problem, "best").value
        cells = [
            *(f"{bound:.4g}" for bound in bounds),
            f"{quick / slow:.2f}",
            f"{ours / theirs:.2f}",
        ]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


def useless_problems(n=16):
    """Problems whose central bound may be no better than with no data, and a signal of each."""
    t, rng = np.linspace(0, 1, n), np.random.default_rng(0)
    x = 0.5 + 0.3 * np.sin(5 * t)
    responses = {
        "two dead channels": np.eye(n)[:-2],
        "a blur": np.exp(-(((t[:, None] - t) / 0.15) ** 2)),
        "8 random channels": np.abs(rng.standard_normal((8, n))),
    }
    sets = [cc.LpBall(n, 2, 3), cc.LpBall(n, 1, 12), cc.NuclearBall(4, 4, 4)]
    sets += [cc.Box(0, 1, n), x.sum() * cc.Simplex(n)]
    for (name, A), X, loss in itertools.product(responses.items(), sets, [1, 2, 3, np.inf]):
        yield f"{name} | `{X}` | {loss}", cc.Problem(A, X, cc.Gaussian(0.01), loss=loss), x


def least_error(problem, x, bound):
    """A lower bound on the median error at x of every estimator that has this risk bound.

    Let the mean data of a signal y be within Φ⁻¹(1 − ε) standard deviations of those of x. The
    estimate is within the bound of y with probability 1 − ε under y, and so with at least 1/2
    under x. The search for a y that is far from x climbs from random directions.
    """
    A, loss, rng = problem.A, problem._metric, np.random.default_rng(0)
    radius = problem.noise.sigma * norm.isf(problem.epsilon)
    alike = queries(problem.signal & (cc.LpBall(len(A), 2, radius) + A @ x).preimage(A))
    directions = rng.standard_normal((30, len(x))) ** 3
    for _ in range(5):
        errors = alike.extreme_points(directions) - x
        directions = np.array([loss.subgradient(error) for error in errors])
    return max(loss(errors).max() - bound, 0)


def useless():
    """Median errors, as multiples of the default design's."""
    print("\n| response | set | loss | central | least for any estimator with its bound |")
    print("| --- " * 5 + "|")
    for name, problem, x in useless_problems():
        central = cc.design(problem, "central")
        if central.risk_bound >= 0.999 * central.prior_bound:
            omega = problem.observe([x] * 9, seed=0)
            points = central.recover(omega), cc.design(problem).recover(omega)
            ours, theirs = (np.median(problem.norm(w - x)) for w in points)
            least = least_error(problem, x, central.risk_bound)
            print(f"| {name} | {ours / theirs:.2f} | {least / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*no better than with no data")
    main()
    useless()
