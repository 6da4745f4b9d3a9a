"""The code in the README, the manual and the docstrings runs, and their links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import nonignorable as ni

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.M | re.S)
NUMBER = re.compile(r"-?\d+\.\d+")


def by_name(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def text(page):
    return page.read_text(encoding="utf-8")


def test_the_readme_shows_its_real_output(capsys):
    code, shown = BLOCK.search(text(PAGES[0])).groups()
    exec(code, {})
    printed = capsys.readouterr().out
    assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
    # Another processor may give other draws: a tail quantile then moves by up to about 0.015.
    expected = pytest.approx([float(number) for number in NUMBER.findall(shown)], abs=0.015)
    assert [float(number) for number in NUMBER.findall(printed)] == expected


@pytest.mark.slow
@by_name([page for page in PAGES[1:] if BLOCK.search(text(page))])
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": __name__}
    for code, _ in BLOCK.findall(text(page)):
        exec(compile(code, page.name, "exec"), scope)
    assert scope["ni"] is ni


def modules_with_examples():
    names = [module.name for module in pkgutil.walk_packages(ni.__path__, "nonignorable.")]
    sources = {name: Path(importlib.util.find_spec(name).origin) for name in names}
    return [name for name, source in sources.items() if ">>> " in text(source)]


@pytest.mark.slow
@pytest.mark.parametrize("name", modules_with_examples())
def test_docstring_examples_are_true(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    assert not doctest.testmod(importlib.import_module(name), optionflags=flags).failed


@by_name(PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|\$\$.*?\$\$|`[^`\n]*`", "", text(page), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(linked).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_api_page_lists_every_public_name():
    page = text(ROOT / "docs" / "api.md")
    names = [
        *ni.__all__,
        *(n for m in ("models", "studies", "plots", "datasets") for n in getattr(ni, m).__all__),
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []
