"""The two ways to fill a row: from all its other cells, or from their factors."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from confoundreg._util.arrays import chunks
from confoundreg._util.typing import Floats, Ints, State
from confoundreg.estimation.controls.projection import ControlFit
from confoundreg.filling import baseline
from confoundreg.filling.baseline import Context, deviations
from confoundreg.filling.covariance import JointModel, condition
from confoundreg.filling.factors import FactorModel, score_rows
from confoundreg.filling.loadings import fit_with_scores, fitted_at_holes, offset_type
from confoundreg.filling.rounds import Sample
from confoundreg.matrix.compact import CompactMatrix

# A round of the joint model takes p^3 steps, and each row the cube of its number of holes. At
# these limits that is about a second.
MOST_JOINT = 1000
_MOST_HOLES = 250
# The cells from which a model is learnt: 32 MiB, and 4 rows for each of the most joint columns.
SAMPLE_CELLS = 2**22
_LEAST_SAMPLED = 256  # columns; a factor that these do not show explains little of any cell


@dataclass(frozen=True)
class JointFilling:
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
    def learn(cls, matrix: CompactMatrix, context: Context) -> "JointFilling":
        """Fit the controls on all the rows, and the covariance on as many as are affordable."""
        n, p = matrix.shape
        fit, left = baseline.fit_observed(matrix, context)
        # A sample has too little of each level to refit it, so it is spared where memory allows.
        whole = context.effects and matrix.usual_type == np.float64
        rows = _sample(n, n if whole else SAMPLE_CELLS // p)
        context = context.take(rows)
        x, holes = deviations(matrix.take_rows(rows))
        resid = np.where(holes, 0, x - context.predict(fit))
        if len(rows) < n:
            context = context._replace(effects=())
            left &= baseline.is_common(x)
        sample = Sample(resid, holes, context.controls(), left)
        model = JointModel(sample.components()[1], sample.free_rows)
        baseline.add_fit(fit, sample.columns, sample.settle(model))
        return cls(fit, sample.columns, sample.scales, model.precision)

    def offsets(self, matrix: CompactMatrix, context: Context) -> sparse.csc_array:
        """Give what each missing cell is expected to differ from its column's mean by."""
        n, p = matrix.shape
        blocks = [sparse.csr_array((0, p))]
        for block in chunks(n, p):
            rows = np.arange(*block.indices(n))
            x, holes = deviations(matrix.take_rows(rows))
            expected = context.take(rows).predict(self.fit)
            resid = (x - expected)[:, self.columns] / self.scales
            completed = condition(resid, holes[:, self.columns], self.precision)[0]
            expected[:, self.columns] += completed * self.scales
            blocks.append(sparse.csr_array((expected[holes], np.nonzero(holes)), holes.shape))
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
    loadings, own : ndarray
        Their loadings and their own variances.
    """

    columns: Ints
    scales: Floats
    fit: ControlFit
    loadings: Floats
    own: Floats

    @classmethod
    def learn(cls, matrix: CompactMatrix, context: Context) -> "Scorer":
        """Fit a factor model to as many columns as are affordable."""
        n, p = matrix.shape
        columns = _sample(p, max(SAMPLE_CELLS // n, _LEAST_SAMPLED))
        fit, left = baseline.fit_observed(matrix.take_columns(columns), context)
        x, holes = deviations(matrix, columns)
        resid = np.where(holes, 0, x - context.predict(fit))
        sample = Sample(resid, holes, context.controls(), left)
        model = FactorModel(sample.components()[0])
        baseline.add_fit(fit, sample.columns, sample.settle(model))
        fit = baseline.take_fit(fit, sample.columns)
        return cls(columns[sample.columns], sample.scales, fit, model.loadings, model.own)

    def scores(self, matrix: CompactMatrix, context: Context) -> Floats:
        """Give the factors of some rows."""
        x, holes = deviations(matrix, self.columns)
        resid = (x - context.predict(self.fit)) / self.scales
        return score_rows(resid, holes, self.loadings, self.own)


@dataclass(frozen=True)
class FactorFilling:
    """Predicts a cell from its row's controls and factors, by each column's `fit` on both."""

    source: ClassVar[str] = "the factors"
    fit: ControlFit
    scorer: Scorer

    @classmethod
    def learn(cls, matrix: CompactMatrix, context: Context) -> "FactorFilling":
        """Find the factors, and regress every column on them and on the controls."""
        scorer = Scorer.learn(matrix, context)
        scores = scorer.scores(matrix, context)
        return cls(fit_with_scores(matrix, context, scores), scorer)

    def offsets(self, matrix: CompactMatrix, context: Context) -> sparse.csc_array:
        """Give what each missing cell is expected to differ from its column's mean by."""
        context = context.beside(self.scorer.scores(matrix, context))
        return fitted_at_holes(matrix, context, self.fit)


Filling = JointFilling | FactorFilling


def _sample(total: int, count: int) -> Ints:
    """Choose positions, the same on every run. Even steps could keep to one year of a panel."""
    if total <= count:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, count, replace=False))


def learn_filling(matrix: CompactMatrix, context: Context, n_holes: int) -> Filling:
    """Learn to fill the holes of a matrix, whose `fill` holds its columns' means."""
    n, p = matrix.shape
    affordable = p <= MOST_JOINT and n_holes <= _MOST_HOLES * n
    return (JointFilling if affordable else FactorFilling).learn(matrix, context)


def save_filling(filling: Filling | Scorer) -> State:
    """Describe a filling with builtins and arrays."""
    state = vars(filling) | {"fit": dict(vars(filling.fit))}
    if isinstance(filling, FactorFilling):
        state["scorer"] = save_filling(filling.scorer)
    return state


def restore_filling(state: State) -> Filling:
    """Rebuild a filling from `save_filling`."""
    fit = ControlFit(**state["fit"])
    if "scorer" not in state:
        return JointFilling(fit, state["columns"], state["scales"], state["precision"])
    saved = state["scorer"]
    return FactorFilling(fit, Scorer(**saved | {"fit": ControlFit(**saved["fit"])}))
