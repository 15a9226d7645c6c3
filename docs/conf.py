"""Sphinx's settings, for `make docs`."""

project = "QAHC"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "QAHC"
html_show_copyright = False

myst_heading_anchors = 3  # so that the same links work here and in the repository
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
