"""The marginal tests of every marker, and their file of summary statistics."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from confoundreg._messages import warn
from confoundreg._util.files import replacing
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import PerColumn
from confoundreg.data.inputs.alignment import per_term
from confoundreg.discovery.scan import scan_columns
from confoundreg.exceptions import DataError, OptionError, ReliabilityWarning
from confoundreg.inference.multitest import normal_score
from confoundreg.results.contents import Contents
from confoundreg.results.specification import as_index

_MEDIAN_CHI2 = special.chdtri(1, 0.5)
_SSF_CHROMOSOMES = {"X": "23", "XY": "23", "Y": "24", "M": "25", "MT": "25"}
_SMALLEST = 1e-300  # a smaller p-value is written from its logarithm


@dataclass(frozen=True, repr=False, eq=False)
class Scan:
    """One marginal test for every marker, from `ConfoundedResults.scan`.

    Attributes
    ----------
    table : DataFrame
        A row for each marker, with ``coef``, ``std_err``, ``z`` and ``pvalue``. From genotype
        files it also has ``chromosome``, ``position``, the counted ``allele``, ``other_allele``,
        ``frequency`` and ``n``, the people with a call. A constant marker is NaN.
    polygenic_share : float
        The share of the adjusted response's variance that the markers' random effects explain.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> cr.ConfoundedOLS.from_formula("y ~ .", data).fit().scan().table.shape
    (100, 4)
    """

    table: pd.DataFrame
    polygenic_share: float

    def __repr__(self) -> str:
        tested = self.table["pvalue"].count()
        return f"<Scan: {tested:,} markers tested, genomic inflation {self.inflation:.2f}>"

    @property
    def inflation(self) -> float:
        """The median chi-squared over that of null markers. Many true effects raise it too."""
        return float(normal_score(self.table["pvalue"].median()) ** 2 / _MEDIAN_CHI2)

    def to_gwas_ssf(self, path: str | os.PathLike[str]) -> None:
        """Write the tested markers in the GWAS Catalog's format, GWAS-SSF.

        A logit's ``beta`` is a log odds ratio. X, Y and MT become chromosomes 23, 24 and 25.

        Parameters
        ----------
        path : path
            A name that ends in ``.tsv``, or in ``.tsv.gz`` to compress it.

        Raises
        ------
        DataError
            If the fit was not of genotype files, and so has no positions and alleles.

        Examples
        --------
        >>> res = cr.ConfoundedOLS(trait, "cohort.bed").fit(screen=True)  # doctest: +SKIP
        >>> res.scan().to_gwas_ssf("trait.tsv.gz")  # doctest: +SKIP
        """
        if "allele" not in self.table:
            raise DataError(
                "GWAS-SSF needs positions and alleles, which only a fit of genotype files has. "
                "Use scan.table.to_csv() instead."
            )
        table = self.table.dropna(subset="pvalue")
        names = table.index.to_series().astype(str)
        chromosomes = table["chromosome"].str.upper().str.removeprefix("CHR")
        columns = {
            "chromosome": chromosomes.replace(_SSF_CHROMOSOMES),
            "base_pair_location": table["position"],
            "effect_allele": table["allele"].str.upper(),
            "other_allele": table["other_allele"].str.upper(),
            "beta": table["coef"],
            "standard_error": table["std_err"],
            "effect_allele_frequency": table["frequency"],
            "p_value": list(map(_pvalue_text, table["pvalue"], table["z"])),
            "rsid": names.where(names.str.fullmatch(r"rs\d+")),
            "n": table["n"],
            "marker": names,
        }
        packing = "gzip" if str(path).endswith(".gz") else None
        with replacing(path) as scratch:
            pd.DataFrame(columns).to_csv(
                scratch,
                sep="\t",
                index=False,
                na_rep="#NA",
                float_format="%.6g",
                compression=packing,
            )


def _pvalue_text(pvalue: float, z: float) -> str:
    if pvalue >= _SMALLEST:
        return f"{pvalue:.6g}"
    exponent, rest = divmod((special.log_ndtr(-abs(z)) + np.log(2)) / np.log(10), 1)
    return f"{10**rest:.3f}e{exponent:.0f}"


def why_no_scan(contents: Contents) -> str | None:
    """Say why a fit cannot be scanned, if it cannot."""
    record = contents.record
    outcome = contents.data.outcome
    if record.method != "adjusted":
        return f"scan needs method='adjusted', and this fit used {record.method!r}."
    if outcome is not None and outcome.family != "logit":
        return "scan is for a quantitative or a 0/1 response, not for counts."
    if record.cov_type != "nonrobust":
        return (
            f"scan takes its errors from a mixed model, and cannot give {record.cov_type!r} ones. "
            "Scan a fit with cov_type='nonrobust', with any groups among its controls."
        )
    return None


def scan(contents: Contents, chromosomes: PerColumn | None, workers: Workers) -> Scan:
    """Test every predictor. See `ConfoundedResults.scan`."""
    if problem := why_no_scan(contents):
        raise OptionError(problem)
    fit = contents.fit_for("scan")
    names = as_index(contents.data.exog_names)
    markers = contents.data.encoder.markers
    table = pd.DataFrame(index=names)
    if markers is not None:
        table = markers.reindex(names)
        table["n"] = (
            ((1 - table.pop("missing_rate")) * contents.record.nobs).round().astype("Int64")
        )
    if chromosomes is not None:
        table["chromosome"] = per_term("chromosomes", chromosomes, names, list(names)).to_numpy()
    codes = pd.factorize(table.get("chromosome", np.zeros(len(names))), use_na_sentinel=False)[0]
    with workers.counting_passes():
        found = scan_columns(fit, codes)
    if not found.converged:
        warn("The scan's mixed model did not converge, so its tests are rough.", ReliabilityWarning)
    table = table.assign(
        coef=found.params, std_err=found.bse, z=found.params / found.bse, pvalue=found.pvalues
    )
    return Scan(table, found.share)
