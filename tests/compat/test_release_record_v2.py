"""Programs written against release 0.2.0 keep running, and get the same numbers."""

import json

import pytest
from questions_v2 import uncorrected
from release_questions import answer_again, differences, quietly
from release_record_v2 import RECORD, cases
from test_release_record import assert_takes_released_calls

RELEASE = json.loads(RECORD.read_text(encoding="utf-8"))
CASES = cases()


@pytest.mark.parametrize("path", RELEASE["signatures"])
def test_a_public_name_takes_the_calls_that_it_took(path):
    assert_takes_released_calls(path, RELEASE["signatures"][path])


@pytest.mark.parametrize("name", RELEASE["results"])
def test_a_result_is_what_the_release_gave(name):
    expected = RELEASE["results"][name]
    assert expected
    with quietly():
        found = answer_again(CASES[name](), expected)
    assert uncorrected(name, differences(found, expected, rel=1e-6)) == []
