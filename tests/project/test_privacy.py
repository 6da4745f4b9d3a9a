"""No package uses another's underscore names. `make lint` checks the order of the packages."""

import ast
from collections import defaultdict
from pathlib import Path

import nonignorable as ni

ROOT = Path(ni.__file__).parent


def private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(node):
    """The name that a node gives to something, if any."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    if isinstance(getattr(node, "ctx", None), ast.Store):
        return getattr(node, "id", None) or getattr(node, "attr", None)
    return None


def trespasses(sources):
    """Each use of a private module, name or attribute that only another package defines."""
    nodes = {path: list(ast.walk(ast.parse(text))) for path, text in sources.items()}
    owners = defaultdict(set)
    for path, found in nodes.items():
        for node in found:
            owners[defined(node)].add(path.split("/")[0])
    for path, found in nodes.items():
        package = path.split("/")[0]
        for node in found:
            names = []
            if isinstance(node, ast.Attribute) and package not in owners.get(node.attr, {package}):
                names = [node.attr]
            elif isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    if parts[0] == "nonignorable" and parts[1:2] != [package]:
                        names += parts
            yield from ((path, name) for name in names if private(name))


def test_no_package_uses_anothers_private_names():
    paths = sorted(ROOT.rglob("*.py"))
    sources = {p.relative_to(ROOT).as_posix(): p.read_text(encoding="utf-8") for p in paths}
    assert list(trespasses(sources)) == []


def test_the_check_finds_each_kind_of_trespass():
    use = "from nonignorable.a._m import f\nfrom nonignorable.a.n import _g\nx._h()\nos._exit()"
    found = list(trespasses({"a/n.py": f"def _h(): ...\n{use}", "b/n.py": use}))
    assert found == [("b/n.py", "_m"), ("b/n.py", "_g"), ("b/n.py", "_h")]
