"""The simulation vignettes and the benchmarks, at a small size."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def run(root, tmp_path):
    def run(script, *arguments):
        command = [sys.executable, root / script, *map(str, arguments)]
        return subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")

    return run


@pytest.fixture
def hiv_folder(tmp_path):
    """Made-up genotypes, in which V at position 3 alone confers resistance."""
    rng = np.random.default_rng(0)
    cells = np.where(rng.random((120, 60)) < 0.3, "V", "-")
    table = pd.DataFrame(cells, columns=[f"P{j}" for j in range(1, 61)])
    table.insert(0, "EFV", np.exp(3 * (table.P3 == "V") + 0.3 * rng.standard_normal(120)))
    table.to_csv(tmp_path / "NNRTI_DATA.txt", sep="\t", index=False)
    (tmp_path / "NNRTI_TSM.txt").write_text("3\tV\n")
    return tmp_path


def test_quickstart(run):
    true, false = map(
        int, re.findall(r"Found (\d+) .* (\d+) false", run("vignettes/quickstart.py"))[0]
    )
    assert true > 15 > 2 * false


def test_the_papers_simulations_resume(run, tmp_path):
    sizes = "--n 80 --predictors 50 --signals 2 4 --figure1-signals 4 --figure2-predictors 50"
    command = ["vignettes/paper_simulations.py", "--reps", 2, "--doubly-reps", 1, *sizes.split()]
    assert "0 of 9 jobs" in run(*command, "--jobs", 2)
    table = pd.read_csv(tmp_path / "output/figure2.csv")
    assert len(table) == 3 * 5 * 2
    assert (tmp_path / "output/figure1.png").stat().st_size > 10_000
    next((tmp_path / "output/jobs").rglob("*.json")).unlink()
    assert "8 of 9 jobs" in run(*command, "--jobs", 1)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "output/figure2.csv"), table)


def test_the_factor_count_study(run, tmp_path):
    sizes = "--n 150 --predictors 80 --signals 8 --counts 2 5 --graphs identity"
    run("vignettes/factor_count.py", "--reps", 3, "--jobs", 1, *sizes.split())
    power = pd.read_csv(tmp_path / "output/factor_count.csv").groupby("n_factors").power.mean()
    assert power[5] > power[2]
    assert (tmp_path / "output/factor_count.png").exists()


def test_the_hiv_vignettes_on_made_up_files(run, hiv_folder):
    options = ["--data-home", hiv_folder, "--drugs", "EFV"]
    assert "Total: 1 in the list" in run("vignettes/hiv_resistance.py", *options)
    published = hiv_folder / "published.csv"
    published.write_text("drug,method,positions_in_tsm,positions_not_in_tsm\nEFV,standard,1,7\n")
    output = run(
        "vignettes/hiv_figures.py", *options, "--reps", 2, "--jobs", 1, "--published", published
    )
    assert re.search(r"standard .* 7\.0", output)
    assert {"figure3.png", "hiv_scree.png"} <= {p.name for p in (hiv_folder / "output").iterdir()}


def test_hiv_resistance_on_the_real_files(run, shared):
    output = run("vignettes/hiv_resistance.py", "--data-home", shared / "data/hiv")
    assert len(re.findall(r"N?NRTI +\d+ +\d+", output)) == 9
    (every,) = np.array(re.findall(r"(\d+) in the list, (\d+)", output), int)
    published = pd.read_csv(shared / "reference/hiv_published.csv").groupby("method")
    assert every[1] < published.positions_not_in_tsm.sum()["decorrelate"]
    assert every[0] > 1.5 * every[1]


def test_error_rates_on_the_simulated_beds(run, tmp_path):
    cells = ["banded, p = 400", "HC1", "cluster", "HAC", "baseline"]
    run("benchmarks/validation.py", "--reps", 2, "--default-reps", 64, "--cells", *cells)
    table = pd.read_csv(tmp_path / "output/validation.csv", index_col=["fit", "cell"])
    own = table.loc["defaults"].drop("baseline")
    assert (own.fdr <= np.array([0.12, 0.15, 0.15, 0.18]) + 2 * own.fdr_se).all()
    assert (own["size"] <= 0.065).all()
    assert (own.coverage >= 0.935 - 2 * own.coverage_se).all()
    assert (own.power > 0.7).all()
    assert (own[["maxT", "wald_5", "wald_25"]] <= 0.1 + 3 * np.sqrt(0.09 / 64)).all(axis=None)
    assert (table.loc["nonrobust", "size"] > 0.06).all()


def test_error_rates_on_the_real_designs(run, shared, tmp_path):
    options = ["--data", shared / "data", "--cells", "HIV", "FRED-MD"]
    run("benchmarks/validation.py", "--reps", 2, "--default-reps", 32, *options)
    own = pd.read_csv(tmp_path / "output/validation.csv", index_col=["fit", "cell"]).loc["defaults"]
    assert (own.fdr <= 0.1 + 2 * own.fdr_se).all()
    assert own.power_common["HIV"] >= 0.88 - 2 * own.power_common_se["HIV"]
    assert own.power["FRED-MD"] >= 0.53 - 2 * own.power_se["FRED-MD"]


def test_the_growth_vignette_on_a_made_up_file(run, sim, tmp_path):
    data = sim.data.rename(columns={"y": "Outcome", "x1": "gdpsh465"}).assign(intercept=1)
    data.assign(Outcome=data.Outcome - 2 * data.gdpsh465).to_csv(tmp_path / "g.csv", index=False)
    row = re.search(r"gdpsh465 .*", run("vignettes/growth_convergence.py", "g.csv"))[0].split()
    assert float(row[3]) == pytest.approx(sim.params.x1 - 2, abs=0.3)


def test_the_fred_vignette_on_a_made_up_file(run, sim, tmp_path):
    changes = sim.data.rename(columns={"y": "INDPRO", "x1": "S&P 500"}) / 100
    changes["INDPRO"] = (changes.INDPRO + 3 * changes["S&P 500"]).shift(fill_value=0)
    levels = np.exp(changes.cumsum())
    levels.index = pd.date_range("2000", periods=150, freq="MS").strftime("%m/%d/%Y")
    codes = pd.DataFrame(5, ["Transform:"], levels.columns)
    pd.concat([codes, levels]).to_csv(tmp_path / "f.csv", index_label="sasdate")
    output = run("vignettes/fred_md.py", "f.csv")
    assert re.search(r"^S&P 500 .*\d +\*$", output, re.MULTILINE)
    assert "Dependence term" in output


def test_the_econometrics_vignettes_on_the_real_files(run, shared):
    assert re.search(
        r"N +90 +90 +90", run("vignettes/growth_convergence.py", shared / "data/growth.csv")
    )
    assert re.search(r"Predictors: +121", run("vignettes/fred_md.py", shared / "data/fred_md.csv"))
