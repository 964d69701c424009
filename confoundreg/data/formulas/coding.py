"""Choose the columns for a list of terms, with the names, order and contrasts of patsy."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import patsy
from patsy import contrasts

from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Ints
from confoundreg.data.formulas.expressions import Categories, Value
from confoundreg.data.formulas.parser import Term
from confoundreg.data.formulas.recipe import Product, Recipe, Span, number_cells, require_room
from confoundreg.data.inputs.labels import portable
from confoundreg.exceptions import DataError, FormulaError, TooLargeError

# With the intercept, these span every level, so that a fixed effect can stand for them.
_COMPLETE = (contrasts.Treatment, contrasts.Sum, contrasts.Poly, contrasts.Helmert, contrasts.Diff)
# A column's name, as a Python string in a list, takes about 128 bytes: this many of its values.
_ROWS_PER_NAME = 16


# For each categorical variable of a block of columns, whether it keeps every level.
Coding = dict[int, bool]
# Every subset of a term's variables is listed, so each one more doubles the work: 16,384 at this.
_MAX_VARIABLES = 14


class Coder:
    """Fill in a recipe from the values of its variables on the fitted rows.

    Parameters
    ----------
    recipe : Recipe
        The recipe, which so far has only its variables.
    names : sequence
        The name of each variable.
    values : sequence
        The value of each variable that is not a plain column.
    runs : mapping
        The plain columns that stand for a run of them, with the length of the run.
    n_rows : int
        The number of fitted rows.

    Attributes
    ----------
    names : list
        The name of each column of the matrix.
    notes : list of str
        What the user should be warned of.
    """

    def __init__(
        self,
        recipe: Recipe,
        names: Sequence[Hashable],
        values: Sequence[Value],
        runs: Mapping[int, int],
        n_rows: int,
    ) -> None:
        self.names: list[Hashable] = []
        self.notes: list[str] = []
        self._recipe = recipe
        self._variables = names
        self._runs = runs
        self._n_rows = n_rows
        self._categories: dict[int, Categories] = {}
        self._levels: dict[int, list[Hashable]] = {}
        self._coded: dict[tuple[int, bool], patsy.ContrastMatrix] = {}
        for variable, value in enumerate(values, start=len(recipe.columns)):
            if isinstance(value, Categories):
                self._categories[variable] = value
                self._choose_levels(variable, value)
            else:
                recipe.widths[variable] = value.shape[1]

    def _choose_levels(self, variable: int, value: Categories) -> None:
        seen = [value.levels[code] for code in np.unique(value.codes)]
        levels = value.declared
        # An unused level gives a column of zeros, as in patsy. But against an unused
        # reference level, no coefficient would mean anything.
        if levels is None or not (value.explicit or levels[0] in seen):
            levels = seen
        codes = {level: code for code, level in enumerate(levels)}
        absent = [level for level in seen if level not in codes]
        if absent:
            raise DataError(
                f"{self._variables[variable]!r} holds {absent[0]!r}: add it to levels=."
            )
        self._levels[variable] = levels
        self._recipe.levels[variable] = {portable(level): codes[level] for level in seen}

    def add(
        self, terms: Sequence[Term], beside: Sequence[Term], *, intercept: bool, absorb: bool
    ) -> None:
        """Add terms, coded as if the formula also had those `beside` them.

        With `absorb`, terms that are purely categorical become fixed effects.
        """
        recipe = self._recipe
        own = set(terms)
        absorbed = {term for term in terms if absorb and all(map(self._can_absorb, term))}
        ordered = list(self._in_order([*terms, *(t for t in beside if t not in own)], intercept))
        coded = own - absorbed
        codings = {
            term: pick_codings([v for v in term if v in self._categories], earlier)
            for term, earlier in ordered
            if term in coded and not self._is_plain(term)
        }
        self._require_room(sum(self._width(t, each) for t in codings for each in codings[t]))

        sources: list[Ints] = [recipe.sources]
        targets: list[Ints] = [recipe.targets]
        for term, _ in ordered:
            start = len(self.names)
            if term in absorbed:
                self._add_effect(term)
            elif term in codings:
                for coding in codings[term]:
                    self._add_product(term, coding)
                name = ":".join(str(self._variables[variable]) for variable in term)
                recipe.spans.append(Span(name, term, start, len(self.names)))
            elif term in own:
                first = term[0]
                length = self._runs.get(first, 1)
                sources.append(np.arange(first, first + length))
                targets.append(np.arange(start, start + length))
                self.names += self._variables[first : first + length]
        recipe.sources = np.concatenate(sources)
        recipe.targets = np.concatenate(targets)
        recipe.width = len(self.names)

    def _is_plain(self, term: Term) -> bool:
        return len(term) == 1 and term[0] < len(self._recipe.columns)

    def _can_absorb(self, variable: int) -> bool:
        if variable not in self._categories:
            return False
        contrast = self._categories[variable].contrast
        return contrast is None or any(contrast is c or type(contrast) is c for c in _COMPLETE)

    def _width(self, term: Term, coding: Coding) -> int:
        """Count the columns of a block, taking contrasts of the user's own to give just one."""
        widths = [self._recipe.widths.get(variable, 1) for variable in term]
        for variable, full in coding.items():
            if self._can_absorb(variable):
                widths.append(len(self._levels[variable]) - (0 if full else 1))
        return math.prod(widths)

    def _require_room(self, n_columns: int) -> None:
        if len(self._levels) > 1 or not self._levels:  # One categorical has a message of its own.
            require_room(self._n_rows, n_columns)
        require_memory(
            _ROWS_PER_NAME * n_columns,
            f"Naming {n_columns:,} columns",
            "Use fewer interactions or coarser categories.",
        )

    def _in_order(
        self, terms: Sequence[Term], intercept: bool
    ) -> Iterator[tuple[Term, list[frozenset[int]]]]:
        """Order the terms as patsy does.

        Each comes with the categorical variables of the earlier terms that have its numeric ones.
        """
        groups: dict[frozenset[int], list[Term]] = {frozenset(): [()] if intercept else []}
        for term in terms:
            numeric = frozenset(v for v in term if v not in self._categories)
            groups.setdefault(numeric, []).append(term)
        for numeric, group in groups.items():
            # Only terms with a variable in common matter, which keeps thousands of them quick.
            holding: dict[int, list[frozenset[int]]] = {}
            for position, term in enumerate(sorted(group, key=len)):
                categorical = frozenset(term) - numeric
                earlier = [other for v in categorical for other in holding.get(v, [])]
                if term:
                    yield term, [frozenset(), *earlier] if position else []
                for variable in categorical:
                    holding.setdefault(variable, []).append(categorical)

    def _add_effect(self, term: Term) -> None:
        codes = np.column_stack([self._recipe.code(v, self._categories[v]) for v in term])
        firsts = np.unique(number_cells(codes), return_index=True)[1]
        self._recipe.effects.append((list(term), codes[firsts]))

    def _add_product(self, term: Term, coding: Coding) -> None:
        product: Product = []
        names: list[tuple[str, ...]] = [()]
        for variable in term:
            if variable in coding:
                key = (variable, coding[variable])
                if key not in self._coded:
                    self._coded[key] = self._contrasts(*key)
                product.append((variable, np.asarray(self._coded[key].matrix, dtype=np.float64)))
                suffixes = self._coded[key].column_suffixes
            elif variable in self._categories:
                continue
            else:
                product.append((variable, None))
                width = self._recipe.widths.get(variable, 1)
                suffixes = [f"[{i}]" for i in range(width)] if width != 1 else [""]
            pieces = [f"{self._variables[variable]}{suffix}" for suffix in suffixes]
            names = [(*name, piece) for piece in pieces for name in names]
        self._recipe.products.append((len(self.names), product))
        self.names += map(":".join, names)

    def _contrasts(self, variable: int, full: bool) -> patsy.ContrastMatrix:
        name = self._variables[variable]
        levels = tuple(self._levels[variable])
        value = self._categories[variable]
        require_memory(
            2 * len(levels) * (len(levels) + len(value.codes)),
            f"Coding the {len(levels):,} levels of {name!r} as columns",
            "As a control on its own, it needs no columns.",
        )
        try:
            coded = contrasts.code_contrast_matrix(
                full, levels, value.contrast, contrasts.Treatment
            )
        except (patsy.PatsyError, ValueError, TypeError, IndexError, AttributeError) as error:
            raise FormulaError(f"The contrasts of {name!r} are not valid: {error}") from error
        if len(coded.matrix) != len(levels):
            raise FormulaError(f"The contrasts of {name!r} need a row for each of {levels}.")
        seen = list(self._recipe.levels[variable].values())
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


def pick_codings(variables: Sequence[int], earlier: Sequence[frozenset[int]]) -> list[Coding]:
    """Give the blocks of a term with these categorical variables.

    `earlier` has the categorical variables of each earlier term with the same numeric ones. The
    choices are patsy's, whose own code lists every subset of every term. That takes a minute for
    a twelve-way interaction, even one that is absorbed and needs no contrasts.
    """
    if len(variables) > _MAX_VARIABLES:
        raise TooLargeError(
            f"A term crosses {len(variables)} categorical variables, and at most {_MAX_VARIABLES} "
            "can be coded as columns. Combine them into one column, or use the term as a control."
        )
    spanned = {other.intersection(variables) for other in earlier}
    subsets = [
        subset
        for size in range(len(variables) + 1)
        for subset in combinations(variables, size)
        if not any(other.issuperset(subset) for other in spanned)
    ]
    blocks = {place: dict.fromkeys(subset, False) for place, subset in enumerate(subsets)}
    places = {frozenset(block.items()): place for place, block in blocks.items()}
    while _merge_first(blocks, places, variables):
        pass
    return list(blocks.values())


def _merge_first(
    blocks: dict[int, Coding],
    places: dict[frozenset[tuple[int, bool]], int],
    variables: Sequence[int],
) -> bool:
    """Fold the first block that can be into a later one, and tell whether there was one.

    A block and one with one more variable make a block in which that variable keeps every level.
    """
    for place, block in blocks.items():
        key = frozenset(block.items())
        larger = [(places.get(key | {(v, False)}, -1), v) for v in variables if v not in block]
        takers = [(later, variable) for later, variable in larger if later > place]
        if takers:
            later, variable = min(takers)
            del blocks[place], places[key], places[key | {(variable, False)}]
            blocks[later] = block | {variable: True}
            places[key | {(variable, True)}] = later
            return True
    return False
