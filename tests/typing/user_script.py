"""A user's script, for mypy to read. Each ``type: ignore`` marks a mistake that it must catch."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from typing_extensions import assert_type

import confoundreg as cr

data = cr.datasets.make_confounded(rng=0).data
res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
assert_type(res.params, pd.Series)
assert_type(res.conf_int(), pd.DataFrame)
assert_type(res.get_robustcov_results("HC3").bse, pd.Series)
assert_type(res.calibrate().fdr, float)
assert_type(cr.load("fit.pickle").nobs, int)
assert_type(cr.ConfoundedOLS(data["y"], data.drop(columns="y")).fit().params, pd.Series)

plain = cr.ConfoundedOLS(np.zeros(50), np.zeros((50, 9))).fit_inference()
assert_type(plain.params, NDArray[np.float64])

res.summry()  # type: ignore[attr-defined]
res.summary(alpha="5%")  # type: ignore[arg-type]
res.params = res.bse  # type: ignore[misc]
cr.ConfoundedOLS.from_formula("y ~ .", data).fit(factors=3)  # type: ignore[call-arg]
cr.ConfoundedOSL  # type: ignore[attr-defined]  # noqa: B018
