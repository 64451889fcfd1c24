"""Every example and benchmark runs, at a small size."""

import re
import runpy

import pytest
from support import ROOT

SCRIPTS = [
    pytest.param(path, marks=[pytest.mark.slow] * (path.parent.name == "benchmarks"))
    for path in sorted((ROOT / "examples").rglob("*.py"))
    if "def main(" in path.read_text(encoding="utf-8")
]
# What a script must print, where a reference says so.
EXPECTED = {
    "quickstart": ["0.897", "3.049"],
    "osmetti_data": ["0.5217", "0.5667", "0.5473", "-22.756955", "-13.118048"],
    "osmetti_simulations": [f"Table {number}:" for number in range(1, 6)],
    "regression_retinopathy": ["1.006", "trt:type[T.juvenile]"],
}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_script_runs(script, tmp_path, monkeypatch, capsys):
    peers = ("interval_speed", "pair_speed", "parametric_speed", "frailty_speed")
    peers += ("corner_speed_predictions",)
    if script.stem in ("speed", *peers):
        pytest.importorskip("surpyval", reason="needs the bench extra")
    source = script.read_text(encoding="utf-8")
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.chdir(tmp_path)
    quick = '"--quick"' in source or "read_options(" in source
    runpy.run_path(str(script))["main"](["--quick"] if quick else [])

    printed, figures = capsys.readouterr().out, list(tmp_path.glob("*.png"))
    assert figures if '"--output"' in source else re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)
    for text in EXPECTED.get(script.stem, []):
        assert text in printed
