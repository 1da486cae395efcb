"""Turn equations into MathML as the site is built. Browsers draw that with no script or network."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def markup(node, display):
    mathml = convert(node.astext(), display=display)
    if "\\" in mathml:  # the converter passes on a command that it does not know
        logging.getLogger(__name__).warning(f"unknown LaTeX in {node.astext()}", location=node)
    return mathml.replace("<mi>log</mi>", '<mi>log</mi><mspace width="0.17em"/>')


def visit_inline(writer, node):
    writer.body.append(markup(node, "inline"))
    raise nodes.SkipNode


def visit_block(writer, node):
    writer.body.append(f'<div class="equation">{markup(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
    return {"parallel_read_safe": True}
