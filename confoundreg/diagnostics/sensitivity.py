"""Discoveries under other factor counts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from confoundreg._util.parallel import Workers
from confoundreg.data.frames.model_data import ModelData
from confoundreg.debias.fit import Fit
from confoundreg.debias.prepared import prepare
from confoundreg.deconfound.count import factor_limit
from confoundreg.deconfound.design import Design
from confoundreg.exceptions import OptionError
from confoundreg.fitting import fit_data
from confoundreg.inference.multitest import discover
from confoundreg.inference.sets import DiscoverySet


def _default_counts(design: Design, own: int | str) -> list[int | str]:
    assert design.choice is not None
    choice = design.choice
    values = design.singular_values
    # Singular values from a Gram matrix have half of float64's digits.
    rank = int(np.sum(values > 1e-7 * values[0]))
    most = min(design.nobs, len(design.usable)) // 2
    limit = min(factor_limit(rank, design.nobs - design.controls.rank), most)
    others = {choice.eigenvalue_ratio, choice.bai_ng, *(choice.count + k for k in (-1, 1, 2, 5))}
    return [own, *sorted(count for count in others - {choice.count} if 0 <= count <= limit)]


def _survivors(own: list[DiscoverySet], other: Fit, alpha: float) -> list[bool]:
    """Say which of a fit's sets share a member with some set of another fit."""
    sets = other.sets(alpha) if own else []
    covered = {j for one in sets for j in one.members.tolist()}
    return [not covered.isdisjoint(one.members.tolist()) for one in own]


def compare(
    fit: Fit,
    data: ModelData,
    names: pd.Index,
    requests: list[int | str] | None,
    alpha: float,
    method: str,
    workers: Workers,
    with_sets: bool,
) -> pd.DataFrame:
    """Tabulate the discoveries. See `ConfoundedResults.factor_sensitivity`."""
    settings = fit.settings
    design = fit.design
    if design.choice is None:
        raise OptionError(f"method={settings.method!r} removes no factors, so none can be varied.")
    if requests == []:
        raise OptionError("n_factors is empty. Give at least one count.")
    own = fit.estimates.pvalues
    shown = discover(own, alpha, method)
    found = {}
    sets = {}
    own_sets = []
    if with_sets and fit.prepared.method.has_sets:
        own_sets = [one for one in fit.sets(alpha) if not one.single]
    same = settings.n_factors if settings.weighs else design.choice.count
    assert same is not None
    for request in workers.track(requests or _default_counts(design, same), None, "Factor counts"):
        other = fit
        if request != same:
            changed = replace(settings, n_factors=request)
            prepared = prepare(design.raw, fit.own_controls, changed, workers)
            other = fit_data(data, changed, workers, prepared)
        count = other.design.n_factors
        found[count] = discover(other.estimates.pvalues, alpha, method)
        sets[count] = [True] * len(own_sets) if other is fit else _survivors(own_sets, other, alpha)
    table = pd.DataFrame(found, names).sort_index(axis=1).rename_axis(columns="n_factors")
    survivals = table.to_numpy().sum(axis=1)
    order = np.lexsort((own, -survivals))
    table = table.iloc[order[(shown | (survivals > 0))[order]]]
    if not own_sets:
        return table
    name_of = dict(zip(settings.terms, names, strict=True))
    labels = [f"{name_of[one.index_variable]} (set of {len(one.members)})" for one in own_sets]
    set_rows = pd.DataFrame(sets, labels).reindex(columns=table.columns)
    set_rows = set_rows.iloc[np.argsort(-set_rows.to_numpy().sum(axis=1), kind="stable")]
    return pd.concat([table, set_rows]) if len(table) else set_rows
