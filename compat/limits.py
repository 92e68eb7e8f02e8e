"""The limits on size, and refusing work that would not fit in memory or in floating point."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from compat.errors import LimitError

#: Levels of nesting in a set expression. A chain of one associative operator is one level.
MAX_DEPTH = 100
#: Nodes in a set expression, with a shared operand counted each time that it is used.
MAX_NODES = 100_000
#: The size of a finite number in a problem, so that squares and products stay finite.
MAX_ENTRY = 1e100
#: Bytes in a saved file, once unpacked.
MAX_FILE_BYTES = 8 * 2**30
#: NumPy's limit on the axes of an array.
MAX_AXES = 64

CHEAPER_DESIGN = (
    "method='coordinate', the default solver and tolerance, the 2-norm loss, or a lower dimension"
)
T = TypeVar("T")
_HELD: ContextVar[float | None] = ContextVar("held", default=None)


def available_memory() -> float:
    """The bytes that this process may use: the least of the machine's, and any cap on it."""
    caps = [float("inf")]
    if hasattr(os, "sysconf"):
        import resource

        caps.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        caps += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    elif windows := getattr(ctypes, "windll", None):
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its size, then the total memory
        windows.kernel32.GlobalMemoryStatusEx(status)
        caps.append(status[1])
    return min(cap for cap in [*caps, *cgroup_caps(Path("/"))] if cap > 0)


def cgroup_caps(root: Path) -> Iterator[int]:
    """The caps on memory of this process's control group and those above it, in version 1 or 2.

    A container may be told a path that it cannot see. Its own group is then at the top.
    """
    lines = ["0::/"]
    with suppress(OSError):
        lines += os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for ancestor in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / "sys/fs/cgroup" / controllers / ancestor / name).read_text())


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """A context, or a decorator, within which a context variable has a value."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


#: Within this context, `require_memory` adds up its requests, for things that stay.
adding_memory = partial(setting, _HELD, 0.0)


def require_memory(needed: float, work: str, cheaper: str = "a lower dimension") -> None:
    """Refuse work that would need more bytes than there are."""
    if (held := _HELD.get()) is not None:
        _HELD.set(needed := needed + held)
    if needed > 1e8 and needed > (available := available_memory()):
        raise LimitError(
            f"{work} would need about {needed / 1e9:.3g} GB of memory, and "
            f"{available / 1e9:.3g} GB are available. Cheaper: {cheaper}"
        )


class _Flags:
    """A log for NumPy's messages, such as "Warning: overflow encountered in multiply"."""

    def write(self, message: str) -> None:
        if message.split()[-1] not in ("matmul", "dot", "vecdot", "matvec", "vecmat"):
            raise FloatingPointError(message.removeprefix("Warning: ").strip())


def strict_floats(under: Literal["log", "ignore"] = "ignore") -> np.errstate:
    """A context in which arithmetic raises `FloatingPointError`, except in matrix products.

    Apple's BLAS sets flags on sound products, so the caller must test the values of those.
    """
    return np.errstate(all="log", under=under, call=_Flags())
