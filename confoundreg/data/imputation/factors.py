"""Imputation from the factors, where the columns are too many for a covariance matrix."""

from functools import partial

import numpy as np
from scipy import sparse

from confoundreg._util.parallel import in_threads
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.imputation import baseline
from confoundreg.data.imputation.baseline import Context
from confoundreg.deconfound.controls import ControlFit, Controls
from confoundreg.deconfound.factor_analysis import FactorModel
from confoundreg.linalg.arrays import chunks
from confoundreg.linalg.compact import CompactMatrix, Piece
from confoundreg.linalg.offsets import cells_of


def factor_scores(x: Floats, missing: Bools, loadings: Floats, uniqueness: Floats) -> Floats:
    """Give the mean of each row's factors, given its observed cells."""
    count = loadings.shape[1]
    weighted = loadings / uniqueness[:, None]
    pull = np.where(missing, 0, x) @ weighted
    terms = (weighted[:, :, None] * loadings[:, None, :]).reshape(len(uniqueness), count**2)
    whole = np.eye(count) + loadings.T @ weighted
    scores = np.empty((len(x), count))
    for rows in chunks(len(x), count**2):
        lost = sparse.csr_array(missing[rows]) @ terms
        information = whole - lost.reshape(len(lost), count, count)
        scores[rows] = np.linalg.solve(information, pull[rows, :, None])[:, :, 0]
    return scores


class FactorRounds:
    """Alternates a step of factor analysis with imputation, for columns of about unit variance."""

    def __init__(self, components: Floats, df_null: int) -> None:
        self.model = FactorModel.starting_from(components)
        self._df_null = df_null

    def step(self, x: Floats, missing: Bools) -> Floats:
        """Improve the model from columns as imputed so far, and impute them again."""
        # An imputed value lacks its column's unique part, which is put back on the diagonal.
        lacking = (missing.mean(axis=0) * self.model.uniqueness)[:, None]
        model = self.model.improved(lambda v: x.T @ (x @ v) / self._df_null + lacking * v)
        self.model = model
        scores = factor_scores(x, missing, model.loadings, model.uniqueness)
        return np.where(missing, scores @ model.loadings.T, x)


_ROWS_PER_LOADING = 3  # with fewer, a column's loadings would add more noise than they remove
_RIDGE = 1e-10  # settles what a column's rows leave open, and moves nothing else
_MOST_SOLVED = 32  # coefficients; the work for each missing value grows with their square
_CACHED_CELLS = 2**16  # of a block that is gone over several times


def missing_cells(piece: Piece) -> sparse.csc_array:
    """Mark the missing values of some columns."""
    n, width = piece.values.shape
    if piece.missing is None:
        return sparse.csc_array((n, width), dtype=np.float64)
    by_column = piece.missing.flags.f_contiguous
    lines = piece.missing.T if by_column else piece.missing
    cells = np.flatnonzero(lines)
    starts = np.searchsorted(cells, np.arange(len(lines) + 1) * lines.shape[1])
    cells -= np.repeat(np.arange(len(lines)) * lines.shape[1], np.diff(starts))
    entries = np.ones(len(cells)), cells.astype(np.int32), starts.astype(np.int32)
    kind = sparse.csc_array if by_column else sparse.csr_array
    return sparse.csc_array(kind(entries, shape=(n, width)))


def _can_load(common: Bools, n_missing: Ints, controls: Controls, count: int) -> Bools:
    """Mark the columns whose observed rows can bear `count` loadings."""
    df_null = (1 - n_missing / controls.nobs) * (controls.nobs - controls.rank)
    return common & (df_null >= _ROWS_PER_LOADING * count)


def _by_projections(
    matrix: CompactMatrix, plain: Controls, scored: Controls, fit: ControlFit
) -> None:
    """Find the coefficients by repeated projections, which serve any number of levels."""
    for block in matrix.slices():
        columns = np.arange(*block.indices(matrix.shape[1]))
        x, missing = baseline.deviations(matrix, block)
        able = _can_load(
            baseline.is_common(x), missing.sum(axis=0), plain, scored.rank - plain.rank
        )
        for own, controls in ((able, scored), (~able, plain)):
            if own.any():
                part = x[:, own]
                baseline.complete_from_controls(part, missing[:, own], controls)
                baseline.add_fit(fit, columns[own], controls.fit(part))


def _sum_deviations(piece: Piece, means: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Give the products of some columns' deviations with some rows, and their effective rows."""
    # This loads numba, which is slow.
    from confoundreg.linalg.tiles import ArrayTile

    n, width = piece.values.shape
    per_column = np.array([means, means, np.ones(width)])
    products = np.zeros((width, len(vectors)))
    second, fourth = np.zeros((2, width))
    if piece.values.flags.f_contiguous:
        blocks = [(slice(None), own) for own in chunks(width, n, _CACHED_CELLS)]
    else:
        blocks = [(rows, slice(None)) for rows in chunks(n, width, _CACHED_CELLS)]
    for rows, own in blocks:
        gaps = None if piece.missing is None else piece.missing[rows, own]
        patch = Piece(np.arange(width)[own], piece.values[rows, own], gaps)
        x = ArrayTile(patch, per_column).convert(float)
        products[own] += x.T @ vectors[:, rows].T
        x *= x
        second[own] += np.ones(len(x)) @ x
        fourth[own] += np.einsum("ij,ij->j", x, x)
    return products, np.divide(second**2, fourth, out=np.zeros(width), where=fourth > 0)


def _coordinates(matrix: CompactMatrix, plain: Controls, basis: Floats, columns: Ints) -> Floats:
    """Solve some columns' normal equations, in an orthonormal basis that starts with `plain`'s."""
    size = basis.shape[1]
    matrix = matrix.take_columns(columns)
    assert matrix.fill is not None
    weighted = basis.T * np.sqrt(plain.weights)
    terms = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), size**2)
    found = np.empty((len(columns), size))
    for piece in matrix.pieces(in_strips=True):
        products, spread = _sum_deviations(piece, matrix.fill[piece.columns], weighted)
        missing = missing_cells(piece)
        gram = np.eye(size) - (missing.T @ terms).reshape(-1, size, size)
        common = spread >= baseline.LEAST_ROWS
        unable = ~_can_load(common, np.diff(missing.indptr), plain, size - plain.rank)
        gram[unable, plain.rank :] = 0
        products[unable, plain.rank :] = 0
        gram += _RIDGE * np.eye(size)
        found[piece.columns] = np.linalg.solve(gram, products[:, :, None])[:, :, 0]
    return found


def _parts(matrix: CompactMatrix) -> list[Ints]:
    """Cut the columns into the parts that threads share."""
    p = matrix.shape[1]
    return [np.arange(*part.indices(p)) for part in chunks(p, 1, 8 * matrix.strip_width)]


def fit_with_scores(matrix: CompactMatrix, context: Context, scores: Floats) -> ControlFit:
    """Regress each column on the controls and, where its rows can bear that, on the scores."""
    wider = context.beside(scores)
    plain = context.controls()
    scored = wider.controls()
    fit = baseline.empty_fit(wider, matrix.shape[1])
    if plain.span is None or scored.rank > _MOST_SOLVED:
        _by_projections(matrix, plain, scored, fit)
        return fit
    added = np.linalg.svd(plain.residualize(scores)[0], full_matrices=False)[0]
    basis = np.hstack([plain.span, added[:, : scored.rank - plain.rank]])
    parts = _parts(matrix)
    found = in_threads(partial(_coordinates, matrix, plain, basis), parts)
    of_basis = scored.fit(plain.restore(basis))
    for columns, coordinates in zip(parts, found, strict=True):
        baseline.add_fit(fit, columns, _combined(of_basis, coordinates.T))
    return fit


def _combined(fit: ControlFit, weights: Floats) -> ControlFit:
    """Give the coefficients of some combinations of the columns of a fit."""
    levels = tuple(values @ weights for values in fit.levels)
    return ControlFit(np.asarray(fit.constant) @ weights, fit.slopes @ weights, levels)


def fitted_where_missing(
    matrix: CompactMatrix, context: Context, fit: ControlFit
) -> sparse.csc_array:
    """Evaluate each column's fit in the rows that lack it."""
    dtype = offset_type(matrix)

    def evaluate(columns: Ints) -> sparse.csc_array:
        blocks = []
        order = []
        for piece in matrix.take_columns(columns).pieces():
            missing = missing_cells(piece)
            own = baseline.take_fit(fit, columns[piece.columns])
            rows, places = cells_of(missing)
            values = np.asarray(own.constant)[places]
            for numeric, slopes in zip(context.numeric.T, own.slopes, strict=True):
                values += numeric[rows] * slopes[places]
            for codes, levels in zip(context.effects, own.levels, strict=True):
                values += levels[codes[rows], places]
            missing.data = values.astype(dtype)
            blocks.append(missing)
            order.append(piece.columns)
        return sparse.csc_array(sparse.hstack(blocks))[:, np.argsort(np.concatenate(order))]

    return sparse.csc_array(sparse.hstack(in_threads(evaluate, _parts(matrix))))


def offset_type(matrix: CompactMatrix) -> type:
    """Give the precision in which imputed cells are kept: single, if most values have no more."""
    return np.float32 if matrix.usual_type.itemsize <= 4 else np.float64
