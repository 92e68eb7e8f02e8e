"""The limits on size, and refusing work that would not fit in memory."""

import os
from pathlib import Path

from compat.errors import LimitError

#: Levels of nesting in a set expression. A chain of one associative operator is one level.
MAX_DEPTH = 100
#: Nodes in a set expression, with a shared operand counted each time that it is used.
MAX_NODES = 100_000
#: The size of a finite number in a problem, so that squares and products stay finite.
MAX_ENTRY = 1e100
#: Bytes in a saved file, once unpacked.
MAX_FILE_BYTES = 8 * 2**30

CHEAPER_DESIGN = (
    "method='coordinate', the default solver, the 2-norm loss, a lower dimension, or ellitopes in "
    "place of hulls, polytopes and ℓp balls with p < 2"
)


def available_memory() -> float:
    """The bytes that this process may use: the least of the machine's, and any cap on it."""
    caps = [float("inf")]
    if hasattr(os, "sysconf"):
        import resource

        caps.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        caps += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    group = Path("/sys/fs/cgroup/memory.max")
    if group.exists() and (text := group.read_text().strip()).isdigit():
        caps.append(int(text))
    return min(cap for cap in caps if cap > 0)


def require_memory(needed: float, work: str, cheaper: str = "a lower dimension") -> None:
    """Refuse work that would need more bytes than there are."""
    if needed > 1e8 and needed > (available := available_memory()):
        raise LimitError(
            f"{work} would need about {needed / 1e9:.3g} GB of memory, and "
            f"{available / 1e9:.3g} GB are available. Cheaper: {cheaper}"
        )
