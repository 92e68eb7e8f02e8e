"""Other people's machines: a BLAS that sets false flags, threads, and bare notebooks."""

import ctypes
import io
import os
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
import sympy
from threadpoolctl import threadpool_info, threadpool_limits

import compat as cc
from compat.algebra import values
from compat.limits import available_memory
from compat.solvers import threads
from compat.solvers.structured.newton import Iterate
from compat.solvers.structured.system import System

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PROBLEM = cc.Problem(np.tri(4), cc.LpBall(4, np.inf), cc.Gaussian(0.1))
M = np.array([[1.0, 2.0], [0.0, 3.0]])


def flagging(function):
    """The function, after products that set flags and change no result, as Apple's BLAS does."""

    def flagged(*arguments):
        for a, b in [(1e300, 1e300), (1e-300, 1e-300), (np.inf, 0.0)]:
            np.full((2, 2), a) @ np.full((2, 2), b)
            np.dot(np.full(2, a), np.full(2, b))
        return function(*arguments)

    return flagged


def structured():
    return cc.design(PROBLEM, "conic", solver="structured", tighten=False)


def test_false_flags_do_not_stop_the_solver(monkeypatch):
    bound = structured().risk_bound
    monkeypatch.setattr(Iterate, "next", flagging(Iterate.next))
    assert structured().risk_bound == bound


@pytest.mark.parametrize("entry", [np.inf, np.nan])
def test_a_silent_overflow_is_a_breakdown(monkeypatch, entry):
    monkeypatch.setattr(System, "factor", lambda *_: lambda g: np.full_like(g, entry))
    with pytest.warns(cc.CompatWarning, match="breakdown.*not finite"):
        assert structured().certificate.verify() < np.inf


def test_false_flags_do_not_stop_a_rule(monkeypatch):
    monkeypatch.setattr(values, "composed", flagging(values.composed))
    assert cc.simplify(M @ (M @ cc.LpBall(2))) == (M @ M) @ cc.LpBall(2)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_product_out_of_range_stops_a_rule(size):
    N, ball = size * M, cc.LpBall(2)
    for X in (N @ (N @ ball), N @ (ball + N[0]), N @ cc.Polytope(N), ball.preimage(N).preimage(N)):
        assert cc.simplify(X) == X


def test_substitution_goes_by_values_and_not_by_flags(monkeypatch):
    S, lambdify = sympy.MatrixSymbol("S", 2, 2), sympy.lambdify
    X = cc.LpBall(2).image(S * S.T)
    monkeypatch.setattr(sympy, "lambdify", lambda *arguments: flagging(lambdify(*arguments)))
    assert X.subs({S: M}) == (M @ M.T) @ cc.LpBall(2)
    with pytest.raises(cc.InputError, match="no real value"):
        X.subs({S: 1e200 * M})


def test_the_library_never_swaps_the_warning_filters():
    """They belong to all threads, and two swaps that overlap leave the wrong ones behind."""
    sources = {path: path.read_text("utf-8") for path in Path(cc.__file__).parent.rglob("*.py")}
    assert [path for path, text in sources.items() if "catch_warnings" in text] == []


@pytest.mark.parametrize(
    ("old", "new"), [(b"(4, 4), ", b"(4L, 4L)"), (b"'<f8'", b"'\\q8'"), (b"'<f8'", b"'|a8'")]
)
def test_a_header_that_numpy_would_warn_of_is_refused_quietly(tmp_path, recwarn, old, new):
    structured().save(path := tmp_path / "design.npz")
    recwarn.clear()
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as good, zipfile.ZipFile(path, "w") as bad:
        for name in good.namelist():
            bad.writestr(name, good.read(name).replace(old, new, name == "A.npy"))
    with pytest.raises(cc.FileFormatError, match=r"A\.npy has no plain header"):
        cc.load(path)
    assert not recwarn


def test_a_notebook_without_widgets_gets_a_bar_and_no_warning():
    script = """
import sys, types
from unittest.mock import Mock
from compat.solvers.progress_bars import new_bar
shell = Mock(config={"IPKernelApp": {}})
sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: shell)
sys.modules["ipykernel"] = sys.modules["ipykernel.zmqshell"] = Mock()
sys.modules["ipywidgets"] = None
new_bar(desc="Solving").close()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0
    assert "Solving" in done.stderr
    assert "Warning" not in done.stderr


def overlapping(counts):
    """What each of two threads sees after its own work, when the first to start ends first."""
    step = threading.Barrier(2, timeout=20).wait

    def first():
        with threads.blas_threads(5):
            step(), step()
        step(), step()  # it stays alive, as the threads of a pool do
        return counts()

    def second():
        step()
        with threads.blas_threads(5):
            step(), step()
            assert set(counts()) == {1}
        step()
        return counts()

    with ThreadPoolExecutor(2) as pool:
        return [job.result() for job in [pool.submit(first), pool.submit(second)]]


def test_overlapping_calls_restore_the_threads_of_the_process():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with ThreadPoolExecutor(1) as pool:  # a thread that ends gives up its hold on the limits
        limits = pool.submit(threadpool_limits, 2).result()
    try:
        before = counts()
        assert max(before) == 2
        assert overlapping(counts) == [before, before]
    finally:
        limits.restore_original_limits()


def test_overlapping_calls_restore_counts_that_belong_to_each_thread(monkeypatch):
    class PerThread(threading.local):
        num_threads, threading_layer, internal_api = 4, "openmp", "mkl"

        def set_num_threads(self, count):
            self.num_threads = count

    pool = PerThread()
    monkeypatch.setattr(threads, "_pools", lambda: [(pool, False)])
    assert overlapping(lambda: [pool.num_threads]) == [[4], [4]]


def test_clarabel_takes_a_program_of_over_1500_variables(monkeypatch):
    """Its settings for those must exist in the oldest version too, with which CI runs this."""
    sizes, solver = [], clarabel.DefaultSolver

    def recorded(hessian, q, *others):
        sizes.append(len(q))
        return solver(hessian, q, *others)

    monkeypatch.setattr(clarabel, "DefaultSolver", recorded)
    X = cc.LpBall(800, 1) & cc.Box(0, np.full(800, 0.5))
    assert X.support(np.arange(800.0)) == pytest.approx(798.5)
    assert max(sizes) >= 1500


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends itself a signal")
def test_scs_does_not_swallow_ctrl_c():
    program = """
import os, signal, threading, numpy as np, scs, compat as cc
solve, endless = scs.solve, {"eps_abs": 0, "eps_rel": 0, "max_iters": 10**8, "time_limit_secs": 20}
def interrupted(*arguments, **options):
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    return solve(*arguments, **options | endless)
scs.solve = interrupted
signal.signal(signal.SIGINT, signal.default_int_handler)
F = np.random.default_rng(0).standard_normal((12, 12))
try:
    cc.LpBall(12, np.inf).cone().bound(F.T @ F, solver="SCS")
except KeyboardInterrupt:
    print("interrupted")
"""
    assert subprocess.check_output([sys.executable, "-c", program]).endswith(b"interrupted\n")


def test_the_memory_is_asked_of_windows(monkeypatch):
    def fill(status):
        """A MEMORYSTATUSEX has its own size in the first 4 bytes, and the total at byte 8."""
        assert int.from_bytes(bytes(status)[:4], sys.byteorder) == ctypes.sizeof(status) == 64
        ctypes.c_uint64.from_buffer(status, 8).value = 12345

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert available_memory() == 12345
