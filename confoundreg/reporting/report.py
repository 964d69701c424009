"""statsmodels' table and summary classes, with exports that escape their text."""

import re
import textwrap
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from confoundreg._util.typing import Floats
from confoundreg.reporting.text import for_csv, for_html, for_latex, number

Cells = Sequence[str]

WIDTH = 78
_GAP = 2
_LATEX_CELL = 22  # characters, past which a cell wraps
_LATEX_LINES = 40  # a tabular cannot break across pages, so a longer table is set as several
_QUOTED = re.compile(r"(?<!\w)'.*?'(?!\w)")
_CODE = re.compile(r"\w\(\)|[a-z]=|\b(results|res)\.\w|Confounded[A-Z]|\b[a-z]+_[a-z_]+\.$")


def _latex_cell(text: str, align: str) -> str:
    if len(text) <= _LATEX_CELL:
        return for_latex(text)
    ragged = r"\raggedright" if align == "l" else r"\raggedleft"
    return rf"\parbox[t]{{11em}}{{{ragged} {for_latex(text, breakable=True)}\strut}}"


def _pages(rows: list[Cells]) -> Iterator[list[Cells]]:
    page: list[Cells] = []
    lines = 0
    for row in rows:
        height = 1 + max(map(len, row)) // (_LATEX_CELL - 4)
        if page and lines + height > _LATEX_LINES:
            yield page
            page, lines = [], 0
        page.append(row)
        lines += height
    yield page


def natural_widths(rows: Sequence[Cells]) -> list[int]:
    """Return the length of the longest cell in each column."""
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def text_width(rows: Sequence[Cells]) -> int:
    """Return the least number of characters in which these rows fit."""
    widths = natural_widths(rows)
    return sum(widths) + _GAP * (len(widths) - 1)


class Table(SimpleTable):
    """A table of strings. `aligns` has an l or an r for each column, and an l column labels."""

    def __init__(
        self,
        rows: Sequence[Cells],
        aligns: str,
        headers: Cells | None = None,
        title: str = "",
        width: int = WIDTH,
    ) -> None:
        every = [*rows, *([headers] if headers else [])]
        widths = natural_widths(every)
        stretched = [j for j, align in enumerate(aligns) if align == "r"]
        for step in range(width - text_width(every)):
            widths[stretched[step % len(stretched)]] += 1
        style = {"colwidths": widths, "colsep": " " * _GAP, "data_aligns": aligns}
        style |= {"header_align": "r", "table_dec_below": "="}
        super().__init__(rows, headers, title=title, txt_fmt=style)
        self._aligns, self._n_headers = aligns, int(bool(headers))

    def _cells(self) -> list[Cells]:
        return [[cell if isinstance(cell, str) else str(cell) for cell in row] for row in self.data]

    def as_csv(self) -> str:
        """Return the table as comma-separated values."""
        rows = [[self.title], *self._cells()] if self.title else self._cells()
        return "\n".join(",".join(map(for_csv, row)) for row in rows)

    def as_html(self) -> str:
        """Return the table as HTML."""
        lines = ['<table class="simpletable" style="border-collapse:collapse;margin-bottom:1em">']
        if self.title:
            lines.append(f"<caption>{for_html(self.title)}</caption>")
        for place, row in enumerate(self._cells()):
            header, cells = place < self._n_headers, []
            for text, align in zip(row, self._aligns, strict=True):
                tag = "th" if header or align == "l" else "td"
                style = f"text-align:{'left' if align == 'l' else 'right'};padding:.15em .6em"
                if header:
                    style += ";border-bottom:1px solid"
                if "  " in text:
                    style += ";white-space:pre"
                cells.append(f'<{tag} style="{style}">{for_html(text)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""

        def line(row: Cells) -> str:
            return " & ".join(map(_latex_cell, row, self._aligns)) + r" \\"

        rows, blocks = self._cells(), []
        head = [line(row) + "\n\\midrule" for row in rows[: self._n_headers]]
        for page in _pages(rows[self._n_headers :]):
            start = rf"\begin{{tabular}}{{{self._aligns}}}"
            body = [start, r"\toprule", *head, *map(line, page), r"\bottomrule", r"\end{tabular}"]
            blocks.append("\n".join(body))
        if not center:
            return "\n\n".join(blocks)
        title = rf"\textbf{{{for_latex(self.title)}}}\par\nopagebreak\smallskip"
        # The box shares any excess width between both margins.
        boxes = [f"\\makebox[\\linewidth]{{%\n{block}}}\\par\\smallskip" for block in blocks]
        start = r"\begin{center}\footnotesize\setlength{\tabcolsep}{3.5pt}"
        return "\n".join([start, *([title] if self.title else []), *boxes, r"\end{center}"])


def for_readers(note: str) -> str:
    """Leave out of a note the sentences that tell a programmer what to type."""
    # A column's name may look like anything, so it is blanked out first.
    blanked = _QUOTED.sub(lambda name: "'" + "_" * (len(name[0]) - 2) + "'", note)
    sentences = re.finditer(r"\S.*?(?:\.(?= [A-Z'])|$)", blanked)
    return " ".join(note[slice(*one.span())] for one in sentences if not _CODE.search(one[0]))


class Report(Summary):
    """Tables, and notes under them: one to a line of ``extra_txt``.

    `untested` is a table that is printed after the second, and is not among ``tables``.
    """

    def __init__(
        self, tables: Sequence[Table], notes: Sequence[str], untested: Table | None = None
    ) -> None:
        super().__init__()
        self.tables.extend(tables)
        self.untested = untested
        self.add_extra_txt(notes)

    @property
    def _tables(self) -> list[Table]:
        untested = getattr(self, "untested", None)  # a report pickled by 0.3.0 has none
        return [*self.tables[:2], *([untested] if untested else []), *self.tables[2:]]

    @property
    def _readers_notes(self) -> list[str]:
        return list(filter(None, map(for_readers, self._notes)))

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the report as plain text."""
        lines: list[str] = []
        for table in self._tables:
            # An untitled table shares its top rule with the one above.
            own = table.as_text().split("\n")
            lines += own[1:] if lines and not table.title else own
        wrapper = textwrap.TextWrapper(
            WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        return "\n".join([*lines, *map(wrapper.fill, self._notes)])

    def as_html(self) -> str:
        """Return the report as HTML, with no advice on what to type."""
        return self._html(self._readers_notes)

    def _repr_html_(self) -> str:
        return self._html(self._notes)

    def _html(self, texts: list[str]) -> str:
        notes = [f'<p style="margin:.3em 0;max-width:50em">{for_html(n)}</p>' for n in texts]
        markup = "\n".join([*(table.as_html() for table in self._tables), *notes])
        # A fragment declares no encoding, so it keeps to ASCII.
        return markup.encode("ascii", "xmlcharrefreplace").decode()

    def as_latex(self) -> str:
        """Return the report as LaTeX, with no advice on what to type. It needs booktabs."""
        notes = [rf"\noindent {for_latex(n, breakable=True)}\par" for n in self._readers_notes]
        tables = [table.as_latex_tabular() for table in self._tables]
        return "\n".join([*tables, r"{\footnotesize\raggedright", *notes, "}\n"])

    def as_csv(self) -> str:
        """Return the report as comma-separated values, with an empty line between its parts."""
        parts = [*(table.as_csv() for table in self._tables), "\n".join(map(for_csv, self._notes))]
        return "\n\n".join(parts) + "\n"


def standard_error(draws: Floats) -> float:
    """Return the Monte Carlo error of a mean."""
    return float(np.std(draws, ddof=1) / np.sqrt(len(draws))) if len(draws) > 1 else 0.0


def rates_table(title: str, rows: list[tuple[str, float, float | None]]) -> Table:
    """Lay out labelled values with their Monte Carlo errors, leaving out any that is NaN."""
    cells = [
        [label, number(value, "#.3g" if value > 1e4 else ".3f"), "" if se is None else number(se)]
        for label, value, se in rows
        if not np.isnan(value)
    ]
    return Table(cells, "lrr", ["", "value", "Monte Carlo error"], title)


class Summarised:
    """Something that shows as its summary, in a terminal and in a notebook."""

    summary: Callable[..., Report]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
