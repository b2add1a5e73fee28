"""What MkDocs needs so that the same Markdown reads well in the repository and on the site.

The README, scripts, notebooks and benchmark results lie outside docs/. They become pages, and links to them
are redirected. A link to a script that stands alone in its paragraph shows the script. Formulas become
MathML, so that the site fetches nothing.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
OUTSIDE = ("*.md", "LICENSE", "examples/*.py", "notebooks/*.ipynb", "benchmarks/results/*")
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#]+")
LONE_SCRIPT = re.compile(r"(?<=\n\n)\[[^]]+\]\(([^)]+\.py)\)(?=\n\n|\n?\Z)")
FORMULA = re.compile(r"^\$\$\n(.*?)\n\$\$$", re.DOTALL | re.MULTILINE)


def _on_site(source: str) -> str:
    """The place on the site of a file of the repository."""
    renamed = {"README.md": "index.md", "LICENSE": "LICENSE.md"}.get(source, source)
    renamed = re.sub(r"^examples/(.*)\.py$", r"scripts/\1.md", renamed)
    return re.sub(r"\.ipynb$", ".md", renamed).removeprefix("docs/")


def _outside() -> dict[str, str]:
    sources = (path.relative_to(ROOT).as_posix() for pattern in OUTSIDE for path in ROOT.glob(pattern))
    return {_on_site(source): source for source in sources}


def _listing(path: Path) -> str:
    return f"```python\n{path.read_text('utf-8')}```\n"


def _contents(place: str, path: Path) -> dict[str, str | bytes]:
    """The files of the site that one source gives."""
    if path.suffix == ".ipynb":
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        return {place: text} | {f"notebooks/{name}": data for name, data in resources["outputs"].items()}
    return {place: f"# {path.name}\n\n{_listing(path)}" if path.suffix == ".py" else path.read_bytes()}


def on_files(files: Any, config: Any) -> None:
    for place, source in _outside().items():
        for name, content in _contents(place, ROOT / source).items():
            files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    place = page.file.src_uri
    folder = posixpath.dirname(_outside().get(place, f"docs/{place}"))

    def redirected(link: re.Match[str]) -> str:
        target = _on_site(posixpath.normpath(posixpath.join(folder, link[0])))
        return posixpath.relpath(target, posixpath.dirname(place) or ".")

    markdown = LONE_SCRIPT.sub(lambda link: _listing(ROOT / folder / link[1]), markdown)
    markdown = FORMULA.sub(lambda formula: f"<div>{convert(formula[1], display='block')}</div>", markdown)
    parts = re.split(r"(^```.*?^```)", markdown, flags=re.DOTALL | re.MULTILINE)
    return "".join(part if part.startswith("```") else LINK.sub(redirected, part) for part in parts)
