"""What the manual adds to Sphinx, so that its pages stay plain Markdown."""

import re

from sphinx.application import Sphinx

_FIRST_CELL_LINK = re.compile(r"^\| \[([^\]]+)\]\(([^)]+)\.md\)", re.MULTILINE)


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar follows the tables of the front page: one group for each of its sections."""
    if page != app.config.root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        entries = "".join(f"{text} <{path}>\n" for text, path in _FIRST_CELL_LINK.findall(section))
        source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}```\n"


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_navigation)
    return {"parallel_read_safe": True}
