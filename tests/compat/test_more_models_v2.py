"""Pickles of release 0.2.0 open whole, and answer as they did."""

import pickle

import pytest
from more_models_v2 import FIXTURE, questions_for
from questions_v2 import read_entries, uncorrected
from release_questions import answer_again, differences, quietly

ENTRIES = read_entries(FIXTURE)


@pytest.mark.parametrize("name", ENTRIES)
def test_a_released_pickle_answers_as_it_did(name):
    entry = ENTRIES[name]
    expected = entry["answers"]
    assert len(expected) >= 2
    with quietly():
        opened = pickle.loads(entry["pickle"])
        # Users store again what they have opened, so that must lose nothing either.
        item = pickle.loads(pickle.dumps(opened))
        found = answer_again(questions_for(item, **entry["asking"]), expected)
        assert repr(opened)
    assert uncorrected(name, differences(found, expected, rel=1e-6)) == []
