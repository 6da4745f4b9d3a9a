"""Estimates on the command line and in the report. The data are synthetic."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nonignorable as ni
from nonignorable.output.page import published

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.DataWarning")


@pytest.fixture
def path(tmp_path):
    rng = np.random.default_rng(0)
    income = np.r_[np.nan, 80_000, rng.normal(50_000, 6000, 10)]
    table = {"county": list("ABCDEFGHIJKL"), "income": income, "margin": 4000, "rate": 0.8}
    table = pd.DataFrame(table).assign(share=income / 200_000, error=0.012)
    table.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


def test_the_command_line_fits_as_python_does(cli, path):
    columns = [path, "--area", "county", "--estimate", "income", "--moe", "margin"]
    code, out, said = cli("fit", *columns, "--model", "fay-herriot", "--seed", 1, "--format", "csv")
    data = ni.read_estimates(path, area="county", estimate="income", moe="margin")
    expected = ni.fit("fay-herriot", data, seed=1).summary()["mean"]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["mean"], expected)
    assert code == 0 and "give --error-prob" in said
    code, out, _ = cli("sensitivity", *columns, "--response-rate", "rate", "--threshold", 55000)
    assert code == 0 and "plug_in" in out
    for command, words in (("sensitivity", "--response-rate"), ("bounds", "needs counts")):
        code, _, said = cli(command, *columns)
        assert code == 2 and words in said


@pytest.mark.slow
def test_a_report_on_means_shows_them_in_their_own_units(cli, path):
    page = path.with_suffix(".html")
    columns = [path, "--area", "county", "--estimate", "income", "--moe", "margin"]
    code, _, said = cli("report", *columns, "--threshold", 60000, "--seed", 1, "-o", page)
    text = page.read_text(encoding="utf-8")
    assert code == 0 and "with FayHerriot" in said
    assert "Against 60,000" in text and "to 80,000</strong>" in text
    assert "does not say how many gave no answer" in text


@pytest.mark.slow
def test_a_report_on_proportions_allows_for_the_missing(path):
    roles = {"area": "county", "estimate": "share", "se": "error", "response_rate": "rate"}
    done = ni.report(
        ni.read_estimates(path, **roles), path.with_suffix(".html"), threshold=0.3, seed=1
    )
    assert list(done.fits) == ["FayHerriot", "Ignorable"]
    assert done.fits["FayHerriot"].model.transform == "logit"
    # Even if none of the missing is positive, B has at least 0.8 * (0.4 - 1.96 * 0.012).
    assert done.conclusions.index[done.conclusions["basis"] == "data"].tolist() == ["B"]
    assert "Tipping point" in done.path.read_text(encoding="utf-8")


def test_one_case_in_fifteen_does_not_settle_that_a_share_is_low():
    positive, size = np.array([1, 14, 30]), np.array([15, 15, 400])
    share = positive / size
    table = {"area": list("abc"), "estimate": share, "se": np.sqrt(share * (1 - share) / size)}
    seen = published.observed(ni.Estimates(table), 0.95)
    for at in range(3):
        low, high = stats.binomtest(positive[at], size[at]).proportion_ci(method="wilson")
        assert seen["lower"].iloc[at] <= low + 1e-12 and high - 1e-12 <= seen["upper"].iloc[at]
    assert seen["upper"].iloc[0] == pytest.approx(0.298, abs=0.001)
