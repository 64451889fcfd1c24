"""Programs written against release 0.1.0 keep running, and get the same numbers."""

import importlib
import inspect
import json

import pytest
from release_questions import answer_again, differences, quietly
from release_record import RECORD, cases, fitted_examples, parameters

RELEASE = json.loads(RECORD.read_text(encoding="utf-8"))
CASES = cases()
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(current, released):
    """The parameters at which a call that suited the released signature goes wrong."""
    by_name = {row[0]: row for row in current}
    for position, (name, kind, *default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in [row[1] for row in current]:
                yield f"{name} is gone"
            continue
        if name not in by_name:
            yield f"{name} is gone"
            continue
        _, new_kind, *new_default = by_name[name]
        moved = kind in POSITIONAL and current.index(by_name[name]) != position
        if moved or new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} has moved"
        # "auto" chooses "ifm" for all data that the release could read.
        now_auto = (name, default, new_default) == ("method", ["ifm"], ["auto"])
        if default and new_default != default and not now_auto:
            yield f"{name} has another default"
    known = [row[0] for row in released]
    for name, kind, *default in current:
        if name not in known and not default and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, c=2, *, method="auto", d=3: None, []),
        (lambda a, c=2, b=1, *, method="ifm": None, ["b has moved"]),
        (lambda a, *, b=1, method="ifm": None, ["b has moved"]),
        (lambda a, b=1, *, method="mle": None, ["method has another default"]),
        (lambda a, b=1, *, c: None, ["method is gone", "c is new and required"]),
    ],
)
def test_only_additions_pass_for_the_same_signature(function, expected):
    released = parameters(lambda a, b=1, *, method="ifm": None)
    assert list(breaks(parameters(function), released)) == expected


def assert_takes_released_calls(path, released):
    module_name, name = path.rsplit(".", 1)
    module = importlib.import_module(module_name)
    assert name in module.__all__
    item = getattr(module, name)
    if "parameters" in released:
        assert list(breaks(parameters(item), released["parameters"])) == []
    if "bases" in released:
        bases = {base.__name__ for base in inspect.getmro(item)}
        assert set(released["bases"]) <= bases
    for method, expected in released.get("methods", {}).items():
        assert list(breaks(parameters(getattr(item, method)), expected)) == [], method
    for attribute in released.get("properties", []):
        assert not callable(inspect.getattr_static(item, attribute)), attribute


@pytest.mark.parametrize("path", RELEASE["signatures"])
def test_a_public_name_takes_the_calls_that_it_took(path):
    assert_takes_released_calls(path, RELEASE["signatures"][path])


def test_fitted_models_keep_their_attributes():
    with quietly():
        models = {type(model).__name__: model for model in fitted_examples()}
        missing = [
            f"{class_name}.{name}"
            for class_name, names in RELEASE["attributes"].items()
            for name in names
            if not hasattr(models[class_name], name)
        ]
    assert missing == []


@pytest.mark.parametrize("name", RELEASE["results"])
def test_a_result_is_what_the_release_gave(name):
    expected = RELEASE["results"][name]
    assert expected
    with quietly():
        found = answer_again(CASES[name](), expected)
    # The margin is for where an optimiser stops, and for numerical derivatives.
    changed = list(differences(found, expected, rel=1e-4))
    if name == "grid independence shared mle absent weights":
        # The release's inverse Hessian ignored that a row's members are dependent.
        corrected = ("/summary/se/", "/summary/lower/", "/summary/upper/")
        changed = [line for line in changed if not line.startswith(corrected)]
    assert changed == []
