"""The rules of docs/architecture.md."""

import ast
import importlib
import inspect
import re

import pytest
from support import ROOT

PACKAGE = ROOT / "skcopula"
# From the bottom up.
LAYERS = [
    *(
        "exceptions",
        "_filters",
        "_utils",
        "_threads",
        "_storage",
        "_numerics",
        "_parameters",
        "_data",
        "datasets",
    ),
    *("_margins", "_copulas", "_inference", "_models", "levy", "diagnostics"),
    *("metrics", "_bootstrap", "plotting", "_compat", "__init__"),
]
PUBLIC = [
    "",
    ".datasets",
    ".diagnostics",
    ".exceptions",
    ".levy",
    ".metrics",
    ".plotting",
]


def imports():
    """Every (layer, the parts of a name that it imports)."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                start = [*parts[: -node.level], *filter(None, [node.module])]
            elif isinstance(node, ast.Import):
                start = []
            else:
                continue
            for alias in node.names:
                yield parts[1], ".".join([*start, alias.name]).split(".")


def test_imports_point_one_way():
    own = {(layer, name[1]) for layer, name in imports() if name[0] == "skcopula"}
    assert ("_models", "_inference") in own
    assert [pair for pair in own if LAYERS.index(pair[0]) < LAYERS.index(pair[1])] == []


def test_only_the_margins_import_lifelines():
    assert {layer for layer, name in imports() if name[0] == "lifelines"} == {
        "_margins"
    }


def test_no_private_name_of_scikit_learn_is_imported():
    names = [name for _, name in imports() if name[0] == "sklearn"]
    assert names
    assert [name for name in names if any(part[0] == "_" for part in name)] == []


def test_every_module_is_public_or_has_an_underscore():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        parts = [part for part in parts if part != "__init__"]
        if not any(part.startswith("_") for part in parts):
            assert "".join(f".{part}" for part in parts) in PUBLIC


def test_an_underscore_keeps_a_name_within_its_package():
    taken = [
        (layer, ".".join(name))
        for layer, name in imports()
        if name[0] == "skcopula"
        and name[1] != layer
        and any(part.startswith("_") for part in name[2:])
    ]
    assert taken == []


def test_generic_code_names_no_model():
    models = re.compile(
        r"marshall|olkin|ntr|levy|clayton|frank|gumbel|plackett|student"
    )
    named = [
        (layer, ".".join(name))
        for layer, name in imports()
        if layer in ("_data", "_margins", "_inference")
        and name[0] == "skcopula"
        and any(models.match(part.lower()) for part in name)
    ]
    assert named == []


def test_files_stay_short():
    lengths = {
        path: path.read_text(encoding="utf-8").count("\n")
        for path in PACKAGE.rglob("*.py")
    }
    assert {name: length for name, length in lengths.items() if length > 500} == {}


@pytest.mark.parametrize("suffix", PUBLIC)
def test_public_objects_have_an_example(suffix):
    module = importlib.import_module("skcopula" + suffix)
    for name in module.__all__:
        if not inspect.ismodule(item := getattr(module, name)):
            assert ">>>" in item.__doc__, name


def test_importing_the_package_leaves_matplotlib_for_the_first_plot():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "matplotlib" not in ast.unparse(node), path
