"""A progress bar that costs nothing until a solve has proved slow."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

#: Seconds before the bar appears.
DELAY = 2.0


def _watched() -> bool:
    """Whether standard error is a terminal, or this is a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress(shown: Callable[[float], float]) -> Iterator[Callable[[int, float, float], None]]:
    """A function to call with the number, the objective and the gap of each iterate."""
    due = time.monotonic() + DELAY
    bar: Any = None

    def report(iteration: int, objective: float, gap: float) -> None:
        nonlocal bar
        if time.monotonic() < due or not _watched():
            return
        text = f"iteration {iteration}, bound {shown(max(objective, 0.0)):.6g}, gap {gap:.1e}"
        if bar is None:
            with warnings.catch_warnings(action="ignore"):
                from tqdm.auto import tqdm
            bar = tqdm(desc=text, bar_format="Solving: {desc} [{elapsed}]", leave=False)
        bar.set_description_str(text)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
