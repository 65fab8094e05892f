"""Sphinx's settings. `make docs` builds the site."""

from importlib import metadata

project = "fusion-envs"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3

default_role = "literal"  # Docstrings mark code as Markdown does.
napoleon_use_ivar = True
autodoc_default_options = {
    "members": True,
    "inherited-members": "tuple,BaseModel,Env,ParallelEnv,VecEnv,ValueError,Exception,BaseException",
    "exclude-members": "model_config",
}
autodoc_inherit_docstrings = False  # Those are other libraries'.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
