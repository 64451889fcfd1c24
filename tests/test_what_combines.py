"""The manual's table of what combines. test_truth_sweep.py tries its requests."""

import runpy

from support import ROOT

from skcopula._combinations import Choice


def test_the_manual_lists_every_rule():
    tool = runpy.run_path(str(ROOT / "docs" / "_tools" / "combinations.py"))
    assert tool["PAGE"].read_text(encoding="utf-8") == tool["page"]()
    assert {*tool["WORDS"]} == {choice for choice in Choice if choice}
