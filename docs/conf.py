"""Sphinx's settings. `make docs` builds the site."""

from importlib import metadata
from typing import Any

from sphinx.ext.napoleon import Config, GoogleDocstring

project = "fusion-envs"
project_copyright = "2026, The fusion-envs authors"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme = "furo"
myst_heading_anchors = 3

default_role = "literal"  # Docstrings mark code as Markdown does.
autodoc_default_options = {
    "members": True,
    "inherited-members": "tuple,BaseModel,Env,ParallelEnv,VecEnv,BaseException",
    "exclude-members": "model_config",
}
autodoc_inherit_docstrings = False  # Those are other libraries'.
autodoc_member_order = "bysource"
autodoc_typehints = "none"


def read_sections(app: Any, what: str, name: str, obj: Any, flags: Any, lines: list[str]) -> None:
    """Napoleon alone would take an attribute's words before a colon for its type."""
    if what not in ("attribute", "property"):
        lines[:] = GoogleDocstring(lines, Config(napoleon_use_ivar=True)).lines()


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", read_sections)
