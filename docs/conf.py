"""Sphinx's settings. The pages are Markdown, and the reference comes from the docstrings and the commands' help."""

import lgkernels

project, release = "lgkernels", lgkernels.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
html_theme, html_title, html_show_copyright = "furo", "lgkernels", False
nitpicky, myst_heading_anchors = True, 3
# Smart dashes would turn an option's two hyphens into one dash.
smartquotes_action = "qe"

default_role = "code"
autodoc_default_options = {"members": True, "special-members": "__call__, __getitem__"}
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
# Our docstrings name no types, and describe several names in one entry.
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style"), "Returns"]
toc_object_entries_show_parents = "hide"

# Users get these from functions, and never construct them.
RETURNED = {f"lgmodel.{name}" for name in ("Ensemble", "Estimate", "Flow", "Measurements", "Model")}


def hide_constructor(app, what, name, *rest):
    return ("", None) if name in RETURNED else None


def setup(app):
    app.connect("autodoc-process-signature", hide_constructor)
