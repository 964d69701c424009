"""Write the tables in benchmarks/results/ into the README and the manual. It measures nothing."""

import json
import re
from pathlib import Path
from typing import Any

from headlines import GROUPS, SUMMARIES, UNSHOWN, Cells, condensed

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OPENING = re.compile(r"^<!-- table: (\S+) -->$", re.MULTILINE)
PLACE = re.compile(
    rf"{OPENING.pattern}(?:(?!<!-- table: ).)*?^<!-- end table -->$", re.MULTILINE | re.DOTALL
)


def save(record: dict[str, Any], path: Path) -> None:
    """Write a results file with a line for each row, so that two runs are easy to compare."""
    facts = [f" {json.dumps(key)}: {json.dumps(record[key])}," for key in record if key != "table"]
    rows = ",\n".join(f"  {json.dumps(row, ensure_ascii=False)}" for row in record["table"])
    path.write_text("\n".join(["{", *facts, ' "table": [', rows, " ]", "}\n"]), "utf-8")


def load(name: str) -> dict[str, Any]:
    return json.loads((RESULTS / f"{name}.json").read_text("utf-8"))


def markdown(cells: Cells) -> str:
    headings, *rows = cells
    lines = [headings, ["---"] * len(headings), *rows]
    escaped = [[cell.replace("|", r"\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def _source(record: dict[str, Any]) -> str:
    replicates = f"{record['replicates']:,} replicates; " if record["replicates"] else ""
    hardware = f", on {record['hardware']}" if record["kind"] == "timings" else ""
    command = f"``{record['command']}``"  # a case's name may hold backticks
    return f"<sub>{replicates}{command}{hardware}</sub>"


def _fill(place: re.Match) -> str:
    name = place[1]
    if name in SUMMARIES:
        parts = [markdown(SUMMARIES[name](lambda source: load(source)["table"]))]
    else:
        record = load(name)
        cells = condensed(record["table"], GROUPS[name]) if name in GROUPS else record["table"]
        shown = [place for place, heading in enumerate(cells[0]) if heading not in UNSHOWN]
        parts = [markdown([[row[place] for place in shown] for row in cells]), _source(record)]
    # Without blank lines, Markdown reads the table as part of the comment.
    return "\n\n".join([f"<!-- table: {name} -->", *parts, "<!-- end table -->"])


def filled(text: str) -> str:
    """Return a page with each marked table as its results file has it."""
    fresh, count = PLACE.subn(_fill, text)
    if count != len(OPENING.findall(text)):
        raise ValueError("Each '<!-- table: NAME -->' needs its own '<!-- end table -->'.")
    return fresh


def main() -> None:
    for page in PAGES:
        text = page.read_text("utf-8")
        fresh = filled(text)
        if fresh != text:
            page.write_text(fresh, "utf-8")
            print(f"{page.name}: written")


if __name__ == "__main__":
    main()
