"""Figures draw the numbers that the tables hold, keep text plain, and leave nothing behind."""

import io
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import norm
from support.multilevel import records, saved

import nonignorable as ni
from nonignorable import plots
from nonignorable.inference.result import tabulate

NAMES = ["=1+1", "<b>x</b>", "a$b$", "50%_x", "$\\frac{$", "_x", "007", "São Tomé"]
TRIPLES = [(100, 60, 18), (90, 80, 9), (50, 41, 20), (70, 66, 30), (1, 1, 1), (8, 8, 0)]
TRIPLES += [(10, 0, 0), (0, 0, 0)]
FIXED = {"intercept": -1, "area_sd": 0.5, "response_intercept": 1.5, "response_sd": 0.5}


def shift_fit(names, triples, **settings):
    frame = pd.DataFrame(triples, columns=["sampled", "responded", "positive"])
    counts = ni.Counts(frame.assign(area=names))
    return ni.fit("shift", counts, hyperparameters=FIXED, seed=1, **settings)


def failing(fit):
    return replace(fit, diagnostics=replace(fit.diagnostics, problems=("Stuck.",)))


@pytest.fixture(scope="module")
def few():
    return shift_fit(NAMES, TRIPLES)


@pytest.fixture(scope="module")
def many():
    rng = np.random.default_rng(1)
    responded = rng.binomial(sampled := rng.integers(0, 60, 100), 0.8)
    triples = np.column_stack([sampled, responded, rng.binomial(responded, 0.3)])
    return shift_fit([f"${at}^$" for at in range(100)], triples, draws=500)


def written(figure):
    """The figure's pieces of text as drawn. Typeset text would come out in fragments."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image, format="svg")
    return [
        each.text or ""
        for each in ElementTree.fromstring(image.getvalue()).iter()
        if each.tag.endswith("}text")
    ]


def labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def ends(collection):
    return np.array([segment[:, 0] for segment in collection.get_segments()])


def repeated(fit, periods):
    """A stand-in for a fit of Repeated, whose p in period t is the given fit's over t + 1."""
    rows = fit.data.to_frame().reset_index()
    counts = ni.Counts(pd.concat([rows.assign(period=t) for t in periods]), period="period")
    p = fit.idata["posterior"]["p"] / xr.DataArray(1 + np.arange(len(periods)), {"period": periods})
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset({"p": p})})
    return replace(fit, model=ni.models.Repeated(), data=counts, idata=idata, notes=())


def quantiles(fit):
    table = tabulate(fit, "p").reset_index()
    parts = [table.assign(sex=s, prob=p, mean=table["mean"] * p) for s in "fm" for p in (0.5, 0.9)]
    return pd.concat(parts)[
        ["area", "sex", "prob", "mean", "lower", "upper", "direct", "diagnostics_ok"]
    ]


KINDS = {
    "estimates": lambda fit: plots.estimates(fit, threshold=0.3),
    "shrinkage": plots.shrinkage,
    "models": lambda fit: plots.models({"$a$": fit, "_b": fit}),
    "sensitivity": lambda fit: plots.sensitivity(fit, 0.3),
    "residuals": plots.residuals,
    "predictive_check": lambda fit: plots.predictive_check(
        ni.posterior_check(fit, draws=20, seed=1)
    ),
    "percentiles": lambda fit: plots.percentiles(quantiles(fit)),
    "trends": lambda fit: plots.trends(repeated(fit, [2001, 2002, 2005])),
}


@pytest.mark.parametrize("kind", KINDS)
def test_names_are_drawn_as_typed_and_no_state_changes(few, kind):
    with matplotlib.rc_context({"axes.formatter.use_mathtext": True}):
        before = matplotlib.rcParams.copy()
        figure = KINDS[kind](few)
        assert all(matplotlib.rcParams[key] == before[key] for key in before if key != "backend")
    assert isinstance(figure, Figure) and figure.canvas.manager is None
    texts = written(figure)
    assert [name for name in NAMES[:6] if not any(t.startswith(name) for t in texts)] == []
    assert not any("FAILED" in text or "mathdefault" in text for text in texts)


@pytest.mark.filterwarnings("ignore:DIAGNOSTICS FAILED")
@pytest.mark.parametrize("kind", [*KINDS, "prior_posterior"])
def test_a_failed_fit_of_many_areas_says_so_on_a_figure_of_ordinary_size(many, kind):
    figure = KINDS.get(kind, plots.prior_posterior)(failing(many))
    texts = written(figure)
    assert any(text.startswith("DIAGNOSTICS FAILED") for text in texts)
    assert len(texts) < 60 and figure.get_figheight() < 9


def test_estimates_draw_the_summary_and_the_worst_case(few):
    (axes,) = plots.estimates(few, prob=0.8).axes
    table = few.summary(prob=0.8).sort_values("mean", ascending=False)
    assert labels(axes) == table.index.tolist()
    np.testing.assert_allclose(ends(axes.collections[0]), table[["lower", "upper"]])
    np.testing.assert_allclose(axes.lines[0].get_xdata(), table["mean"])
    np.testing.assert_allclose(axes.lines[1].get_xdata(), table["direct"])
    bar = axes.patches[labels(axes).index("=1+1")]
    assert [bar.get_x(), bar.get_x() + bar.get_width()] == pytest.approx([0.18, 0.58])


def test_areas_are_picked_and_models_matched_by_label(few):
    backwards = shift_fit(NAMES[::-1], TRIPLES[::-1])
    chosen = ["007", "a$b$"]
    figure = plots.models({"a": few, "_b": backwards}, areas=chosen, sort=False)
    assert labels(figure.axes[0]) == chosen and "_b" in written(figure)
    expected = backwards.summary().loc[chosen, "mean"]
    np.testing.assert_allclose(figure.axes[0].lines[1].get_xdata(), expected)
    assert labels(plots.estimates(few, areas="007").axes[0]) == ["007"]


def test_a_tipping_point_lies_on_its_curve(few):
    curve, _, tip = plots.sensitivity(few, 0.4, areas="=1+1").axes[0].lines
    assert np.interp(tip.get_xdata()[0], *curve.get_data()) == pytest.approx(0.4, abs=1e-3)


def test_many_curves_count_the_areas_above_the_threshold(many):
    shifts, above = plots.sensitivity(many, 0.3).axes[1].lines[0].get_data()
    expected = (ni.sensitivity(many, [-2, 2])["mean"] > 0.3).groupby("shift").sum()
    assert dict(zip(shifts[[0, -1]], above[[0, -1]], strict=True)) == expected.to_dict()


def test_the_prior_is_drawn_as_a_density(few):
    heights, edges, _ = plots.prior_posterior(few).axes[0].patches[0].get_data()
    chances = np.diff(norm.cdf(edges))
    assert (abs(heights * np.diff(edges) - chances) < 4.5 * np.sqrt(chances / 200_000)).all()
    assert "Fixed" in written(plots.prior_posterior(few, "area_sd"))


def test_the_response_ratio_is_drawn_for_stasny(ncs_fit):
    fit = ncs_fit("stasny")
    heights, edges, _ = plots.prior_posterior(fit, areas="UCL").axes[0].patches[1].get_data()
    own = fit.idata["posterior"].to_dataset().sel(area="UCL")
    below = (own["response_positive"] < np.exp(edges[25]) * own["response_negative"]).mean()
    assert (heights * np.diff(edges))[:25].sum() == pytest.approx(float(below), abs=0.0025)


def test_periods_keep_their_spacing_and_the_latest_is_the_default(few):
    fit, mean = repeated(few, [2001, 2002, 2005]), few.summary().loc["a$b$", "mean"]
    x, y = plots.trends(fit, areas="a$b$").axes[0].lines[0].get_data()
    assert list(x) == [2001, 2002, 2005] and list(y) == pytest.approx(mean / np.arange(1, 4))
    for period, share in ((None, mean / 3), (2002, mean / 2)):
        figure = plots.estimates(fit, areas="a$b$", period=period)
        assert figure.axes[0].lines[0].get_xdata()[0] == pytest.approx(share)
        assert f"in {period or 2005}" in figure.get_suptitle()


def test_percentiles_go_to_their_domains_panel(few):
    table = quantiles(few)
    table = table.assign(mean=table["mean"] + (table["sex"] == "m")).iloc[1:]
    men = next(a for a in plots.percentiles(table).axes if a.get_title("left") == "m")
    expected = table.query("sex == 'm' and prob == 0.5").set_index("area")["mean"]
    order = labels(men.figure.axes[0])
    np.testing.assert_allclose(men.lines[0].get_xdata(), expected[order])
    assert len(plots.percentiles(table, by=[]).axes) == 1


def test_weights_are_compared_within_areas():
    records = {"area": [*"NNNSSSW"], "outcome": [1, 0, None, 1, 0, 0, 0]}
    units = ni.Units(records | {"wt": [6, 2, 1, 100, 100, 300, 5]}, weight="wt")
    figure = plots.weights(units)
    assert labels(figure.axes[1]) == ["N", "S"]
    assert figure.axes[1].lines[1].get_xdata() == pytest.approx([3, 0.5])
    assert sorted(set(figure.axes[0].lines[0].get_xdata())) == pytest.approx([0.6, 2])
    assert {"Positive (2)", "Negative (4)", "No outcome (1)"} <= set(written(figure))


def test_calibration_shows_a_quantity_that_leaves_its_band():
    fixed = {"p_mean": 0.3, "p_concentration": 9, "response_mean": 0.8, "response_concentration": 9}

    def other(seed):
        truth = fixed | {"p_mean": 0.9}
        return ni.models.Ignorable().simulate([3], hyperparameters=truth, seed=seed)

    options = {"settings": {"hyperparameters": fixed}, "replicates": 10, "workers": 1, "var": "p"}
    texts = written(plots.calibration(ni.studies.calibrate("ignorable", other, **options)))
    assert {"CALIBRATION FAILED", "Leaves the band", "p[1]"} <= set(texts)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda fit: plots.estimates(fit.data), "Expected the result of ni.fit"),
        (lambda fit: plots.estimates(fit, areas=["0007"]), "Did you mean '007'"),
        (lambda fit: plots.estimates(fit, areas=[]), "areas is empty"),
        (lambda fit: plots.estimates(fit, "shift"), "no per-area variable 'shift'"),
        (lambda fit: plots.estimates(fit, period=2001), "period applies only"),
        (lambda fit: plots.shrinkage(fit, "response_log_odds"), "no direct estimate"),
        (lambda fit: plots.prior_posterior(fit, "p"), "no scalar hyperparameter 'p'"),
        (lambda fit: plots.sensitivity(fit, 25), "between 0 and 1"),
        (lambda fit: plots.residuals(fit.summary()), "deleted_residuals"),
        (lambda fit: plots.percentiles(quantiles(fit), by="age"), "no column of domains 'age'"),
        (plots.weights, "records with weights"),
        (plots.trends, "has no periods"),
    ],
)
def test_bad_requests_name_their_cause(few, draw, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        draw(few)


def test_a_figure_can_show_itself_in_a_notebook(few):
    assert plots.estimates(few)._repr_png_().startswith(b"\x89PNG")


def test_the_bounds_of_records_with_periods_pool_the_periods_as_the_estimates_do():
    fit = saved()
    roles = {"weight": "wt", "cluster": "psu"}
    figures = [
        plots.estimates(replace(fit, data=ni.Units(records(), **roles, period=period)), sort=False)
        for period in (None, "year")
    ]
    plain, pooled = ([bar.get_bbox().intervalx for bar in f.axes[0].patches] for f in figures)
    frame = records()
    by_area = frame.assign(yes=frame["wt"] * (frame["outcome"] == 1)).groupby("area")[["yes", "wt"]]
    np.testing.assert_allclose(np.array(pooled)[:, 0], by_area.sum().eval("yes / wt"), atol=1e-6)
    np.testing.assert_allclose(pooled, plain)
