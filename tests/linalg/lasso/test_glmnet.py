import sys

import numpy as np
import pytest

import confoundreg as cr
from confoundreg.debias.methods import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_the_solvers_agree(method):
    pytest.importorskip("glmnet.paths")
    sim = cr.datasets.make_confounded(60, 24, 3, 1, "banded", rng=2)
    model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data)
    terms = ["x1", "x9"] if method == "doubly_debiased" else None
    native = model.fit_inference(method, terms=terms)
    glmnet = model.fit_inference(method, terms=terms, solver="glmnet")
    np.testing.assert_allclose(glmnet.tvalues, native.tvalues, atol=1e-4)
    np.testing.assert_allclose(glmnet.initial_params, native.initial_params, atol=1e-5)
    assert glmnet.nodewise_constant == native.nodewise_constant


def test_a_missing_glmnet_says_what_to_install(model, monkeypatch):
    monkeypatch.delitem(sys.modules, "confoundreg.linalg.lasso.glmnet", raising=False)
    monkeypatch.setitem(sys.modules, "glmnet.paths.fastnet", None)
    with pytest.raises(ImportError, match=r"confoundreg\[glmnet\].*glmstar"):
        model.fit_inference(solver="glmnet")
