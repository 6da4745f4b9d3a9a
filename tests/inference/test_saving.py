import dataclasses
import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nonignorable as ni

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIXED = {"p_mean": 0.3, "p_concentration": 9, "response_mean": 0.8, "response_concentration": 9}


def assert_same(loaded, fit):
    xr.testing.assert_identical(loaded.idata, fit.idata)
    pd.testing.assert_frame_equal(
        loaded.data._frame.reset_index(drop=True), fit.data._frame.reset_index(drop=True)
    )
    pd.testing.assert_index_equal(loaded.data.areas, fit.data.areas)
    for name in ("model", "settings", "sampler", "optimum", "notes", "versions"):
        assert getattr(loaded, name) == getattr(fit, name)
    assert repr(loaded) == repr(fit)


@pytest.fixture
def saved(ncs_fit, tmp_path):
    ncs_fit("ignorable").save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_comes_back_whole_and_can_be_repeated(ncs, tmp_path):
    model = ni.models.Ignorable(priors={"p_mean": "Beta(alpha=2, beta=8)"})
    fit = ni.fit(model, ncs, method="eb", hyperparameters={"response_mean": 0.87}, seed=3)
    fit.save(tmp_path / "fit.nc")
    loaded = ni.load(tmp_path / "fit.nc")
    assert_same(loaded, fit)
    assert loaded.diagnostics == fit.diagnostics
    assert_same(ni.fit(loaded.model, loaded.data, **loaded.settings), fit)


@pytest.mark.parametrize(
    "keys",
    [
        {"area": ["NA", "None", "007", "07", "7", "1E3", "São Tomé", "=1+1"]},
        {"area": [7, 3, 12, 1, 5, 99, 0, -4]},
        {"area": pd.Categorical(list("hgfedcba"))},
        {"state": ["N"] * 4 + ["S"] * 4, "county": [1, 2, 3, 4] * 2},
    ],
)
def test_labels_and_covariates_survive(keys, tmp_path):
    covariates = {
        "income/head": [1.5, np.nan] * 4,
        "kind": ["town", None] * 4,
        "visits": pd.array([1, None] * 4, dtype="Int8"),
        "when": pd.date_range("2020-01-01", periods=8),
    }
    frame = pd.DataFrame({**keys, "sampled": 9, "responded": 7, "positive": 2, **covariates})
    fit = ni.fit("ignorable", ni.Counts(frame, area=list(keys)), hyperparameters=FIXED, seed=1)
    fit.save(tmp_path / "fit.nc")
    assert_same(ni.load(tmp_path / "fit.nc"), fit)


def test_a_loaded_fit_can_be_saved_over_its_own_file(saved, ncs_fit):
    ni.load(saved).save(saved)
    assert_same(ni.load(saved), ncs_fit("ignorable"))


def test_a_failed_write_leaves_the_old_file_whole(saved, ncs_fit, monkeypatch):
    def fill_the_disk(tree, path, **options):
        Path(path).write_bytes(b"half")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        ncs_fit("ignorable").save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    whole = saved.read_bytes()
    saved.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ni.DataError, match="truncated, damaged"):
        ni.load(saved)


def test_damaged_draws_are_refused(saved):
    with h5py.File(saved) as file:
        place = file["posterior/p"].id.get_chunk_info(0).byte_offset
    whole = bytearray(saved.read_bytes())
    whole[place + 5] ^= 0x55
    saved.write_bytes(whole)
    with pytest.raises(ni.DataError, match="damaged"):
        ni.load(saved)


def test_a_newer_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["nonignorable_format"] = 99
    with pytest.raises(ni.DataError, match=r"format 99, from a newer release.*upgrade"):
        ni.load(saved)


def test_another_netcdf_file_is_refused(ncs_fit, tmp_path):
    ncs_fit("ignorable").idata.to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    with pytest.raises(ni.DataError, match="not a saved fit"):
        ni.load(tmp_path / "draws.nc")


def test_a_users_own_model_is_never_reopened_as_its_parent(ncs, tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Mine(ni.models.Ignorable):
        pass

    fit = ni.fit(Mine(), ncs, hyperparameters=FIXED, seed=1)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(ni.DataWarning, match="not registered"):
        loaded = ni.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    with pytest.raises(ValueError, match="Register the model"):
        ni.fit(loaded.model, loaded.data)


@pytest.mark.parametrize("name", ni.models.names())
def test_every_model_has_a_file_from_the_first_format_that_opens_whole(name):
    path = FIXTURES / "format-1" / f"{name}.nc"
    fit = ni.load(path)
    assert type(fit.model) is ni.models.get(name)
    with h5py.File(path) as file:
        record = json.loads(file.attrs["nonignorable_record"])
        for variable, draws in fit.idata.posterior.data_vars.items():
            np.testing.assert_array_equal(draws, file["posterior"][variable][...])
    for option, value in record["model"]["options"].items():
        assert json.loads(json.dumps(getattr(fit.model, option))) == value
    assert set(fit.model.priors) >= set(record["model"]["priors"])
    with warnings.catch_warnings():
        # The fixtures have too few draws to pass their diagnostics.
        warnings.simplefilter("ignore", ni.ConvergenceWarning)
        assert all(len(fit.summary(variable)) for variable in fit.idata.posterior.data_vars)
    assert fit.model.assumption in repr(fit)
    assert fit.model.build(fit.data).free_RVs
