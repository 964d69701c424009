"""Intervals, tests and discoveries."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from confoundreg import multitest
from confoundreg._util.messages import warn
from confoundreg._util.typing import Floats, Ints, Names, Seed
from confoundreg._util.validation import check_count, check_flag, check_fraction
from confoundreg.estimation.inference import joint
from confoundreg.estimation.inference.contrasts import contrast_reference
from confoundreg.estimation.inference.reference import Reference
from confoundreg.estimation.sets import select
from confoundreg.exceptions import OptionError, ReliabilityWarning, quote_names
from confoundreg.formulas.constraints import Constraints, read_constraints
from confoundreg.options import positions
from confoundreg.results.attributes import LabelledResults
from confoundreg.results.t_tests import Contrasts
from confoundreg.results.unavailable import refuse

BOOTSTRAP_REPS = 4999
_NOT_REJECTED = 0.05


class TestableResults(LabelledResults):
    """The inference methods of `ConfoundedOLSResults`."""

    def _smallest_p(self, reps: int, rng: Seed) -> joint.SmallestP:
        fit, reps = self._with_data("The bootstrap"), check_count("reps", reps, 1)
        return joint.bootstrap_smallest_p(fit, reps, np.random.default_rng(rng))

    def conf_int(
        self,
        alpha: float = 0.05,
        cols: Names | None = None,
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
        cols : name, position, or a list of either, optional
            The terms wanted; by default all.
        simultaneous : bool
            Whether the intervals of all tested terms should cover at once,
            by a Gaussian multiplier bootstrap.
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
        limits = np.column_stack([estimates.params - half, estimates.params + half])
        if cols is None:
            return self._label(limits)
        terms = self._columns("cols", cols)
        return self._label(limits[terms], self._terms[terms])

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
            decision, tested, alpha, method, self._terms, estimates.params, self._label
        )

    def _columns(self, argument: str, column: Any) -> Ints:
        """Read names, or whole numbers as positions."""
        wanted = np.atleast_1d(column)
        if wanted.dtype.kind not in "iu":
            return positions(argument, column, list(self._terms), self._whole_term)
        if np.any((wanted >= len(self._terms)) | (wanted < -len(self._terms))):
            raise OptionError(f"{argument} must hold names, or positions below {len(self._terms)}.")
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
        terms = np.arange(len(self._terms)) if column is None else self._columns("column", column)
        if column is not None and np.ndim(column) == 0 and len(terms) == 1:
            return float(self._record.estimates.bse[terms[0]] ** 2)
        block = joint.covariance(self._with_data("cov_params"), terms)
        return self._label(block, self._terms[terms], self._terms[terms])

    def _whole_term(self, name: str) -> Ints | None:
        """Find the columns of a term such as a categorical among the requested ones."""
        columns = self.model.model_data.find_term(name)
        if columns is None:
            return None
        if not np.isin(columns, self._record.terms).all():
            raise OptionError(f"Not every column of {name!r} was tested. Put {name!r} in terms=.")
        return np.searchsorted(self._record.terms, columns)

    def _undropped(self, columns: Ints) -> Ints:
        """Turn requested columns into positions in `params`, leaving out those in `dropped`."""
        kept = [column for column in columns if column not in self._record.dropped]
        return np.searchsorted(self._record.terms, kept)

    def _spell_out(self, r_matrix: Any) -> Any:
        """Replace the name of a whole term by the names of its columns."""
        texts = [r_matrix] if isinstance(r_matrix, str) else r_matrix
        if not isinstance(texts, list | tuple) or not all(isinstance(one, str) for one in texts):
            return r_matrix
        spelled = []
        for text in texts:
            terms = None if text in self._terms else self._whole_term(text.strip())
            if terms is not None and len(self._undropped(self._record.terms[terms])):
                terms = self._undropped(self._record.terms[terms])
            spelled += [text] if terms is None else [str(name) for name in self._terms[terms]]
        return spelled

    def _constraints(self, r_matrix: Any) -> tuple[Constraints, Floats]:
        estimates = self._record.estimates
        found = read_constraints(self._spell_out(r_matrix), list(self._terms))
        if estimates.screened_out[found.terms].any():
            skipped = self._terms[found.terms[estimates.screened_out[found.terms]]]
            raise OptionError(
                f"The hypothesis involves {quote_names(skipped)}, which screen=True gave no "
                "estimate. Fit again without it, and name the terms wanted in terms=."
            )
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
        test = Contrasts(effect, found.values, *self._contrast_errors(found, use_t))
        if np.min(test.pvalue) > _NOT_REJECTED:
            self._warn_of_twins(found)
        return test

    def _warn_of_twins(self, found: Constraints) -> None:
        """Warn where a test that did not reject involves several members of one discovery set."""
        candidates = self._record.candidates
        if candidates is None or len(found.terms) < 2 or not candidates.groups:
            return
        for one in select(candidates, multitest.DEFAULT_FDR):
            shared = found.terms[np.isin(self._record.terms[found.terms], one.members)]
            if len(shared) > 1:
                warn(
                    f"{quote_names(self._terms[shared])} are too correlated for this test to have "
                    "power, since each is estimated apart from the others. They are in one "
                    "discovery set, which does have an effect: see discovery_sets().",
                    ReliabilityWarning,
                )
                return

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
            As in `t_test`. A list of names tests that all those terms are 0, and the name of a
            categorical or a spline stands for all its columns.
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
        if self._record.estimates.departs_from_plain:
            # The statistic is discounted as the constraints' own are, so one alone is a t test.
            sd, reference = self._contrast_errors(found, use_f)
            singly = (effect - found.values) / sd
            if singly.any() and not reference.plain:
                share = np.sum(reference.plain_equivalents(singly) ** 2) / np.sum(singly**2)
                tail = (
                    stats.f.sf(share * f, count, df)
                    if use_f
                    else stats.chi2.sf(share * chi2, count)
                )
                test.pvalue = np.asarray(tail)
        if test.pvalue > _NOT_REJECTED:
            self._warn_of_twins(found)
        return test

    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> NoReturn:
        """Not available: compare two levels with `t_test`, and all of them with `wald_test`."""
        refuse("t_test_pairwise")

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Run `wald_test` with an F distribution."""
        return self.wald_test(r_matrix, use_f=True)
