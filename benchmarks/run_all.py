"""Run the tables of every benchmark and study: name a kind, such as statistics or timings."""

import sys

from publish import ROOT
from runner import main

sys.path.append(str(ROOT / "vignettes"))

SCRIPTS = [
    script
    for folder in ("benchmarks", "vignettes")
    for script in sorted((ROOT / folder).glob("*.py"))
    if "\n@table(" in script.read_text("utf-8")
]

if __name__ == "__main__":
    main(*SCRIPTS)
