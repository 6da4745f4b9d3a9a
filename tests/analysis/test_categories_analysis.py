"""What follows from a fit with categories, against sums over its draws written out here."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import softmax
from support.categories import LABELS, counts, draws, fitted, records, table

import nonignorable as ni

LEAD = {"category": "good", "over": "fair"}
FLAGS = "--categories", "good,fair,poor"


def test_who_is_ahead():
    fit = fitted("ignorable")
    p = draws(fit)
    lead = p[..., 0] - p[..., 1]
    found = ni.differences(fit, **LEAD)
    assert found["mean"].to_numpy() == pytest.approx(lead.mean(axis=0))
    assert found["prob_above"].tolist() == (lead > 0).mean(axis=0).tolist()
    behind = ni.exceedance(fit, -0.1, category=["fair", "poor"], over="good")["prob_above"]
    assert behind.to_numpy() == pytest.approx((1 - 2 * p[..., 0] > -0.1).mean(axis=0))
    first = ni.ranks(fit, among="categories")["prob_first"].to_numpy().reshape(-1, 3)
    assert first == pytest.approx((p == p.max(axis=-1, keepdims=True)).mean(axis=0))
    between = ni.differences(fit, "A0", "A1", **LEAD)["mean"].item()
    assert between == pytest.approx((lead[:, 0] - lead[:, 1]).mean())


def test_regions():
    fit = fitted("ignorable")
    whole = np.average(draws(fit, "p_population"), axis=1, weights=table()["N"])
    assert ni.aggregate(fit)["mean"].to_numpy() == pytest.approx(whole.mean(axis=0))
    lead = ni.aggregate(fit, **LEAD).iloc[0]
    assert lead["sd"] == pytest.approx((whole[:, 0] - whole[:, 1]).std(), rel=1e-3)


def lead_at(fit, shift):
    own = draws(fit, "area_shift") - draws(fit, "shift")[:, None]
    odds, rate = draws(fit, "respondent_log_odds"), draws(fit, "response_rate")[..., None]
    moved = odds + own + [shift / 2, -shift / 2, 0]
    return (rate * softmax(odds, axis=-1) + (1 - rate) * softmax(moved, axis=-1)) @ [1, -1, 0]


def test_other_shifts_and_tipping_points():
    fit = fitted("shift")
    curve = ni.sensitivity(fit, [-1, 2], **LEAD)["mean"].unstack()
    assert curve[2].to_numpy() == pytest.approx(lead_at(fit, 2).mean(axis=0))
    tips = ni.tipping_points(fit, 0, **LEAD)
    assert np.isfinite(tips["shift"]).sum() >= 4
    for at, (shift, lower) in enumerate(tips[["shift", "lower"]].to_numpy()):
        if np.isfinite(shift):
            exact = brentq(lambda s, at=at: lead_at(fit, s)[:, at].mean(), -30, 30)
            assert shift == pytest.approx(exact, abs=0.01)
        else:
            assert np.sign(lead_at(fit, np.sign(shift) * 50)[:, at].mean()) == -np.sign(shift)
        if np.isfinite(lower):
            assert (lead_at(fit, lower)[:, at] > 0).mean() == pytest.approx(0.025, abs=0.001)


def test_bounds_are_the_extremes_of_dealing_out_the_missing():
    frame = table()
    missing = frame["sampled"] - frame[LABELS].sum(axis=1)
    for asked, seen, least in [
        (LEAD, frame["good"] - frame["fair"], -1),
        ({"category": ["good", "fair"]}, frame["good"] + frame["fair"], 0),
    ]:
        found = ni.bounds(counts(), 0, **asked)
        for end, way in (("lower", least), ("upper", 1)):
            assert found[end].tolist() == pytest.approx(
                list((seen + way * missing) / frame["sampled"])
            )


def test_slovenias_bounds_hold_the_plebiscite(real_data):
    cells = pd.read_csv(real_data / "slovenia_plebiscite.csv")
    people = cells.loc[cells.index.repeat(cells["count"])]
    attends, says = people["attendance"], people["independence"]
    kinds = [(attends == "yes") & (says == "yes"), says == "no", attends == "no"]
    frame = {"area": "all", "outcome": np.select(kinds, ["yes", "no", "absent"], "undecided")}
    data = ni.Units(frame, categories=["yes", "no", "absent"], missing=["undecided"])
    low, high = ni.bounds(data, 0, category="yes").loc["all", ["lower", "upper"]]
    assert low == pytest.approx(1439 / 2074) and low < 0.885 < high


def test_scores_and_checks():
    fits = [fitted("ignorable"), fitted("shift")]
    assert np.isfinite(ni.compare(fits)["elpd"]).all()
    assert ni.waic(fits[0]).elpd == pytest.approx(ni.loo(fits[0]).elpd, abs=1)
    with pytest.raises(ValueError, match="categories are not the same"):
        ni.compare({"all": fits[0], "one": ni.fit("ignorable", counts().binary("good"), seed=1)})
    for new in (True, False):
        check = ni.posterior_check(fits[1], new_areas=new, draws=40, seed=1).summary()
        assert check["observed"].tolist() == pytest.approx(ni.direct(counts())["estimate"].tolist())
        assert check["outside"].mean() < 0.25


@pytest.mark.slow
def test_poststratified_shares():
    fit = fitted("multilevel")
    cells = pd.DataFrame({"area": np.arange(7).repeat(2), "old": [0, 1] * 7, "N": [1e6, 3e6] * 7})
    found = ni.predict_mean(fit, cells, count="N", draws=4000, seed=1)
    assert found.groupby("area")["mean"].sum().to_numpy() == pytest.approx(1)
    assert found["unsampled"].tolist() == [False] * 18 + [True] * 3
    expected = 0
    for old, weight in ((0, 0.25), (1, 0.75)):
        x = old - records()["old"].mean()

        def odds(prefix, x=x):
            fixed = draws(fit, f"{prefix}intercept") + x * draws(fit, f"{prefix}coefficients")[:, 0]
            return fixed[:, None] + draws(fit, f"{prefix}area_effect")

        rate = 1 / (1 + np.exp(-odds("response_")[..., None]))
        shares = [softmax(odds("") + shift, axis=-1) for shift in (0, draws(fit, "area_shift"))]
        expected += weight * (rate * shares[0] + (1 - rate) * shares[1]).mean(axis=0)
    assert found["mean"].to_numpy()[:18] == pytest.approx(expected.ravel(), abs=1e-4)

    told = replace(fit, model=replace(fit.model, overall=([0.4, 0.3, 0.3], 0.05)))
    matched = ni.predict_mean(told, cells[:12].assign(N=1e6), count="N", draws=4000, seed=1)
    whole = np.average(draws(fit), axis=1, weights=records().groupby("area").size()).mean(axis=0)
    assert matched["mean"].to_numpy().reshape(6, 3).mean(axis=0) == pytest.approx(whole, abs=1e-4)


@pytest.mark.parametrize(
    "call", [ni.deleted_residuals, ni.ignorability_test, lambda fit: ni.benchmark(fit, 0.4)]
)
def test_what_needs_a_yes_no_outcome_says_so(call):
    with pytest.raises(ni.DataError, match=r"data.binary\('good'\)"):
        call(fitted("ignorable"))


def test_the_figures_show_the_shares_and_the_leader():
    gpd, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    fit = fitted("ignorable")
    panels = ni.plots.estimates(fit, sort=False).axes
    for at, axes in enumerate(panels):
        assert axes.get_title("left") == LABELS[at]
        assert axes.lines[0].get_xdata() == pytest.approx(draws(fit)[..., at].mean(axis=0))
    boxes = [shapely.box(at, 0, at + 1, 1) for at in range(8)]
    figure = ni.plots.map(fit, gpd.GeoDataFrame(table()[["area"]], geometry=boxes, crs=4326))
    keys = [text.get_text() for text in figure.legends[0].get_texts()]
    assert keys == [*LABELS, "Too close to call"]


def test_the_report_judges_the_lead(tmp_path):
    done = ni.report(counts(population="N"), tmp_path / "page.html", seed=1)
    assert done.ok and done.threshold == 0 and list(done.fits) == ["Shift", "Ignorable"]
    page = done.path.read_text(encoding="utf-8")
    assert "Lead of good over fair" in page and "many areas can be wrong together" in page
    assert 'id="figure-check"' in page
    assert f">{ni.loo(done.fits['Shift']).elpd:,.1f}<" in page
    above = np.all([ni.differences(f, **LEAD)["lower"] > 0 for f in done.fits.values()], axis=0)
    assert above.any() and (done.conclusions["side"] == "above").tolist() == above.tolist()


def test_the_command_line(cli, tmp_path):
    table().to_csv(path := tmp_path / "counts.csv", index=False)
    asked = "--category", "good", "--over", "fair", "--format", "json"
    code, output, _ = cli("bounds", path, *FLAGS, *asked)
    expected = ni.bounds(counts(), **LEAD)["lower"].tolist()
    assert code == 0 and [row["lower"] for row in json.loads(output)] == pytest.approx(expected)
    code, _, errors = cli("sensitivity", path, *FLAGS)
    assert code == 2 and "--category 'good'" in errors
    code, *_ = cli(
        "fit", path, *FLAGS, "--model", "ignorable", "--seed", 1, "-o", tmp_path / "p.csv"
    )
    written = pd.read_csv(tmp_path / "p.csv")
    assert code == 0 and written["category"][:3].tolist() == LABELS
    assert written["mean"].tolist() == pytest.approx(fitted("ignorable").summary()["mean"].tolist())


@pytest.mark.slow
def test_the_command_line_poststratifies(cli, tmp_path):
    cells = pd.DataFrame({"area": np.arange(6).repeat(2), "old": [0, 1] * 6, "N": 10**6})
    cells.to_csv(table_path := tmp_path / "cells.csv", index=False)
    records().to_csv(path := tmp_path / "people.csv", index=False)
    roles = "--outcome", "health", "--missing", "don't know", *FLAGS, "--count", "N"
    how = "--formula", "old", "--seed", 1, "--format", "json"
    code, output, _ = cli("poststratify", path, table_path, *roles, *how)
    expected = ni.predict_mean(fitted("multilevel"), cells, count="N")["mean"].tolist()
    assert code == 0 and [row["mean"] for row in json.loads(output)] == pytest.approx(expected)
