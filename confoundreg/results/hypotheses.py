"""Intervals, tests and discoveries."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from confoundreg import multitest
from confoundreg._typing import Floats, Ints, Seed
from confoundreg._validation import check_count, check_flag, check_fraction
from confoundreg.estimation import joint
from confoundreg.estimation.contrasts import contrast_reference
from confoundreg.estimation.reference import Reference
from confoundreg.exceptions import OptionError, quote_names
from confoundreg.frames.constraints import Constraints, read_constraints
from confoundreg.options import positions
from confoundreg.results.attributes import LabelledResults
from confoundreg.results.contrasts import Contrasts

BOOTSTRAP_REPS = 4999


class TestableResults(LabelledResults):
    """The inference methods of `ConfoundedOLSResults`."""

    def _smallest_p(self, reps: int, rng: Seed) -> joint.SmallestP:
        fit, reps = self._with_data("The bootstrap"), check_count("reps", reps, 1)
        return joint.bootstrap_smallest_p(fit, reps, np.random.default_rng(rng))

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        reps: int = BOOTSTRAP_REPS,
        rng: Seed = 0,
    ) -> Any:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        simultaneous : bool
            Whether the intervals should all cover at once, by a Gaussian multiplier bootstrap.
        reps : int
            The number of bootstrap draws.
        rng : int, Generator or None
            Their source. The default is a fixed seed, so that a report can be reproduced.

        Returns
        -------
        DataFrame or ndarray
            The lower and the upper limit of each term.
        """
        alpha = check_fraction("alpha", alpha)
        if check_flag("simultaneous", simultaneous):
            alpha = self._smallest_p(reps, rng).level(alpha)
        estimates = self._record.estimates
        half = estimates.half_widths(alpha)
        return self._label(np.column_stack([estimates.params - half, estimates.params + half]))

    def multipletests(
        self,
        alpha: float = 0.1,
        method: str = "fdr_guarded",
        *,
        reps: int = BOOTSTRAP_REPS,
        rng: Seed = 0,
    ) -> multitest.MultipleTests:
        """Find the discoveries among the tested terms.

        Parameters
        ----------
        alpha : float
            The error rate to control.
        method : str
            Any method of :func:`confoundreg.multipletests`, or ``"maxT"``, which controls the
            family-wise error rate and allows for the correlation between the estimates.
        reps, rng
            For ``"maxT"``, as in `conf_int`.

        Returns
        -------
        MultipleTests
        """
        alpha, estimates = check_fraction("alpha", alpha), self._record.estimates
        pvalues = estimates.pvalues
        tested = ~np.isnan(pvalues)
        if method == "maxT":
            smallest = self._smallest_p(reps, rng)
            adjusted = smallest.adjust(pvalues[tested])
            threshold = float(multitest.normal_score(smallest.level(alpha)))
            decision = multitest.Decision(adjusted <= alpha, adjusted, threshold)
        else:
            decision = multitest.decide(pvalues[tested], alpha, method)
        return multitest.report(
            decision, tested, alpha, method, self._terms, estimates.params, self.model.labelled
        )

    def _columns(self, column: Any) -> Ints:
        """Read names, or whole numbers as positions."""
        wanted = np.atleast_1d(column)
        if wanted.dtype.kind not in "iu":
            return positions("column", column, list(self._terms))
        if np.any((wanted >= len(self._terms)) | (wanted < -len(self._terms))):
            raise OptionError(f"column must hold names, or positions below {len(self._terms)}.")
        return wanted % len(self._terms)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """Return the covariance of the estimates, or one block of it.

        Its rank is at most ``min(n, p)`` less the number of factors.

        Parameters
        ----------
        r_matrix : optional
            Contrasts, as in `t_test`, whose covariance is wanted instead.
        column : name, position, or a list of either, optional
            The terms of the block. A single one gives its variance.

        Returns
        -------
        DataFrame, ndarray or float
        """
        if r_matrix is not None:
            if column is not None:
                raise OptionError("Give r_matrix or column, not both.")
            found = self._constraints(r_matrix)[0]
            vectors = joint.contrast_vectors(
                self._with_data("cov_params"), found.terms, found.weights
            )
            return vectors @ vectors.T
        terms = np.arange(len(self._terms)) if column is None else self._columns(column)
        if column is not None and np.ndim(column) == 0:
            return float(self._record.estimates.bse[terms[0]] ** 2)
        block = joint.covariance(self._with_data("cov_params"), terms)
        return self._label(block, self._terms[terms], self._terms[terms])

    def _constraints(self, r_matrix: Any) -> tuple[Constraints, Floats]:
        found, estimates = read_constraints(r_matrix, list(self._terms)), self._record.estimates
        faulty = found.terms[~np.isfinite(estimates.bse[found.terms])]
        if len(faulty):
            raise OptionError(
                f"The hypothesis involves {quote_names(self._terms[faulty])}, with no finite "
                "standard error. See results.dropped and results.notes."
            )
        return found, found.weights @ estimates.params[found.terms]

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear contrasts, each on its own.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in statsmodels: ``"x1 = x2, x3 = 1"``, a matrix R for ``R params = 0``, or a pair
            ``(R, q)``. A name alone tests that term against 0. Backticks quote any name.
        use_t : bool, optional
            By default, as for the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        found, effect = self._constraints(r_matrix)
        use_t = self.use_t if use_t is None else check_flag("use_t", use_t)
        return Contrasts(effect, found.values, *self._contrast_errors(found, use_t))

    def _contrast_errors(self, found: Constraints, use_t: bool) -> tuple[Floats, Reference]:
        """Return the standard errors of some contrasts, and their statistics' null distribution."""
        estimates = self._record.estimates
        single = np.count_nonzero(found.weights, axis=1) == 1
        if single.all():
            terms = found.terms[np.nonzero(found.weights)[1]]
            sd, df = np.abs(found.weights.sum(axis=1)) * estimates.bse[terms], estimates.df[terms]
            reference = estimates.reference(terms)
        else:
            fit = self._with_data("t_test")
            sd, df = joint.contrast_errors(fit, found.terms, found.weights)
            reference = contrast_reference(fit, found.terms, found.weights, sd)
        return sd, replace(reference, df=df if use_t else None)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test several linear constraints jointly.

        A group that the rank of the covariance cannot support is an error.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in `t_test`. A list of names tests that all those terms are 0.
        use_f : bool, optional
            Whether to use an F distribution in place of the chi-squared; by default, if `use_t`.
            With robust errors it is Hotelling's, which allows for the noise in the covariance.
        scalar : bool
            As in statsmodels: if False, the statistic is a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        found, effect = self._constraints(r_matrix)
        fit, count = self._with_data("wald_test"), len(effect)
        chi2, f, df = joint.wald(fit, found.terms, found.weights, effect - found.values)
        unit: Any = 1.0 if scalar else np.ones((1, 1))
        use_f = self.use_t if use_f is None else check_flag("use_f", use_f)
        if use_f:
            test = ContrastResults(F=f * unit, df_denom=df, df_num=count)
        else:
            test = ContrastResults(
                statistic=chi2 * unit, df_denom=count, distribution="chi2", dist_args=(count,)
            )
        if count == 1:
            # One constraint is a t test, and must agree with it.
            sd, reference = self._contrast_errors(found, use_f)
            test.pvalue = np.squeeze(reference.pvalues((effect - found.values) / sd))
        return test

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Run `wald_test` with an F distribution."""
        return self.wald_test(r_matrix, use_f=True)
