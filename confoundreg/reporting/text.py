"""Text for tables and axes: users' names kept as text in every format, and rounded numbers."""

import html
import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable


class Number(str):
    """A formatted number, which unlike text may start with a minus sign in a spreadsheet."""


_LATEX = {
    **{char: "\\" + char for char in "#$%&_{}"},
    # After the end of a row, a bare [ or * would be read as an argument.
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "\u2264": r"\ensuremath{\le}",
    "\u2265": r"\ensuremath{\ge}",
    **{
        unicodedata.lookup(f"GREEK {case} LETTER {name.replace('mbda', 'mda')}"): (
            rf"\ensuremath{{\{name}}}"
        )
        for case, names in {
            "SMALL": "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi "
            "rho sigma tau upsilon phi chi psi omega",
            "CAPITAL": "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
        }.items()
        for name in names.split()
    },
}
# What pdfLaTeX can set beyond ASCII: with its default font encoding, and with T1.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_PLAIN = "ßæÆøØœŒłŁ°µ±÷£€¥§©®—“”…¹²³¼½¾\u0131\u00d7\u2013\u2018\u2019"
_NEEDS_T1 = "ąĄęĘįĮųŲðÐþÞđĐŋŊ«»"


def visible(name: object) -> str:
    """Spell out line breaks and other characters that would not show."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(name))


def for_html(text: str) -> str:
    """Escape markup, and part dollar signs so that a notebook sees no formula between them."""
    return html.escape(text).replace("$", "<span>$</span>")


def _latex_character(char: str) -> str:
    if char in _LATEX or char.isascii() or char in _PLAIN:
        return _LATEX.get(char, char)
    if char < "\u0180" and unicodedata.normalize("NFD", char)[-1] in _ACCENTS:
        return char
    fallback = rf"\fontencoding{{T1}}\selectfont {char}" if char in _NEEDS_T1 else None
    # XeLaTeX and LuaLaTeX take any character; pdfLaTeX would stop at this one.
    return rf"\ifdefined\Umathchar {char}\else{{{fallback or f'[U+{ord(char):04X}]'}}}\fi{{}}"


def for_latex(text: str, breakable: bool = False) -> str:
    """Escape text for LaTeX. If `breakable`, a line may end inside a long word."""
    if isinstance(text, Number):
        return text.replace("-", "$-$").replace("<", "$<$")
    pieces, run = [], 0
    for char in unicodedata.normalize("NFC", text):
        run = 0 if char == " " else run + 1
        pieces.append(_latex_character(char))
        if breakable and (char in "_:" or run > 12):
            pieces.append(r"\allowbreak{}" if char in "_:" else r"\penalty500{}")
    # Doubled, these would merge into one glyph or one space.
    return re.sub(r"([-, ])(?=\1)", r"\1{}", "".join(pieces))


def for_csv(text: str) -> str:
    """Quote text, behind an apostrophe if a spreadsheet would run it as a formula."""
    if isinstance(text, Number) or not text:
        return text
    guard = "'" if text.lstrip().startswith(("=", "+", "-", "@")) else ""
    return '"' + guard + text.replace('"', '""') + '"'


_SMALLEST_P = 1e-300


def number(value: float, spec: str = ".3f") -> Number:
    """Format a number."""
    return Number(format(value, spec))


def probability(value: float) -> Number:
    """Format a p-value, never as zero."""
    if value < _SMALLEST_P:
        return Number(f"<{_SMALLEST_P:g}")
    return number(value, ".1e" if value < 0.001 else ".3f")


def estimate(value: float, error: float) -> Number:
    """Format a value to the place that shows three digits or more of its standard error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value, ".4g")
    place = math.floor(math.log10(error))
    if -4 <= place < 6:
        return number(value, f".{max(4, 2 - place) if place < 2 else 0}f")
    extra = math.floor(math.log10(max(abs(value), error))) - place
    return number(value, f".{2 + min(extra, 12)}e")


def short_labels(names: Iterable[Hashable], among: Iterable[Hashable], width: int) -> list[str]:
    """Cut the middle out of long names, but never so that two of those `among` look alike."""
    texts = [visible(name) for name in names]
    if all(len(text) <= width for text in texts):
        return texts
    groups, half = defaultdict(list), width // 2
    for text in map(visible, among):
        groups[text if len(text) <= width else f"{text[:half]}…{text[1 - half :]}"].append(text)
    labels = {}
    for label, group in groups.items():
        if len(group) == 1:
            labels[group[0]] = label
            continue
        # Names with the same ends show where they start to differ instead.
        differing = (k for k, chars in enumerate(zip(*group, strict=False)) if len(set(chars)) > 1)
        start = max(half, next(differing, 0) - half // 2)
        labels |= {text: f"{text[:half]}…{text[start : start + half]}…" for text in group}
    uses = Counter(labels.values())
    return [labels[text] if uses[labels[text]] == 1 else text for text in texts]
