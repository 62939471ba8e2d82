"""Sphinx's settings for the manual. `make docs` builds it, and any warning is an error."""

from jaxcop import __version__

project = "jaxcop"
release = __version__
html_title = f"jaxcop {release}"
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]

# These let one page serve both the site and GitHub.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_member_order = "groupwise"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
numpydoc_show_class_members = False
