"""From the names in a user's request to positions in ``params``."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from confoundreg._util.typing import Ints, Names
from confoundreg.exceptions import OptionError, quote_names
from confoundreg.formulas.constraints import Constraints, read_constraints
from confoundreg.options import positions
from confoundreg.results.contents import Contents
from confoundreg.results.record import Record

Hypothesis = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]


def _whole_term(contents: Contents, name: str) -> Ints | None:
    """Find the columns of a term such as a categorical among the requested ones."""
    columns = contents.data.find_term(name)
    if columns is None:
        return None
    if not np.isin(columns, contents.record.terms).all():
        raise OptionError(f"Not every column of {name!r} was tested. Put {name!r} in terms=.")
    return np.searchsorted(contents.record.terms, columns)


def find_terms(contents: Contents, argument: str, wanted: Names | None) -> Ints:
    """Read names, whole numbers as positions, or None as every term."""
    if wanted is None:
        return np.arange(len(contents.terms))
    numbers = np.atleast_1d(np.asarray(wanted))
    if numbers.dtype.kind not in "iu":
        return positions(argument, wanted, list(contents.terms), partial(_whole_term, contents))
    count = len(contents.terms)
    if np.any((numbers >= count) | (numbers < -count)):
        raise OptionError(f"{argument} must hold names, or positions below {count}.")
    return numbers % count


def undropped(record: Record, columns: Ints) -> Ints:
    """Turn requested columns into positions in ``params``, leaving out those in ``dropped``."""
    kept = [column for column in columns if column not in record.dropped]
    return np.searchsorted(record.terms, kept)


def _spell_out(contents: Contents, text: str) -> list[str]:
    """Replace the name of a whole term by the names of its columns."""
    terms = None if text in contents.terms else _whole_term(contents, text.strip())
    if terms is None:
        return [text]
    kept = undropped(contents.record, contents.record.terms[terms])
    # If all were dropped, naming them gets the error that says so.
    return [str(name) for name in contents.terms[kept if len(kept) else terms]]


def read_hypothesis(contents: Contents, hypothesis: Hypothesis) -> Constraints:
    """Read linear constraints, and refuse those on a term that has no standard error."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        hypothesis = [part for text in texts for part in _spell_out(contents, str(text))]
    found = read_constraints(hypothesis, list(contents.terms))
    estimates = contents.record.estimates
    skipped = found.terms[estimates.screened_out[found.terms]]
    if len(skipped):
        raise OptionError(
            f"The hypothesis involves {quote_names(contents.terms[skipped])}, which screen=True "
            "gave no estimate. Fit again without it, and name the terms wanted in terms=."
        )
    faulty = found.terms[~np.isfinite(estimates.bse[found.terms])]
    if len(faulty):
        raise OptionError(
            f"The hypothesis involves {quote_names(contents.terms[faulty])}, with no finite "
            "standard error. See results.dropped and results.notes."
        )
    return found
