"""Properties that hold for any table, on seeded random tables.

The hyperparameters are fixed, so each fit is a few thousand exact draws.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import nonignorable as ni

pytestmark = pytest.mark.parametrize("name", ["ignorable", "stasny", "expansion", "shift"])
seeded = settings(max_examples=6, derandomize=True, deadline=None, phases=[Phase.generate])

# A random word for a total would be dropped or refused, so every label starts with a digit.
LABELS = st.text(st.characters(categories=["L", "N", "P", "S"]), max_size=5).map("0{}".format)
CELLS = st.tuples(*[st.sampled_from([0, 1, 2, 7, 40, 900])] * 4)


@st.composite
def tables(draw):
    rows = draw(st.dictionaries(LABELS, CELLS, min_size=2, max_size=5))
    sums = np.cumsum(list(rows.values()), axis=1).T
    columns = dict(zip(["positive", "responded", "sampled", "size"], sums, strict=True))
    return pd.DataFrame({"area": list(rows), **columns})


def fit(name, frame, seed=1):
    priors = ni.models.get(name)().priors
    fixed = {prior: 8 if prior.endswith("concentration") else 0.6 for prior in priors}
    counts = ni.Counts(frame, population="size", keep_total=True)
    return ni.fit(name, counts, hyperparameters=fixed, draws=500, seed=seed)


@seeded
@given(frame=tables())
def test_the_sample_proportion_lies_within_the_worst_case_bounds(name, frame):
    sampled = frame["sampled"].to_numpy() > 0
    found, frame = fit(name, frame).summary("p_sample")[sampled], frame[sampled]
    least = (frame["positive"] / frame["sampled"]).to_numpy()
    most = least + 1 - (frame["responded"] / frame["sampled"]).to_numpy()
    for column in ("lower", "mean", "upper"):
        assert ((least - 1e-12 <= found[column]) & (found[column] <= most + 1e-12)).all()


@seeded
@given(frame=tables())
def test_labels_change_nothing_and_row_order_only_the_noise(name, frame):
    found = fit(name, frame).summary()
    renamed = fit(name, frame.assign(area=np.arange(len(frame))[::-1])).summary()
    np.testing.assert_array_equal(renamed["mean"], found["mean"])
    reordered = fit(name, frame[::-1], seed=2).summary().loc[found.index]
    assert (abs(reordered["mean"] - found["mean"]) < 4.5 * found["sd"] * np.sqrt(2 / 2000)).all()


@settings(seeded, max_examples=3)
@given(frame=tables())
def test_saving_and_loading_lose_nothing(name, frame):
    saved = fit(name, frame)
    with tempfile.TemporaryDirectory() as folder:
        saved.save(Path(folder, "fit.nc"))
        loaded = ni.load(Path(folder, "fit.nc"))
    xr.testing.assert_identical(loaded.idata, saved.idata)
    pd.testing.assert_frame_equal(loaded.summary("p_population"), saved.summary("p_population"))
