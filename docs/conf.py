"""The manual as a site; scripts/docs.sh builds it."""

import re

from torchgpd import __version__

project, release = "torchgpd", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"torchgpd {release}", False
myst_heading_anchors = 3
autodoc_inherit_docstrings, autodoc_member_order = False, "bysource"
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
# These keep an entry for several names, such as "X, y, dy", in one piece.
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]
highlight_language = "none"


def _list_pages(app, name, source):
    """The front page's table of contents is a comment in Markdown, and a toctree here."""
    source[0] = re.sub(
        r"<!-- toctree\n(.*?)-->", r"```{toctree}\n:hidden:\n\1```", source[0], flags=re.S
    )


def setup(app):
    app.connect("source-read", _list_pages)
