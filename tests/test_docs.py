"""Every example in the README, the manual and the docstrings runs."""

import doctest
import re
from pathlib import Path

import pytest

import confoundreg as cr

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [cr.model, cr.multitest, cr.diagnostics.bound, cr.datasets.simulate]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch):
    text, namespace = page.read_text("utf-8"), {}
    for optional in ("maketables", "dask.distributed"):
        if optional in "".join(BLOCK.findall(text)):
            pytest.importorskip(optional)
    monkeypatch.chdir(tmp_path)
    for block in BLOCK.finditer(text):
        blank_lines = "\n" * text.count("\n", 0, block.start(1))  # keeps tracebacks' line numbers
        exec(compile(blank_lines + block[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert failed == 0 < attempted
