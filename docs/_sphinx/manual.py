"""What the manual adds to Sphinx, so that its pages stay plain Markdown."""

import importlib
import inspect
import re

from docutils import nodes
from docutils.parsers.rst import Parser
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.docutils import SphinxDirective
from sphinx.util.logging import getLogger
from sphinx.util.nodes import make_refnode
from sphinx.util.rst import default_role

PUBLIC_PACKAGES = (
    "supersplit",
    "supersplit.formats",
    "supersplit.gallery",
    "supersplit.operators",
    "supersplit_client",
    "supersplit_client.report",
)

_FIRST_CELL_LINK = re.compile(r"^\| \[([^\]]+)\]\(([^)]+)\.md\)", re.MULTILINE)


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar follows the tables of the front page: one group for each of its sections."""
    if page != app.config.root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        entries = "".join(f"{text} <{path}>\n" for text, path in _FIRST_CELL_LINK.findall(section))
        source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}```\n"


def join_dashes(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Sphinx leaves the dash after a parameter's name to smart quotes, which are off."""
    for text in list(tree.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(" \N{EN DASH} "))


def link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Code such as `Box`, `ss.solve` or `Result.levels` leads to its entry in the reference."""
    targets = {}
    for name, entry in app.env.domains.python_domain.objects.items():
        if not entry.aliased:
            targets[name] = targets[re.sub(r"^supersplit\.", "ss.", name)] = entry
            if short := re.search(r"\.([A-Z].*)", name):  # a bare `solve` may be the command
                targets[short[1]] = entry
    for code in list(tree.findall(nodes.literal)):
        entry = targets.get(code.astext())
        if entry and not isinstance(code.parent, nodes.reference | nodes.title):
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, code.deepcopy())
            code.parent.replace(code, link)


def require_every_name(app: Sphinx, env: BuildEnvironment) -> None:
    documented = {name.rpartition(".")[2] for name in env.domains.python_domain.objects}
    for package in map(importlib.import_module, PUBLIC_PACKAGES):
        for name in package.__all__:
            if callable(getattr(package, name)) and name not in documented:
                getLogger(__name__).warning("the reference lacks %s.%s", package.__name__, name)


class Names(SphinxDirective):
    """The docstrings of some names of a package. Each line has a name, and the members to show."""

    required_arguments = 1
    has_content = True

    def run(self) -> list[nodes.Node]:
        package = importlib.import_module(self.arguments[0])
        text = f".. currentmodule:: {package.__name__}\n\n"
        for name, *members in (line.replace(":", " ").split() for line in self.content):
            kind = "class" if inspect.isclass(getattr(package, name)) else "function"
            text += f".. auto{kind}:: {name}\n"
            text += f"   :members: {', '.join(members)}\n\n" if members else "\n"
        document = self.state.document.copy()
        with default_role(self.env.docname, self.config.default_role):
            Parser().parse(text, document)  # docstrings are reStructuredText, unlike the page
        return document.children


class ServerHelp(SphinxDirective):
    """What `supersplit-server --help` prints."""

    def run(self) -> list[nodes.Node]:
        from supersplit_server.settings import _parser

        text = _parser().format_help()
        return [nodes.literal_block(text, text)]


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("names", Names)
    app.add_directive("server-help", ServerHelp)
    app.connect("source-read", add_navigation)
    app.connect("env-check-consistency", require_every_name)
    app.connect("doctree-resolved", join_dashes)
    app.connect("doctree-resolved", link_names)
    return {"parallel_read_safe": True}
