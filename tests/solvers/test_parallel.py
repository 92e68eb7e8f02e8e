"""Results do not depend on the workers: joblib's processes, or a Dask cluster that loses one."""

import os
import pickle

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import compat as cc
from compat import gallery

PROBLEM = gallery.unfolding(8, merge=2)


def everything(n_jobs):
    estimate = cc.design(PROBLEM, "coordinate", n_jobs=n_jobs)
    omega = PROBLEM.observe(cc.sample(PROBLEM.signal, 4), seed=0)
    return [
        estimate.H,
        estimate.recover(omega, n_jobs=n_jobs),
        *estimate.intervals(omega, n_jobs=n_jobs),
        cc.simulate(estimate, trials=6, seed=1, n_jobs=n_jobs).errors,
    ]


def assert_same(found):
    for ours, theirs in zip(found, everything(1), strict=True):
        assert np.array_equal(ours, theirs)


def test_processes():
    assert_same(everything(2))


def test_an_estimate_pickles_after_use():
    estimate, omega = cc.design(PROBLEM), np.full(len(PROBLEM.A), 500)
    value = estimate.recover(omega)
    assert np.array_equal(pickle.loads(pickle.dumps(estimate)).recover(omega), value)


class DieOnce(WorkerPlugin):
    """Ends the first worker that starts its third task."""

    def __init__(self, marker):
        self.marker, self.started = marker, 0

    def transition(self, key, start, finish, **details):
        self.started += finish == "executing"
        if self.started == 3 and not self.marker.exists():
            self.marker.touch()
            os._exit(1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_dask_cluster_whose_worker_dies(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(DieOnce(tmp_path / "died"))
        with joblib.parallel_config(backend="dask"):
            found = everything(-1)
    assert (tmp_path / "died").exists()
    assert_same(found)
