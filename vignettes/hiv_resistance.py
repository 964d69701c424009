"""Which mutations make HIV resistant to each of nine drugs, checked against the TSM lists."""

import argparse
from pathlib import Path

import pandas as pd

import confoundreg as cr

DRUGS = ["3TC", "ABC", "AZT", "D4T", "DDI", "TDF", "DLV", "EFV", "NVP"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-home", type=Path, help="has the HIV files; otherwise they download")
    parser.add_argument("--drugs", nargs="+", choices=DRUGS, default=DRUGS)
    args = parser.parse_args()

    rows = []
    for drug in args.drugs:
        hiv = cr.datasets.load_hiv(drug, args.data_home)
        res = cr.ConfoundedOLS.from_formula("y ~ .", hiv.data).fit_inference()
        if not rows:
            print(res.summary(top=15, title=f"Log fold resistance to {drug}"), end="\n\n")
        found = res.multipletests(alpha=0.1).discoveries
        sizes = res.nobs, len(res.params), res.n_factors, len(found)
        rows.append((drug, hiv.drug_class, *sizes, *hiv.count_positions(found)))
    columns = ["drug", "class", "n", "p", "factors", "mutations", "in TSM", "not in TSM"]
    table = pd.DataFrame(rows, columns=columns)
    print("Discoveries at a false discovery rate of 0.1, and their positions by the TSM list")
    print(table.to_string(index=False))
    print(f"Total: {table['in TSM'].sum()} in the list, {table['not in TSM'].sum()} not in it.")


if __name__ == "__main__":
    try:
        main()
    except cr.exceptions.DownloadError as error:
        raise SystemExit(str(error)) from None
