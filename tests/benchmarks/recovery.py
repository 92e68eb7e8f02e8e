"""Median errors of the default recovery and of the paper's, on the same observations.

python -m tests.benchmarks.recovery
"""

import numpy as np

import compat as cc
from compat import gallery
from tests.images import SMALL_GALLERY


def main(trials=100):
    print("| problem | signals | the paper's | default | ratio |\n| --- | --- | --- | --- | --- |")
    for name in SMALL_GALLERY:
        problem, typical = gallery.example(name)
        estimates = [cc.design(problem, tighten=tighten) for tighten in (False, True)]
        for kind, signals in [
            ("typical", [typical]),
            ("random", cc.sample(problem.signal, trials)),
        ]:
            runs = [cc.simulate(e, signals, trials=trials // len(signals)) for e in estimates]
            paper, ours = (np.median(run.errors) for run in runs)
            print(
                f"| {name} | {kind} | {paper:.4g} | {ours:.4g} | {ours / paper:.2f} |", flush=True
            )


if __name__ == "__main__":
    main()
