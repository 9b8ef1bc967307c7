"""The manual's Python examples run, and its links lead somewhere.

A page's examples run from top to bottom in one namespace, in an empty folder. The line before one
may be `<!-- needs: NAME -->`, with a module or `cuda`, or `<!-- sketch -->` if it cannot run.
The examples of the manual of 0.1 are kept as they were, and must run too.
"""

import inspect
import re
import textwrap
from importlib.util import find_spec
from pathlib import Path
from types import CodeType
from typing import NamedTuple
from urllib.parse import unquote

import pytest
import torch

from tests.priors.examples import Hessian

ROOT = Path(__file__).resolve().parents[1]
README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, *MANUAL]
RELEASED = sorted((ROOT / "tests" / "fixtures").glob("manual-*/*.md"))

_BLOCK = re.compile(
    r"^(?:[ ]*<!--(?P<mark>[^\n]*)-->\s*\n)?"
    r"[ ]*```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^[ ]*```",
    re.MULTILINE | re.DOTALL,
)
_LINK = re.compile(
    r"""\]\(<?([^)\s>]+)|\b(?:src|href)=["']([^"']+)|^\[[^]^]+\]: +(\S+)""", re.MULTILINE
)


class Example(NamedTuple):
    code: CodeType
    needs: list[str]


def examples(page):
    """Those that can run. A sketch must still be valid Python."""
    text, found = page.read_text(encoding="utf-8"), []
    for block in _BLOCK.finditer(text):
        if block["language"].lower() not in ("python", "py"):
            continue
        above = "\n" * text.count("\n", 0, block.start("code"))  # a traceback shows the page's line
        code = compile(above + textwrap.dedent(block["code"]), str(page), "exec")
        mark, _, needs = (block["mark"] or "").strip().partition(":")
        if mark != "sketch":
            found.append(Example(code, re.findall(r"\w+", needs) if mark == "needs" else []))
    return found


def run_examples(page):
    """Returns what each example lacked, which for those that ran is nothing."""
    namespace, lacking = {"__name__": "__main__"}, []
    for code, needs in examples(page):
        lacking.append([name for name in needs if not is_present(name)])
        if not lacking[-1]:
            exec(code, namespace)
    return lacking


def is_present(name):
    return torch.cuda.is_available() if name == "cuda" else find_spec(name) is not None


def prose(page):
    return _BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ +(.*?) *$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    text = re.sub(r"`[^`]*`", "", prose(page))
    links = ["".join(groups) for groups in _LINK.findall(text)]
    return [link for link in links if not re.match(r"\w+:", link) and not resolves(link, page)]


def resolves(link, page):
    path, _, anchor = unquote(link).partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))


@pytest.mark.parametrize(
    "page",
    [page for page in MANUAL + RELEASED if "```py" in page.read_text(encoding="utf-8").lower()],
    ids=lambda page: f"{page.parent.name}/{page.name}",
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lacking = run_examples(page)
    if all(lacking):
        needs = sorted({name for names in lacking for name in names})
        pytest.skip(f"every example is a sketch or needs one of {needs}")


def test_the_first_example_beats_fbp_as_the_readme_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples(README)
    printed, stated = (
        {name: float(score) for name, score in re.findall(r"(FBP|INR|voxels) ([\d.]+) dB", text)}
        for text in (capsys.readouterr().out, prose(README))
    )
    assert printed["INR"] > printed["FBP"] + 8 and printed["voxels"] > printed["FBP"] + 8
    assert printed == pytest.approx(stated, abs=0.5)


def test_the_manuals_prior_is_the_one_that_is_tested_for_bias():
    assert inspect.getsource(Hessian) in (ROOT / "docs" / "research.md").read_text(encoding="utf-8")


def test_every_image_is_on_a_page():
    text = "".join(map(prose, PAGES))
    assert [file.name for file in (ROOT / "docs/images").iterdir() if file.name not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_resolve(page):
    assert broken_links(page) == []


def test_a_wrong_example_fails_at_its_line_and_marked_ones_are_left_out(tmp_path):
    page = tmp_path / "page.md"
    blocks = [
        "```python\nx = 0\n```",
        "```sh\nnot python\n```",
        "<!-- sketch -->\n```python\nunknown()\n```",
        "<!-- needs: no_such_module -->\n\n```python\nunknown()\n```",
        "- In a list:\n  <!-- needs: torch -->\n  ```python\n  1 / x\n  ```",
    ]
    page.write_text("\n\n".join(blocks))
    with pytest.raises(ZeroDivisionError) as failure:
        run_examples(page)
    assert page.read_text().splitlines()[failure.traceback[-1].lineno] == "  1 / x"


def test_a_missing_file_image_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `doctor`, in short\n"
        "[a](page.md#the-doctor-in-short) [b](https://example.org) `f[0](x)`\n"
        "```python\n# no heading\nf[0](x)\n```\n"
        '[c](gone.md) ![d](gone.png) <img src="gone.svg"> [e](#no-heading)\n'
    )
    assert broken_links(page) == ["gone.md", "gone.png", "gone.svg", "#no-heading"]
