"""A Sphinx extension that lets the pages and the docstrings stay plain text."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from pygments.lexers import TextLexer
from sphinx.util import logging

logger = logging.getLogger(__name__)

WIDGET = "application/vnd.jupyter.widget-view+json"
REMOTE = re.compile(r"""<(?:script|link|img)\b[^>]*\b(?:src|href)=["'](?:https?:)?//[^"']*""")


def add_contents(app, name, source):
    """The sidebar is the README's list of pages. Sphinx warns of a page that it leaves out."""
    if name != app.config.root_doc:
        return
    listing = source[0].partition("\n## Docs\n")[2]
    trees = []
    for group in re.split(r"^### ", listing, flags=re.MULTILINE)[1:]:
        caption = group.partition("\n")[0]
        pages = re.findall(r"^(?:\||-) \[.*?\]\((.*?)\)", group, re.MULTILINE)
        trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]))
    # Directly under the title, so that no section of the README becomes their parent.
    title, _, body = source[0].partition("\n")
    source[0] = "\n\n".join([title, *trees, body])


def plain_docstring(app, kind, name, member, options, lines):
    """In a docstring only `code` is markup, and an indented paragraph is shown as it stands."""
    paragraphs = []
    for paragraph in "\n".join(lines).strip("\n").split("\n\n"):
        if paragraph.startswith(" "):
            paragraphs += ["::", paragraph]
        else:
            paragraphs.append(re.sub(r"(`[^`]*`)|([*|_\\])", escaped, paragraph))
    if kind == "class" and (listed := fields(member)):
        paragraphs += ["Fields::", listed]
    lines[:] = [*"\n\n".join(paragraphs).split("\n"), ""]


def escaped(match):
    code, mark = match.groups()
    return f"`{code}`\\ " if code else f"\\{mark}"


def fields(record):
    """A dataclass's or named tuple's fields as they are written, since comments give the shapes."""
    body = re.sub(r'""".*?"""', "", inspect.getsource(record), flags=re.DOTALL)
    return "\n".join(re.findall(r"^(?:    # .*\n)*    [a-z]\w*: .*", body, re.MULTILINE))


def tidy_notebook(app, doctree):
    """Drop the progress bars and the blank lines that they leave, and require a picture."""
    if not app.env.docname.startswith("notebooks/"):
        return
    for bundle in list(doctree.findall(nodes.container)):
        kinds = [child for child in bundle.children if isinstance(child, nodes.container)]
        texts = {child.get("mime_type"): child.astext().strip() for child in kinds}
        if WIDGET in texts or texts.get("text/plain") == "":
            bundle.parent.remove(bundle)
    if not any(doctree.findall(nodes.image)):
        logger.warning("the notebook drew no picture", location=app.env.docname)


def check_offline(app, error):
    for page in [] if error else Path(app.outdir).rglob("*.html"):
        for tag in REMOTE.findall(page.read_text(encoding="utf-8")):
            logger.warning("%s needs the network: %s", page, tag)


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", plain_docstring)
    app.connect("doctree-read", tidy_notebook)
    app.connect("build-finished", check_offline)
    return {"parallel_read_safe": True}
