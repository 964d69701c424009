"""The manual's tables are those of the benchmarks' results files."""

import importlib
import json
import sys

import pytest

SCRIPT = '''
import pandas as pd
from runner import table

calls = []

def square(k):
    calls.append(k)
    return [{"Case": "a|b", "Square": k**2}]

@table(reps=4)
def squares(run):
    """Mean squares."""
    return run.map(square, [{"k": k} for k in range(run.reps)]).groupby("Case").mean()

@table()
def real(run):
    """Files."""
    return pd.DataFrame({"Files": list(run.folder.iterdir())})
'''
PLACE = "Before.\n\n<!-- table: squares -->\n<!-- end table -->\n\nAfter.\n"


@pytest.fixture
def runner(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "benchmarks")
    return importlib.import_module("runner")


@pytest.fixture
def project(runner, tmp_path, monkeypatch):
    """A project of one benchmark and one page. Calling this runs it, and returns the jobs run."""
    (tmp_path / "toy.py").write_text(SCRIPT)
    (tmp_path / "page.md").write_text(PLACE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner.publish, "ROOT", tmp_path)
    monkeypatch.setattr(runner.publish, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(runner.publish, "PAGES", [tmp_path / "page.md"])

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["toy.py", *arguments])
        runner.main("toy.py")
        return sys.modules.pop("toy").calls

    yield run
    sys.modules.pop("toy", None)


def test_every_page_shows_its_results_files(runner):
    pages = {page.name: page.read_text("utf-8") for page in runner.publish.PAGES}
    stale = [name for name, text in pages.items() if runner.publish.filled(text) != text]
    assert not stale, "run: python benchmarks/publish.py"


def test_a_run_writes_its_file_and_its_page(project, runner, tmp_path, capsys):
    project("--reps", "3")
    record = json.loads((tmp_path / "results/squares.json").read_text())
    assert record["table"] == [["Case", "Square"], ["a|b", "1.667"]]
    assert record["replicates"] == 3
    assert record["command"] == "python toy.py squares --reps 3"
    assert "Skipped real: it needs --data" in capsys.readouterr().out
    assert not (tmp_path / "results/real.json").exists()

    page = (tmp_path / "page.md").read_text()
    assert page.startswith("Before.\n\n<!-- table: squares -->\n\n| Case | Square |\n")
    assert "| a\\|b | 1.667 |" in page
    assert page.endswith("\n\n<!-- end table -->\n\nAfter.\n")
    assert runner.publish.filled(page.replace("1.667", "1.666")) == page


def test_a_trial_leaves_the_manual_alone(project, tmp_path):
    project("--trial")
    assert (tmp_path / "page.md").read_text() == PLACE
    assert json.loads((tmp_path / "output/squares.json").read_text())["replicates"] == 4


def test_finished_jobs_are_kept_until_the_code_changes(project, runner, tmp_path):
    assert project("--reps", "2") == [0, 1]
    assert project("--reps", "3") == [2]
    script = tmp_path / "toy.py"
    script.write_text(SCRIPT.replace("k**2", "k**2 + 1"))
    assert project("--reps", "3") == [0, 1, 2]

    module = tmp_path / "package/deep/module.py"
    module.parent.mkdir(parents=True)
    module.write_text("a = 1")
    before = runner.source_digest(script, tmp_path / "package")
    module.write_text("a = 2")
    assert runner.source_digest(script, tmp_path / "package") != before


def test_an_unclosed_marker_does_not_swallow_the_page(project, runner):
    project()
    with pytest.raises(ValueError, match="its own"):
        runner.publish.filled("<!-- table: squares -->\nProse.\n" + PLACE)


def test_headlines_span_the_chosen_rows(runner):
    cells = [["Data", "FDR"], ["a, 1", "0.104 (0.002)"], ["a, 2", "0.077"], ["b", "0.5"], ["c", ""]]
    span = importlib.import_module("headlines")._span
    assert span(cells, "FDR") == "0.08 to 0.50"
    assert span(cells, "FDR", "a,") == "0.08 to 0.10"
    assert span(cells, "FDR", "b") == "0.50"


def test_a_condensed_table_loses_no_row(runner):
    cells = [
        ["Data", "FDR"],
        ["a, 1", "0.104 (0.002)"],
        ["a, 2", "0.3"],
        ["b, 1", "0.5"],
        ["c", ""],
    ]
    condensed = importlib.import_module("headlines").condensed
    groups = {"Twos": "2", "Ones": "a|1", "Blank": "c"}
    assert condensed(cells, groups)[1:] == [
        ["Twos", "0.30"],
        ["Ones", "0.10 to 0.50"],
        ["Blank", ""],
    ]
    with pytest.raises(ValueError, match="'c'"):
        condensed(cells, {"Others": "a|b"})
