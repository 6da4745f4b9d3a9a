"""The cheap replications, run whole, reach the verdicts that docs/replications.md reports."""

import argparse
from pathlib import Path

import choi_nandram_kim
import nandram_choi_expansion as expansion
import nandram_choi_quantiles
import numpy as np
import omar_augustin
import pandas as pd
import pytest
import rao_shimizu
from common import Replication
from expansion_sampler import sample_state
from record import CANNOT, DIFFERS, MATCHES, UNEXPLAINED, tally

import nonignorable as ni

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[2] / "docs" / "replications.md").read_text(encoding="utf-8")
COLORADO = {"area": ["CO"], "sampled": [529], "responded": [467], "positive": [126]}


def quickly(paper, folder, *arguments):
    record = paper.main(["--quick", "--out", str(folder), *map(str, arguments)])
    written = pd.read_csv(folder / paper.__name__ / "record.csv")
    assert written["verdict"].tolist() == record["verdict"].tolist()
    return (
        record.set_index(["table", "column", "row"], drop=False)
        .sort_index()
        .rename_axis([None] * 3)
    )


def assert_in_the_docs(paper, record):
    counts = " | ".join(map(str, tally(record).sum()))
    assert f"`{paper.__name__}.py` | {counts} |" in PAGE


def test_rao_and_shimizu(tmp_path):
    record = quickly(rao_shimizu, tmp_path)
    assert_in_the_docs(rao_shimizu, record)
    assert record.loc["table_1"].query("verdict != @MATCHES")["row"].tolist() == ["1 1983"]
    trends = record[record["row"].str.endswith("trend") & (record["column"] == "estimate")]
    assert trends["verdict"].tolist() == [MATCHES] * 6
    assert "1e-6" in record.loc[("table_3", "se", "1 empirical_bayes"), "reason"]
    assert record.loc[("table_2", "estimate", "2 variance_components"), "reason"] == UNEXPLAINED
    assert (tmp_path / "rao_shimizu" / "figure_2.png").exists()


def test_omar_and_augustin(tmp_path):
    with pytest.warns(ni.EstimateWarning):
        record = quickly(omar_augustin, tmp_path)
    assert_in_the_docs(omar_augustin, record)
    differing = record.loc["table_2"].query("verdict == @DIFFERS")
    assert differing["column"].tolist() == ["assumed_lower"] * 10
    assert differing["reason"].str.contains("equation 17").all()
    assert record.loc[("table_1", "empirical_bayes"), "difference"].abs().max() < 0.001
    reasons = record.loc["table_3"].query("verdict == @DIFFERS")["reason"]
    assert reasons.str.contains("only p's two").sum() == 20
    assert reasons.str.startswith(UNEXPLAINED).sum() == 20


def test_the_selection_papers_ignorable_results(tmp_path):
    record = quickly(choi_nandram_kim, tmp_path, "--study", tmp_path / "no study")
    means = record.loc[("table_4_3", "mean")]
    plain = means["row"].str.endswith(" IS")
    assert means.loc[plain, "verdict"].tolist() == [MATCHES] * 12
    assert (means.loc[~plain, "verdict"] == CANNOT).all()
    assert (record.loc["table_4_11", "verdict"] == CANNOT).all()
    assert (record.loc[("table_4_1", "direct"), "verdict"] == MATCHES).all()
    summary = (tmp_path / "choi_nandram_kim" / "summary.txt").read_text()
    assert "LMB negative add up to 1.046" in summary


@pytest.fixture
def run(tmp_path):
    return Replication(expansion.__name__, argparse.Namespace(quick=True, seed=1, out=tmp_path))


@pytest.mark.parametrize(("nu", "sound"), [(2, True), (526.223, False)])
def test_the_expansion_algorithm_is_right_until_its_proposal_misses(run, nu, sound):
    values = expansion.printed_hyperparameters(run) | {"gamma_concentration": nu}
    ours = expansion.exact(run, ni.Counts(COLORADO), values)[0].idata["posterior"]["gamma"].values
    theirs = sample_state(529, 467, 126, values, np.random.default_rng(1))["gamma"]
    error = ours.std() * np.sqrt(1 / ours.size + 1 / theirs.size)
    assert (abs(theirs.mean() - ours.mean()) < 4 * error) == sound
    if not sound:  # Recomputed independently: 0.745 exactly, and 0.000 by the algorithm.
        assert np.mean(ours < 1) == pytest.approx(0.745, abs=4 * np.sqrt(0.19 / ours.size))
        assert np.mean(theirs <= 1) < 0.1


def test_a_users_counts_are_judged_and_the_other_states_are_not(tmp_path, monkeypatch):
    for extra in ("reachable", "controls"):  # They take no account of the user's counts.
        monkeypatch.setattr(expansion, extra, lambda *_: None)
    pd.DataFrame(COLORADO).to_csv(tmp_path / "states.csv", index=False)
    record = quickly(expansion, tmp_path, "--data", tmp_path / "states.csv")
    assert record.loc[("table_1", "direct", "CO"), "verdict"] == MATCHES
    rho = record.loc[("table_1", "rho", "CO")]
    assert rho["verdict"] == DIFFERS
    assert rho["computed"] > 0.7
    assert (record.query("row != 'CO'")["verdict"] == CANNOT).all()


@pytest.mark.parametrize(
    ("paper", "text", "message"),
    [
        (expansion, "area,sampled,responded,positive\nColorado,9,8,2\n", "postal code"),
        (choi_nandram_kim, "area,outcome,weight\nLMW,1,30\nLMW,0,20\n", "not the paper's records"),
        (nandram_choi_quantiles, "county,age,race,sex\n1,5,black,male\n", "columns bmi, weight"),
        (nandram_choi_quantiles, "county,age,race,sex,bmi,weight\n1,5,B,male,17,9\n", "race is B"),
    ],
)
def test_other_data_are_refused(tmp_path, paper, text, message):
    (path := tmp_path / "data.csv").write_text(text)
    population = ["--population", path] * (paper is nandram_choi_quantiles)
    with pytest.raises(ni.DataError, match=message):
        quickly(paper, tmp_path, "--data", path, *population)
