"""The manual as a site: sphinx-build -W -c docs . build/site

The source is the whole repository, so that the links that work there work here too.
"""

import shutil
from pathlib import Path
from typing import Any

from pygments.lexers import TextLexer

import jkengine

project, version = "jkengine", jkengine.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors, nb_execution_mode = 3, "off"
autodoc_typehints = "none"  # The docstrings say the types in words.
napoleon_use_rtype = False
html_static_path, html_css_files = ["style"], ["tables.css"]

_SECTIONS = {
    "Start here": [
        "tutorial-portfolio",
        "tutorial-program",
        "tutorial-policy",
        "tutorial-estimators",
        "choosing",
        "bias",
    ],
    "Your problem": [
        "portfolios",
        "fixed-data",
        "models",
        "linear-programs",
        "multistage",
        "your-own-problem",
        "files",
    ],
    "Your question": ["without-tuning", "comparing", "stratified", "simulation-bias"],
    "Large studies and JAX": ["estimators", "sweeps", "clusters", "jax"],
    "Help": ["warnings", "glossary", "limits"],
    "How well it works": ["evidence", "performance", "methods", "sources"],
    "Notebooks": ["../notebooks/*"],
    "Reference": [
        "api",
        "reference",
        "command-line",
        "sweep-format",
        "architecture",
        "../CONTRIBUTING",
        "../CHANGELOG",
    ],
}


def _add_contents(app: Any, name: str, source: list[str]) -> None:
    """Here, and not in the README, which must stay plain Markdown."""
    for caption, pages in _SECTIONS.items() if name == root_doc else ():
        listed = "\n".join(f"docs/{page}".removeprefix("docs/../") for page in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n{listed}\n```\n"


def _add_front_page(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_front_page)
