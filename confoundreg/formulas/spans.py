"""Which columns of a matrix belong to which term, and the short names that terms go by."""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence

import numpy as np

from confoundreg._util.typing import Ints
from confoundreg.formulas.recipe import Recipe, Span


def term_columns(recipe: Recipe, names: Sequence[Hashable]) -> dict[str, Ints]:
    """Give the positions of each term's columns, in order, given the names of the columns."""
    positions = np.arange(recipe.width)
    positions.flags.writeable = False
    spans = {span.start: span for span in recipe.spans if span.stop > span.start}
    terms: dict[str, Ints] = {}
    start = 0
    while start < recipe.width:
        span = spans.get(start) or Span(str(names[start]), (), start, start + 1)
        own = positions[start : span.stop]
        terms[span.name] = np.concatenate([terms[span.name], own]) if span.name in terms else own
        start = span.stop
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
    labels = set() if expression is None else set(expression.columns)
    return str(labels.pop()) if len(labels) == 1 else recipe.name(variable)
