"""Fits from several threads, on a read-only machine, and after diagnostics fail."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import logit
from threadpoolctl import threadpool_info, threadpool_limits

import nonignorable as ni
from nonignorable.inference import fitting

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1" / "stasny.nc"


def test_threads_give_each_seed_its_own_draws_and_leave_blas_alone(ncs):
    def draws(seed):
        return ni.fit("ignorable", ncs, seed=seed).idata["posterior"]["p"].values

    alone = [draws(seed) for seed in range(3)]
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(6) as pool:
            together = list(pool.map(draws, [0, 1, 2] * 2))
        assert threadpool_info() == before
    np.testing.assert_array_equal(together, alone * 2)


@pytest.mark.slow
def test_a_fit_opens_where_no_folder_can_hold_a_cache(tmp_path):
    # Permissions do not stop root, so the home folder is put under a file, and Numba is told that
    # the install folder is no place for a cache.
    (tmp_path / "file").touch()
    unset = ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "PYTENSOR_FLAGS")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["HOME"] = str(tmp_path / "file" / "home")
    environment["NUMBA_CACHE_LOCATOR_CLASSES"] = "UserWideCacheLocator"
    code = f"import nonignorable as ni; print(len(ni.load({str(FIXTURE)!r}).summary()))"
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert int(done.stdout) == len(ni.load(FIXTURE).data)


def test_a_logit_normal_prior_on_a_proportion_is_the_posterior_without_data():
    empty = ni.Counts({"area": [1, 2], "sampled": [0, 5], "responded": 0, "positive": 0})
    model = ni.models.Ignorable(priors={"p_mean": "LogitNormal(mu=-1, sigma=0.5)"})
    odds = logit(ni.fit(model, empty, seed=1).idata["posterior"]["p_mean"].values.ravel()[::10])
    assert stats.kstest(odds, stats.norm(-1, 0.5).cdf).pvalue > 0.001


@pytest.fixture
def failing(monkeypatch):
    """Makes the first few runs fail their checks. This tests the wiring alone."""
    runs, real = [], fitting.diagnose

    def arm(count):
        def diagnose(*given):
            runs.append(found := real(*given))
            return replace(found, problems=("Too few.",)) if len(runs) <= count else found

        runs.clear()
        monkeypatch.setattr(fitting, "diagnose", diagnose)
        return runs

    return arm


def test_a_failed_run_is_repeated_reproducibly_and_the_fit_says_so(ncs, failing):
    fits = []
    for _ in range(2):
        runs = failing(1)
        fits.append(ni.fit("ignorable", ncs, seed=1))
        assert len(runs) == 2
    assert fits[0].diagnostics.ok and "first run failed" in " ".join(fits[0].notes)
    assert fits[0].idata["posterior"].sizes["draw"] == 1000
    assert fits[0].summary().equals(fits[1].summary())


@pytest.mark.parametrize(("settings", "count"), [({}, 3), ({"sampler": "metropolis"}, 1)])
def test_the_effort_is_bounded_and_a_failure_still_shows(ncs, failing, settings, count):
    runs = failing(10)
    with pytest.warns(ni.ConvergenceWarning):
        assert not ni.fit("ignorable", ncs, seed=1, **settings).diagnostics.ok
    assert len(runs) == count
