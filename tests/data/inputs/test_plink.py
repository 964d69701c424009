"""A .bed file as the design, against what bed-reader reads from it."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import confoundreg as cr
from confoundreg.data.inputs.genotypes import contents
from confoundreg.debias import methods
from confoundreg.exceptions import DataError
from confoundreg.linalg import compact, standardized

bed_reader = pytest.importorskip("bed_reader")
pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")
N, P = 123, 300
OPTIONS = {"missing": "mean"}


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(compact, "DENSE_CELLS", 0)
    monkeypatch.setattr(compact, "_VIEWED_COLUMNS", 64)
    monkeypatch.setattr(standardized, "BLOCK_CELLS", 2**10)
    monkeypatch.setattr(methods, "MAX_GRAM", 100)


def write(path, **properties):
    rng = np.random.default_rng(0)
    population = np.arange(N) % 2
    x = rng.binomial(2, rng.uniform(0.2, 0.8, (2, P))[population]).astype(np.int8)
    x[:, 7] = x[:, 6]
    y = x[:, :2] @ [2.0, -2] + population + rng.standard_normal(N)
    x[:, 10:][rng.random((N, P - 10)) < 0.02] = -127
    y[5] = np.nan
    bed_reader.to_bed(path, x, properties)
    return y


@pytest.fixture
def files(tmp_path):
    return write(tmp_path / "g.bed"), tmp_path / "g.bed"


def fit(y, exog, **options):
    return cr.ConfoundedOLS(y, exog, **OPTIONS).fit(screen=True, **options)


def as_frame(path):
    bed = bed_reader.open_bed(path)
    return pd.DataFrame(bed.read(dtype="float64"), bed.iid, bed.sid)


@settings(max_examples=25)
@given(n=st.integers(1, 13), first=st.booleans(), markers=st.lists(st.integers(0, 19)))
def test_any_markers_are_decoded_as_bed_reader_does(tmp_path_factory, n, first, markers):
    path = tmp_path_factory.mktemp("bed") / "g.bed"
    bed_reader.to_bed(path, np.random.default_rng(n).choice(np.int8([0, 1, 2, -127]), (n, 20)))
    bed = bed_reader.open_bed(path, count_A1=first)
    calls, markers = contents(cr.Genotypes(bed))[0].parts[0].values, np.array(markers, np.intp)
    expected, people = bed.read(dtype="int8")[:, markers], np.array([n - 1, 0])
    np.testing.assert_array_equal(calls.read(markers), expected)
    np.testing.assert_array_equal(calls.read(markers, people), expected[people])


@pytest.mark.parametrize("dense_cells", [0, 2**24])
@pytest.mark.parametrize("opened", [str, lambda path: path, bed_reader.open_bed])
def test_a_file_gives_the_fit_of_its_table(files, opened, dense_cells, monkeypatch):
    monkeypatch.setattr(compact, "DENSE_CELLS", dense_cells)
    y, path = files
    res, expected = fit(y, opened(path)), fit(y, as_frame(path))
    assert {"sid1", "sid2"} <= set(res.multipletests().discoveries)
    pd.testing.assert_series_equal(res.tvalues, expected.tvalues, atol=1e-7)
    pd.testing.assert_series_equal(res.resid, expected.resid, atol=1e-7)
    np.testing.assert_allclose(res.predict(path), expected.predict(as_frame(path)), atol=1e-7)


def test_many_responses_with_their_own_rows(files):
    y, path = files
    traits = {"a": y, "b": np.where(np.arange(N) % 9, -y, np.nan)}
    many = cr.ConfoundedOLS(y, path, **OPTIONS).fit_many(traits, screen=True)
    np.testing.assert_allclose(many["b"].tvalues, fit(traits["b"], path).tvalues, atol=1e-7)


def test_missing_calls_are_missing_values(files):
    with pytest.raises(DataError, match="missing='impute'"):
        cr.ConfoundedOLS(*files, missing="raise")


def test_repeated_names_get_their_positions(tmp_path):
    names = ["rs1", ".", ".", ".", *(f"m{j}" for j in range(P - 4))]
    write(tmp_path / "g.bed", sid=names, chromosome=["2"] * P, bp_position=[5, 6, *[7] * (P - 2)])
    assert list(cr.Genotypes(tmp_path / "g.bed").markers.index[:4]) == [
        "rs1",
        ".@2:6",
        ".@2:7",
        ".@2:7#2",
    ]


def test_saved_results_outlive_the_file(files):
    y, path = files
    res, file = fit(y, path), io.BytesIO()
    res.save(file)
    pickled = pickle.dumps(res)
    path.unlink()
    file.seek(0)
    for loaded in (cr.ConfoundedOLSResults.load(file), pickle.loads(pickled)):
        np.testing.assert_allclose(loaded.refit(y).tvalues, res.tvalues, atol=1e-7)


def without_last_line(text):
    return b"".join(text.splitlines(keepends=True)[:-1])


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        (".bed", lambda text: text[:-1], "cut short"),
        (".bed", lambda text: b"", "not a PLINK"),
        (".bed", lambda text: b"chr1\t10\t20\n", "not a PLINK"),
        (".bed", lambda text: text[:2] + b"\0" + text[3:], "old order"),
        (".bim", without_last_line, "299 markers"),
        (".bim", lambda text: b"nonsense\n", "cannot be read"),
        (".fam", without_last_line, "more people than the 122"),
        (".fam", lambda text: text + text, "246 people"),
        (".fam", lambda text: b"", "0 people|cannot be read"),
    ],
)
def test_a_damaged_set_of_files(files, suffix, damage, message):
    y, path = files
    damaged = path.with_suffix(suffix)
    damaged.write_bytes(damage(damaged.read_bytes()))
    with pytest.raises(DataError, match=message):
        cr.ConfoundedOLS(y, path)


@pytest.mark.parametrize("suffix", [".bed", ".bim", ".fam"])
def test_a_file_that_is_not_there(files, suffix):
    files[1].with_suffix(suffix).unlink()
    with pytest.raises(FileNotFoundError, match=f"g{suffix}"):
        cr.ConfoundedOLS(*files)


@pytest.mark.parametrize("damage", [lambda text: text[:-40], lambda text: text[:-2] + b"\x07\x07"])
def test_a_file_that_changes_under_the_model(files, damage):
    y, path = files
    model = cr.ConfoundedOLS(y, path, **OPTIONS)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(DataError, match="changed since the model was built"):
        model.fit(screen=True)
