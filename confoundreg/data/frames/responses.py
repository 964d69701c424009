"""Read many responses at once, and sort them by the rows that they have."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.frames.assembly import Assembler
from confoundreg.data.frames.catalogue import Catalogue, NamedColumns
from confoundreg.data.frames.checks import CopyFinder, refuse_constant, response_numbers
from confoundreg.data.frames.rows import Rows, numeric_column
from confoundreg.data.inputs.alignment import is_name, match_rows
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import DataError, quote_names
from confoundreg.linalg.compact import CompactMatrix


@dataclass
class SameRows:
    """Responses that have the same rows. `keep` marks those among the rows in ``subset``."""

    keep: Bools
    names: list[Hashable] = field(default_factory=list)
    values: list[Floats] = field(default_factory=list)


def response_names(responses: Any) -> list[Hashable]:
    """List the names of the responses in order. Columns without names are y1, y2..."""
    names = _named(responses)
    if names is None:
        names = InputTable(responses, "responses", "y").labels
    if not names:
        raise DataError("responses is empty. Give a table of responses, or a list of column names.")
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(f"More than one response is named {quote_names(repeated)}. Rename one.")
    return names


def each_response(responses: Any) -> Iterator[tuple[Hashable, Any]]:
    """Yield each response's name, and the response as ``refit`` would take it."""
    table = None if _named(responses) is not None else InputTable(responses, "responses", "y")
    for name in response_names(responses):
        if table is None:
            yield name, name
        else:
            column = table.column(name)
            yield name, column if table.labelled else {name: column.array}


def _named(responses: Any) -> list[Hashable] | None:
    """Give the column names that `responses` lists, or None if it holds values."""
    if is_name(responses):
        return [responses]
    if isinstance(responses, list | tuple | pd.Index) and all(map(is_name, responses)):
        return list(responses)
    return None


def sort_responses(
    responses: Any, assembler: Assembler, fitted: Ints
) -> tuple[list[SameRows], dict[Hashable, str]]:
    """Group the usable responses by their rows, and give the reason for each of the others."""
    names = response_names(responses)
    read = _reader(responses, assembler, fitted)
    groups: dict[bytes, SameRows] = {}
    failures: dict[Hashable, str] = {}
    for name in names:
        try:
            numbers = read(name)
            keep = assembler.choose_rows_quietly(numbers, str(name))
            refuse_constant(numbers[keep], str(name))
        except DataError as error:
            failures[name] = str(error)
        else:
            group = groups.setdefault(keep.tobytes(), SameRows(keep))
            group.names.append(name)
            group.values.append(numbers[keep])
    for group in groups.values():
        rows = np.flatnonzero(group.keep)
        for terms in (assembler.predictors, assembler.controls):
            finder = CopyFinder(CompactMatrix.of(terms.numbers).take_rows(rows), terms.labels)
            failures |= remove_copies(group, finder)
    return [group for group in groups.values() if group.names], failures


def remove_copies(group: SameRows, finder: CopyFinder) -> dict[Hashable, str]:
    """Take the responses that are also regressors out of a group, and give their reasons."""
    failures = {}
    for name, values in zip(group.names, group.values, strict=True):
        try:
            finder.refuse(values, str(name))
        except DataError as error:
            failures[name] = (
                f"{error} As it is, the other responses are fitted given that column. With a "
                "formula, take every response out of the dot: 'y1 ~ . - y2 - y3'."
            )
    kept = [i for i, name in enumerate(group.names) if name not in failures]
    group.names = [group.names[i] for i in kept]
    group.values = [group.values[i] for i in kept]
    return failures


def _reader(responses: Any, assembler: Assembler, fitted: Ints) -> Callable[[Hashable], Floats]:
    """Make the function that gives a response on the rows in ``subset``."""
    if _named(responses) is not None:
        plain = [
            NamedColumns(terms.labels, np.arange(len(terms.labels)), terms.numbers)
            for terms in (assembler.predictors, assembler.controls)
        ]
        catalogue = Catalogue(plain + assembler.others.numbers, assembler.others.codes)
        return lambda name: numeric_column(catalogue, name, "A response").to_numpy()

    people = assembler.people
    responses = people.align(responses, "responses", report=True) if people else responses
    table = InputTable(responses, "responses", "y")
    in_subset = assembler.stages[-1]
    covered, positions = _match(table, assembler, [in_subset[assembler.usable], fitted])
    places = pd.Index(in_subset).get_indexer(covered)
    table.rows = positions

    def read(name: Hashable) -> Floats:
        numbers = np.full(len(in_subset), np.nan)
        numbers[places] = response_numbers(table.column(name), str(name))
        return numbers

    return read


def on_every_row(
    given: Any, assembler: Assembler, fitted: Ints, as_frame: Callable[[InputTable], pd.DataFrame]
) -> pd.DataFrame:
    """Put one response, given by its name or its values, on the rows in ``subset``."""
    if is_name(given):
        return pd.DataFrame({given: _reader([given], assembler, fitted)(given)})
    given = assembler.people.align(given, "endog", report=True) if assembler.people else given
    table = InputTable(given, "endog", "y")
    in_subset = assembler.stages[-1]
    covered, positions = _match(table, assembler, [in_subset[assembler.usable], fitted])
    return as_frame(table).iloc[positions].set_axis(covered).reindex(in_subset)


def _match(table: InputTable, assembler: Assembler, fewer: Sequence[Ints]) -> tuple[Ints, Ints]:
    """Match a table to the rows in ``subset``, or else to one of the `fewer` sets of rows.

    Give the rows that it covers, and its own row for each.
    """
    index = assembler.index
    stages = assembler.stages
    try:
        return stages[-1], match_rows(table, index, stages)
    except DataError:
        pass
    try:
        return fewer[0], match_rows(table, index, [*stages, fewer[0]])
    except DataError:
        return fewer[1], match_rows(table, index, [*stages, fewer[1]])


def on_fitted_rows(
    responses: Any, rows: Rows, *, complete: bool
) -> tuple[list[SameRows], dict[Hashable, str]]:
    """Read responses for a model that was loaded, and so holds its fitted rows alone.

    `complete` tells whether those are all the rows that any response could have.
    """
    if not rows.stages:
        raise DataError("responses cannot be matched to the rows after remove_data().")
    if not complete:
        raise DataError(
            "This model was saved without the rows that its own response lacks, which other "
            "responses may have. Build the model again from the data."
        )
    group = SameRows(np.isin(rows.stages[-2], rows.stages[-1]))
    failures: dict[Hashable, str] = {}
    for name, given in each_response(responses):
        try:
            group.values.append(rows.response(given)[0])
            group.names.append(name)
        except DataError as error:
            failures[name] = str(error)
    return [group] if group.names else [], failures
