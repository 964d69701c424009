"""lag() gives what a merge in pandas gives, wherever it stands."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import confoundreg as cr
from confoundreg.data.frames import Encoder, from_formula
from confoundreg.exceptions import DataError, FormulaError, MissingDataWarning, SuspectColumnWarning

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.MissingDataWarning")
KEYS = "time=year, by=firm"


def merged(data, name, years=1):
    earlier = data[["firm", "year"]].assign(year=data.year + years, value=data[name])
    joined = data[["firm", "year"]].merge(earlier.dropna(subset=["firm", "year"]), how="left")
    return joined.value.set_axis(data.index)


def encoded(model, new):
    return model.encoder.encode(new)[0].exog[:, 0]


def assert_same_design(found, expected):
    assert found.regressors.index.equals(expected.regressors.index)
    assert_allclose(found.endog, expected.endog)
    assert_allclose(found.regressors.exog, expected.regressors.exog, atol=1e-12)
    assert_allclose(found.regressors.controls, expected.regressors.controls)
    assert_array_equal(found.regressors.effects, expected.regressors.effects)


@pytest.fixture
def panel():
    """Shuffled rows of 20 firms, with holes in time and missing values."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(240, 3)), columns=["y", "x", "z"])
    data["firm"] = np.repeat(list("abcdefghijklmnopqrst"), 12)
    data["year"] = np.tile(np.arange(2000, 2012), 20)
    data["g"] = rng.choice(["lo", "mid", "top"], 240)
    data["k"] = rng.integers(0, 3, 240)
    data.loc[::17, "x"] = np.nan
    data.loc[::19, "y"] = np.nan
    return data.sample(frac=0.85, random_state=rng)


@given(
    cells=st.lists(
        st.tuples(st.integers(0, 3), st.integers(0, 7)), min_size=16, max_size=32, unique=True
    ),
    k=st.integers(-3, 3),
    step=st.integers(1, 5),
    first=st.integers(0, 3),
)
def test_any_panel_against_a_merge(cells, k, step, first):
    data = pd.DataFrame(cells, columns=["firm", "year"])
    assume(np.diff(np.unique(data.year)).min() == 1)
    subset = data.year >= first
    data = data.assign(year=1990 + step * data.year, x=np.sqrt(data.index), y=np.sin(data.index))
    expected = merged(data, "x", k * step)
    assume(expected[subset].count() >= 5)
    model = from_formula(f"y ~ lag(x, k, {KEYS})", data, subset=subset)
    found = pd.Series(model.regressors.exog[:, 0], model.regressors.index)
    assert found.to_dict() == expected[subset].dropna().to_dict()
    assert_array_equal(encoded(model, data), expected)


@pytest.mark.parametrize(
    ("formula", "controls"),
    [
        ("y ~ {x}", None),
        ("y ~ {lead} + {twice}", None),
        ("y ~ {x} * {g} + z:{k}", None),
        ("y ~ center({x}) + bs({x}, df=4) + I({x} > 0) + I(x - {x})", None),
        ("y ~ {exp} + {positive} + I({g} == 'lo') + {x}.fillna(0)", None),
        ("y ~ C({k}, Sum) + C({g}, Treatment('top'))", None),
        ("I(y - {y}) ~ x", None),
        ("{lead} ~ x + z", None),
        ("y ~ z", "{x} + {y} + C(firm) + {g}"),
    ],
)
@pytest.mark.parametrize("subset", [None, lambda data: (data.year > 2003) & (data.z < 1)])
def test_a_lag_is_like_a_column_made_beforehand(panel, formula, controls, subset, through_numpy):
    lags = {name: f"lag({name}, {KEYS})" for name in "xygk"} | {
        "lead": f"lag(x, -2, {KEYS})",
        "twice": f"lag(lag(z, {KEYS}), k=1, {KEYS})",
        "exp": f"lag(np.exp(x), {KEYS})",
        "positive": f"lag(x > 0, {KEYS})",
    }
    made = panel.assign(**{f"L{name}": merged(panel, name) for name in "xygkz"})
    made = made.assign(Llead=merged(panel, "x", -2), Ltwice=merged(made, "Lz"))
    made = made.assign(Lexp=np.exp(made.Lx), Lpositive=(made.Lx > 0).where(made.Lx.notna()))

    def read(terms, data):
        named = controls and controls.format(**terms)
        return from_formula(formula.format(**terms), data, controls=named, subset=subset)

    found = read(lags, panel)
    expected = read({name: f"L{name}" for name in lags}, made)
    assert_same_design(found, expected)
    loaded = Encoder.from_state(through_numpy(found.encoder.to_state()))
    if "bs" not in formula:  # A spline refuses rows outside its fitted range.
        new = loaded.encode(panel, unseen="nan")[0]
        wanted = expected.encoder.encode(made, unseen="nan")[0]
        assert_allclose(new.exog, wanted.exog)
        assert_allclose(new.controls, wanted.controls)


def test_levels_keep_their_names_order_and_contrasts(panel):
    panel["o"] = pd.Categorical(panel.g, ["top", "lo", "mid"])
    for term, suffixes in [
        (f"C(lag(k, {KEYS}))", ["[T.1]", "[T.2]"]),
        (f"lag(C(k), {KEYS})", ["[T.1]", "[T.2]"]),
        (f"lag(C(g, Sum), {KEYS})", ["[S.lo]", "[S.mid]"]),
        (f"lag(o, {KEYS})", ["[T.lo]", "[T.mid]"]),
        (f"lag(g.str.upper(), {KEYS})", ["[T.MID]", "[T.TOP]"]),
        (f"lag(pd.cut(z, [-9, 0, 9]), {KEYS})", ["[T.Interval(0, 9, closed='right')]"]),
    ]:
        assert from_formula(f"y ~ {term}", panel).exog_names == [term + end for end in suffixes]


def test_a_transform_inside_learns_from_the_whole_table(panel):
    model = from_formula(f"y ~ lag(bs(z, df=3), {KEYS})", panel, subset=panel.year > 2005)
    panel["basis"] = np.asarray(patsy.bs(panel.z, df=3))[:, 0]
    assert_allclose(encoded(model, panel[::2]), merged(panel[::2], "basis"))


@pytest.mark.parametrize(
    "as_time",
    [
        lambda year: 2 * year,
        lambda year: year.astype(float),
        lambda year: 200_000 + (year - 2000) // 4 * 100 + year % 4 + 1,
        lambda year: 20_000 + (year - 2000) // 2 * 10 + year % 2 + 1,
        lambda year: pd.to_datetime(year.astype(str) + "-12-31"),
        lambda year: pd.to_datetime(year.astype(str)).dt.tz_localize("Asia/Tokyo"),
        lambda year: pd.to_datetime(year.astype(str)).dt.to_period("Y"),
        lambda year: year.map(lambda v: f"{v // 4 + 1500}Q{v % 4 + 1}"),
        lambda year: pd.Categorical.from_codes(year - 2000, list("qwertyuiopas"), ordered=True),
    ],
)
def test_every_kind_of_time_keeps_its_step_in_new_data(panel, as_time, through_numpy):
    timed = panel.assign(year=as_time(panel.year))
    model = from_formula(f"y ~ lag(z, 2, {KEYS})", timed)
    loaded = Encoder.from_state(through_numpy(model.encoder.to_state()))
    for rows in (panel.year > 0, panel.year % 2 == 0, panel.year.isin([2003, 2005])):
        found = loaded.encode(timed[rows])[0].exog[:, 0]
        assert_array_equal(found, merged(panel[rows], "z", 2))


def test_new_times_that_are_later_finer_or_too_few(panel):
    model = from_formula(f"y ~ lag(z, {KEYS})", panel[panel.year % 2 == 0])
    later = panel.assign(year=panel.year + 31)
    assert_array_equal(encoded(model, later), merged(later, "z", 2))
    with pytest.warns(MissingDataWarning, match="must hold the lagged rows"):
        assert np.isnan(encoded(model, panel[panel.year % 4 == 0])).all()


def test_new_times_on_another_calendar(frame):
    model = from_formula(
        "y ~ lag(a, time=day)", frame.assign(day=pd.bdate_range("2020", periods=40))
    )
    with pytest.raises(DataError, match="periods like those of the fit"):
        model.encoder.encode(frame.assign(day=pd.date_range("2021", periods=40)))


def test_ways_to_name_the_time_and_the_unit(panel):
    expected = merged(panel, "z")
    when = "year"  # noqa: F841
    split = panel.assign(half=panel.firm < "k", place=panel.firm.map(ord) % 10)
    for keys, data in [
        (KEYS, panel.set_index(["firm", "year"])),
        ("time='year', by=Q('firm')", panel),
        ("time=when, by=`the firm`", panel.rename(columns={"firm": "the firm"})),
        ("time=year, by=[half, place]", split),
    ]:
        assert_array_equal(encoded(from_formula(f"y ~ lag(z, {keys})", data), data), expected)
    one = panel[panel.firm == "b"]
    assert_array_equal(encoded(from_formula("z ~ lag(z, time=year)", one), one), merged(one, "z"))


def test_a_row_without_a_time_or_a_unit_has_no_lag_and_is_none(panel):
    panel["year"] = panel.year.mask(panel.z > 1)
    panel["firm"] = panel.firm.mask(panel.z < -1)
    model = from_formula(f"y ~ lag(z, {KEYS})", panel)
    assert_array_equal(encoded(model, panel), merged(panel, "z"))


def test_codes_for_missing_values_spare_the_keys_and_lags_are_not_imputed(panel):
    panel["firm"] = panel.firm.map(ord) - 90
    coded = panel.assign(x=panel.x.fillna(9))
    model = from_formula(f"z ~ lag(I(2 * x), {KEYS})", coded, missing="impute", missing_values=9)
    expected = 2 * merged(panel, "x")
    assert_array_equal(model.regressors.exog[:, 0], expected.dropna())
    assert_array_equal(encoded(model, coded), expected)


def test_the_dot_leaves_out_the_keys_and_keeps_what_is_lagged(panel):
    data = panel.drop(columns=["g", "k"])
    term = f"lag(x, {KEYS})"
    assert from_formula(f"y ~ . + {term}", data).exog_names == ["x", "z", term]
    assert from_formula("y ~ . + year", data, controls=term).exog_names == ["x", "z", "year"]
    assert from_formula(f"lag(y, -1, {KEYS}) ~ .", data).exog_names == ["y", "x", "z"]


def test_rows_that_a_lagged_transform_loses_are_pointed_out(panel):
    for term in (f"lag(np.log(z), {KEYS})", f"np.log(lag(z, {KEYS}))"):
        count = (merged(panel, "z") < 0).sum()
        with pytest.warns(SuspectColumnWarning, match=f"undefined in {count} of the rows"):
            from_formula(f"y ~ {term}", panel)


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")
def test_fits_predict_and_survive_saving(panel, tmp_path):
    panel["y"] += 2 * merged(panel, "x").fillna(0)
    panel["y2"] = panel.z**2 + merged(panel, "x").fillna(0)
    made = panel.assign(Lx=merged(panel, "x"), Lz=merged(panel, "z"))
    build = cr.ConfoundedOLS.from_formula
    model = build(f"y ~ lag(x, {KEYS}) + x + z + g", panel, controls=f"lag(z, {KEYS}) + C(firm)")
    plain = build("y ~ Lx + x + z + g", made, controls="Lz + C(firm)")
    assert_allclose(model.fit_many(["y", "y2"]).params, plain.fit_many(["y", "y2"]).params)
    results = model.fit_inference()
    expected = plain.fit_inference().predict(made)
    assert_allclose(results.predict(panel), expected)
    for remove_data in (False, True):
        results.save(tmp_path / "fit", remove_data=remove_data)
        assert_allclose(type(results).load(tmp_path / "fit").predict(panel), expected)
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(panel), expected)


def test_a_function_or_a_column_of_the_users_named_lag(panel):
    with_column = panel.assign(lag=panel.z)
    found = from_formula(f"k ~ lag + lag(lag, {KEYS})", with_column).encoder.encode(with_column)[0]
    assert_array_equal(
        found.exog, np.c_[panel.z.where(merged(panel, "z").notna()), merged(panel, "z")]
    )

    def lag(values, k):
        return values.shift(k)

    assert_array_equal(encoded(from_formula("y ~ lag(z, 2)", panel), panel), panel.z.shift(2))


def test_repeated_times(panel):
    twice = pd.concat([panel, panel[:1]])
    key = f"firm = {panel.firm.iloc[0]} and year = {panel.year.iloc[0]}"
    with pytest.raises(DataError, match=f"more than one row has {key}"):
        from_formula(f"y ~ lag(x, {KEYS})", twice)
    with pytest.raises(DataError, match=f"more than one row has {key}"):
        from_formula(f"y ~ lag(x, {KEYS})", panel).encoder.encode(twice)
    with pytest.raises(DataError, match="name the unit, as in by=firm"):
        from_formula("y ~ lag(x, time=year)", panel)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("x", "time=year"),
        ("x, 1, year, firm", "by name"),
        (f"x, 1, k=2, {KEYS}", "takes x, k"),
        (f"x, n=2, {KEYS}", "takes x, k"),
        (f"x, 1.5, {KEYS}", "one whole number"),
        (f"x, [1, 2], {KEYS}", "a term for each"),
        (f"x, z, {KEYS}", "one whole number"),
        (f"x, 10**30, {KEYS}", "number of periods"),
        (f"x:z, {KEYS}", "not a valid term. Join"),
        (f"x, 12, {KEYS}", "missing in every row"),
        ("x, time=yaer", "no column 'yaer'"),
        ("x, time=year + 1, by=firm", "Add it to the data"),
        ("x, time=g, by=firm", "order in time"),
    ],
)
def test_bad_arguments(panel, arguments, message):
    with pytest.raises((FormulaError, DataError), match=message):
        from_formula(f"y ~ lag({arguments})", panel)
