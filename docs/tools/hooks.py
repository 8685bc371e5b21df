"""MkDocs hooks that let the same Markdown work in the repository and on the site.

The README, the examples and a few other files outside docs/ become pages, and links to them are
redirected. LaTeX becomes MathML during the build, so the site needs no script to show equations.
"""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
EXAMPLES = [*sorted(ROOT.glob("examples/*.py")), ROOT / "examples" / "pest_case"]
# From a path in the repository to its page on the site.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CITATION.cff": "citation.md",
    "LICENSE": "licence.md",
} | {f"examples/{path.name}": f"examples/{path.stem}.md" for path in EXAMPLES}
SOURCES = {page: source for source, page in OUTSIDE.items()}

# Code is matched first, so that nothing in it is taken for a link.
LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\((?!\w+:)(?P<path>[^)#\s]+)", re.M | re.S)
MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def _listing(path: Path) -> str:
    language = {".py": "python", ".cff": "yaml"}.get(path.suffix, "text")
    return f"```{language}\n{path.read_text(encoding='utf-8')}```\n"


def _markdown(source: str) -> str:
    path = ROOT / source
    if path.suffix == ".md":
        return path.read_text(encoding="utf-8")
    if path.is_file():
        return f"# {source}\n\n{_listing(path)}"
    members = sorted(member for member in path.iterdir() if member.is_file())
    return f"# {source}\n" + "".join(f"\n## {one.name}\n\n{_listing(one)}" for one in members)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in OUTSIDE.items():
        files.append(File.generated(config, page, content=_markdown(source)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    own = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(own, f"docs/{own}"))

    def redirected(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        source = posixpath.normpath(posixpath.join(folder, match["path"]))
        target = OUTSIDE.get(source) or posixpath.relpath(source, "docs")
        return "](" + posixpath.relpath(target, posixpath.dirname(own) or ".")

    return LINK.sub(redirected, markdown)


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def rendered(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:
            raise ValueError(f"{page.file.src_uri} has an unknown LaTeX command in: {latex}")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return MATH.sub(rendered, content)
