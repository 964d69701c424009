"""Which columns of a matrix belong to which term, and the short names that terms go by."""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence

import numpy as np

from confoundreg._util.typing import Ints
from confoundreg.formulas.recipe import Recipe


def term_columns(recipe: Recipe, names: Sequence[Hashable]) -> dict[str, Ints]:
    """Give the positions of each term's columns, in order, given the names of the columns."""
    positions = np.arange(recipe.width)
    positions.flags.writeable = False
    spans = {span.start: span for span in recipe.spans if span.stop > span.start}
    terms: dict[str, Ints] = {}
    start = 0
    while start < recipe.width:
        span = spans.get(start)
        name, stop = (str(names[start]), start + 1) if span is None else (span.name, span.stop)
        own = positions[start:stop]
        terms[name] = np.concatenate([terms[name], own]) if name in terms else own
        start = stop
    return terms


def term_aliases(recipe: Recipe, names: Sequence[Hashable]) -> dict[str, str]:
    """Give the term that a shorter name stands for, where only one term could be meant."""
    claims = {
        (":".join(_column_name(recipe, variable) for variable in span.variables), span.name)
        for span in recipe.spans
        if span.stop > span.start
    }
    if not claims:
        return {}
    taken: Collection[str] = {*map(str, names), *(span.name for span in recipe.spans)}
    counts = Counter(alias for alias, _ in claims)
    return {
        alias: term for alias, term in sorted(claims) if counts[alias] == 1 and alias not in taken
    }


def _column_name(recipe: Recipe, variable: int) -> str:
    """Name a variable by the column that it reads, if it reads just one."""
    expression = recipe.expression(variable)
    labels = set() if expression is None else set(expression.inputs.values())
    return str(labels.pop()) if len(labels) == 1 else recipe.name(variable)
