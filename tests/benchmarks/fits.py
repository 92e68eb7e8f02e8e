"""The widths of `fit` beside those of exact methods, and its times at real sizes.

    python -m tests.benchmarks.fits [NAME ...]

A time is processor time in units of one `numpy.linalg.eigh` of order 512 from the same run. Set
OPENBLAS_NUM_THREADS=1. Each case runs in a process of its own, so that it has its own peak memory.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import compat as cc
from tests import images, measurements as cases


def timed(work):
    """The result, and the time in units."""
    S, seconds = np.cov(np.random.default_rng(0).standard_normal((512, 600))), []
    for step in [lambda: np.linalg.eigh(S)] * 5 + [work]:
        start = time.process_time()
        result = step()
        seconds.append(time.process_time() - start)
    return result, seconds[-1] / np.median(seconds[:-1])


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"


def one_count():
    ratios = [cases.over_garwood(k) for k in range(201)]
    return (
        f"at most {max(ratios):.3f} of Garwood's up to 200; {cases.over_garwood(10**4):.3f} at 10⁴"
    )


def binomial():
    shares = [(0, 20), (50, 100), (10, 1000)]
    return [f"{k} of {n}: {cases.over_clopper_pearson(k, n):.3f}" for k, n in shares]


def unknown_level():
    means = [f"mean of {m}: {cases.over_student(m):.3f}" for m in (3, 10, 100)]
    A = np.random.default_rng(0).standard_normal((30, 5))
    return [*means, f"30 × 5: {cases.over_largest(A, np.eye(5), cc.Gaussian()):.3f}"]


def band():
    A = np.vander(np.linspace(0, 1, 30), 2)
    return f"{cases.over_largest(A, A, cc.Gaussian(1)):.3f} of the exact band"


def fine_grid():
    problem, counts = cases.fine_grid(500)
    result, units = timed(lambda: cc.fit(problem, counts))
    return f"widths {(result.upper - result.lower).round(1)}, {units:.0f} units, {peak()}"


def _fine_grid_with_background():
    problem, counts = cases.fine_grid(500)
    off = cc.MeasuredBackground(np.random.default_rng(1).poisson(0.2, 500), 10)
    return cc.Problem(problem.A, problem.signal, problem.noise, B=problem.B, background=off), counts


def fine_grid_with_background():
    problem, counts = _fine_grid_with_background()
    result, units = timed(lambda: cc.fit(problem, counts))
    return f"widths {cases.width(result).round(1)}, {units:.0f} units, {peak()}"


def many_rows():
    A, B = (np.vander(np.linspace(0, 1, count), 5) for count in (40, 40_000))
    problem = cc.Problem(A, cases.free(5), cc.Gaussian(1), B=B)
    result, units = timed(lambda: cc.fit(problem, problem.observe(np.ones(5), seed=0)))
    scheffe = 2 * stats.chi.isf(0.05, 5) * np.linalg.norm(B @ np.linalg.pinv(A), axis=1)
    return f"{(cases.width(result) / scheffe).max():.3f} of Scheffé's widths, {units:.0f} units"


def _image(problem, x):
    omega, path = problem.observe(x, seed=0), Path(tempfile.mkdtemp()) / "fit.npz"
    (result, units), memory = timed(lambda: cc.fit(problem, omega)), peak()
    filing = timed(lambda: (result.save(path), cc.load(path)))[1]
    numbers = sum(entry.size for entry in np.load(path).values()) / problem.A.nnz
    return (
        f"half-widths {(cases.width(result) / 2).round(3)}, covering "
        f"{_covering([result], problem.B @ x)[0]:.0%}, error {np.std(result.signal - x):.4f}, "
        f"{units:.0f} units, {memory}; saving and loading {filing:.0f} units, "
        f"{numbers:.1f} numbers for each nonzero"
    )


def _gaussian_image(name, k):
    def case():
        image = getattr(images, name)(k)
        return _image(image.problem(), image.x)

    case.__name__ = f"{name}_{k}"
    return case


def _photon_image():
    image = images.deblurring(128)
    x, variation = 100 * image.x / image.x.max(), image.signal.operands[1] * (100 / image.x.max())
    return cc.Problem(image.A, cc.Nonnegative(len(x)) & variation, cc.Poisson(), B=image.B), x


def photons_128():
    return _image(*_photon_image())


def five_seconds():
    """These are seconds on the clock, so nothing else should run."""
    large = images.deblurring(256), images.tomography(128)
    pairs = [(image.problem(), image.x) for image in large] + [_photon_image()]
    calls = [(problem, problem.observe(x, seed=0)) for problem, x in pairs]
    lines = []
    for problem, omega in [*calls, _fine_grid_with_background()]:
        start = time.perf_counter()
        widths = cases.width(cc.fit(problem, omega, time_limit=5)).round(2)
        lines.append(f"{time.perf_counter() - start:.1f} s for the widths {widths}")
    return "; ".join(lines)


def many_channels():
    t, path = np.linspace(0, 1, 20_000), Path(tempfile.mkdtemp()) / "fit.npz"
    A = np.exp(-(((t[:, None] - np.linspace(0, 1, 30)) / 0.03) ** 2))
    problem = cc.Problem(A, cc.Nonnegative(30), cc.Poisson())
    counts = problem.observe(np.linspace(5, 50, 30), seed=0)
    (result, units), memory = timed(lambda: cc.fit(problem, counts)), peak()
    result.save(path)
    return f"{units:.0f} units, {memory}; loading {timed(lambda: cc.load(path))[1]:.0f} units"


def many_spectra():
    rng = np.random.default_rng(0)
    problem = cc.Problem(rng.dirichlet(np.full(96, 0.3), 13).T, cc.Nonnegative(13), cc.Poisson())
    table = problem.observe(rng.gamma(0.5, 1000, (100, 13)), rng)
    return f"{timed(lambda: cc.fit_each(problem, table))[1]:.0f} units"


def measured_background():
    A, x = cases.smear(96, 0.03)[:, ::4], np.linspace(2000, 200, 24)
    known = cc.Problem(A, cc.Nonnegative(24), cc.Poisson(), background=50)
    off = cc.MeasuredBackground(np.random.default_rng(1).poisson(100, 96), 2)
    measured, counts = cc.Problem(A, known.signal, known.noise, background=off), known.observe(x, 0)
    units = [
        timed(lambda p=p: [cc.fit(p, counts) for _ in range(5)])[1]
        for p in (known, known, measured)
    ]
    return f"{units[2] / units[1]:.2f} times as long as with a known one"


def _covering(fits, truth):
    covered = np.mean([((f.lower <= truth) & (truth <= f.upper)).all() for f in fits])
    widths = [f.upper - f.lower for f in fits if f.consistent]
    return covered, np.mean(widths, axis=0)


def scattered_counts():
    A, x, table = cases.scattered_counts()
    fits = cc.fit_each(cc.Problem(A, cc.Nonnegative(4), cc.Poisson("estimate")), table)
    covered, widths = _covering(fits, x)
    return f"{covered:.1%} cover, total width {widths.sum():.0f}"


def event_study():
    A, cov, table = cases.event_study(1000)
    problem = cc.Problem(A, cases.free(2), cc.Gaussian(cov=cov, relative=True), B=[[0, 1]])
    covered, [width] = _covering(cc.fit_each(problem, table), 0)
    white, data = (np.linalg.solve(np.linalg.cholesky(cov), M) for M in (A, table.T))
    sigma = np.sqrt(np.linalg.lstsq(white, data)[1] / 8).mean()
    textbook = 2 * stats.t.isf(0.025, 8) * sigma * np.sqrt(np.linalg.inv(white.T @ white)[1, 1])
    return f"{covered:.1%} cover, {width / textbook:.3f} of the width of generalised least squares"


def share():
    A, x, b, d = cases.share()
    problem = cc.Problem(A, cc.Nonnegative(6), cc.Poisson(), B=[b])
    fits = cc.fit_each(problem, problem.observe([x] * 300, 0), ratio_to=d)
    covered, [width] = _covering(fits, b @ x / (d @ x))
    return f"{covered:.1%} cover, width {width:.4f}"


CASES = (
    *(one_count, binomial, unknown_level, band, fine_grid, many_channels, many_spectra),
    *(measured_background, scattered_counts, event_study, share),
    *(fine_grid_with_background, many_rows, photons_128, five_seconds),
    *(_gaussian_image(name, k) for name in ("deblurring", "tomography") for k in (64, 128)),
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", cc.CompatWarning)
    if len(names := sys.argv[1:] or [case.__name__ for case in CASES]) == 1:
        print(f"{names[0]}: {next(case for case in CASES if case.__name__ == names[0])()}")
    for name in names if len(names) > 1 else []:
        subprocess.run([sys.executable, "-m", __spec__.name, name], check=False)
