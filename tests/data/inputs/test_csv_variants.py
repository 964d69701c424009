"""Files saved as people save them, read by a plain read_csv, give the same arrays or a message."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError, FormulaError, SuspectColumnWarning


@pytest.fixture
def table(frame):
    return frame.round(3)


def csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def trailing(table):
    return csv(table).replace("\n", ",\n").replace(",\n", "\n", 1)


def read(text, **options):
    return from_formula("y ~ .", pd.read_csv(io.BytesIO(text.encode()), **options))


SAME = {
    "byte-order mark": lambda t: "\ufeff" + csv(t),
    "windows line ends": lambda t: csv(t, lineterminator="\r\n"),
    "quoted": lambda t: csv(t, quoting=1),
    "spaces after commas": lambda t: csv(t).replace(",", ", "),
    "blank lines": lambda t: csv(t).replace("\n", "\n\n"),
    "empty rows": lambda t: csv(t) + ",,,,\n" * 3,
    "exponents": lambda t: csv(t, float_format="%.4E"),
}
REFUSED = {
    "semicolons": (lambda t: csv(t, sep=";"), "'y'.*sep=';'"),
    "tabs": (lambda t: csv(t, sep="\t"), r"'y'.*sep='\\t'"),
    "bars": (lambda t: csv(t, sep="|"), r"'y'.*sep='\|'"),
    "spaces": (lambda t: csv(t, sep=" "), "'y'.*sep=' '"),
    "quoted semicolons": (lambda t: csv(t, sep=";", quoting=1), "'y'.*sep=';'"),
    "semicolons and decimal commas": (lambda t: csv(t, sep=";", decimal=","), "'y'.*sep=';'"),
    "decimal commas": (lambda t: csv(t, decimal=","), "'y'.*decimal=','"),
    "thousands": (lambda t: csv(t.assign(a=(t.a * 1e4).map("{:,.0f}".format))), "'a'.*thousands"),
    "padded header": (lambda t: csv(t).replace("y,", "y ,", 1), "'y '.*stray"),
    "empty column": (lambda t: csv(t).replace("\n", ",\n"), r"'Unnamed: 5'.*end with a separator"),
    "rows that end with a comma": (
        lambda t: trailing(t.assign(g=t.a).assign(a=t.a**2)),
        "'g' has no values.*index_col=False",
    ),
    "sep line": (lambda t: "sep=;\n" + csv(t, sep=";"), "skiprows=1 and sep=';'"),
    "sep line with a comma": (lambda t: "sep=,\n" + csv(t), r"'sep=' line.*skiprows=1\."),
    "title": (lambda t: "Results,,,,\n" + csv(t), "'y'.*skiprows"),
    "no header": (lambda t: csv(t, header=False), "no column 'y'"),
    "header twice": (lambda t: csv(t) + csv(t), "'y' must be numeric.*holds 'y'"),
    "units": (lambda t: csv(t).replace("\n", "\nkg,m,m,s,\n", 1), "'y'.*'kg'"),
    "dots for gaps": (lambda t: csv(t.assign(b=t.b.shift()), na_rep="."), "'b'.*na_values"),
    "text index": (lambda t: csv(t.rename("r{}".format), index=True), "'Unnamed: 0'.*identifier"),
}


@pytest.mark.parametrize("save", SAME.values(), ids=SAME)
def test_the_same_arrays(table, save):
    data, expected = read(save(table)), from_formula("y ~ .", table)
    assert_array_equal(data.endog, expected.endog)
    assert_array_equal(data.regressors.exog, expected.regressors.exog)


@pytest.mark.parametrize(("save", "message"), REFUSED.values(), ids=REFUSED)
def test_a_message_that_names_the_column(table, save, message):
    with pytest.raises((DataError, FormulaError), match=message):
        read(save(table))


def test_a_leftover_index(table):
    with pytest.warns(SuspectColumnWarning, match=r"'Unnamed: 0'.*index_col"):
        read(csv(table, index=True))


def test_a_byte_order_mark_in_the_wrong_encoding(table):
    frame = table.rename(columns={"y": "\ufeffy".encode().decode("latin-1")})
    with pytest.raises(FormulaError, match="stray characters"):
        from_formula("y ~ .", frame)


def test_the_advice_on_separators_works(table):
    expected = from_formula("y ~ .", table).regressors.exog
    both = pd.read_csv(io.StringIO(csv(table).replace("\n", ",\n")))
    for data in (
        read(trailing(table), index_col=False),
        read("sep=;\n" + csv(table, sep=";"), skiprows=1, sep=";"),
        from_formula("y ~ .", both.dropna(axis=1, how="all")),
    ):
        assert_array_equal(data.regressors.exog, expected)


@pytest.mark.parametrize("ids", [None, range(1, 41), [f"s{i}" for i in range(40)]])
def test_shifted_columns_are_noted_where_the_empty_one_is_not_used(table, ids):
    saved = table if ids is None else table.set_axis(ids).reset_index(names="id")
    shifted = pd.read_csv(io.StringIO(trailing(saved)))
    with pytest.warns(SuspectColumnWarning, match=r"'g' has no values.*index_col=False"):
        from_formula("y ~ a", shifted)
    for ordinary in (table, table[::-1], table.set_index("c")):
        assert len(from_formula("y ~ a", ordinary.assign(notes=None)).endog) == 40


@pytest.mark.parametrize("dirt", ["oops", "<0.1", "1.2.3", "12%"])
def test_a_response_with_one_dirty_value(table, dirt):
    data = table.assign(y=[dirt, *table.y[1:].astype(str)])
    for build in (lambda: from_formula("y ~ a", data), lambda: from_arrays(data.y, data.a)):
        with pytest.raises(DataError) as caught:
            build()
        assert repr(dirt) in str(caught.value)
        assert "pandas.to_numeric(data['y'], errors='coerce')" in str(caught.value)
        assert "C(y)" not in str(caught.value)
    data["y"] = pd.to_numeric(data["y"], errors="coerce")
    assert_array_equal(from_formula("y ~ a", data).endog, table.y[1:])
