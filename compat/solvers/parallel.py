"""Many independent solves, on as many cores or machines as joblib is given."""

import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from typing import TypeVar

import numpy as np

from compat import arrays
from compat.errors import InputError
from compat.solvers.deadlines import Deadline, deadline, obeying
from compat.solvers.progress_bars import paced
from compat.solvers.threads import blas_threads

Item = TypeVar("Item")
Result = TypeVar("Result")


def _run(work: Callable[[Item], Result], items: Iterable[Item], limit: Deadline) -> list[Result]:
    # One thread everywhere, so that results do not depend on the workers.
    with blas_threads(0), obeying(limit):
        return [work(item) for item in items]


def count_workers(n_jobs: int | None) -> int:
    if n_jobs is not None and not arrays.count(n_jobs, "n_jobs", least=-(10**6)):
        raise InputError("n_jobs must be a number of workers, or -1 for all; got 0")
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return 1
    import joblib

    return int(joblib.effective_n_jobs(n_jobs))


def parallel_map(
    work: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, label: str
) -> list[Result]:
    """`work` applied to every item. `n_jobs` is joblib's: None follows `joblib.parallel_config`.

    The workers get the caller's deadline. A terminal's Ctrl-C kills them, and the items then go to
    `work` again in this process, where it finds the time up and can answer at once.
    """
    limit, workers = deadline(), count_workers(n_jobs)
    if len(items) > 1 and workers > 1:
        import joblib

        runs = np.array_split(np.arange(len(items)), min(len(items), 4 * workers))
        tasks = (joblib.delayed(_run)(work, items[run[0] : run[-1] + 1], limit) for run in runs)
        try:
            return [result for chunk in joblib.Parallel(n_jobs)(tasks) for result in chunk]
        except (KeyboardInterrupt, BrokenExecutor):
            if len(limit.interrupts) != 1:
                raise
    return _run(work, paced(items, label), limit)
