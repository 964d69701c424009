"""The ways in which a fit can check itself."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Names, PerColumn, Seed
from confoundreg._util.validation import check_count, check_flag, check_fraction
from confoundreg.diagnostics import bound, calibration, sensitivity
from confoundreg.exceptions import OptionError
from confoundreg.options import check_coefficients, check_factors, check_jobs, positions
from confoundreg.results.term_tests import TermResults


class CheckableResults(TermResults):
    """The diagnostics of `ConfoundedOLSResults`."""

    def fdr_bound(
        self,
        alpha: float = 0.1,
        *,
        method: str = "fdr_guarded",
        nulls: Names | None = None,
        reps: int = bound.REPS,
        rng: Seed = 0,
    ) -> bound.FDRBound:
        """Evaluate the paper's Theorem 2 under a Gaussian working model of the statistics.

        The model's correlation is the normalised node-wise precision estimate, and its signals
        are the discoveries. This is a diagnostic, not a guarantee about the data.

        Parameters
        ----------
        alpha : float
            The nominal false discovery rate.
        method : {"fdr_guarded", "fdr_threshold"}
            The rule to simulate. The bound is the same for both.
        nulls : list of names, optional
            The terms known to be null; the others are then the signals. By default the bound
            allows for all being null.
        reps : int
            The number of draws.
        rng : int, Generator or None
            Their source; by default a fixed seed.

        Returns
        -------
        FDRBound
            Available for up to 5,000 tested terms.
        """
        prepared = self._with_data("fdr_bound").prepared
        if prepared.settings.screen:
            raise OptionError(
                "fdr_bound needs the node-wise lasso of every term, and screen=True skips most. "
                "Use calibrate(), or fit without screen."
            )
        testable = prepared.testable
        bound.check_size(int(testable.sum()))
        signals, null = np.asarray(self.multipletests(alpha, method).reject), None
        if nulls is not None:
            signals = np.ones(len(testable), bool)
            signals[positions("nulls", nulls, list(self._terms))] = False
            null = ~signals[testable]
        mean = np.where(signals, self._record.estimates.normal_scores, 0)[testable]
        corr, shrinkage = bound.working_correlation(prepared.scores)
        found = bound.evaluate(corr, self._terms[testable], mean, null, alpha, method, reps, rng)
        return replace(found, shrinkage=shrinkage)

    def calibrate(
        self,
        alpha: float = 0.1,
        reps: int = 200,
        rng: Seed = 0,
        *,
        method: str = "fdr_guarded",
        params: PerColumn | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> calibration.Calibration:
        """Simulate responses on this design, fit each as this one was, and count the errors.

        The responses come from an ``"adjusted"`` fit with at least the automatic number of
        factors: its discoveries and the leads of its discovery sets are the signals, its factors
        the confounders, and its residuals, with random signs, the noise. Confounders that those
        factors miss stay invisible.

        Parameters
        ----------
        alpha : float
            The nominal false discovery rate.
        reps : int
            The number of responses.
        rng : int, Generator or None
            Their source; by default a fixed seed.
        method : str
            The rule for the discoveries, as in :func:`confoundreg.multipletests`.
        params : array_like, Series or dict, optional
            True coefficients to plant instead of the discoveries. Names left out are 0.
        n_jobs, progress
            As in `ConfoundedOLS.fit_inference`.

        Returns
        -------
        Calibration
        """
        check_jobs(n_jobs, progress)
        parsed = self.model.model_data
        return calibration.calibrate(
            self._with_data("calibrate"),
            parsed.endog,
            None if params is None else check_coefficients("params", params, parsed.exog_names),
            check_fraction("alpha", alpha),
            method,
            check_count("reps", reps, 2),
            np.random.default_rng(rng),
            Workers(n_jobs, progress),
        )

    def factor_sensitivity(
        self,
        n_factors: int | str | Iterable[int | str] | None = None,
        alpha: float = 0.1,
        *,
        method: str = "fdr_guarded",
        sets: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Fit again with other factor counts, and show which discoveries survive.

        Parameters
        ----------
        n_factors : int or iterable of int, optional
            The counts to try. By default the fit's own, each rule's answer, one fewer, and 1, 2
            and 5 more.
        alpha : float
            The nominal false discovery rate.
        method : str
            The rule for the discoveries, as in :func:`confoundreg.multipletests`.
        sets : bool
            Whether to add rows for this fit's `discovery_sets` that are not single discoveries.
        n_jobs, progress
            As in `ConfoundedOLS.fit_inference`.

        Returns
        -------
        DataFrame of bool
            A column for each count, and a row for each term that this fit or any of those
            discovers, the most stable first. A row for each set follows, with a label such as
            ``"x7 (set of 3)"``. It is True where that count gives a set that shares a member.
        """
        check_jobs(n_jobs, progress)
        fit, alpha = self._with_data("factor_sensitivity"), check_fraction("alpha", alpha)
        requests = None
        if isinstance(n_factors, Iterable) and not isinstance(n_factors, str):
            requests = [check_factors(count) for count in n_factors]
        elif n_factors is not None:
            requests = [check_factors(n_factors)]
        workers, endog = Workers(n_jobs, progress), self.model.model_data.endog
        sets = check_flag("sets", sets)
        return sensitivity.compare(fit, endog, self._terms, requests, alpha, method, workers, sets)
