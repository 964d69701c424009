"""The two ways to impute a row: from all its other cells, or from their factors."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Bools, Floats, Ints, State
from confoundreg.data.imputation import baseline
from confoundreg.data.imputation.baseline import Context, deviations
from confoundreg.data.imputation.covariance import JointModel, condition
from confoundreg.data.imputation.factors import (
    FactorRounds,
    factor_scores,
    fit_with_scores,
    fitted_where_missing,
    offset_type,
)
from confoundreg.deconfound.controls import ControlFit, Controls
from confoundreg.deconfound.count import choose_factors
from confoundreg.linalg.arrays import chunks, effective_rows, gram_matrix, lengths
from confoundreg.linalg.compact import CompactMatrix

# A round of the joint model takes p^3 steps, and each row the cube of its number of missing values.
# At these limits that is about a second.
MOST_JOINT = 1000
_MOST_MISSING = 250
# The cells from which a model is learnt: 32 MiB, and 4 rows for each of the most joint columns.
SAMPLE_CELLS = 2**22
_LEAST_SAMPLED = 256  # columns; a factor that these do not show explains little of any cell


@dataclass(frozen=True)
class JointImputer:
    """Predicts a cell from its row's controls, and from every other cell of the row.

    Attributes
    ----------
    fit : ControlFit
        Each column's regression on the controls.
    columns, scales : ndarray
        The columns of which that leaves something, and the spread of what it leaves.
    precision : ndarray
        The inverse covariance of what it leaves, in those units.
    """

    source: ClassVar[str] = "the other predictors"
    fit: ControlFit
    columns: Ints
    scales: Floats
    precision: Floats

    @classmethod
    def learn(cls, matrix: CompactMatrix, context: Context) -> "JointImputer":
        """Fit the controls on all the rows, and the covariance on as many as are affordable."""
        n, p = matrix.shape
        fit, left = baseline.fit_observed(matrix, context)
        # A sample has too little of each level to refit it, so it is spared where memory allows.
        whole = context.effects and matrix.usual_type == np.float64
        rows = _sample(n, n if whole else SAMPLE_CELLS // p)
        context = context.take(rows)
        x, missing = deviations(matrix.take_rows(rows))
        resid = np.where(missing, 0, x - context.predict(fit))
        if len(rows) < n:
            context = context._replace(effects=())
            left &= baseline.is_common(x)
        sample = Training(resid, missing, context.controls(), left)
        model = JointModel(sample.components(), sample.df_null)
        baseline.add_fit(fit, sample.columns, sample.settle(model))
        return cls(fit, sample.columns, sample.scales, model.precision)

    def offsets(self, matrix: CompactMatrix, context: Context) -> sparse.csc_array:
        """Give what each missing cell is expected to differ from its column's mean by."""
        n, p = matrix.shape
        blocks = [sparse.csr_array((0, p))]
        for block in chunks(n, p):
            rows = np.arange(*block.indices(n))
            x, missing = deviations(matrix.take_rows(rows))
            expected = context.take(rows).predict(self.fit)
            resid = (x - expected)[:, self.columns] / self.scales
            completed = condition(resid, missing[:, self.columns], self.precision)[0]
            expected[:, self.columns] += completed * self.scales
            blocks.append(sparse.csr_array((expected[missing], np.nonzero(missing)), missing.shape))
        return sparse.csc_array(sparse.vstack(blocks), dtype=offset_type(matrix))


@dataclass(frozen=True)
class Scorer:
    """Finds a row's factors from its cells in some of the columns.

    Attributes
    ----------
    columns, scales : ndarray
        Those columns, and the spread of what the controls leave of them.
    fit : ControlFit
        Their regression on the controls.
    loadings, uniqueness : ndarray
        Their factor model.
    """

    columns: Ints
    scales: Floats
    fit: ControlFit
    loadings: Floats
    uniqueness: Floats

    @classmethod
    def learn(cls, matrix: CompactMatrix, context: Context) -> "Scorer":
        """Fit a factor model to as many columns as are affordable."""
        n, p = matrix.shape
        columns = _sample(p, max(SAMPLE_CELLS // n, _LEAST_SAMPLED))
        fit, left = baseline.fit_observed(matrix.take_columns(columns), context)
        x, missing = deviations(matrix, columns)
        resid = np.where(missing, 0, x - context.predict(fit))
        sample = Training(resid, missing, context.controls(), left)
        rounds = FactorRounds(sample.components(), sample.df_null)
        baseline.add_fit(fit, sample.columns, sample.settle(rounds))
        model = rounds.model
        fit = baseline.take_fit(fit, sample.columns)
        return cls(columns[sample.columns], sample.scales, fit, model.loadings, model.uniqueness)

    def scores(self, matrix: CompactMatrix, context: Context) -> Floats:
        """Give the factors of some rows."""
        x, missing = deviations(matrix, self.columns)
        resid = (x - context.predict(self.fit)) / self.scales
        return factor_scores(resid, missing, self.loadings, self.uniqueness)


@dataclass(frozen=True)
class FactorImputer:
    """Predicts a cell from its row's controls and factors, by each column's `fit` on both."""

    source: ClassVar[str] = "the factors"
    fit: ControlFit
    scorer: Scorer

    @classmethod
    def learn(cls, matrix: CompactMatrix, context: Context) -> "FactorImputer":
        """Find the factors, and regress every column on them and on the controls."""
        scorer = Scorer.learn(matrix, context)
        scores = scorer.scores(matrix, context)
        return cls(fit_with_scores(matrix, context, scores), scorer)

    def offsets(self, matrix: CompactMatrix, context: Context) -> sparse.csc_array:
        """Give what each missing cell is expected to differ from its column's mean by."""
        context = context.beside(self.scorer.scores(matrix, context))
        return fitted_where_missing(matrix, context, self.fit)


Imputer = JointImputer | FactorImputer


def _sample(total: int, count: int) -> Ints:
    """Choose positions, the same on every run. Even steps could keep to one year of a panel."""
    if total <= count:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, count, replace=False))


def fit_imputer(matrix: CompactMatrix, context: Context, n_missing: int) -> Imputer:
    """Learn to impute the missing values of a matrix, whose `fill` holds its columns' means."""
    n, p = matrix.shape
    affordable = p <= MOST_JOINT and n_missing <= _MOST_MISSING * n
    return (JointImputer if affordable else FactorImputer).learn(matrix, context)


def save_imputer(imputer: Imputer | Scorer) -> State:
    """Describe an imputer with builtins and arrays."""
    state = vars(imputer) | {"fit": dict(vars(imputer.fit))}
    if isinstance(imputer, Scorer):
        state["own"] = state.pop("uniqueness")
    if isinstance(imputer, FactorImputer):
        state["scorer"] = save_imputer(imputer.scorer)
    return state


def restore_imputer(state: State) -> Imputer:
    """Rebuild an imputer from `save_imputer`."""
    fit = ControlFit(**state["fit"])
    if "scorer" not in state:
        return JointImputer(fit, state["columns"], state["scales"], state["precision"])
    saved = state["scorer"]
    own_fit = ControlFit(**saved["fit"])
    scorer = Scorer(saved["columns"], saved["scales"], own_fit, saved["loadings"], saved["own"])
    return FactorImputer(fit, scorer)


# The change in a column, as a share of its length. benchmarks/missing.py gives the same rates
# with a tenth of it.
_TOLERANCE = 3e-3
# A round leaves a column's missing share of the way to go, so this serves up to 90% missing.
_MAX_ROUNDS = 40
_ABOVE_NOISE = 1.05  # times the largest singular value that independent columns tend to


class Model(Protocol):
    """A model of columns that the controls have been removed from."""

    def step(self, x: Floats, missing: Bools) -> Floats:
        """Learn from columns as imputed so far, and return them imputed again."""


class Training:
    """The part of the data from which a model is learnt, held as an array.

    Parameters
    ----------
    resid : ndarray
        What the controls leave of each column, with 0 for the missing values.
    missing : ndarray of bool
    controls : Controls
    wanted : ndarray of bool
        The columns that may take part.

    Attributes
    ----------
    columns : ndarray
        The positions of those that do, since they vary in these rows.
    scales : ndarray
        The spread of each of those.
    """

    def __init__(self, resid: Floats, missing: Bools, controls: Controls, wanted: Bools) -> None:
        _, size, _, absorbed = controls.residualize(resid)
        self.columns = np.flatnonzero(wanted & ~absorbed)
        self.df_null = controls.nobs - controls.rank
        self._controls = controls
        self._holes = missing[:, self.columns]
        observed = 1 - self._holes.mean(axis=0)
        self.scales = size[self.columns] / np.sqrt(observed * self.df_null)
        self._x = resid[:, self.columns] / self.scales

    def components(self) -> Floats:
        """Give the right singular vectors of the factors that stand out from noise."""
        x = self._controls.residualize(self._x)[0]
        n, p = x.shape
        if not p:
            return np.empty((0, 0))
        tall = x if p <= n else x.T
        squares, vectors = np.linalg.eigh(gram_matrix(tall))
        values = np.sqrt(np.maximum(squares[::-1], 0))
        # Singular values from a Gram matrix have half of float64's digits.
        rank = int(np.sum(values > 1e-7 * values[0]))
        most = choose_factors("auto", values, rank, self.df_null, n, p).count
        # A fit removes spare factors to be safe, but here they would impute noise.
        noise = np.sum(values[most:] ** 2) / ((self.df_null - most) * (p - most))
        edge = np.sqrt(noise) * (np.sqrt(self.df_null) + np.sqrt(p))
        count = int(np.sum(values[:most] > _ABOVE_NOISE * edge))
        short = vectors[:, ::-1][:, :count]
        return short if p <= n else tall @ short / values[:count]

    def settle(self, model: Model) -> ControlFit:
        """Fit the model, and return what the imputed cells add to the controls' coefficients."""
        controls = self._controls
        for _ in range(_MAX_ROUNDS if len(self.columns) else 0):
            resid = controls.residualize(self._x)[0]
            change = model.step(resid, self._holes) - resid
            self._x += controls.restore(change)
            if lengths(change).max() < _TOLERANCE * np.sqrt(self.df_null):
                break
        return controls.fit(self._x * self.scales)


_EXACT = 1e-10  # the share of a column's variance that its duplicate may leave, for rounding
_LEAST_MARKED = 7  # rows, as for a rare column's tails
_LEAST_SHARED = 10  # rows; fewer lie on a line by chance if the columns are discrete


def impute_from_duplicates(x: Floats) -> Floats:
    """Give columns that are linear in one another, wherever both are seen, each other's cells."""
    seen = ~np.isnan(x)
    if seen.all() or not seen.any(axis=0).all():
        return x
    centred = np.where(seen, x - np.nanmean(x, axis=0, dtype=float), 0)
    marks = seen.astype(float)
    # Entry (j, k) is of column j, over the rows that have both.
    shared = marks.T @ marks
    means = centred.T @ marks / np.maximum(shared, 1)
    squares = (centred**2).T @ marks - shared * means**2
    products = centred.T @ centred - shared * means * means.T
    varies = squares > _EXACT * np.diag(squares)[:, None]
    duplicates = varies & varies.T & (products**2 >= (1 - _EXACT) * squares * squares.T)
    duplicates &= shared >= np.maximum(_LEAST_SHARED, np.diag(shared) / 2)
    # Two rare columns can mark the same row or two by chance.
    common = effective_rows(centred[:, np.diag(varies)]) >= _LEAST_MARKED
    duplicates[np.flatnonzero(np.diag(varies))[~common]] = False
    np.fill_diagonal(duplicates, False)
    if not duplicates.any():
        return x
    x = x.copy()
    centres = np.nanmean(x, axis=0, dtype=float)
    for j, k in np.argwhere(duplicates):
        rows = ~seen[:, j] & seen[:, k]
        slope = products[j, k] / squares[k, j]
        x[rows, j] = centres[j] + means[j, k] + slope * (centred[rows, k] - means[k, j])
    return x
