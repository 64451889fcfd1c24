"""The README and the manual: their examples are true, and their links lead on."""

import doctest
import re

import matplotlib.pyplot as plt
import pytest
from support import ROOT

from skcopula import plotting

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SESSION = re.compile(r"^```pycon\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```py" in text_of(page)],
    ids=lambda p: p.stem,
)
def test_examples_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = text_of(page), {"__name__": "manual"}
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    runner, parser = doctest.DocTestRunner(optionflags=flags), doctest.DocTestParser()
    for block in SESSION.finditer(text):
        line = text.count("\n", 0, block.start(1))
        session = parser.get_doctest(block[1], names, page.stem, str(page), line)
        assert not runner.run(session, clear_globs=False).failed
        names = session.globs
        plt.close("all")


def test_every_example_shows_its_output():
    assert [page.name for page in PAGES if "```python" in text_of(page)] == []


def test_every_plot_is_taught():
    examples = "".join(SESSION.findall("".join(map(text_of, PAGES))))
    assert [name for name in plotting.__all__ if f"{name}(" not in examples] == []


def test_links_lead_to_files():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(
            r"\]\((?!https?:)([\w./-]+)(?:#[\w-]+)?\)", text_of(page)
        )
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"docs/([\w-]+)\.md", text_of(PAGES[0])))
    assert listed == {page.stem for page in PAGES[1:]} - {"index"}


@pytest.mark.parametrize("page", ["architecture.md", "mathematics.md"])
def test_the_contributors_pages_name_only_what_exists(page):
    files = [*(ROOT / "skcopula").rglob("*.py"), *(ROOT / "tests").rglob("test_*.py")]
    paths = " ".join(path.as_posix() for path in [*files, ROOT / "tests/reference/x"])
    words = set(re.findall(r"\w+", " ".join([paths, *map(text_of, files)])))
    named = re.findall(r"`([\w./]+)`", text_of(ROOT / "docs" / page))
    assert named
    assert [
        name
        for name in named
        if not (name in paths if "/" in name else words >= set(name.split(".")))
    ] == []
