import io
from pathlib import Path

import pandas as pd
import pytest

import nonignorable as ni

NCS = Path(ni.__file__).with_name("data") / "tables" / "ncs.csv"


def test_the_main_job_gives_what_the_library_does(cli, ncs_fit, tmp_path):
    saved = tmp_path / "fit.nc"
    arguments = ["--model", "stasny", "--seed", 1, "--format", "csv", "--save", saved]
    code, output, errors = cli("fit", NCS, *arguments)
    assert code == 0
    expected = ncs_fit("stasny").summary()
    found = pd.read_csv(io.StringIO(output), index_col="area")
    pd.testing.assert_frame_equal(found[expected.columns], expected)
    pd.testing.assert_frame_equal(ni.load(saved).summary(), expected)
    assert "Diagnostics passed" in errors


def test_columns_priors_and_fixed_values_can_be_named(cli, tmp_path):
    (tmp_path / "in.csv").write_text("id,n,r,y\n007,20,15,4\nNA,30,30,12\n")
    code, output, _ = cli(
        *("fit", tmp_path / "in.csv", "--model", "ignorable", "--seed", 1, "--var", "p_sample"),
        *("--area", "id", "--sampled", "n", "--responded", "r", "--positive", "y"),
        *("--prior", "p_mean=Beta(alpha=2, beta=8)", "--fix", "p_concentration=5"),
        *("--save", tmp_path / "fit.nc"),
    )
    assert code == 0
    assert "007" in output
    fit = ni.load(tmp_path / "fit.nc")
    assert fit.model.priors["p_mean"] == ni.Prior("Beta", alpha=2, beta=8)
    assert fit.hyperparameters["p_concentration"] == 5


def test_failed_diagnostics_still_write_results_and_exit_with_three(cli):
    code, output, errors = cli("fit", NCS, "--model", "ignorable", "--seed", 1, "--draws", 20)
    assert code == 3
    assert "UCL" in output
    assert errors.count("DIAGNOSTICS FAILED") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--model", "stansy"], "Did you mean 'stasny'"),
        (["--model", "stasny", "--sampled", "n"], "'sampled'"),
        (["--model", "stasny", "--fix", "p_mean"], "NAME=VALUE"),
        (["--model", "stasny", "--fix", "p_mean=high"], "must be fixed at a number"),
        (["--model", "stasny", "--option", "bins=3"], "no options"),
        (["--model", "stasny", "--prob", 95], "between 0 and 1"),
        (["--model", "stasny", "--save", NCS], "input file"),
        (["--model", "ignorable", "--var", "p_population"], "population"),
    ],
)
def test_bad_input_exits_with_two_and_leaves_the_output_alone(cli, tmp_path, arguments, words):
    target = tmp_path / "out.csv"
    target.write_text("earlier results")
    code, output, errors = cli("fit", NCS, *arguments, "-o", target)
    assert (code, output) == (2, "")
    assert words in errors
    assert target.read_text() == "earlier results"


def test_models_lists_every_model_and_shows_one_in_full(cli):
    code, output, _ = cli("models")
    assert code == 0
    assert [line for line in output.splitlines() if line[0] != " "] == ni.models.names()
    for name in ni.models.names():
        code, output, _ = cli("models", name)
        assert code == 0
        assert "--prior" in output
