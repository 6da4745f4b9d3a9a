"""The site's hooks move things without losing them, and the newcomer's commands reach a report.

`make docs` checks the whole site's links.
"""

import importlib
import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
START = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8")


@pytest.fixture
def hooks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "manual")
    return importlib.import_module("hooks")


def test_links_follow_evidence_and_notebooks_to_their_new_places(hooks):
    site = hooks.Site()
    site.add_page("a.md", "# A\n\n## Use\n\n## Evidence\n\n### Size\n\nIt is 7. [Back](#use)\n")
    site.add_page("b.md", "# B\n\n[x](a.md#size) [y](../notebooks/1.ipynb) `[z](a.md#size)`")
    site.add("notebooks/1.ipynb", "course/1.md", "[a](../docs/a.md)")
    for address in site.sources:
        site.relink(address)
    assert "It is 7." not in site.contents["a.md"]
    assert "It is 7. [Back](../a.md#use)" in site.contents["evidence/a.md"]
    assert "[x](evidence/a.md#size) [y](course/1.md) `[z](a.md#size)`" in site.contents["b.md"]
    assert site.contents["course/1.md"] == "[a](../a.md)"


def test_equations_become_mathml_or_stop_the_build(hooks):
    page = '<span class="arithmatex">\\({}\\)</span>'
    assert "<mfrac>" in hooks.on_page_content(page.format(r"\frac{a}{b} &lt; 1"))
    with pytest.raises(ValueError, match="Cannot typeset"):
        hooks.on_page_content(page.format(r"\fraction{a}{b}"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Counts", "Records", "Published estimates"])
def test_each_kind_of_data_reaches_a_report(kind, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    section = START.split(f"\n## {kind}\n")[1].split("\n## ")[0]
    command = shlex.split(re.search(r"```sh\nnonignorable (.*?)```", section, re.S)[1])
    if shown := re.search(r"```csv\n(.*?)```", section, re.S):
        Path(command[1]).write_text(shown[1])
    else:
        exec(re.search(r"```python\n(.*?)```", section, re.S)[1], {})
    code, _, err = cli(*command, "--seed", 1)
    assert code == 0, err
    assert "Cedar" in Path("report.html").read_text(encoding="utf-8")
