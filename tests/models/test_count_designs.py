"""Models of counts given records with a design: fitting, saving, refitting, the command line."""

import io

import numpy as np
import pandas as pd
import pytest
from support.designs import clustered

import nonignorable as ni
from nonignorable.output.page.plan import plan

FRAME = clustered(1, areas=8).assign(w=lambda f: f["w"] * (1 + 2 * (f["outcome"] == 1)))
FRAME.loc[FRAME["area"] == 0, "outcome"] = FRAME["outcome"].fillna(0)
FRAME.loc[FRAME["area"] == 7, "w"] *= 20
UNITS = ni.Units(FRAME, weight="w", cluster="cluster")
SIZES = FRAME.groupby("area")["w"].sum()


@pytest.fixture(scope="module")
def fitted():
    return ni.fit("ignorable", UNITS, seed=1)


@pytest.mark.parametrize("name", ["ignorable", "stasny", "expansion", "shift", "repeated"])
def test_every_model_of_counts_applies_the_design_once(name):
    frame = FRAME.assign(year=FRAME["cluster"] % 3 if name == "repeated" else 2020)
    units = ni.Units(frame, weight="w", cluster="cluster", period="year")
    model, expected = ni.models.get(name)(), ni.effective_counts(units)
    counts = model.prepare(units)
    assert counts.responded.sum() < 0.8 * units.responded.sum()
    assert np.array_equal(model.prepare(counts).positive, expected.positive)
    assert counts.notes == expected.notes != ()


def test_a_fit_follows_the_weights_and_shows_the_weighted_direct_estimate(fitted):
    table, weighted = fitted.summary(), ni.weighted_direct(UNITS)["estimate"]
    assert table["direct"].tolist() == pytest.approx(weighted.tolist())
    assert ni.direct(UNITS.counts())["estimate"].mean() < weighted.mean() - 0.15
    assert table["mean"].mean() == pytest.approx(weighted.mean(), abs=0.03)
    assert any("effective counts" in note for note in fitted.notes)


def test_p_sample_is_the_weighted_share_that_full_response_would_give(fitted):
    draws, limits = fitted.idata["posterior"]["p_sample"], ni.bounds(UNITS, 0)
    assert (draws.min(["chain", "draw"]).values > limits["lower"] - 1e-8).all()
    assert (draws.max(["chain", "draw"]).values < limits["upper"] + 1e-8).all()
    table = fitted.summary("p_sample")
    assert table.loc[0, "mean"] == pytest.approx(table.loc[0, "direct"])
    assert (table["sd"] > 0).tolist() == [False] + [True] * 7


def test_p_population_runs_from_p_to_p_sample_as_more_is_sampled():
    def fit(**roles):
        frame = FRAME.assign(N=roles.pop("clusters", 0), relative=FRAME["w"] / FRAME["w"].mean())
        return ni.fit("ignorable", ni.Units(frame, cluster="cluster", **roles), seed=1)

    census, sliver = fit(fpc="N", clusters=40), fit(fpc="N", clusters=10**9)
    assert census.summary("p_population").equals(census.summary("p_sample"))
    ends = [sliver.summary(var)[["lower", "upper"]].values for var in ("p", "p_population")]
    assert ends[0] == pytest.approx(ends[1], abs=1e-3)
    assert "100% of an area" in " ".join(census.notes) and "%" not in " ".join(sliver.notes)
    assert "p_population" not in fit(weight="relative").idata["posterior"]


def test_aggregates_count_areas_by_their_weights(fitted):
    row = ni.aggregate(fitted).iloc[0]
    assert row["total"] == pytest.approx(fitted.summary()["mean"] @ SIZES)
    assert row["weighted_by"] == "survey weights"


def test_a_saved_fit_keeps_its_effective_counts(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    loaded = ni.load(tmp_path / "fit.nc")
    again = ni.fit(loaded.model, loaded.data, **loaded.settings)
    for each in (loaded, again):
        assert each.summary("p_sample").equals(fitted.summary("p_sample"))
        assert each.notes == fitted.notes
    assert ni.aggregate(loaded).equals(ni.aggregate(fitted))


def test_checks_and_refits_work_on_the_effective_counts(fitted):
    assert ni.posterior_check(fitted, draws=20, seed=1) is not None
    simulated = fitted.model.simulate(fitted.data, seed=1).data
    shares = simulated.to_frame().eval("positive / responded")
    assert ni.direct(simulated)["estimate"].equals(shares)
    table = ni.compare({"design": fitted, "plain": ni.fit("ignorable", UNITS.counts(), seed=1)})
    assert table["elpd_diff"].tolist() == [0, 0] and "fitted again" in table.notes[-1]


@pytest.mark.slow
def test_a_known_total_counts_areas_by_their_weights():
    known = ni.weighted_direct(UNITS, by_area=False)["estimate"].item() + 0.02
    fit = ni.fit(ni.models.Shift(overall=(known, 0.005)), UNITS, seed=1)
    assert np.average(fit.summary()["mean"], weights=SIZES) == pytest.approx(known, abs=0.003)
    plug_in = ni.sensitivity(fit, [0])["plug_in"]
    assert plug_in.tolist() == pytest.approx(fit.summary()["direct"].tolist())


@pytest.mark.slow
def test_intervals_cover_the_underlying_proportions_only_with_the_design():
    def coverage(seed, **roles):
        frame = clustered(seed, areas=600, size=20, correlation=0.15, response=1)
        table = ni.fit(ni.models.Shift(), ni.Units(frame, **roles), seed=1).summary()
        return frame.groupby("area")["p"].first().between(table["lower"], table["upper"]).mean()

    designed = np.mean([coverage(seed, weight="w", cluster="cluster") for seed in range(5)])
    # Areas share the error in area_sd, so one sample's coverage has an sd of 0.014, not 0.009.
    assert designed == pytest.approx(0.95, abs=3 * 0.014 / np.sqrt(5))
    assert coverage(0) < 0.8


def test_the_report_leads_with_a_model_that_uses_the_whole_design():
    assert next(iter(plan(UNITS, None, None, None, None).models)) == "Shift"
    weighted = ni.Units(FRAME, weight="w")
    assert next(iter(plan(weighted, None, None, None, None).models)) == "Weights and shift"
    assert next(iter(plan(weighted, None, (0.5, 0.01), None, None).models)) == "Shift"


@pytest.mark.slow
def test_the_report_says_how_the_design_was_used(tmp_path):
    frame = clustered(2, areas=6, follow_up=0.3).assign(N=100)
    units = ni.Units(frame, weight="w", cluster="cluster", fpc="N", followed_up="late")
    done = ni.report(units, tmp_path / "r.html", models=["ignorable"], seed=1)
    text = done.path.read_text()
    assert "allowed for by effective counts" in text and "as the fpc implies" in text
    assert np.array_equal(done.fits["Shift"].data.sampled, done.fits["Ignorable"].data.sampled)


def test_the_command_line_takes_every_part_of_a_design(cli, tmp_path):
    frame = clustered(3, areas=3, follow_up=0.3).assign(N=50)
    for k in range(15):
        frame[f"rep{k}"] = frame["w"] * (frame["cluster"] != k) * 15 / 14
    frame.to_csv(file := tmp_path / "records.csv", index=False)
    given = ["--outcome", "outcome", "--weight", "w", "--followed-up", "late", "--format", "csv"]
    replicated = {"replicates": "rep*", "replicate_method": "jkn", "replicate_scale": 0.9}
    for roles in ({"cluster": "cluster", "fpc": "N"}, replicated):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in roles.items()]
        units = ni.Units(frame, weight="w", followed_up="late", **roles)
        for command, function in (
            ("bounds", ni.cautious_intervals),
            ("direct", ni.weighted_direct),
        ):
            code, out, _ = cli(command, file, *given, *flags, "--prob", 0.95)
            assert code == 0
            shown = pd.read_csv(io.StringIO(out))["upper"].tolist()
            assert shown == pytest.approx(function(units)["upper"].tolist())
    code, _, err = cli("bounds", file, *given, "--replicates", "rep*")
    assert code == 2 and "with --replicate-method one of" in err


def test_shift_refuses_a_covariate_of_people_and_names_the_model_for_it():
    units = ni.Units(FRAME.assign(Age=np.arange(len(FRAME)) % 7), weight="w")
    with pytest.raises(ni.DataError, match=r"differ in 'age' within an area.*Multilevel"):
        ni.fit(ni.models.Shift("age"), units)
