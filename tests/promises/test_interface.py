"""A later release may add to the interface of an earlier one, and never take from it."""

import json
import shutil
from dataclasses import dataclass

import pandas as pd
import pytest
import surface

import nonignorable as ni

every_release = pytest.mark.parametrize(
    "release", sorted(surface.RELEASES.iterdir()), ids=lambda path: path.name
)


@every_release
@pytest.mark.parametrize("part", surface.PARTS)
def test_nothing_is_taken_away(release, part):
    before = json.loads((release / "interface.json").read_text(encoding="utf-8"))[part]
    assert surface.breaches(before, surface.PARTS[part]()) == []


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, False),
        (lambda a=0, b=1, c=2, **more: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, b=3, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, e: 0, True),
    ],
)
def test_the_comparison_tells_additions_from_breaks(later, breaks):
    before, now = (
        {"signatures": {"f": surface.parameters(f)}} for f in (lambda a, b=1, *, c=2: 0, later)
    )
    assert bool(surface.breaches(before, now)) == breaks


def test_the_comparison_notices_a_lost_name():
    before, now = {"names": {"table": ["a", "b"]}}, {"names": {"table": ["c", "a"]}}
    assert surface.breaches(before, now) == ["table lost b"]


@every_release
def test_its_study_folder_resumes(release, tmp_path):
    folder = shutil.copytree(release / "study", tmp_path / "study")
    saved = ni.studies.load(folder)
    assert len(saved.fits) == 8
    pd.testing.assert_frame_equal(surface.study(folder).estimates, saved.estimates)


def test_files_outlive_a_new_option_and_give_it_its_default(ncs, tmp_path, monkeypatch):
    monkeypatch.setattr("nonignorable.models.registry._added", {})

    @dataclass(frozen=True)
    class Earlier(ni.models.Ignorable):
        name = "growing"

    @dataclass(frozen=True)
    class Later(ni.models.Ignorable):
        name = "growing"
        limits: tuple = (0, 1)

    settings = {"hyperparameters": dict.fromkeys(Earlier().priors, 0.5)}

    def run(model, replicates):
        return ni.studies.run(
            lambda seed: model.simulate([9, 9], seed=seed),
            model,
            replicates=replicates,
            settings=settings,
            folder=tmp_path / "study",
            workers=1,
        )

    run(Earlier(), 1)
    with pytest.raises(ni.DataError, match="limits had its default"):
        run(Later(limits=(0, 2)), 2)
    assert len(run(Later(), 2).fits) == 2

    ni.fit(Earlier(), ncs, seed=1, **settings).save(tmp_path / "fit.nc")
    ni.models.register(Later)
    assert ni.load(tmp_path / "fit.nc").model == Later()
