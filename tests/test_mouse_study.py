"""The mouse vignette and the benchmark of the discovery sets, at a small size."""

import importlib
import runpy
import sys

import numpy as np
import pandas as pd
import pytest

import confoundreg as cr


@pytest.fixture
def run(root, monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.syspath_prepend((root / script).parent)
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(root / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_the_vignette_on_made_up_mice(run, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    counts = np.repeat(rng.binomial(2, 0.4, (240, 60)), 2, axis=1)
    counts[:3, 1::2] = rng.binomial(2, 0.4, (3, 60))
    genotypes = pd.DataFrame(counts).add_prefix("rs")
    places = {"chromosome": np.repeat(["1", "2"], 60), "position": np.arange(120) % 60}
    traits = {"sex": ["F", "M"] * 120, "cage": np.arange(240) // 3}
    traits |= {"hdl": counts[:, 80] + rng.standard_normal(240), "bmi": rng.standard_normal(240)}
    markers = pd.DataFrame(places, genotypes.columns)
    mice = cr.datasets.MiceData(genotypes, pd.DataFrame(traits), markers, pd.DataFrame())
    monkeypatch.setattr(cr.datasets, "load_mice", {tmp_path: mice}.get)

    folders = ["--data", tmp_path, "--output", tmp_path]
    text = run("vignettes/mouse_genetics.py", *folders, "--traits", "hdl", "bmi")
    assert text.count("20.0-21.0") == text.count("No locus for: bmi") == 2
    assert (tmp_path / "mouse_manhattan.png").stat().st_size > 10_000


def test_the_benchmark(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "benchmarks")
    sets = importlib.import_module("sets")
    row = sets.discovery_sets(sets.Run(3, cases=["Pairs correlated at 0.99"])).iloc[0]
    assert row["Power"].value > 0.8 > row["Power of single terms"].value
    assert row["Median size"] == "2"
