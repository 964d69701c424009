"""The two ways to make results: from a fit, and from a saved file.

Both return the model's own class of results, which this module cannot name without a cycle.
"""

from typing import Any

from confoundreg import storage
from confoundreg._util.typing import State
from confoundreg.diagnostics.notes import raise_warnings, review
from confoundreg.estimation.linear.fit import Fit
from confoundreg.estimation.sets import Candidates, find_candidates
from confoundreg.results.record import make_record
from confoundreg.specification import Specification


def wrap_fit(
    model: Specification, fit: Fit, candidates: Candidates | None = None, quiet: bool = False
) -> Any:
    """Make results of a fit of the model's response, and unless `quiet`, raise its warnings.

    `candidates` are the fit's candidate sets, if they have been found already.
    """
    data = model.model_data
    if candidates is None and fit.prepared.method.has_sets:
        candidates = find_candidates(fit)
    notes = review(fit, data, candidates)
    if not quiet:
        raise_warnings(notes)
    record = make_record(fit, data, notes, candidates)
    terms = record.term_names(data.exog_names)
    if terms != model.data.param_names:
        # summary_col takes its row names from the model.
        model = model.from_model_data(data, model.labelled, terms)
    return model._results_class(model, record, fit)


def restore(model_class: type[Specification], state: State) -> Any:
    """Rebuild saved results. Saved files name this function, so it must stay here."""
    data, labelled, record, fit = storage.from_state(state)
    model = model_class.from_model_data(data, labelled, record.term_names(data.exog_names))
    return model._results_class(model, record, fit)
