"""A model's neighbours go into saved fits and study folders."""

import json
import sys
from dataclasses import dataclass
from itertools import pairwise

import pytest
from support.analysis import KNOWN, table

import nonignorable as ni
from nonignorable.models import registry

COUNTS = table([(20, 15, 5), (30, 20, 9), (10, 9, 2)])


@dataclass(frozen=True)
class Adjoining(ni.models.Ignorable):
    neighbours: ni.Neighbours | None = None
    name = "adjoining"


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(registry._added, "adjoining", Adjoining)
    for absent in ("geopandas", "libpysal", "shapely"):
        monkeypatch.setitem(sys.modules, absent, None)


@pytest.mark.parametrize(
    "labels",
    [["007", "7", "São Tomé"], [("N", 1), ("N", 2), ("S", 1)], list(range(20_000))],
    ids=["text", "two keys", "many"],
)
def test_neighbours_come_back_with_a_fit(labels, tmp_path):
    model = Adjoining(ni.Neighbours(list(pairwise(labels[:-1])), areas=labels))
    ni.fit(model, COUNTS, hyperparameters=KNOWN, seed=1).save(tmp_path / "fit.nc")
    loaded = ni.load(tmp_path / "fit.nc").model
    assert loaded == model
    assert set(loaded.neighbours.areas) == set(labels)
    assert list(loaded.neighbours.islands) == labels[-1:]


def test_a_study_resumes_only_with_the_same_graph(tmp_path):
    def run(pairs):
        model = Adjoining(pairs and ni.Neighbours(pairs))
        return ni.studies.run(
            lambda seed: ni.models.Ignorable().simulate(COUNTS, hyperparameters=KNOWN, seed=seed),
            {"m": (model, {"hyperparameters": KNOWN})},
            replicates=1,
            workers=1,
            folder=tmp_path,
        )

    run([("a", "b"), ("b", "c")])
    assert list(run([("c", "b"), ("b", "a")]).fits["status"]) == ["ok"]
    for other in ([("a", "c"), ("b", "c")], None):
        with pytest.raises(ni.DataError, match="neighbours was 'the graph with digest"):
            run(other)

    # A folder from before the model had the option.
    header = json.loads((tmp_path / "study.json").read_text())
    del header["methods"]["m"]["options"]["neighbours"], header["methods"]["m"]["chosen"]
    (tmp_path / "study.json").write_text(json.dumps(header))
    with pytest.raises(ni.DataError, match="neighbours had its default"):
        run([("a", "b"), ("b", "c")])
    run(None)
