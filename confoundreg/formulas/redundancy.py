"""Choose contrasts for a term, so that it adds only what the earlier terms do not span.

The choices are patsy's. patsy lists every subset of every term, which takes a minute for a
twelve-way interaction, even one that is absorbed and needs no contrasts.
"""

from collections.abc import Sequence
from itertools import combinations

from confoundreg.exceptions import TooLargeError

# For each categorical variable of a block of columns, whether it keeps every level.
Coding = dict[int, bool]

# Every subset of a term's variables is listed, so each one more doubles the work: 16,384 at this.
_MAX_VARIABLES = 14


def pick_codings(variables: Sequence[int], earlier: Sequence[frozenset[int]]) -> list[Coding]:
    """Give the blocks of a term with these categorical variables.

    `earlier` has the categorical variables of each earlier term with the same numeric ones.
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
