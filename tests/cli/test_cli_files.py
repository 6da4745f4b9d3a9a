"""Files in and out at the command line, through `bounds`. The data are synthetic."""

import json
import os
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest
import typer

from nonignorable.cli.target import Output

COUNTS = "area,sampled,responded,positive\n007,100,60,18\nSão Tomé,10,8,2\n"


@pytest.fixture
def counts(tmp_path):
    (file := tmp_path / "counts.csv").write_text(COUNTS, encoding="utf-8")
    return file


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (b"", [], "is empty"),
        (b"PK\x03\x04 cut short", [], "truncated"),
        (COUNTS.replace("18", "61").encode(), [], "Line 2 (area '007'), column 'positive'"),
        (COUNTS.replace("responded", "n").encode(), [], "with --nonresponded. If everyone"),
        (COUNTS.encode() + b"Total,1,1,1\n", [], "pass --keep-total"),
        (COUNTS.replace("São Tomé", "Москва").encode("cp1251"), [], "with --encoding 'cp1251'"),
        (b"area,y\na,1\na,2\n", ["--outcome", "y"], "--positive-value '1'"),
        (b"area,y\na,1\na,0\na,9\n", ["--outcome", "y"], "--missing CODE"),
        (b"area,y\na,1\n", ["--outcome", "y", "--positive", "1"], "--positive-value"),
        (COUNTS.encode(), ["--weight", "w"], "--weight needs --outcome"),
        (COUNTS.encode(), ["--all-responded", "--nonresponded", "n"], "not both"),
    ],
)
def test_bad_input_gets_one_message_and_the_old_output_stays(cli, counts, content, options, cause):
    counts.write_bytes(content)
    (old := counts.with_name("old.csv")).write_text("old")
    code, output, errors = cli("bounds", counts, "-o", old, *options)
    assert (code, output, old.read_text()) == (2, "", "old")
    if cause == "--missing CODE":  # The reader doubts the code before the method refuses it.
        doubt, errors = errors.split("\n", 1)
        assert doubt.startswith("Warning: Column 'y' holds '9'")
    assert errors.startswith("Error: ") and errors.count("\n") == 1 and cause in errors


def test_the_input_is_never_overwritten_under_any_name(cli, counts):
    (symbolic := counts.with_name("link.csv")).symlink_to(counts)
    (hard := counts.with_name("same.csv")).hardlink_to(counts)
    for name in (counts, symbolic, hard, counts.parent / ".." / counts.parent.name / counts.name):
        code, _, errors = cli("bounds", counts, "-o", name)
        assert code == 2 and "is the input file" in errors
    assert counts.read_text(encoding="utf-8") == COUNTS


def test_two_outputs_cannot_share_a_file(cli, counts):
    both = counts.with_name("out.csv")
    code, _, errors = cli("fit", counts, "--model", "stasny", "--save", both, "-o", both)
    assert code == 2 and "two outputs" in errors


def test_options_for_reading(cli, tmp_path):
    text = "area;sampled;responded;positive\nМосква;10,000;8,000;2,000\n"  # noqa: RUF001
    (file := tmp_path / "counts.csv").write_bytes(text.encode("cp1251"))
    _, output, _ = cli("bounds", file, "--encoding", "cp1251", "--decimal", ",", "--format", "csv")
    assert output.splitlines()[1].startswith("Москва,0.25,")
    with pd.ExcelWriter(file := tmp_path / "units.xlsx") as book:
        for name, answer in (("first", "no"), ("second", "yes")):
            pd.DataFrame({"area": ["a"], "y": [answer]}).to_excel(book, sheet_name=name)
    _, output, _ = cli("bounds", file, "--outcome", "y", "--sheet", "second", "--format", "json")
    assert json.loads(output)[0]["direct"] == 1


def test_the_ending_chooses_the_format(cli, counts):
    assert cli("bounds", counts, "-o", book := counts.with_name("out.XLSX"))[0] == 0
    assert openpyxl.load_workbook(book).active["A2"].value == "007"
    assert cli("bounds", counts, "-o", text := counts.with_name("out.txt"))[0] == 0
    assert "0.3000" in text.read_text(encoding="utf-8")
    assert cli("bounds", counts, "-o", counts.with_name("out.xls"))[0] == 2
    assert cli("bounds", counts, "--format", "xlsx")[0] == 2


@pytest.mark.parametrize(
    "options", [[], ["--format", "csv"], ["--format", "json"], ["--area", "x"]]
)
def test_no_escape_reaches_the_terminal(cli, counts, options):
    counts.write_text(COUNTS.replace("007", "\x1b[2Ja\x9b\u202e"), encoding="utf-8")
    _, output, errors = cli("bounds", counts.rename(counts.with_name("\x1b[2J.csv")), *options)
    assert "[2J" in output + errors and (output + errors).replace("\n", "").isprintable()


def test_results_of_a_failed_fit_are_written_flagged_with_exit_code_3(capsys):
    results = pd.DataFrame({"mean": [0.5], "sd": [0.01]}, pd.Index(["a"], name="area"))
    with pytest.raises(typer.Exit) as stopped:
        Output().write(results, ok=False)
    assert stopped.value.exit_code == 3 and "diagnostics failed" in capsys.readouterr().out


def test_a_csv_needs_no_format_library_and_no_locale(counts):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-X", "importtime", "-m", "nonignorable", "bounds", counts]
    done = subprocess.run(
        [*command, "--format", "csv"], capture_output=True, env=os.environ | ascii_only, check=True
    )
    assert "São Tomé" in done.stdout.decode()
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert "pandas" in imported
    assert not imported & {"openpyxl", "pyreadstat", "pyarrow.parquet", "pymc", "matplotlib"}
