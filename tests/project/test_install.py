"""What users install, away from the checkout, runs the main job."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MAIN_JOB = """
import os, nonignorable
from nonignorable.cli import main
assert nonignorable.__file__.startswith(os.environ["PYTHONPATH"])
table = os.path.join(nonignorable.__path__[0], "data", "tables", "ncs.csv")
main(["fit", table, "--model", "stasny", "--seed", "1", "--format", "csv"])
"""


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_wheel_built_from_a_git_url_holds_every_file_and_runs(tmp_path):
    """This builds the last commit. The dependencies are those already installed."""
    pip, site = (sys.executable, "-m", "pip"), tmp_path / "site"
    run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, f"git+{ROOT.as_uri()}")
    run(*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl"))
    committed = run("git", "ls-tree", "-r", "--name-only", "HEAD", "nonignorable", cwd=ROOT)
    assert [name for name in committed.splitlines() if not (site / name).exists()] == []
    environment = {**os.environ, "PYTHONPATH": str(site)}
    lines = run(sys.executable, "-c", MAIN_JOB, cwd=tmp_path, env=environment).splitlines()
    assert lines[0].startswith("area,direct,mean,sd,lower,upper")
    assert len(lines) == 11
