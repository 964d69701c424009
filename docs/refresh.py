"""Run the examples of the README and the manual, and write what they print and draw into them.

A ``text`` block straight after a ``python`` block holds its output. A picture that the code saves
as NAME.png is kept if the page shows figures/NAME.png. Code finds the public data sets in data/.
"""

import argparse
import contextlib
import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from confoundreg.exceptions import ConfoundregWarning

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL
)
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")
# Later digits vary with the BLAS library and its number of threads.
RELATIVE_ROUNDING = 1e-6
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]


@dataclass
class Run:
    """A page with fresh output, and each of its pictures with a description of what it draws."""

    text: str = ""
    pictures: dict[str, tuple[bytes, str]] = field(default_factory=dict)


def code_of(page: Path) -> str:
    return "".join(example[1] for example in EXAMPLE.finditer(page.read_text("utf-8")))


def needs_data(page: Path) -> bool:
    return '"data/' in code_of(page)


def describe(figure: Figure) -> str:
    """Sum up a figure's labels and points. Its pixels would differ between matplotlib versions."""
    parts = []
    for ax in figure.axes:
        parts += [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
        parts += [text.get_text() for text in ax.texts]
        drawn = [line.get_xydata() for line in ax.lines]
        drawn += [collection.get_offsets() for collection in ax.collections]
        for points in drawn:
            sizes = np.nansum(np.abs(np.asarray(points, float)), axis=0)
            parts.append(f"{len(points)} at {sizes[0]:.3e} {sizes[1]:.3e}")
    return "; ".join(parts)


@contextlib.contextmanager
def _workspace(data: Path | None) -> Iterator[None]:
    previous = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        if data is not None:
            Path(folder, "data").symlink_to(data.resolve())
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(previous)


def run(page: Path, data: Path | None) -> Run:
    """Run a page's examples in order, in a folder of their own."""
    text = page.read_text("utf-8")
    namespace = {}
    result = Run()
    savefig = Figure.savefig

    def keep(figure: Figure, name: str, **options: object) -> None:
        if f"figures/{name})" in text:
            picture = io.BytesIO()
            drawn = describe(figure)
            savefig(figure, picture, format="png", dpi=110, metadata={"Description": drawn})
            result.pictures[name] = picture.getvalue(), drawn
        savefig(figure, name, **options)

    def execute(example: re.Match) -> str:
        blank_lines = "\n" * text.count("\n", 0, example.start(1))  # keeps tracebacks' line numbers
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(blank_lines + example[1], str(page), "exec"), namespace)
        if example[2] is None:
            return example[0]
        printed = "\n".join(line.rstrip() for line in output.getvalue().rstrip().split("\n"))
        return f"```python\n{example[1]}```\n\n```text\n{printed}\n```\n"

    with _workspace(data), mock.patch.object(Figure, "savefig", keep), warnings.catch_warnings():
        # A warning that a reader would meet must be dealt with on the page.
        warnings.simplefilter("error", ConfoundregWarning)
        result.text = EXAMPLE.sub(execute, text)
    return result


def agree(old: str, new: str) -> bool:
    """Compare two texts, allowing decimals to differ in their last place, or by rounding error."""
    pieces = [NUMBER.split(" ".join(text.split())) for text in (old, new)]
    if len(pieces[0]) != len(pieces[1]) or pieces[0][::2] != pieces[1][::2]:
        return False
    for one, other in zip(pieces[0][1::2], pieces[1][1::2], strict=True):
        digits, _, exponent = one.partition("e")
        last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        allowed = max(1.01 * last_place, RELATIVE_ROUNDING * abs(float(one)))
        if abs(float(one) - float(other)) > allowed:
            return False
    return True


def stale_parts(page: Path, fresh: Run) -> list[str]:
    """Name what differs from a fresh run: the page, and its pictures."""
    stale = [] if agree(page.read_text("utf-8"), fresh.text) else [page.name]
    for name, (_, drawn) in fresh.pictures.items():
        if not (FIGURES / name).exists():
            stale.append(name)
            continue
        with Image.open(FIGURES / name) as picture:
            if not agree(picture.info.get("Description", ""), drawn):
                stale.append(name)
    return stale


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="by default, all")
    parser.add_argument(
        "--data", type=Path, help="the public data sets; or their pages are skipped"
    )
    args = parser.parse_args()
    for page in args.pages:
        if needs_data(page) and args.data is None:
            print(f"{page.name}: skipped, for want of --data")
            continue
        fresh = run(page, args.data)
        page.write_text(fresh.text, "utf-8")
        for name, (picture, _) in fresh.pictures.items():
            (FIGURES / name).write_bytes(picture)
        print(f"{page.name}: written, with {len(fresh.pictures)} pictures")


if __name__ == "__main__":
    main()
