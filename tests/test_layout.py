"""The rules of docs/architecture.md."""

import ast
import importlib
import inspect
import re
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter

import pytest
from support import ROOT

PACKAGE = ROOT / "skcopula"
# From the bottom up.
LAYERS = [
    *(
        "exceptions",
        "_combinations",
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


# These ask `_models/unwrap/` about an estimator.
VIEWS = ("plotting", "diagnostics", "metrics", "_bootstrap", "levy")
NAMED_TUPLE = {"_replace", "_make", "_fields", "_asdict"}
# Words that no textbook uses, each with what to write.
DISCARDED = {
    "laws?": "distribution",
    "(step|free)_margins?": "nonparametric margin",
    "strengths?": "link-scale parameter",
    "climb(s|ed|ing)?": "maximise",
    "slopes": "gradient",
    "loads": "adjoint",
    "recipes?": "fit specification",
    "seen": "observed",
    "neighbours": "perturbed models",
    "anchors?": "evaluation points",
    "lookalikes?": "parametric bootstrap",
    "doubts?|strangers?|notice": "input check",
    "held(?!_out)|runaways?": "separation",
    "box(es)?": "rectangle",
    "slots?": "event-time index",
    "late_entry": "left truncation",
    "entries": "records",
    "marks": "what they mark",
}


def parse(sources):
    """Syntax trees by the parts of their modules' names, from sources by path."""
    return {
        ("skcopula", *path.removesuffix(".py").split("/")): ast.parse(source)
        for path, source in sources.items()
    }


@cache
def package():
    return parse(
        {
            path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8")
            for path in sorted(PACKAGE.rglob("*.py"))
        }
    )


def nodes(trees):
    for module, tree in trees.items():
        for node in ast.walk(tree):
            yield module, node


def imported_names(trees):
    """Every (module, the parts of a name that it imports), wherever in the file."""
    for module, node in nodes(trees):
        if isinstance(node, ast.ImportFrom):
            start = [*module[: -node.level], *filter(None, [node.module])]
        elif isinstance(node, ast.Import):
            start = []
        else:
            continue
        for alias in node.names:
            yield module, tuple(".".join([*start, alias.name]).split("."))


def imports():
    """Every (layer, the parts of a name that it imports)."""
    return [(module[1], name) for module, name in imported_names(package())]


def defining_module(name, trees):
    """The module that an imported name comes from; None outside the package."""
    for end in range(len(name), 0, -1):
        for module in name[:end], (*name[:end], "__init__"):
            if module in trees:
                return module
    return None


def circles(trees):
    """For each folder whose files and subfolders import each other, one such circle.

    A circle of modules is always one in the innermost folder that holds them all.
    """
    graphs = defaultdict(lambda: defaultdict(set))
    for module, name in imported_names(trees):
        if (target := defining_module(name, trees)) not in (None, module):
            depth = next(i for i, part in enumerate(module) if part != target[i])
            graphs["/".join(module[:depth])][module[depth]].add(target[depth])
    result = {}
    for folder, graph in graphs.items():
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            result[folder] = sorted(set(error.args[1]))
    return result


def private_reads(trees):
    """Where a view reaches for an underscore attribute of another object."""
    for module, node in nodes(trees):
        match node:
            case ast.Attribute(value=owner, attr=name):
                pass
            case ast.Call(
                func=ast.Name(id="getattr" | "hasattr"),
                args=[owner, ast.Constant(value=str(name)), *_],
            ):
                pass
            case _:
                continue
        is_private = name[0] == "_" and name[-2:] != "__" and name not in NAMED_TUPLE
        is_foreign = is_private and ast.unparse(owner) not in ("self", "cls", "super()")
        if module[1] in VIEWS and is_foreign:
            yield "/".join(module[1:]), name


def defined_names(trees):
    """The (file, name) of each variable, argument, attribute, function and class."""
    names = set()
    for module, node in nodes(trees):
        match node:
            case (
                ast.Name(id=name, ctx=ast.Store())
                | ast.Attribute(attr=name, ctx=ast.Store())
                | ast.arg(arg=name)
                | ast.FunctionDef(name=name)
                | ast.ClassDef(name=name)
                | ast.ExceptHandler(name=str(name))
                | ast.alias(asname=str(name))
            ):
                names.add(("/".join(module[1:]), name))
    return sorted(names)


def vague_names(trees):
    """Names that do not say what they hold."""
    return [
        (file, name)
        for file, name in defined_names(trees)
        if name.strip("_").lower() in ("own", "found")
    ]


def discarded_words(trees):
    """The (file, name, what to write) of each identifier or file name that has one."""
    files = [("/".join(module[1:]), part) for module in trees for part in module[1:]]
    for file, name in files + defined_names(trees):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
        for pattern, instead in DISCARDED.items():
            if re.search(f"(^|_)({pattern})(_|$)", words) and name != "__slots__":
                yield file, name, instead


def test_no_modules_or_folders_import_each_other():
    assert circles(package()) == {}


@pytest.mark.parametrize(
    "back",
    [
        "from .a import f",
        "from . import a",
        "import skcopula.x.y.a",
        "from skcopula.x.y.a import f",
        "if TYPE_CHECKING:\n    from .a import f",
        "def g():\n    from .a import f",
    ],
)
def test_a_circle_of_modules_is_noticed(back):
    sources = {"x/y/__init__.py": "", "x/y/a.py": "from .b import g", "x/y/b.py": ""}
    assert circles(parse(sources)) == {}
    assert circles(parse(sources | {"x/y/b.py": back})) == {"skcopula/x/y": ["a", "b"]}


def test_a_circle_of_folders_is_noticed_where_no_modules_make_one():
    sources = {"x/a/top.py": "from ..b.deep.low import f", "x/a/low.py": ""}
    sources |= {"x/b/deep/low.py": ""}
    assert circles(parse(sources)) == {}
    sources |= {"x/b/top.py": "from ..a.low import f"}
    assert circles(parse(sources)) == {"skcopula/x": ["a", "b"]}


def test_a_circle_through_a_packages_init_is_noticed():
    sources = {"x/__init__.py": "from .a import f", "x/a.py": "from . import VALUE"}
    assert circles(parse(sources)) == {"skcopula/x": ["__init__", "a"]}


def test_views_read_no_private_attributes():
    assert list(private_reads(package())) == []


@pytest.mark.parametrize(
    ("source", "is_private"),
    [
        ("model._result", True),
        ("self.model._result", True),
        ("unwrap(model).estimator._result.counts", True),
        ("getattr(model, '_result', None)", True),
        ("hasattr(model, '_result')", True),
        ("self._result, cls._result, super()._result", False),
        ("row._replace(time=0), type(model).__name__", False),
    ],
)
def test_a_private_read_is_noticed(source, is_private):
    trees = parse({"plotting/_a.py": source, "_models/a.py": source})
    assert list(private_reads(trees)) == [("plotting/_a", "_result")] * is_private


def test_variables_say_what_they_hold():
    assert vague_names(package()) == []


@pytest.mark.parametrize(
    "source",
    ["own = 1", "[1 for own in x]", "f(lambda own: 1)", "(own := 1)", "self.own = 1"],
)
def test_a_vague_name_is_noticed(source):
    trees = parse({"a.py": source, "b.py": "own_shock = known = 1  # its own"})
    assert vague_names(trees) == [("a", "own")]


def test_names_use_the_words_of_the_field():
    assert list(discarded_words(package())) == []


@pytest.mark.parametrize(
    ("path", "source", "names"),
    [
        ("laws.py", "", ["laws"]),
        ("anchors/a.py", "", ["anchors"]),
        ("a.py", "class StepMargin: ...", ["StepMargin"]),
        ("a.py", "def _climb_together(n_slots): ...", ["_climb_together", "n_slots"]),
        ("a.py", "held, held_out, flaw = pickle.loads(x)", ["held"]),
    ],
)
def test_a_discarded_word_is_noticed(path, source, names):
    assert [name for _, name, _ in discarded_words(parse({path: source}))] == names


def test_imports_point_one_way():
    pairs = {(layer, name[1]) for layer, name in imports() if name[0] == "skcopula"}
    assert ("_models", "_inference") in pairs
    assert [(a, b) for a, b in pairs if LAYERS.index(a) < LAYERS.index(b)] == []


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
    for module, tree in package().items():
        for node in tree.body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "matplotlib" not in ast.unparse(node), module
