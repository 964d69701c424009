"""Tables that sum up the results files, and measure nothing themselves."""

import re
from collections.abc import Callable

Cells = list[list[str]]  # the headings, and then the rows
Read = Callable[[str], Cells]  # gives a results file's table


def _column(cells: Cells, heading: str) -> dict[str, float]:
    """Return a column's figures by their rows' labels, less their Monte Carlo errors."""
    place = cells[0].index(heading)
    return {row[0]: float(row[place].split()[0]) for row in cells[1:] if row[place]}


def _span(cells: Cells, heading: str, *words: str) -> str:
    """Return the range of a column, in the rows whose labels hold any of the `words`."""
    figures = _column(cells, heading)
    chosen = [figures[label] for label in figures if any(word in label for word in words or [""])]
    ends = (min(chosen), max(chosen)) if chosen else ()
    place = cells[0].index(heading)
    decimals = 2 if any("." in row[place] for row in cells[1:]) else 0
    return " to ".join(dict.fromkeys(f"{end:.{decimals}f}" for end in ends))


def headlines(read: Read) -> Cells:
    paper = read("paper_simulation")
    real = read("fair_beds") + read("fair_mice")[1:]
    seconds = _column(read("fit_times"), "Seconds")["adjusted, 600 x 800"]
    *_, cohort = read("beside_plink")

    def false(cells: Cells, *words: str) -> str:
        return f"{_span(cells, 'FDR', *words)} of the discoveries are false"

    return [
        ["Data", "Result"],
        [
            "Simulated as in the paper, with 400 or 800 predictors",
            f"{false(paper, '400', '800')}, and 95% intervals hold "
            f"{_span(paper, 'Coverage', '400', '800')} of the effects",
        ],
        [
            "Unequal, clustered or autocorrelated errors, fitted with robust ones",
            false(read("robust_errors")),
        ],
        [
            "Real predictors, and a weak confounder made of others that are withheld",
            false(real, "held out, 0.3"),
        ],
        ["The same, with a strong confounder", false(real, "held out, 1")],
        ["Real predictors, confounded by recessions or by sex", false(real, "recessions", "sex")],
        ["600 rows and 800 predictors", f"a fit takes {seconds:g} seconds on two cores"],
        [
            "10,000 people and 40,000 markers",
            f"a fit takes {cohort[1]} seconds, where PLINK 2 takes {cohort[2]}",
        ],
    ]


def fair_headlines(read: Read) -> Cells:
    cells = read("fair_beds") + read("fair_mice")[1:]
    confounders = {
        "Weak, and made of columns that the fit never sees": "held out, 0.3",
        "Strong, and made of such columns": "held out, 1",
        "Recessions, in macroeconomic series": "recessions",
        "Sex, in mice": "sex",
        "Cage, in mice": "cage",
        "Family, in mice": "family",
    }
    fits = {
        "confoundreg": "",
        "No adjustment": ", no factors",
        "10 principal components": ", components",
    }

    def rates(fit: str, word: str) -> str:
        return f"FDR {_span(cells, 'FDR' + fit, word)}; power {_span(cells, 'Power' + fit, word)}"

    rows = [
        [label, *(rates(fit, word) for fit in fits.values())] for label, word in confounders.items()
    ]
    return [["Hidden confounder, on real predictors", *fits], *rows]


def condensed(cells: Cells, groups: dict[str, str]) -> Cells:
    """Return a row of ranges for each pattern. A row goes with the first that its label matches."""
    headings, *rows = cells
    members: dict[str, Cells] = {label: [] for label in groups}
    for row in rows:
        matches = [label for label, pattern in groups.items() if re.search(pattern, row[0])]
        if not matches:
            raise ValueError(f"No group takes the row {row[0]!r}.")
        members[matches[0]].append(row)
    return [headings] + [
        [label, *(_span([headings, *own], heading) for heading in headings[1:])]
        for label, own in members.items()
    ]


# The long tables, which the manual shows as ranges. A group of its own keeps a failure in sight.
GROUPS = {
    "skewed_noise": {
        "Wheat, HIV, FRED-MD": "Wheat|HIV|FRED",
        "Rare 0/1 columns, two-period panel": "Rare",
        "8 to 35 rows, normal": "rows",
    },
    "family_effects": {
        "HIV": "HIV",
        "Wheat": "wheat",
        "FRED-MD": "FRED",
        "Simulated": "",
    },
    "panel_errors": {
        "Too few units or periods": "^cluster, 10 units|^HAC, 50 |groupsum, 10 |50 x 10",
        "cluster, one-way or two-way": "^cluster|two-way",
        "HAC, hac-groupsum": "^HAC|groupsum",
        "hac-panel, 2 lags or persistence 0.8": "2 lags|persistence",
        "hac-panel, otherwise": "hac-panel",
        "Weights": "weights",
    },
}
# Columns that stay in the results files alone.
UNSHOWN = {
    "Floors",
    "Passes",
    "Its replicates",
    "FDR at 0.02",
    "Linear FDR",
    "Linear power",
    "A warning",
}
SUMMARIES = {summary.__name__: summary for summary in (headlines, fair_headlines)}
