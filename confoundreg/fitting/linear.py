"""The fit of a linear model, from the data to the discovery sets.

The steps and the numbers of the equations are those of the manual's page of mathematics. With the
default settings this is the adjusted method. The paper's methods take the same steps, except that
they remove their factors as the design is prepared, and form no groups.
"""

from dataclasses import replace

from confoundreg._util.parallel import Workers
from confoundreg.data.frames.model_data import ModelData
from confoundreg.debias.fit import Fit, correct, fit_initial, infer, recover_initial
from confoundreg.debias.initial import transform_response
from confoundreg.debias.prepared import Prepared
from confoundreg.debias.settings import Settings
from confoundreg.discovery.groups import with_groups
from confoundreg.fitting.preparation import prepare_data
from confoundreg.inference.estimates import Estimates


def fit_linear(
    data: ModelData, settings: Settings, workers: Workers, shared: Prepared | None = None
) -> Fit:
    """Fit one response. `shared` is the same design, as it was prepared for another response."""
    # 1. Prepare the design. Partial out the controls (3), and find the directions U along which
    #    confounders could act (4, 5).
    prepared = prepare_data(data, settings, workers, shared)

    # 2. Weigh the directions. The response chooses their variances v (6 to 8), and those give the
    #    transform F (9). All the later steps see FX and Fy.
    if settings.weighs:
        prepared = prepared.whitened(prepared.weigh(data.target))
    response = transform_response(prepared.design, data.target)

    # 3. Fit the initial lasso b (2), with the penalty that cross-validation chooses (10).
    initial = fit_initial(prepared, response, workers)

    # 4. Correct each coefficient along its node-wise residual z_j (11 to 13).
    prepared = prepared.with_nodewise(prepared.nodes_to_test(initial.support), workers)
    corrected = correct(prepared, response, initial)

    # 5. Infer: the standard errors (14, 15), and the tails from which the p-values come (16).
    fit = infer(prepared, response, corrected)

    # 6. Group the columns that the data cannot tell apart, and test each group (17, 18).
    return with_groups(fit)


def repeat_linear(data: ModelData, prepared: Prepared, workers: Workers, earlier: Estimates) -> Fit:
    """Repeat steps 4 and 5 from the initial lasso of some `earlier` estimates of this response."""
    if prepared.settings.weighs and not (prepared.choice and prepared.choice.verdict):
        prepared = prepared.whitened(prepared.weigh(data.target))
    response = transform_response(prepared.design, data.target)
    initial = recover_initial(prepared.design, response, earlier)
    prepared = prepared.with_nodewise(prepared.nodes_to_test(initial.support), workers)
    fit = infer(prepared, response, correct(prepared, response, initial))
    return replace(fit, estimates=replace(fit.estimates, widening=earlier.widening))
