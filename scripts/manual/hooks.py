"""MkDocs hooks that make a site from pages which are written to be read as plain files.

The notebooks, the gallery and the reference are added, each page's section "Evidence" becomes a
page of its own, and links are pointed at wherever their targets went.
"""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

import gallery
import notebook_pages
import reference
from latex2mathml.converter import convert
from markdown.extensions.toc import slugify
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
CODE_OR_LINK = re.compile(
    r"```.*?```|\$\$.*?\$\$|`[^`\n]*`|\]\((?!https?:)([^)#\s]*)(?:#([^)\s]*))?\)", re.S
)
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


class Site:
    """The site's contents by address, and where the repository's files and headings went."""

    def __init__(self) -> None:
        self.contents: dict[str, str | bytes] = {}
        self.sources: dict[str, str] = {}
        self.moved: dict[tuple[str, str], str] = {("README.md", ""): "index.md"}

    def add(self, source: str, address: str, text: str) -> str:
        self.contents[address], self.sources[address] = text, source
        self.moved.setdefault((source, ""), address)
        return address

    def add_page(self, name: str, text: str) -> list[str]:
        """Add a page of docs/, and return the address of its evidence if that was moved."""
        source, apart = f"docs/{name}", f"evidence/{name}"
        text, heading, evidence = text.partition("\n## Evidence\n")
        if not evidence.strip() or name == "speed.md":  # That page is all evidence.
            self.add(source, name, text + heading + evidence)
            return []
        title = text.partition("\n")[0].removeprefix("# ")
        pointer = "The measurements behind this page are [on a page of their own](#evidence).\n"
        self.add(source, name, f"{text}{heading}\n{pointer}")
        evidence = re.sub(r"^###", "##", evidence, flags=re.M)
        opening = f"# {title} {{#evidence}}\n\nThis is the evidence for [{title}]({name}).\n"
        for found in ["Evidence", *re.findall(r"^##+ (.*)", evidence, re.M)]:
            self.moved[source, slugify(found, "-")] = apart
        return [self.add(source, apart, opening + evidence)]

    def address(self, path: str, anchor: str) -> str:
        """Where a file is on the site. One outside the manual is copied there as plain text."""
        if found := self.moved.get((path, anchor)) or self.moved.get((path, "")):
            return found
        if path.startswith("docs/") or not (ROOT / path).is_file():
            return path.removeprefix("docs/")  # MkDocs reports it if it is missing.
        self.contents[f"files/{path}.txt"] = (ROOT / path).read_bytes()
        return f"files/{path}.txt"

    def relink(self, address: str) -> None:
        source = self.sources[address]

        def link(match: re.Match[str]) -> str:
            target, anchor = match.groups()
            if target is None:
                return match[0]
            path = posixpath.join(posixpath.dirname(source), target) if target else source
            found = self.address(posixpath.normpath(path), anchor or "")
            relative = posixpath.relpath(found, posixpath.dirname(address) or ".")
            return f"]({relative}#{anchor})" if anchor else f"]({relative})"

        self.contents[address] = CODE_OR_LINK.sub(link, str(self.contents[address]))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    site = Site()
    nav = {title: pages for part in config.nav or () for title, pages in part.items()}
    for file in files.documentation_pages():
        text = file.content_string
        if file.src_uri == "gallery.md":
            entries, graphs = gallery.entries(ROOT)
            text += entries
            site.contents |= graphs
        elif file.src_uri == "api.md":
            text = reference.linked(text)
        nav["Evidence"] += site.add_page(file.src_uri, text)
        files.remove(file)

    contents = (ROOT / "notebooks" / "README.md").read_text(encoding="utf-8")
    nav["Course"].append(site.add("notebooks/README.md", "course/index.md", contents))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda p: int(p.name.split("-")[0])):
        text = notebook_pages.as_markdown(path)
        nav["Course"].append(site.add(f"notebooks/{path.name}", f"course/{path.stem}.md", text))

    pages = reference.pages()
    site.contents |= pages
    nav["Reference"].append({"Functions and classes": list(pages)})

    for address in site.sources:
        site.relink(address)
    for address, content in site.contents.items():
        files.append(File.generated(config, address, content=content))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Typeset equations as MathML, which browsers draw without a script."""

    def typeset(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        latex = re.sub(r"(\\(?:begin|end))\{aligned\}", r"\1{align*}", latex)
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.search(r">(\\[a-zA-Z]+)<", mathml):
            raise ValueError(f"Cannot typeset {unknown[1]} in {latex!r}.")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    # Docstrings introduce their equations with reStructuredText's double colon.
    return EQUATION.sub(typeset, content).replace("::</p>", ":</p>")
