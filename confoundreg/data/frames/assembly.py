"""The right-hand side of a model on every row, from which the rows of any response are built."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from confoundreg._messages import warn_of_all
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.formulas.recipe import Recipe
from confoundreg.data.formulas.terms import Built, Terms
from confoundreg.data.frames.catalogue import Catalogue, NamedColumns
from confoundreg.data.frames.checks import rows_to_fit
from confoundreg.data.frames.encoder import Encoder, Layout, Regressors
from confoundreg.data.frames.imputed import (
    Imputed,
    survey,
    warn_of_empty_columns,
    warn_of_empty_rows,
)
from confoundreg.data.frames.rows import Rows
from confoundreg.data.frames.weights import RowNumbers
from confoundreg.data.imputation import Context
from confoundreg.data.inputs.genotypes import Genotypes, describe_markers
from confoundreg.data.inputs.labels import all_portable
from confoundreg.data.inputs.missing import Gaps
from confoundreg.data.inputs.people import People
from confoundreg.data.inputs.sentinels import describe_traits
from confoundreg.exceptions import DataError, FormulaError, SuspectColumnWarning, quote_names
from confoundreg.linalg.operations import Fingerprint


class Assembled(NamedTuple):
    """The right-hand side on the rows of one response, and what the user should be warned of."""

    regressors: Regressors
    exog_names: list[Hashable]
    control_columns: list[Hashable]
    rows: Rows
    encoder: Encoder
    weights: Floats | None
    share_imputed: float
    imputed: Imputed | None
    notes: list[str]


@dataclass(eq=False, repr=False)
class Assembler:
    """Everything about a model but its response, on all the rows of `subset`.

    Attributes
    ----------
    predictors, controls : Terms
        The evaluated terms.
    weights : RowNumbers or None
        The weights.
    layouts : tuple
        The columns of the predictors and of the controls, where those were given whole.
    index : Index or None
        The labels of the original rows, if they had any.
    stages : list of ndarray
        The positions of all the rows and, if there is a subset, of those in it.
    missing : str
        The policy for missing values.
    intercept, has_formula : bool
        Whether the model has an intercept, and a formula.
    offsets : Terms or None
        A formula's ``offset(...)`` terms.
    given_offsets : dict
        The arguments ``offset`` and ``exposure``, where they were given.
    others : Catalogue
        The columns that the model does not hold as they are.
    genotypes, people : Genotypes and People, or None
        The files that hold the predictors, and the ids of their rows.
    """

    predictors: Terms
    controls: Terms
    weights: RowNumbers | None
    layouts: tuple[Layout | None, Layout | None]
    index: pd.Index | None
    stages: list[Ints]
    missing: str
    intercept: bool = True
    has_formula: bool = False
    offsets: Terms | None = None
    given_offsets: dict[str, RowNumbers] = field(default_factory=dict)
    others: Catalogue = field(default_factory=Catalogue)
    genotypes: Genotypes | None = None
    people: People | None = None

    def __post_init__(self) -> None:
        self.gaps = Gaps(self.labels)
        self.gaps.fillable = self.predictors.scan(self.gaps)
        self.controls.scan(self.gaps)
        if self.offsets is not None:
            self.offsets.scan(self.gaps)
        for offset in self.given_offsets.values():
            self.gaps.scan([offset.name], offset.values[:, None])
        self.weighted: Bools = np.ones(len(self.labels), dtype=bool)
        if self.weights is not None:
            self.gaps.scan([self.weights.name], self.weights.values[:, None])
            self.weighted = self.weights.values != 0
        sides = (self.predictors, self.controls)
        self.fingerprints = [Fingerprint(terms.numbers) for terms in sides if terms.borrowed]

    @cached_property
    def labels(self) -> pd.Index:
        """The labels of the rows in `subset`, or their positions."""
        labels = pd.RangeIndex(len(self.stages[0])) if self.index is None else self.index
        return labels[self.stages[-1]] if len(self.stages) > 1 else labels

    @property
    def usable(self) -> Bools:
        """The rows that a response without gaps would have."""
        return self.weighted & ~self.gaps.incomplete

    def choose_rows(self, response: Terms) -> Bools:
        """Give the rows to fit for the model's own response."""
        gaps = self.gaps.copy()
        response.scan(gaps)
        keep = rows_to_fit(gaps, self.weighted, self.missing)
        numbers = np.asarray(response.numbers)[keep]
        traits = describe_traits(numbers, response.labels, self.predictors.numbers)
        warn_of_all(traits, SuspectColumnWarning)
        return keep

    def choose_rows_quietly(self, response: Floats, name: str) -> Bools:
        """Give the rows to fit for another response."""
        gaps = self.gaps.copy()
        gaps.scan([name], response[:, None])
        return rows_to_fit(gaps, self.weighted, self.missing, quiet=True)

    def build(self, keep: Bools, *, quiet: bool = False) -> Assembled:
        """Code the predictors and the controls on some rows."""
        fixed = self.controls.build(keep, intercept=self.intercept, absorb=True)
        fixed = fixed._replace(matrix=np.asarray(fixed.matrix))
        weights = None if self.weights is None else self.weights.values[keep]
        exog = self.predictors.build(
            keep,
            # A fixed effect spans the intercept, so a full set of dummies would not be identified.
            intercept=self.intercept or bool(fixed.effects),
            context=Context(np.asarray(fixed.matrix), fixed.effects, weights),
        )
        self._check_names(exog.names)
        n_rows = len(exog.matrix)
        labels = self.labels if keep.all() else self.labels[keep]
        imputed, empty_rows = survey(exog)
        if not quiet:
            warn_of_empty_columns(exog)
            warn_of_empty_rows(labels[empty_rows])
        n_zero_weight = int((~self.weighted).sum())
        rows = Rows(
            n_missing=len(keep) - n_rows - n_zero_weight,
            index=self.index,
            stages=[*self.stages, self.stages[-1][keep]],
            catalogue=self.others.on_rows(keep, [_by_name(exog), _by_name(fixed)]),
            n_zero_weight=n_zero_weight,
            coded_predictors=all_portable(self.predictors.coded_columns),
            people=self.people,
        )
        markers = self.genotypes and describe_markers(self.genotypes, rows.stages[-1])
        offset, offsets_recipe = self._build_offset(keep)
        numeric = np.asarray(fixed.matrix)
        return Assembled(
            regressors=Regressors(exog.matrix, numeric, fixed.effects, labels, offset),
            exog_names=exog.names,
            control_columns=fixed.names,
            rows=rows,
            encoder=Encoder(exog.recipe, fixed.recipe, *self.layouts, offsets_recipe, markers),
            weights=weights,
            share_imputed=float(exog.n_filled.sum() / (n_rows * max(len(exog.n_filled), 1))),
            imputed=imputed,
            notes=exog.notes + fixed.notes,
        )

    def _build_offset(self, keep: Bools) -> tuple[Floats | None, Recipe | None]:
        if self.offsets is None:
            return None, None
        built = self.offsets.build(keep)
        names = self.offsets.term_names
        if built.recipe.levels or built.recipe.width != len(names):
            raise FormulaError(f"{quote_names(names)}: an offset is one column of numbers.")
        return np.asarray(built.matrix).sum(axis=1), built.recipe

    def _check_names(self, names: list[Hashable]) -> None:
        if not names:
            error = FormulaError if self.has_formula else DataError
            raise error("The model has no predictors. Give it one.")
        if len(set(map(str, names))) < len(names):
            repeated = [name for name, count in Counter(map(str, names)).items() if count > 1]
            raise DataError(
                f"More than one predictor is named {quote_names(repeated)}. Rename one."
            )


def _by_name(built: Built) -> NamedColumns:
    """Give the table's columns that a matrix holds as they are."""
    recipe = built.recipe
    imputed = built.n_filled[recipe.sources] > 0 if built.n_filled.any() else None
    return NamedColumns(recipe.copied_columns, recipe.targets, built.matrix, imputed)
