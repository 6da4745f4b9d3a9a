import sys

import numpy as np
import pytest
from scipy.special import expit, logit

import nonignorable as ni


@pytest.mark.parametrize("areas", [8, 80, 500])
def test_the_neighbours_are_those_of_the_outlines(areas):
    region = ni.studies.synthetic_region(1, areas=areas)
    assert region.neighbours == ni.Neighbours(region.boundaries)
    assert list(region.neighbours.components.value_counts()) == [areas - 1, 1]
    assert (region.data.sampled == 0).sum() == 4
    assert "synthetic" in region.data.notes[0]


def test_the_truth_is_smooth_only_if_asked_and_needs_no_geopandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)

    def likeness(share):
        region = ni.studies.synthetic_region(1, areas=500, spatial_share=share, shift=0)
        p, pairs = region.truth["p"].to_series(), region.neighbours.pairs
        return np.corrcoef(p[pairs["area"]], p[pairs["neighbour"]])[0, 1]

    assert likeness(1) > 0.9
    assert abs(likeness(0)) < 4 / np.sqrt(1400)


def test_the_counts_follow_the_truth_and_the_shift():
    region = ni.studies.synthetic_region(1, sampled=10**7, unsampled=0, shift=1.5)
    rate, seen = region.data.responded / region.data.sampled, ni.direct(region.data)["estimate"]
    whole = rate * seen + (1 - rate) * expit(logit(seen) + 1.5)
    np.testing.assert_allclose(
        whole, region.truth["p"], atol=4 / np.sqrt(region.data.sampled.min())
    )
