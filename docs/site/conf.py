"""Sphinx's settings for the manual. build.py gathers the pages and runs it."""

import inspect

from docutils import nodes
from latex2mathml.converter import convert

import qrgap

project = "qrgap"
release = qrgap.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]

myst_heading_anchors = 4
myst_fence_as_directive = ["math"]
smartquotes = False  # It would turn the -- of a flag into a dash.

default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give the types in words.
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"qrgap {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_show_search_summary = False  # A browser will not fetch the excerpts from files on disk.
html_copy_source = False
html_show_copyright = False


def write_formula(translator, node):
    """Write MathML, which a browser sets with no script and no network."""
    if isinstance(node, nodes.math_block):
        translator.body.append(
            f'<div class="formula">{convert(node.astext(), display="block")}</div>'
        )
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def hide_constructor(app, what, name, thing, options, signature, returns):
    """Show no signature for a class that only qrgap builds, such as a result."""
    if signature and inspect.isclass(thing) and "\nParameters\n" not in inspect.getdoc(thing):
        return "", None
    return None


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("autodoc-process-signature", hide_constructor, priority=0)
