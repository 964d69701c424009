import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from confoundreg.reporting.text import for_csv, for_html, for_latex, visible


def test_text_keeps_every_name_whole(awkward, names):
    lines = awkward.summary(top=None).as_text().splitlines()
    assert all(any(line.startswith(f"{name} ") for line in lines) for name in names)


def test_html_holds_names_as_text(awkward, names):
    summary = awkward.summary(top=None, title="<script>é</script>")
    assert summary._repr_html_().replace(" See results.dropped.", "") == summary.as_html()
    assert summary.as_html().isascii()
    page = ElementTree.fromstring(f"<div>{summary.as_html()}</div>")
    assert {node.tag for node in page.iter()} == {
        "div",
        "table",
        "caption",
        "tr",
        "th",
        "td",
        "p",
        "span",
    }
    texts = ["".join(node.itertext()) for node in page.iter()]
    assert {*names, "=<y>_$", "<script>é</script>"} <= set(texts)
    assert "<b>" not in summary.tables[1]._repr_html_()


def test_csv_holds_no_formula(awkward, names):
    rows = list(csv.reader(io.StringIO(awkward.summary(top=None, title="+t").as_csv())))
    table = [row for row in rows if len(row) == 9][1:]
    assert [row[0].removeprefix("'") for row in table[: len(names)]] == names
    assert [float(row[1]) for row in table[:-1]] == pytest.approx(awkward.params[:-1], abs=1e-4)
    texts = [cell for row in rows for cell in (row[:1] if len(row) in (7, 9) else row)]
    assert not [text for text in texts if text.lstrip().startswith(tuple("=+-@"))]


def test_latex_rows_keep_their_cells_and_fit_a_page(awkward):
    latex = awkward.summary(top=None).as_latex()
    rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {3, 6, 8}
    assert r"a\textasciicircum{}\{b\}\textbackslash{}c" in latex
    assert r"\input" not in latex
    assert max(part.count("\\\\\n") for part in latex.split(r"\toprule")) <= 41


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(awkward, tmp_path):
    alphabet = for_latex(visible("".join(map(chr, range(0x500)))), breakable=True)
    body = awkward.summary(top=None, title="A & B_", bound=True).as_latex() + alphabet
    document = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "t.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-no-shell-escape", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert run.returncode == 0, run.stdout[-800:]
    assert b"Overfull \\vbox" not in run.stdout


@given(st.text(min_size=1).map(visible))
def test_any_name_comes_back(name):
    assert "".join(ElementTree.fromstring(f"<p>{for_html(name)}</p>").itertext()) == name
    assert next(csv.reader([for_csv(name)])) in ([name], ["'" + name])
    assert not re.search(r"(?<!\\)[&%#$_^~]", for_latex(name))
