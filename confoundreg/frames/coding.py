"""Choose the columns for a list of terms, with the names, order and contrasts of patsy."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import patsy
from patsy import contrasts
from patsy.redundancy import pick_contrasts_for_term

from confoundreg.exceptions import DataError, FormulaError
from confoundreg.frames.design import Design, Product
from confoundreg.frames.expressions import Categories, Value
from confoundreg.frames.parser import Term
from confoundreg.frames.saving import portable
from confoundreg.memory import require_memory

# With the intercept, these span every level, so that a fixed effect can stand for them.
_COMPLETE = (contrasts.Treatment, contrasts.Sum, contrasts.Poly, contrasts.Helmert, contrasts.Diff)


class Coder:
    """Fill in a design from the values of its variables on the fitted rows.

    Attributes
    ----------
    names : list
        The name of each column of the matrix.
    notes : list of str
        What the user should be warned of.
    """

    def __init__(self, design: Design, names: Sequence[Hashable], values: Sequence[Value]) -> None:
        self.names: list[Hashable] = []
        self.notes: list[str] = []
        self._design = design
        self._variables = names
        self._categories: dict[int, Categories] = {}
        self._levels: dict[int, list[Any]] = {}
        for variable, value in enumerate(values, start=len(design.columns)):
            if isinstance(value, Categories):
                self._categories[variable] = value
                self._choose_levels(variable, value)
            else:
                design.widths[variable] = value.shape[1]

    def _choose_levels(self, variable: int, value: Categories) -> None:
        seen = [value.levels[code] for code in np.unique(value.codes)]
        levels = value.declared
        # An unused level gives a column of zeros, as in patsy. But against an unused
        # reference level, no coefficient would mean anything.
        if levels is None or not (value.explicit or levels[0] in seen):
            levels = seen
        codes = {level: code for code, level in enumerate(levels)}
        if absent := [level for level in seen if level not in codes]:
            raise DataError(
                f"{self._variables[variable]!r} holds {absent[0]!r}: add it to levels=."
            )
        self._levels[variable] = levels
        self._design.levels[variable] = {portable(level): codes[level] for level in seen}

    def add(
        self, terms: Sequence[Term], beside: Sequence[Term], *, intercept: bool, absorb: bool
    ) -> None:
        """Add terms, coded as if the formula also had those `beside` them.

        With `absorb`, terms that are purely categorical become fixed effects.
        """
        design, own = self._design, set(terms)
        for term, codings in self._codings(
            [*terms, *(t for t in beside if t not in own)], intercept
        ):
            if term not in own:
                continue
            if absorb and all(map(self._can_absorb, term)):
                codes = [design.code(variable, self._categories[variable]) for variable in term]
                design.effects.append((list(term), np.unique(np.column_stack(codes), axis=0)))
            elif len(term) == 1 and term[0] < len(design.columns):
                design.sources.append(term[0])
                design.targets.append(len(self.names))
                self.names.append(self._variables[term[0]])
            else:
                for coding in codings:
                    self._add_product(term, coding)
        design.width = len(self.names)

    def _can_absorb(self, variable: int) -> bool:
        if variable not in self._categories:
            return False
        contrast = self._categories[variable].contrast
        return contrast is None or any(contrast is c or type(contrast) is c for c in _COMPLETE)

    def _codings(
        self, terms: Sequence[Term], intercept: bool
    ) -> Iterator[tuple[Term, list[dict[int, bool]]]]:
        """Order the terms, and say for each block which of its variables keep every level."""
        groups: dict[frozenset[int], list[Term]] = {frozenset(): [()] * intercept}
        for term in terms:
            numeric = frozenset(v for v in term if v not in self._categories)
            groups.setdefault(numeric, []).append(term)
        for numeric, group in groups.items():
            if len(group) == 1 and len(group[0]) == len(numeric) > 0:
                yield group[0], [{}]
                continue
            used: set[Any] = set()
            for term in sorted(group, key=len):
                codings = pick_contrasts_for_term(patsy.Term(term), numeric, used)
                if term:
                    yield term, codings

    def _add_product(self, term: Term, coding: dict[int, bool]) -> None:
        product: Product = []
        names: list[tuple[str, ...]] = [()]
        for variable in term:
            if variable in coding:
                coded = self._contrasts(variable, coding[variable])
                product.append((variable, coded.matrix.astype(np.float64)))
                suffixes = coded.column_suffixes
            elif variable in self._categories:
                continue
            else:
                product.append((variable, None))
                width = self._design.widths.get(variable, 1)
                suffixes = [f"[{i}]" for i in range(width)] if width != 1 else [""]
            pieces = [f"{self._variables[variable]}{suffix}" for suffix in suffixes]
            names = [(*name, piece) for piece in pieces for name in names]
        self._design.products.append((len(self.names), product))
        self.names += map(":".join, names)

    def _contrasts(self, variable: int, full: bool) -> Any:
        name, levels = self._variables[variable], tuple(self._levels[variable])
        codes, contrast = self._categories[variable].codes, self._categories[variable].contrast
        require_memory(
            2 * len(levels) * (len(levels) + len(codes)),
            f"Coding the {len(levels):,} levels of {name!r} as columns",
            "As a control on its own, it needs no columns.",
        )
        try:
            coded = contrasts.code_contrast_matrix(full, levels, contrast, contrasts.Treatment)
        except (patsy.PatsyError, ValueError, TypeError, IndexError, AttributeError) as error:
            raise FormulaError(f"The contrasts of {name!r} are not valid: {error}") from error
        if len(coded.matrix) != len(levels):
            raise FormulaError(f"The contrasts of {name!r} need a row for each of {levels}.")
        seen = list(self._design.levels[variable].values())
        if not coded.matrix.shape[1]:
            self.notes.append(f"{name!r} is always {levels[0]!r}, so it gives no column. Drop it.")
        elif (
            len(seen) < len(levels) and coded.matrix[seen].any(axis=0).sum() > len(seen) - 1 + full
        ):
            self.notes.append(
                f"The contrasts of {name!r} involve levels that are not in the fitted rows, so "
                "its columns are collinear. Remove the unused levels."
            )
        return coded
