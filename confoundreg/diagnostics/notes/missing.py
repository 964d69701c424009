"""Notes on the values that were filled in."""

from collections.abc import Iterator

import numpy as np

from confoundreg._util.messages import counted, list_briefly
from confoundreg._util.note import Note, Urgency
from confoundreg._util.typing import Ints
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.exceptions import quote_names
from confoundreg.formulas.expressions import MISSING_LEVEL
from confoundreg.frames import ModelData
from confoundreg.frames.filled import Filled


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%"


def _about_means(data: ModelData) -> str:
    share = _percent(data.share_imputed)
    text = f"Missing values in the predictors, {share} of all, were filled with column means."
    if data.effect_names:
        text += " Within a fixed effect's level, a filled value can look like a change."
    return f"{text} missing='impute' fills them from the rest of their rows."


def _about_filling(data: ModelData, filled: Filled) -> Iterator[str]:
    filling = data.encoder.exog_recipe.filling
    if filled.n_cells and filling is not None:
        sources = ["the controls"] if data.slope_names else []
        sources += ["the fixed effects"] if data.effect_names else []
        listed = ", ".join(sources) + " and " if sources else ""
        yield (
            f"Filled from {listed}{filling.source}: {counted(filled.n_cells, 'missing value')} "
            f"({_percent(data.share_imputed)} of the numeric predictors' cells)."
        )
    if filled.levels:
        counts = (f"{quote_names([name])} ({count:,})" for name, count in filled.levels.items())
        yield f"Missing values form the level {MISSING_LEVEL} of {list_briefly(counts)}."


def _caution(found: Findings, columns: Ints, problem: str, consequence: str) -> Note:
    """Name some columns, and those of them that are discoveries."""
    text = f"{problem}: {found.quote(columns)}. {consequence}"
    discovered = found.columns[np.isin(found.columns, columns)]
    if not len(discovered):
        return Note(text)
    return Note(f"{text} That bears on {found.mention(discovered)}.", urgency=Urgency.THREAT)


def notes(found: Findings, data: ModelData) -> Iterator[Note]:
    """Say how values were filled, and where that cannot be trusted."""
    filled = data.filled
    if filled is None:
        if data.share_imputed:
            yield Note(_about_means(data), None, Urgency.REMARK)
        return
    if len(filled.in_blocks):
        yield _caution(
            found,
            filled.in_blocks,
            "Missing in whole blocks of rows",
            "The filling assumes that those rows are like the others, which cannot be checked. "
            "Compare with a fit that leaves out those rows, or those columns.",
        )
    if len(filled.mostly_missing):
        yield _caution(
            found,
            filled.mostly_missing,
            "More than half missing",
            "Their estimates rest on the few rows that have them.",
        )
    if filled.n_empty_rows:
        yield Note(
            f"Nearly every predictor is missing in {counted(filled.n_empty_rows, 'row')}. "
            "Confounders cannot be removed from such rows, which makes every estimate noisier."
        )
    for text in _about_filling(data, filled):
        yield Note(text, None, Urgency.REMARK)
