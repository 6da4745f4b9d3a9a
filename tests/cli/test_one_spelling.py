"""Each idea has one preferred spelling, and the older one gives the same result."""

from pathlib import Path

import pandas as pd
import pytest

import nonignorable as ni

RECORDS = {"area": list("aaabbb"), "y": [1, 2, 2, 1, 1, 2], "w": [1, 2, 3, 1, 2, 3]}


def test_positive_value_names_the_positive_answer():
    for name in ("positive_value", "positive"):
        units = ni.Units(RECORDS, outcome="y", **{name: 2})
        assert units.outcome.tolist() == [0, 1, 1, 0, 0, 1]
    with pytest.raises(ni.DataError, match="only one"):
        ni.Units(RECORDS, outcome="y", positive=1, positive_value=2)


def test_by_area_false_is_the_estimate_across_areas():
    counts = ni.datasets.hospitals()
    table = ni.combine_surveys(counts, by_area=False)
    assert table.index.names == ["method"]
    pd.testing.assert_frame_equal(table, ni.combine_surveys(counts, overall=True))


def test_no_by_area_is_the_estimate_across_areas(cli, tmp_path):
    pd.DataFrame(RECORDS).to_csv(records := tmp_path / "records.csv", index=False)
    counts = Path(ni.datasets.__file__).with_name("tables") / "hospitals.csv"
    direct = ["direct", records, "--outcome", "y", "--positive-value", 2, "--weight", "w"]
    combine = ["combine", counts, "--area", "hospital", "--period", "year", "--positive", "ami"]
    combine += ["--all-responded", "--population", "discharges"]
    for command in (direct, combine):
        code, out, err = cli(*command, "--no-by-area")
        assert code == 0, err
        assert out == cli(*command, "--overall")[1] != cli(*command)[1]
