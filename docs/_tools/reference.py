"""Give each public name a page of its own, and link the manual's mentions to it."""

import importlib
import inspect
import re
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref

SECTIONS = {
    "skcopula": "Estimators, data and resampling",
    "skcopula.datasets": "Data sets",
    "skcopula.diagnostics": "Diagnostics",
    "skcopula.metrics": "Metrics",
    "skcopula.plotting": "Plots",
    "skcopula.levy": "Levy processes",
    "skcopula.exceptions": "Warnings and errors",
}
# The contributors' pages name private objects, some of which have a public namesake.
UNLINKED = ("generated/", "architecture", "mathematics")


def _public_names(module_name):
    module = importlib.import_module(module_name)
    return [
        name for name in module.__all__ if not inspect.ismodule(getattr(module, name))
    ]


def _section(name, title):
    items = _public_names(name)
    options = [":toctree: reference", ":template: object.rst", ":nosignatures:", ""]
    lines = [title, "-" * len(title), "", f".. currentmodule:: {name}", ""]
    return [
        *lines,
        ".. autosummary::",
        *(f"   {own}" for own in [*options, *items]),
        "",
    ]


def write_index(app, config):
    lines = ["API reference", "=============", ""]
    lines += [
        "Only the names on this page are public. ``help()`` shows the same text.",
        "",
    ]
    for name, title in SECTIONS.items():
        lines += _section(name, title)
    page = Path(app.srcdir) / "generated" / "api.rst"
    page.parent.mkdir(exist_ok=True)
    page.write_text("\n".join(lines), encoding="utf-8")


def link_mentions(app, doctree):
    """Link inline code such as `compare` or `FrankCopula(theta=2)` to the reference.

    The pages then need no markup of Sphinx's, and read as well in the repository.
    """
    if app.env.docname.startswith(UNLINKED):
        return
    targets = {
        name: f"{module}.{name}"
        for module in SECTIONS
        for name in _public_names(module)
    }
    for code in list(doctree.findall(nodes.literal)):
        mention = re.fullmatch(r"(\w+)(\(.*)?", code.astext())
        is_linked = isinstance(code.parent, nodes.reference | nodes.inline)
        if mention and mention[1] in targets and not is_linked:
            link = pending_xref(
                "",
                code.deepcopy(),
                refdomain="py",
                reftype="obj",
                reftarget=targets[mention[1]],
                refwarn=True,
            )
            code.replace_self(link)


def setup(app):
    app.connect("config-inited", write_index)
    app.connect("doctree-read", link_mentions)
