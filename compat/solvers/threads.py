"""Keep the BLAS thread pools of NumPy and SciPy out of each other's way.

Each wheel brings its own pool, whose idle threads spin for a while. Code that alternates between
the two is then several times slower than on one thread, so only one pool is let run at a time.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads the pool that the controller must find)
from threadpoolctl import ThreadpoolController

#: The least order at which a second thread gains more on idle cores than it loses on busy ones.
THREADED_ORDER = 400

_lock = threading.Lock()
_callers: list[int] = []
_requests: list[tuple[threading.Thread, list[int]]] = []


@cache
def _pools() -> list[tuple[Any, bool]]:
    """Each BLAS library, and whether it is private to SciPy's wheel."""
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [
        (pool, not {"scipy", "scipy.libs"}.isdisjoint(Path(pool.filepath).parts[-3:-1]))
        for pool in pools
    ]


def _apply() -> None:
    """Obey the latest request. With OpenMP or MKL each thread may have a count of its own, so
    there only the requests of this thread matter."""
    own = [request for request in _requests if request[0] is threading.current_thread()]
    for k, (pool, _) in enumerate(_pools()):
        requests = _requests if getattr(pool, "threading_layer", "") == "pthreads" else own
        pool.set_num_threads((requests[-1][1] if requests else _callers)[k])
        if pool.internal_api == "openblas":  # or threadpoolctl would ignore all other threads
            pool.clear_controlling_thread()


@contextmanager
def blas_threads(order: int, *, scipy: bool = False) -> Iterator[None]:
    """Set the threads for work on matrices of this order, and restore them afterwards.

    Small work gets one thread. Large work gets the caller's count in NumPy's pool, and with
    `scipy` in SciPy's too. The caller's counts are those outside the outermost use, so a large
    step inside a small job is still threaded.
    """
    with _lock:
        if not _requests:
            _callers[:] = [pool.num_threads for pool, _ in _pools()]
        counts = [
            count if order >= THREADED_ORDER and (scipy or not private) else 1
            for (_, private), count in zip(_pools(), _callers, strict=True)
        ]
        _requests.append(request := (threading.current_thread(), counts))
        _apply()
    try:
        yield
    finally:
        with _lock:
            _requests[:] = [other for other in _requests if other is not request]
            _apply()
