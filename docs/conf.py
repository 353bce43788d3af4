"""Sphinx builds the manual from this folder: ``make docs``."""

from ftr_dask import __version__

project, release = "ftr_dask", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["site"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the shapes, which say more


def _keep_symbols(app, what, name, item, options, lines):
    """Docstrings write (time, *space) and |∇φ|, which reStructuredText would take for markup."""
    for k, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[k] = line.replace("*space", r"\*space").replace("|", r"\|")


def setup(app):
    app.connect("autodoc-process-docstring", _keep_symbols)
