"""Sphinx's settings for `make docs`. The pages are plain Markdown, and all that only a site needs is added here."""

import importlib
import re
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx import addnodes

import ppm

DOCS = Path(__file__).parent
AMBIGUOUS = ("LearnedL2",)  # Each integration has one.
NEVER_LINKED = nodes.reference | nodes.title | addnodes.pending_xref

project, release = "deep-ppm", ppm.__version__
copyright = "2026, the deep-ppm contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_sourcelink = "furo", f"deep-ppm {release}", False
html_math_renderer, html_static_path, html_css_files = "mathml", ["style"], ["equations.css"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 4
default_role = "py:obj"

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False  # or each operator would repeat torch's pages
autodoc_typehints = "none"  # The docstrings give the shapes in words.
autodoc_preserve_defaults = True
napoleon_use_ivar, napoleon_attr_annotations = True, False
napoleon_custom_sections = ["Shapes"]
toc_object_entries_show_parents = "hide"


def start_with_the_readme(app, page, source):
    if page == "index":
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        source[0] = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](") + source[0]
    if page == "changelog":
        source[0] = (DOCS.parent / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    source[0] = source[0].replace("](../CHANGELOG.md", "](changelog.md").replace("](../README.md", "](index.md")


def list_the_public_names(app, page, source):
    """``.. public:: PACKAGE`` stands for all in its ``__all__``, so that no name can be forgotten."""

    def entries(match):
        package = importlib.import_module(match[1])
        kinds = {name: _kind(getattr(package, name)) for name in package.__all__}
        listed = (f".. auto{kind}:: {name}\n" for name, kind in kinds.items() if kind)
        return "\n".join([f".. module:: {match[1]}\n", *listed])

    source[0] = re.sub(r"^\.\. public:: (\S+)$", entries, source[0], flags=re.MULTILINE)


def _kind(thing):
    return "class" if isinstance(thing, type) else "function" if callable(thing) else None


def link_public_names(app, tree):
    """Code in a sentence, such as ``ppm.fit``, leads to its entry in the reference where it has one."""
    for code in list(tree.findall(nodes.literal)):
        name = re.fullmatch(r"(ppm\.[\w.]+|[A-Z][a-z]\w+)(\(.*\))?", code.astext())
        if name and name[1] not in AMBIGUOUS and not isinstance(code.parent, NEVER_LINKED):
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=name[1], refspecific=True)
            code.replace_self(link)
            link += code


def as_mathml(writer, node):
    """Browsers typeset MathML themselves, so the site needs no script or font from the network."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("source-read", start_with_the_readme)
    app.connect("source-read", list_the_public_names)
    app.connect("doctree-read", link_public_names)
