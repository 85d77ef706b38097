"""The settings of the manual's site, which `make docs` builds.

The source folder is the whole checkout, so that the README and the guide for contributors are
pages of the site, and their links are checked like any other.
"""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_sphinx"))

project = "supersplit"
release = installed_version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "sphinx_copybutton",
    "manual",
]

root_doc = "docs/index"
source_suffix = {".md": "markdown"}
include_patterns = ["README.md", "CONTRIBUTING.md", "benchmarks/README.md", "docs/**"]
exclude_patterns = [".*", "build", "**/node_modules"]

myst_heading_anchors = 4  # the same anchors as a repository's viewer makes
smartquotes = False  # they would turn the two hyphens of a flag into a dash
highlight_language = "none"

default_role = "literal"  # single backticks mark code in docstrings, as they do in Markdown
autodoc_member_order = "bysource"
autodoc_mock_imports = ["pyRadPlan", "SimpleITK"]  # the site is built without that extra
autodoc_typehints = "none"  # the docstrings give the types, in words that a user knows
napoleon_google_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["_sphinx/static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"
