"""The one deadline that solvers obey, and Ctrl-C as a way to reach it early.

A public function opens `time_limited` and `interruptible`. Whatever it calls reads `deadline()`
between its steps, so no function in between takes a time as an argument. A result that was cut
short is still proved, but it is loose, so it must not be cached.

Under a time limit, the solvers leave at least a tenth of the time for the proof. Ctrl-C loses some
work in two cases. SCS drops the program that it was solving, and with `n_jobs` the coordinate
design drops the rows solved so far. The other solvers of CVXPY notice Ctrl-C only when they finish.

>>> with time_limited(0):
...     deadline().reason
'the time limit was reached'
>>> deadline().is_up
False
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from math import inf
from types import FrameType

from compat import arrays
from compat.errors import InputError, SolverError
from compat.limits import setting

#: Ctrl-C stops work that is younger than so many seconds in the usual way, so that a user can
#: leave a loop of short calls.
LONG = 2.0


class OutOfTime(SolverError):
    """The deadline came before a solver had its answer."""


@dataclass(frozen=True)
class Deadline:
    """The moment at which work must end, as a `time.time()`, which other processes share."""

    end: float = inf
    #: One entry for each Ctrl-C. A nested deadline shares this list with the one around it.
    interrupts: list[int] = field(default_factory=list)

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return 0.0 if self.interrupts else max(self.end - time.time(), 0.0)

    @property
    def is_up(self) -> bool:
        return not self.left

    @property
    def reason(self) -> str:
        """Why the time is up; empty if it is not."""
        if self.interrupts:
            return "it was interrupted"
        return "the time limit was reached" if self.is_up else ""


_current: ContextVar[Deadline] = ContextVar("deadline")


def deadline() -> Deadline:
    """The deadline in force, which is infinitely far away outside `time_limited`."""
    return _current.get(Deadline())


def obeying(limit: Deadline) -> AbstractContextManager[None]:
    """Put `limit` in force, in place of any other. `Deadline()` lifts the limit."""
    return setting(_current, limit)


def time_limited(time_limit: object, reserve: float = 0.0) -> AbstractContextManager[None]:
    """Allow at most `time_limit` seconds from now: a user's argument, where None is no limit.

    An earlier deadline stays in force. A `reserve` is about the seconds of what must follow the
    solvers' last step. They then stop so much early, and by a tenth of the time more, since such a
    guess can be far too low; but never before half of the time.
    """
    seconds = inf if time_limit is None else arrays.number(time_limit, "time_limit", infinite=True)
    if seconds < 0:
        raise InputError(f"time_limit must be at least 0 seconds, but is {seconds:g}")
    if reserve:
        seconds = max(0.9 * seconds - reserve, seconds / 2)
    outer = deadline()
    return obeying(replace(outer, end=min(outer.end, time.time() + seconds)))


@contextmanager
def interruptible() -> Iterator[None]:
    """Let a first Ctrl-C end the time, unless the program has a handler of its own."""
    start, usual, limit = time.monotonic(), signal.default_int_handler, Deadline(deadline().end)

    def handler(number: int, frame: FrameType | None) -> None:
        if time.monotonic() - start >= LONG:
            limit.interrupts.append(number)
        if len(limit.interrupts) != 1:
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        with obeying(limit):
            yield
    finally:
        signal.signal(signal.SIGINT, usual)
