"""What the coefficients of categoricals are compared with, which depends on the rows at hand."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.data.formulas.recipe import Recipe

# For the position of a column, a phrase for each categorical on whose levels its meaning rests.
Comparisons = dict[int, tuple[str, ...]]


def find_comparisons(recipe: Recipe) -> Comparisons:
    """Describe the columns whose coefficients would mean something else with other levels.

    Beside ``x:g``, that includes ``x``, which is the slope at the reference level of g.
    """
    products = dict(recipe.products)
    phrases: dict[frozenset[int], set[str]] = {}
    for span in recipe.spans:
        own = {
            _describe(recipe.name(variable), recipe.levels[variable], contrasts)
            for start in range(span.start, span.stop)
            for variable, contrasts in products.get(start, [])
            if contrasts is not None and contrasts.shape[1] < len(contrasts)
        }
        for size in range(len(span.variables) if own else 0):
            for part in combinations(span.variables, size + 1):
                phrases.setdefault(frozenset(part), set()).update(own)
    terms = [(frozenset(span.variables), range(span.start, span.stop)) for span in recipe.spans]
    crossed = np.isin(recipe.sources, list(frozenset().union(*phrases)))
    for source, target in zip(recipe.sources[crossed], recipe.targets[crossed], strict=True):
        terms.append((frozenset([source]), range(target, target + 1)))
    return {
        column: tuple(sorted(phrases[term]))
        for term, columns in terms
        if term in phrases
        for column in columns
    }


def _describe(name: str, levels: Mapping[Any, int], contrasts: Floats) -> str:
    references = [level for level, code in levels.items() if not contrasts[code].any()]
    if len(references) == 1 and np.isin(contrasts, (0, 1)).all():
        return f"{name} against {references[0]}"
    return f"{name} among {', '.join(map(str, levels))}"


def comparable_names(designs: Sequence[tuple[list[Hashable], Comparisons]]) -> list[list[Hashable]]:
    """Name the columns of several designs, so that a name has one meaning in all of them.

    The first design to have a name keeps it. A list that needs no change is given back as it is.
    """
    meanings: dict[Hashable, tuple[str, ...]] = {}
    renamed = []
    for names, comparisons in designs:
        own = names
        for column, phrases in comparisons.items():
            first = meanings.setdefault(names[column], phrases)
            if phrases != first:
                own = list(names) if own is names else own
                differing = [phrase for phrase in phrases if phrase not in first] or phrases
                own[column] = f"{names[column]} ({'; '.join(differing)})"
        renamed.append(own)
    return renamed
