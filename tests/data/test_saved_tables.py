"""The rules of reading apply to new input, and never to the table in a saved fit."""

from dataclasses import replace
from pathlib import Path

import h5py
import pandas as pd
import pytest

import nonignorable as ni
from nonignorable.data import access

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"


def test_a_saved_table_comes_back_as_it_was_fitted(tmp_path):
    fit = ni.load(FIXTURES / "stasny.nc")
    frame = access.frame(fit.data).assign(share="8.1%", tiny=16.0**-65).reset_index(drop=True)
    replace(fit, data=access.remade(fit.data, frame)).save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(access.frame(ni.load(tmp_path / "fit.nc").data), frame)


def test_a_saved_formula_is_measured_before_it_is_expanded(tmp_path):
    (path := tmp_path / "fit.nc").write_bytes((FIXTURES / "robust-propensity.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        record = file.attrs["nonignorable_record"]
        file.attrs["nonignorable_record"] = record.replace("hinge(age, 8)", "(age+sex)**40")
    with pytest.raises(ni.DataError, match="limited to 50,000"):
        ni.load(path)


def test_a_total_in_the_population_is_not_predicted():
    fit = ni.load(FIXTURES / "robust-propensity.nc")
    cells, area = access.frame(fit.data).assign(N=20), access.options(fit.data)["area"][0]
    total = cells[:1].assign(**{area: "Total"}, N=cells["N"].sum())
    with pytest.warns(ni.ConvergenceWarning), pytest.warns(ni.DataWarning, match="'Total'"):
        table = ni.predict_mean(fit, pd.concat([cells, total]), count="N", draws=20)
    assert table["area"].tolist() == list(fit.data.areas)


def test_doubts_about_a_covariate_are_among_a_fits_notes():
    fit = ni.load(FIXTURES / "shift.nc")
    counts = ni.Counts(ni.datasets.ncs().to_frame().assign(x=[*range(9), -666666666]))
    with pytest.warns(ni.DataWarning, match="looks like a code"):
        notes = ni.models.Shift("x").notes(counts, fit.idata.posterior.to_dataset())
    assert "'-666666666'" in notes[-1]
