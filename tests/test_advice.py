"""What a report says, to whom, and whether its advice can be followed in each model."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

import confoundreg as cr
from confoundreg.diagnostics import notes
from confoundreg.exceptions import NotAvailableError
from confoundreg.reporting.report import for_readers
from confoundreg.results import compatibility

MODELS = [cr.ConfoundedOLS, cr.ConfoundedLogit, cr.ConfoundedPoisson]
N = 600
pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")


def respond(model, eta, rng):
    if model is cr.ConfoundedOLS:
        return eta + 0.5 * rng.normal(size=len(eta))
    if model is cr.ConfoundedLogit:
        return 1.0 * (rng.random(len(eta)) < expit(2 * eta))
    return 1.0 * rng.poisson(np.exp(1 + eta / 2))


def said(res):
    return " ".join(res.checks()["text"])


@pytest.mark.parametrize("model", MODELS)
def test_what_to_use_instead_exists_in_this_model(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 3))
    res = model(respond(model, x[:, 0], rng), x).fit()
    followed = 0
    for name in compatibility._REASONS:
        try:
            getattr(res, name)
        except NotAvailableError as error:
            advice = str(error).partition(":")[2]
            named = re.findall(r"results\.(\w+)|(\w+)\(|[Uu]se (\w+_\w+|fittedvalues)", advice)
            for attribute in filter(None, np.ravel(named)):
                assert getattr(res, attribute) is not None
                followed += 1
    assert followed > 20


def note_texts():
    """Yield each string in the modules of notes that is no docstring, with its module's name."""
    for path in Path(notes.__file__).parent.glob("*.py"):
        tree = ast.parse(path.read_text())
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            if is_text and id(node) not in docstrings:
                yield path.stem, node.value


@pytest.mark.parametrize("model", MODELS)
def test_whatever_a_note_says_to_type_runs_in_each_model_that_can_show_it(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 12)) + rng.normal(size=(N, 1))
    y = respond(model, 0.3 * x[:, 0], rng)
    res = model(y, x).fit()
    # The note on heavy tails is for the linear model, and that on the offset for the Poisson.
    skipped = {"reliability"} if model is not cr.ConfoundedOLS else {"family"}
    text = " ".join(text for module, text in note_texts() if module not in skipped)
    for method in set(re.findall(r"(\w+)\(\)", text)):
        getattr(res, method)(*([["x1", "x2"]] if method == "wald_test" else []))
    for attribute in set(re.findall(r"results\.(\w+)", text)):
        getattr(res, attribute)
    options = set(re.findall(r"(\w+)=('\w+'|True|\d+)", text))
    assert len(options) > 6
    for name, value in options:
        option = {name: ast.literal_eval(value)}
        if name in inspect.signature(res.model.fit_inference).parameters:
            groups = {"groups": np.arange(N) // 5} if value == "'cluster'" else None
            model(y, x).fit(**option, cov_kwds=groups)
        else:
            model(y, x, **option)


@pytest.mark.parametrize("model", MODELS)
def test_the_advice_to_control_for_a_narrow_confounder(model):
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(N, 2))
    x = rng.normal(size=(N, 200))
    x[:, :4] += hidden @ [[2, 2, 2, 2], [1, 1, -1, -1]]
    y = respond(model, hidden @ [1, 1], rng)
    assert "add it to controls" in said(model(y, x).fit())
    assert not model(y, x, controls=hidden).fit().multipletests(0.01).reject.any()


@pytest.mark.parametrize("model", MODELS)
def test_the_advice_on_correlated_rows(model):
    rng = np.random.default_rng(0)
    x, noise = np.hsplit(lfilter([0.45], [1, -0.9], rng.normal(size=(N, 4)), axis=0), [3])
    built = model(respond(model, 0.3 * x[:, 0] + noise[:, 0], rng), x)
    assert "cov_type='HAC' for a time series, or 'cluster'" in built.fit().notes[0]
    assert "neighbouring" not in said(built.fit(cov_type="HAC"))
    by_blocks = built.fit(cov_type="cluster", cov_kwds={"groups": np.arange(N) // 20})
    assert "neighbouring" not in said(by_blocks)


@pytest.mark.parametrize("model", MODELS)
def test_the_advice_on_repeated_rows(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N // 3, 4))
    y = respond(model, 0.5 * x[:, 0], rng)
    rows = np.arange(N) % len(x)
    built = model(y[rows], x[rows])
    assert "use cov_type='cluster' with the repeats" in built.fit().notes[0]
    res = built.fit(cov_type="cluster", cov_kwds={"groups": rows})
    assert res.notes == []
    np.testing.assert_allclose(res.bse, model(y, x).fit(cov_type="HC1").bse, rtol=0.02)


def test_the_advice_on_unequal_variances():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 2))
    built = cr.ConfoundedOLS(0.2 * x[:, 0] + x[:, 0] * rng.normal(size=N), x)
    assert "Use cov_type='HC3'" in built.fit().notes[0]
    assert built.fit(cov_type="HC3").notes == []


@pytest.mark.parametrize("model", MODELS)
def test_the_advice_on_unclear_evidence(model):
    followed = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        hidden = rng.normal(size=(N, 2))
        x = rng.normal(size=(N, 24)) + hidden @ rng.uniform(-2, 2, (2, 24))
        strength = 0.1 if model is cr.ConfoundedOLS else 0.3
        built = model(respond(model, 0.2 * x[:, 0] + strength * hidden.sum(axis=1), rng), x)
        res = built.fit()
        if "confounding is unclear" in said(res):
            leads = [set(built.fit(n_factors=k).discovery_sets()["lead"]) for k in (0, "weights")]
            assert leads[0] != leads[1]
            assert set(res.discovery_sets()["lead"]) == leads[res.n_factors > 0]
            followed += 1
    assert followed


@pytest.mark.parametrize("model", MODELS[1:])
def test_refit_takes_the_rows_that_the_first_response_lacked(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 3))
    first, second = (pd.Series(respond(model, x[:, k], rng)) for k in (0, 1))
    built = model(first.mask(first.index < 20), x)
    np.testing.assert_allclose(built.fit().refit(second).params, model(second, x).fit().params)


@pytest.mark.filterwarnings("error")
def test_a_fit_that_equals_least_squares_has_one_note_and_lists_the_rest():
    rng = np.random.default_rng(0)
    x = lfilter([0.45], [1, -0.9], rng.normal(size=(N, 3)), axis=0)
    data = pd.DataFrame(x, columns=["a", "b", "c"]).assign(w=rng.uniform(1, 2, N))
    data["y"] = (0.3 * data.a + data.c) > 0
    res = cr.ConfoundedOLS.from_formula("y ~ a + b", data, weights="w").fit(n_factors=0)
    assert res.summary().extra_txt == res.notes[0]
    checks = res.checks()
    assert checks["result"].value_counts().to_dict().keys() == {"note", "detail", "ok"}
    assert "linear probability model" in said(res)
    assert "*" not in res.summary().as_text()


def test_tables_for_a_paper_hold_nothing_for_a_programmer():
    rng = np.random.default_rng(0)
    x = lfilter([0.45], [1, -0.9], rng.normal(size=(N, 11)), axis=0)
    data = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=x[:, 0] + x[:, 1], copy=x[:, 5])
    with pytest.warns(cr.exceptions.DroppedColumnsWarning):
        summary = cr.ConfoundedOLS.from_formula("y ~ .", data).fit().summary()
    assert "cov_type" in summary.as_text()
    assert "cov_type" in summary._repr_html_()
    for text in (
        summary.as_html(),
        re.sub(r"\\(penalty500|allowbreak)\{\}", "", summary.as_latex()),
    ):
        assert "rows are correlated" in text
        assert not re.search(r"cov.?_type|results\.|top=|\(\)", text)


def test_a_name_that_looks_like_code_stays_in_its_note():
    finding = "The lasso's 'f(). Use a=1' is a copy of 'x. Y'."
    assert for_readers(f"{finding} See results.dropped. Use cov_type='HC3'.") == finding
