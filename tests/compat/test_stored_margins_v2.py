"""Pickles of `margins_` from release 0.2.0 open, and answer as they did."""

import pickle

import pytest
from questions_v2 import read_entries
from release_questions import answer_again, differences, quietly
from stored_margins_v2 import FIXTURE, questions_for

ENTRIES = read_entries(FIXTURE)


@pytest.mark.parametrize("name", ENTRIES)
def test_stored_margins_answer_as_they_did(name):
    entry = ENTRIES[name]
    expected = entry["answers"]
    assert len(expected) >= (1 if entry["method"] else 2)
    with quietly():
        # Users store again what they have opened, so that must lose nothing either.
        item = pickle.loads(pickle.dumps(pickle.loads(entry["pickle"])))
        found = answer_again(questions_for(item, entry["method"]), expected)
    assert list(differences(found, expected, rel=1e-6)) == []
