"""List the public names, so that autosummary gives each a page of its own."""

import importlib
import inspect
from pathlib import Path

SECTIONS = {
    "skcopula": "Estimators, data and resampling",
    "skcopula.datasets": "Data sets",
    "skcopula.diagnostics": "Diagnostics",
    "skcopula.metrics": "Metrics",
    "skcopula.plotting": "Plots",
    "skcopula.levy": "Levy processes",
    "skcopula.exceptions": "Warnings and errors",
}


def _section(name, title):
    module = importlib.import_module(name)
    items = [
        own for own in module.__all__ if not inspect.ismodule(getattr(module, own))
    ]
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


def setup(app):
    app.connect("config-inited", write_index)
