"""Every Python block of the README and the docs runs, a page's blocks in order."""

import re
import runpy
import sys
import textwrap
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
# A missing module skips a page only if it is one of these, so that a misspelt import fails.
OPTIONAL = {
    "autograd",
    "cvxpy",
    "dask",
    "distributed",
    "hypothesis",
    "jax",
    "matplotlib",
    "pandas",
    "sklearn",
    "torch",
}


def blocks(text):
    """Yield each block, padded so that a traceback has the page's line numbers."""
    for match in BLOCK.finditer(text):
        yield "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    if "matplotlib" in sys.modules:
        sys.modules["matplotlib"].use("Agg")
    module = types.ModuleType("page")  # Dataclasses and pickles look their module up.
    monkeypatch.setitem(sys.modules, "page", module)
    try:
        for block in blocks(page.read_text(encoding="utf-8")):
            exec(compile(block, str(page), "exec"), vars(module))
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        if package not in OPTIONAL or sys.modules.get(error.name) is not None:
            raise
        pytest.skip(f"the page needs the optional package {package}")
    finally:
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_relative_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_blocks_are_found_with_their_line_numbers():
    text = "a\n```python\nx = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  y = 2\n  ```\n"
    assert list(blocks(text)) == ["\n\nx = 1\n", "\n" * 9 + "y = 2\n"]


def test_the_readme_script_prints_a_certified_fit(capsys):
    pytest.importorskip("sklearn")
    assert runpy.run_path(str(ROOT / "docs" / "example.py"))["result"].certified
    printed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert float(printed["gap"]) <= 1e-6 * float(printed["value"])
    assert float(printed["accuracy"]) > 0.95
