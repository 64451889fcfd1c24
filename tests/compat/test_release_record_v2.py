"""Programs written against release 0.2.0 keep running, and get the same numbers."""

import importlib
import inspect
import json

import pytest
from questions_v2 import uncorrected
from release_questions import answer_again, differences, quietly
from release_record import parameters
from release_record_v2 import RECORD, cases
from test_release_record import breaks

RELEASE = json.loads(RECORD.read_text(encoding="utf-8"))
CASES = cases()


@pytest.mark.parametrize("path", RELEASE["signatures"])
def test_a_public_name_takes_the_calls_that_it_took(path):
    released = RELEASE["signatures"][path]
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


@pytest.mark.parametrize("name", RELEASE["results"])
def test_a_result_is_what_the_release_gave(name):
    expected = RELEASE["results"][name]
    assert expected
    with quietly():
        found = answer_again(CASES[name](), expected)
    assert uncorrected(name, differences(found, expected, rel=1e-6)) == []
