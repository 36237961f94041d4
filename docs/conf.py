"""The manual as a site. Its source is the whole checkout, so the pages' own links work in it."""

import os
import re

from docutils import nodes
from latex2mathml.converter import convert

import bayes_orthant

project = "bayes_orthant"
release = bayes_orthant.__version__
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/*/*.md", "docs/*.rst", "notebooks/*.ipynb"]
include_patterns += ["paper_repro/README.md", "CONTRIBUTING.md"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_heading_anchors = 3
# The examples and the gallery run at each build. The notebooks keep their saved outputs.
nb_execution_mode = "auto"
nb_execution_excludepatterns = ["*.ipynb"]
nb_execution_in_temp = nb_execution_raise_on_error = nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True
os.environ["TQDM_DISABLE"] = "1"
os.environ.pop("MPLBACKEND", None)  # The kernel's own backend shows the figures.

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
add_module_names = False
napoleon_use_ivar, napoleon_attr_annotations = True, False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = html_copy_source = False
# Browsers draw MathML themselves, so formulas need no script and no network.
html_math_renderer = "mathml"


def inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block_math(writer, node):
    formula = convert(node.astext(), display="block")
    writer.body.append(f'<div style="overflow-x: auto; padding: 0.5em 0">{formula}</div>')
    raise nodes.SkipNode


def plain_text_formulas(app, what, name, thing, options, lines):
    """Docstrings are plain text: indented formulas stay as typed, and | * _ are no markup."""
    result, verbatim = [], False
    for before, line in zip(["", *lines], lines, strict=False):
        if not before.strip() and line.strip():
            paragraphs = [text for text in result if text and not text.startswith(" ")]
            in_section = paragraphs and re.fullmatch(r"\w+:", paragraphs[-1])
            formula = line.startswith(" ") and not in_section
            if formula and paragraphs[-1:] != ["::"]:
                result += ["::", ""]
            verbatim = formula or line.startswith(">>>")
        pieces = re.split(r"(`[^`]*`)", line)
        pieces[::2] = [re.sub(r"([|*]|_\b)", r"\\\1", piece) for piece in pieces[::2]]
        result.append(
            line if verbatim else re.sub(r"(`[^`]*`)(?=[^\s.,;:)])", r"\1\\ ", "".join(pieces))
        )
    lines[:] = result


def skip_internal(app, what, name, thing, skip, options):
    return True if "Internal." in (getattr(thing, "__doc__", None) or "") else None


def setup(app):
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
    app.connect("autodoc-process-docstring", plain_text_formulas, priority=400)
    app.connect("autodoc-skip-member", skip_internal)
