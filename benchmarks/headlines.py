"""The README's tables, which sum up the results files and measure nothing themselves."""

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
    return " to ".join(dict.fromkeys(f"{end:.2f}" for end in (min(chosen), max(chosen))))


def headlines(read: Read) -> Cells:
    paper = read("paper_simulation")
    sets = read("discovery_sets")
    skewed = _span(read("skewed_noise"), "Empirical tails", "Wheat", "HIV", "FRED-MD")
    seconds = _column(read("fit_times"), "Seconds")["adjusted, 600 x 800"]
    return [
        ["Test", "Result"],
        [
            "The paper's simulation, with 400 or 800 predictors",
            f"FDR {_span(paper, 'FDR', '400', '800')}; "
            f"95% intervals cover {_span(paper, 'Coverage', '400', '800')}",
        ],
        [
            "Heteroskedastic, clustered or autocorrelated rows, with robust errors",
            f"FDR {_span(read('robust_errors'), 'FDR')}",
        ],
        [
            "Squares, cubics and interactions among confounded columns",
            f"95% intervals cover {_span(read('curves'), 'Coverage')}",
        ],
        ["Pure skewed noise on real predictors", f"chance of any discovery {skewed}"],
        [
            "Effects among correlated wheat markers",
            f"power {_span(sets, 'Power', 'Wheat')} as sets; "
            f"{_span(sets, 'Power of single terms', 'Wheat')} as single markers",
        ],
        ["One fit at 600 x 800", f"{seconds:g} s"],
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


SUMMARIES = {summary.__name__: summary for summary in (headlines, fair_headlines)}
