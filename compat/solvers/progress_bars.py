"""A word before long work, and progress bars, which appear only where someone is watching."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, TypeVar

from compat.solvers.deadlines import deadline

#: Seconds before a bar appears.
DELAY = 2.0
#: Work that is expected to take more seconds than this says so.
MINUTE = 60.0

T = TypeVar("T")


def announce(seconds: float, work: str) -> None:
    if (seconds := min(seconds, deadline().left)) > MINUTE:
        print(f"compat: {work}: perhaps {seconds / 60:.0f} min", file=sys.stderr, flush=True)


def paced(items: Sequence[T], label: str) -> Iterator[T]:
    """The items. If the first of them are slow: a word on how long all may take, and a bar."""
    start, done = time.monotonic(), 0
    while done < len(items) and time.monotonic() - start < DELAY:
        yield items[done]
        done += 1
    if remaining := items[done:]:
        announce((time.monotonic() - start) * len(items) / max(done, 1), label)
        options = {"desc": label, "initial": done, "total": len(items)}
        yield from new_bar(iterable=remaining, **options) if is_watched() else remaining


def is_watched() -> bool:
    """Whether standard error is a terminal, or this is a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def new_bar(**options: Any) -> Any:
    """A tqdm bar that leaves no trace. tqdm is imported only now, as that takes a while."""
    if "ipykernel" in sys.modules and find_spec("ipywidgets"):  # without widgets, this one warns
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(leave=False, **options)


@contextmanager
def progress(shown: Callable[[float], float]) -> Iterator[Callable[[int, float, float], None]]:
    """A function to call with the number, the objective and the gap of each iterate."""
    due = time.monotonic() + DELAY
    bar: Any = None

    def report(iteration: int, objective: float, gap: float) -> None:
        nonlocal bar
        if time.monotonic() < due or not is_watched():
            return
        text = f"iteration {iteration}, bound {shown(max(objective, 0.0)):.6g}, gap {gap:.1e}"
        if bar is None:
            bar = new_bar(desc=text, bar_format="Solving: {desc} [{elapsed}]")
        bar.set_description_str(text)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
