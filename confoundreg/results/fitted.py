"""The two ways to make results: from a finished fit, and from a saved file.

Both return the model's own class of results, which this module cannot name without a cycle.
"""

from typing import Any

from confoundreg import storage
from confoundreg._util.typing import State
from confoundreg.analysis.record import Finished
from confoundreg.results.specification import Specification


def wrap_fit(model: Specification, finished: Finished) -> Any:
    """Make results of a fit of the model's response, or of another on its design."""
    data = finished.data
    terms = finished.record.term_names(data.exog_names)
    if data is not model.model_data or terms != model.data.param_names:
        # summary_col takes its row names from the model.
        model = model.from_model_data(data, model.labelled, terms)
    return model._results_class(model, finished.record, finished.fit)


def restore(model_class: type[Specification], state: State) -> Any:
    """Rebuild saved results. Saved files name this function, so it must stay here."""
    data, labelled, record, fit = storage.from_state(state)
    model = model_class.from_model_data(data, labelled, record.term_names(data.exog_names))
    return model._results_class(model, record, fit)
