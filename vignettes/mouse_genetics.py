"""Map six traits of 1,814 heterogeneous-stock mice, and draw their Manhattan plots.

The data are those of Valdar et al. (Nature Genetics, 2006). Neighbouring markers are so strongly
correlated that none is a discovery by itself, so the loci come as discovery sets.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import confoundreg as cr

TRAITS = ["hdl", "cholesterol", "alp", "ldl", "urea", "bmi"]
FDR = 0.1


def describe_loci(sets: pd.DataFrame, markers: pd.DataFrame) -> str:
    """List the sets, with where each lead lies and what its members span on that chromosome."""
    rows = []
    for one in sets.itertuples():
        members = markers.loc[list(one.members)]
        chromosome, place = members.iloc[0]
        span = members["position"][members["chromosome"] == chromosome]
        rows.append(
            {
                "trait": one.response,
                "chromosome": chromosome,
                "lead": one.lead,
                "position": f"{place:.1f}",
                "span": f"{span.min():.1f}-{span.max():.1f}",
                "markers": one.size,
                "p": f"{one.pvalue:.0e}",
                "adj. p": f"{one.pvalue_adjusted:.1g}",
            }
        )
    return pd.DataFrame(rows).to_string(index=False) if rows else ""


def report(title: str, many: cr.ManyResults, traits: list[str], markers: pd.DataFrame) -> None:
    """Print every trait's loci."""
    sets = many.discovery_sets(FDR)
    print(f"\n{title}\n{describe_loci(sets, markers)}")
    empty = [trait for trait in traits if trait not in set(sets["response"])]
    if empty:
        print(f"No locus for: {', '.join(empty)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="mice.RData or its folder (default: download)")
    parser.add_argument("--traits", nargs="+", default=TRAITS, metavar="TRAIT")
    parser.add_argument("--output", type=Path, default=Path("output"), help="where the plot goes")
    args = parser.parse_args()

    mice = cr.datasets.load_mice(args.data)
    traits = mice.traits
    markers = mice.markers
    responses = traits[args.traits]
    # Both are expected: some mice lack a trait, and a marker that copies another joins its set.
    warnings.simplefilter("ignore", cr.exceptions.MissingDataWarning)
    warnings.simplefilter("ignore", cr.exceptions.DroppedColumnsWarning)
    model = cr.ConfoundedOLS(responses.iloc[:, 0], mice.genotypes, controls=traits[["sex"]])
    # Screening estimates only the markers that the lasso selects, which is all that sets need.
    many = model.fit_many(responses, screen=True)
    print(many[args.traits[0]].summary(top=5, fdr=FDR))
    report(f"Loci at a false discovery rate of {FDR}", many, args.traits, markers)

    # Mice in one cage share their surroundings, and are often siblings.
    by_cage = model.fit_many(
        responses, screen=True, cov_type="cluster", cov_kwds={"groups": traits["cage"]}
    )
    report("The same, with the errors clustered by cage", by_cage, args.traits, markers)

    figure = Figure(figsize=(9, 0.3 + 2.2 * len(args.traits)), layout="constrained")
    axes = figure.subplots(len(args.traits), squeeze=False)[:, 0]
    for ax, trait in zip(axes, args.traits, strict=True):
        cr.graphics.plot_manhattan(
            many[trait],
            ax,
            fdr=FDR,
            positions=markers["position"],
            chromosomes=markers["chromosome"],
        )
        ax.set_title(trait, loc="right")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "mouse_manhattan.png", dpi=110)
    print(f"\nThe plot is in {args.output / 'mouse_manhattan.png'}")


if __name__ == "__main__":
    main()
