"""The study runner on local processes and on a Dask cluster."""

import os
import subprocess
import sys
import threading
import time

import distributed
import pandas as pd
import psutil
import pytest

import nonignorable as ni

VALUES = {"p_mean": 0.3, "p_concentration": 9, "response_mean": 0.8, "response_concentration": 9}


def study(workers, extra=(), **options):
    model, parent, here = ni.models.Ignorable(), os.getpid(), workers == 1

    def chatty(data):
        print("this must not reach the runner's pipes")
        assert (os.getpid() == parent) == here
        return ni.direct(data)

    scenarios = {
        f"{areas} areas": lambda seed, areas=areas: model.simulate(
            [25] * areas, hyperparameters=VALUES, seed=seed
        )
        for areas in (3, 6)
    }
    methods = {"model": (model, {"draws": 100}), "direct": chatty, **dict(extra)}
    return ni.studies.run(scenarios, methods, workers=workers, **{"replicates": 2, **options})


@pytest.fixture(scope="module")
def in_process():
    return study(1)


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.estimates, expected.estimates, check_exact=True)
    columns = ["status", "message", "rhat", "data_seed", "fit_seed"]
    pd.testing.assert_frame_equal(result.fits[columns], expected.fits[columns])


def test_local_processes_give_the_same_results_and_then_end(in_process):
    before = psutil.Process().children()
    assert_same(study(2), in_process)
    assert psutil.Process().children() == before


def test_a_dask_cluster_gives_the_same_results_and_resumes(in_process, tmp_path):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=tmp_path / "dask",
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        study(client, folder=tmp_path / "study", replicates=1)
        assert_same(study(client, folder=tmp_path / "study"), in_process)


def test_what_cannot_be_sent_to_a_worker_is_explained():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to a worker"):
        study(2, {"locked": lambda data: lock})


@pytest.mark.slow
def test_a_crash_is_pinned_on_its_method():
    def simulate(seed):
        return ni.models.Ignorable().simulate([9], hyperparameters=VALUES, seed=seed)

    methods = {"direct": ni.direct, "crash": lambda data: os._exit(7)}
    with pytest.warns(ni.EstimateWarning, match="'crash'.*died, with exit code 7"):
        result = ni.studies.run(simulate, methods, replicates=1, workers=2)
    assert result.fits["status"].tolist() == ["ok", "error"]


SCRIPT = f"""
import sys, time
import nonignorable as ni

def slow(data):
    time.sleep(0.1)
    return ni.direct(data)

model = ni.models.Ignorable()
scenario = lambda seed: model.simulate([25] * 3, hyperparameters={VALUES}, seed=seed)
ni.studies.run(scenario, slow, replicates=200, workers=2, folder=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_script_with_no_main_guard_leaves_no_workers_and_resumes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    folder = tmp_path / "study"
    fits = folder / "fits.jsonl"
    with subprocess.Popen([sys.executable, tmp_path / "script.py", folder]) as script:
        while not (fits.exists() and fits.read_bytes().count(b"\n") >= 3):
            assert script.poll() is None
            time.sleep(0.05)
        workers = psutil.Process(script.pid).children()
        script.kill()

    def running(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 120
    while any(map(running, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(workers) == 2
    assert not any(map(running, workers))
    assert 3 <= len(ni.studies.load(folder).fits) < 200

    def run(**options):
        def scenario(seed):
            return ni.models.Ignorable().simulate([25] * 3, hyperparameters=VALUES, seed=seed)

        return ni.studies.run(scenario, {"slow": ni.direct}, replicates=30, workers=1, **options)

    assert_same(run(folder=folder), run())
