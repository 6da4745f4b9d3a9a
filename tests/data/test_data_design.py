"""The parts of a survey's design on unit records. All data here are synthetic."""

import warnings

import numpy as np
import pandas as pd
import pytest

import nonignorable as ni
from nonignorable.data import access, design

RECORDS = pd.DataFrame(
    {
        "area": list("aaaabbcc"),
        "outcome": [1, 0, 1, None, 0, 1, 1, None],
        "w": [10, 30, 20, 20, 5, 0, 0, 0],
        "late": ["no", "", "yes", "no", None, "No", "N", "n"],
        "psu": [1, 1, 2, 2, 1, 2, 1, 1],
        "size": 10,
    }
)


def test_a_follow_up_is_counted_apart_from_those_who_responded():
    units = ni.Units(RECORDS, followed_up="late")
    assert units.followed_up.tolist() == [False, False, True] + [False] * 5
    assert units.counts().to_frame().loc["a"].to_dict() == {
        "sampled": 4,
        "responded": 2,
        "positive": 1,
        "followed_up": 1,
        "followed_up_positive": 1,
    }
    assert ni.Units(RECORDS).followed_up is None


@pytest.mark.parametrize(("marks", "message"), [(1, "Row 4.*no outcome"), (2, "not yes/no")])
def test_a_bad_follow_up_is_refused(marks, message):
    with pytest.raises(ni.DataError, match=message):
        ni.Units(RECORDS.assign(late=marks), followed_up="late")


def test_zero_weights_are_left_out_of_counts_and_said():
    with pytest.warns(ni.DataWarning, match="3 records have a weight of zero"):
        assert ni.Units(RECORDS, weight="w").counts().sampled.tolist() == [4, 1, 0]
    with pytest.raises(ni.DataError, match="Every weight"):
        ni.Units(RECORDS.assign(w=0), weight="w")


def test_what_cannot_be_used_is_said_once_and_noted():
    units = ni.Units(RECORDS, weight="w", cluster="psu", fpc="size", followed_up="late")
    with pytest.warns(ni.DataWarning) as caught:
        kept = design.usable(units, "Mine", ["weight"])
    assert [str(warning.message) for warning in caught] == list(kept.notes[-4:])
    for note, words in zip(
        kept.notes[-4:],
        ["No record remains in 'c'", "the clusters", "finite-population", "the follow-up"],
        strict=True,
    ):
        assert words in note
    assert kept.responded.tolist() == [True, True, False, False, True]
    assert len(units) == 8
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert design.usable(kept, "Mine", ["weight"]) is kept


def test_a_cluster_crosses_areas_unless_they_are_strata():
    crossed, nested = (ni.Units(RECORDS, cluster="psu", stratum=s) for s in (None, "area"))
    assert access.clusters(crossed).tolist() == [0, 0, 1, 1, 0, 1, 0, 0]
    assert access.clusters(nested).tolist() == [0, 0, 1, 1, 2, 3, 4, 4]
    assert access.clusters(crossed, within_areas=True).tolist() == [0, 0, 1, 1, 2, 3, 4, 4]
    assert "2 of the cluster labels" in design.crossing(crossed)[0]
    assert design.crossing(nested) == []


REPLICATED = RECORDS.assign(w1=RECORDS["w"] * 1.1, w2=RECORDS["w"] * 0.9, f1=1.1, f2=0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": "w*"}, "Say how"),
        ({"replicates": "x*", "replicate_method": "brr"}, "no column matches"),
        ({"replicates": "w1", "replicate_method": "brr"}, "at least two"),
        ({"replicates": "w*", "replicate_method": "jk"}, "Did you mean"),
        ({"replicates": "w*", "replicate_method": "jkn"}, "needs replicate_scale"),
        ({"replicates": "w*", "replicate_method": "fay"}, "together with fay="),
        ({"replicates": "w*", "replicate_method": "fay", "fay": 1}, "together with fay="),
        ({"replicates": "w*", "replicate_method": "jkn", "replicate_scale": [1] * 3}, "of the 2"),
        ({"replicates": "f*", "replicate_method": "brr"}, "If they are factors"),
        ({"replicate_method": "brr"}, "replicates="),
        ({"fpc": "psu"}, "differs from the first"),
        ({"fpc": "f1"}, "fewer than the records"),
        ({"fpc": ["size", "f2"]}, "two if there are clusters"),
    ],
)
def test_a_design_that_cannot_be_right_is_refused(options, message):
    with pytest.raises(ni.DataError, match=message):
        ni.Units(REPLICATED, weight="w", **options)


def test_weights_follow_from_the_fpc_when_none_are_named():
    with pytest.warns(ni.DataWarning, match="worked out from the fpc"):
        units = ni.Units(RECORDS, stratum="area", fpc="size")
    assert access.take(units, np.arange(2, 8)).weight.tolist() == [2.5] * 2 + [5] * 4
