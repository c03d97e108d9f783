"""MkDocs hooks that bring in the README, the changelog, and the source that the pages link to."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
SOURCE_LINK = re.compile(r"(?<=\]\()lcjax/[\w/]+\.py")


def _to_page(link: re.Match[str]) -> str:
    return link[0].removesuffix(".py") + ".md"


def on_files(files: Files, config: MkDocsConfig) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    linked = [ROOT / name for name in SOURCE_LINK.findall(readme)]
    changes = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    pages = {"index.md": SOURCE_LINK.sub(_to_page, readme), "CHANGELOG.md": changes}
    pages = {name: text.replace("](docs/", "](") for name, text in pages.items()}
    for path in [*sorted(ROOT.glob("examples/*.py")), *linked]:
        source = path.read_text(encoding="utf-8")
        page = path.relative_to(ROOT).with_suffix(".md").as_posix()
        pages[page] = f"# {path.name}\n\n```python\n{source}```\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point a link to an example's source at its page, which is one folder nearer."""
    return re.sub(r"\.\./(examples/\w+)\.py\)", r"\1.md)", markdown)
