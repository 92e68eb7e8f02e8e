"""Time the conic design beside its peers, each in a fresh process and under a time cap.

    python -m tests.benchmarks [--cap SECONDS] [--plot FILE.png] [SUITE ...]

Times are the processor's, so set OPENBLAS_NUM_THREADS=1. CVXOPT and SDPA (the packages cvxopt and
sdpa-python) compete if they are installed. A peer's column holds its time as a multiple of ours.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings

import cvxpy as cp

import compat as cc
from tests.benchmarks import cases

PEERS = [name for name in ("CLARABEL", "SCS", "CVXOPT", "SDPA") if name in cp.installed_solvers()]
SUITES = {
    "paper": [("double_integration", n, PEERS) for n in (16, 32, 48, 64)],
    "large": [("double_integration", n, []) for n in (128, 256, 512)],
    "families": [(name, 32, PEERS) for name in cases.FAMILIES],
    "mixed": [("mixed", 24, ["CLARABEL"])],
}


def once(name, n, solver):
    """The bound, and the seconds from a stated problem to it."""
    problem, start = cases.PROBLEMS[name](n), time.process_time()
    model = {"double_integration": cases.reduced_model, "mixed": cases.literal_model}.get(name)
    if solver != "ours" and model:
        bound = model(problem, solver)
    else:
        chosen = None if solver == "ours" else solver
        bound = cc.design(problem, "conic", tighten=False, solver=chosen).risk_bound
    return bound, time.process_time() - start


def child(name, n, solver):
    """Measure in this process. A short run is repeated, and its best time kept."""
    warnings.simplefilter("ignore")
    bound, seconds = once(name, n, solver)
    if seconds < 1.5:
        seconds = min(seconds, *(once(name, n, solver)[1] for _ in range(3)))
    print("\n" + json.dumps({"bound": bound, "seconds": seconds}))


def measure(name, n, solver, cap):
    """The figures of one run, or a word on why there are none."""
    command = [sys.executable, "-m", __package__, "--child", name, str(n), solver]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=cap, check=True)
    except subprocess.TimeoutExpired:
        return f"over {cap:g} s"
    except subprocess.CalledProcessError:
        return "failed"
    return json.loads(next(line for line in done.stdout.splitlines() if line.startswith('{"bound')))


def cells(ours, peers):
    """Our time and bound, the peers' times over ours, and how far their bounds are from ours."""
    ratios = [
        each if isinstance(each, str) else f"{each['seconds'] / ours['seconds']:.3g}"
        for each in peers
    ]
    bounds = [each["bound"] for each in peers if not isinstance(each, str)]
    apart = max((abs(bound / ours["bound"] - 1) for bound in bounds), default=0)
    return [f"{ours['seconds']:.3g}", f"{ours['bound']:.7g}", *ratios, f"{apart:.0e}"]


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for solver in ["ours", *PEERS]:
        runs = [
            (key[1], found["seconds"])
            for key, found in results.items()
            if key[::2] == ("double_integration", solver) and not isinstance(found, str)
        ]
        label = "compat, with proof" if solver == "ours" else f"CVXPY with {solver}"
        ax.loglog(*zip(*runs, strict=True), marker="o", label=label)
    sizes = [16, 32, 64, 128, 256, 512]
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="n", ylabel="seconds", title="The conic design of double_integration(n)")
    ax.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--cap", type=float, default=40, help="seconds for each peer")
    parser.add_argument("--plot", help="where to write the scaling plot")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        name, n, solver = arguments.child
        return child(name, int(n), solver)
    results = {}
    for suite in arguments.suites or SUITES:
        columns = ["problem", "n", "seconds", "bound", *SUITES[suite][0][2], "bounds differ by"]
        print(f"\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
        for name, n, peers in SUITES[suite]:
            for solver in ["ours", *peers]:
                cap = 900 if solver == "ours" else arguments.cap
                results[name, n, solver] = measure(name, n, solver, cap)
            row = cells(results[name, n, "ours"], [results[name, n, each] for each in peers])
            print(f"| {name} | {n} | {' | '.join(row)} |", flush=True)
    return plot(results, arguments.plot) if arguments.plot else None


main()
