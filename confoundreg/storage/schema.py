"""The saved format: nested dicts of builtins and numpy arrays.

Changing a key needs a new format version, and a migration.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

from scipy import sparse

from confoundreg._moved import NEW_ATTRIBUTES
from confoundreg._util.typing import Floats, State
from confoundreg.analysis.record import Record
from confoundreg.data.frames import ModelData
from confoundreg.debias.fit import Fit
from confoundreg.debias.glm.fit import FamilyFit, Working
from confoundreg.debias.initial import transform_response
from confoundreg.debias.methods import METHODS
from confoundreg.debias.nodewise.residuals import NodewiseResiduals
from confoundreg.debias.prediction import ControlEstimates, Predictor
from confoundreg.debias.prepared import Prepared
from confoundreg.debias.settings import Settings
from confoundreg.deconfound.controls import ControlFit, Controls
from confoundreg.deconfound.count import FactorChoice
from confoundreg.deconfound.design import USABLE, Design, Transformed, apply_again
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.discovery.groups import with_groups
from confoundreg.fitting.preparation import controls_of, sample_of
from confoundreg.inference.covariance import restore_covariance
from confoundreg.inference.estimates import Estimates
from confoundreg.inference.noise import Noise
from confoundreg.inference.reference import Recalibration
from confoundreg.inference.sets import Candidates, Group
from confoundreg.inference.tails import Pool, Profiles
from confoundreg.linalg.lasso.problem import Nodewise
from confoundreg.storage.migrations import FORMAT_VERSION, upgrade

Value = TypeVar("Value")


class Codec(NamedTuple):
    """The two directions for a value that is not saved as it is."""

    save: Callable[[Any], Any]
    restore: Callable[[Any], Any]


class Form(Generic[Value]):
    """The saved form of a class. Each key is written out, so no renaming can change a file.

    Parameters
    ----------
    kind : type
    plain : str
        The keys of the attributes that are saved as they are, with spaces between them.
    **nested : Form or Codec
        The others. Where one is None, it stays None.
    """

    def __init__(self, kind: type[Value], plain: str, **nested: "Form[Any] | Codec") -> None:
        self._kind = kind
        self._forms = dict.fromkeys(plain.split()) | nested

    def save(self, value: Value) -> State:
        """Describe a value."""
        state = {}
        for key, form in self._forms.items():
            part = getattr(value, NEW_ATTRIBUTES.get(key, key))
            state[key] = part if part is None or form is None else form.save(part)
        return state

    def restore(self, state: State, **unsaved: object) -> Value:
        """Rebuild a value. `unsaved` are its attributes that follow from other things."""
        for key, form in self._forms.items():
            part = state[key] if state[key] is None or form is None else form.restore(state[key])
            unsaved[NEW_ATTRIBUTES.get(key, key)] = part
        return self._kind(**unsaved)


def tuple_of(form: Form[Any]) -> Codec:
    """Save a tuple of values as a list of their states."""
    return Codec(
        lambda values: [form.save(value) for value in values],
        lambda states: tuple(form.restore(state) for state in states),
    )


def to_state(data: ModelData, labelled: bool, record: Record, fit: Fit | None) -> State:
    """Describe a result."""
    return {
        "version": FORMAT_VERSION,
        "data": data.to_state(),
        "labelled": labelled,
        "record": RECORD.save(record),
        "fit": None if fit is None else save_fit(fit),
    }


def from_state(state: State) -> tuple[ModelData, bool, Record, Fit | None]:
    """Rebuild the arguments of `to_state`, from this format or an earlier one."""
    state = upgrade(state)
    data = ModelData.from_state(state["data"])
    record = RECORD.restore(state["record"])
    if state["fit"] is None:
        return data, state["labelled"], record, None
    fit = replace(restore_fit(state["fit"], data, record), candidates=record.candidates)
    if fit.candidates is None:
        # Release 0.1.0 had no discovery sets, but its data are enough.
        fit = with_groups(fit)
        record = replace(record, candidates=fit.candidates)
    return data, state["labelled"], record, fit


_TEXTS = Codec(list, tuple)
_POOL = Form(Pool, "means variances chances")
_ESTIMATES = Form(
    Estimates,
    "params bse df use_t widening screened_out initial_params scale df_resid initial_penalty "
    "initial_constant certified at_limit bare_statistics floored",
    bend=Form(Recalibration, "observed target"),
    noise=Form(Noise, "", common=_POOL, rare=_POOL),
    profiles=Form(Profiles, "lead shares rare"),
)
_CANDIDATES = Form(
    Candidates,
    "n_tests columns pvalues signs copies originals",
    groups=tuple_of(
        Form(Group, "columns doubt min_correlation sign pvalue weight n_effects estimate error")
    ),
)
RECORD = Form(
    Record,
    "method solver standardize cov_type cov_kwds cov_label tails nobs terms singular_values "
    "loadings nodewise_penalty nodewise_constant dropped checks estimator r_squared",
    controls=Form(ControlEstimates, "names params bse df"),
    estimates=_ESTIMATES,
    candidates=_CANDIDATES,
    predictor=Form(Predictor, "slopes", controls=Form(ControlFit, "constant slopes levels")),
    choice=Form(
        FactorChoice, "count rule eigenvalue_ratio bai_ng gap decisive evidence verdict weights"
    ),
    notes=_TEXTS,
    remarks=_TEXTS,
)


_SETTINGS = Form(
    Settings,
    "method n_factors standardize terms use_t guarded orthogonal screen folds rho "
    "initial_params scale initial_penalty nodewise_penalty nodewise_constant solver family",
    covariance=Codec(lambda covariance: covariance.to_state(), restore_covariance),
)
_TRANSFORM = Form(Shrinkage, "basis kept")
_DESIGN = Form(
    Design,
    "status first multiple loadings mixing converged units selected few_events n_repeats",
    confounding=_TRANSFORM,
)
_NODEWISE = Form(Nodewise, "zx zz certified")
_RESIDUALS = Form(NodewiseResiduals, "nodes zx zz penalties constant exact explicit")
_FIT = Form(Fit, "resid signs")
_FAMILY_FIT = Form(FamilyFit, "resid signs")
_WORKING = Form(Working, "eta endog weights penalty attenuation estimator n_lost separating")


def _save_design(design: Design) -> State:
    separate = design.initial is not design.debiasing
    return _DESIGN.save(design) | {
        "drop_singletons": design.controls.drop_singletons,
        "initial": _TRANSFORM.save(design.initial.transform) if separate else None,
        "debiasing": _TRANSFORM.save(design.debiasing.transform),
    }


def _restore_design(
    state: State, data: ModelData, record: Record, controls: Controls, screen: bool
) -> Design:
    raw = data.regressors.exog
    n_usable = int((state["status"] == USABLE).sum())
    with_gram = METHODS[record.method].wants_gram(controls.nobs, n_usable, screen)

    def transformed(saved: State) -> Transformed:
        return apply_again(raw, controls, state["status"], _TRANSFORM.restore(saved), with_gram)

    debiasing = transformed(state["debiasing"])
    return _DESIGN.restore(
        state,
        raw=raw,
        controls=controls,
        singular_values=record.singular_values,
        choice=record.choice,
        initial=debiasing if state["initial"] is None else transformed(state["initial"]),
        debiasing=debiasing,
    )


def _save_nodewise(nodewise: NodewiseResiduals) -> State:
    matrix = nodewise.lassos.coef
    coef = {"values": matrix.data, "columns": matrix.indices, "starts": matrix.indptr}
    return _RESIDUALS.save(nodewise) | {
        "nodewise": _NODEWISE.save(nodewise.lassos) | {"coef": coef}
    }


def _restore_nodewise(state: State, design: Design) -> NodewiseResiduals:
    coef = state["nodewise"]["coef"]
    shape = len(state["nodes"]), len(design.usable)
    matrix = sparse.csr_array((coef["values"], coef["columns"], coef["starts"]), shape=shape)
    nodewise = _NODEWISE.restore(state["nodewise"], coef=matrix)
    return _RESIDUALS.restore(state, columns=design.debiasing.columns, lassos=nodewise)


def save_fit(fit: Fit) -> State:
    """Describe a fit. Its estimates are saved with the record."""
    return _FIT.save(fit) | {
        "settings": _SETTINGS.save(fit.settings),
        "design": _save_design(fit.design),
        "scores": _save_nodewise(fit.nodewise),
        "working": _WORKING.save(fit.working) if isinstance(fit, FamilyFit) else None,
    }


def restore_fit(state: State, data: ModelData, record: Record) -> Fit:
    """Rebuild a fit, with no lasso and no decomposition."""
    settings = _SETTINGS.restore(state["settings"])

    def shared(controls: Controls, endog: Floats) -> dict[str, object]:
        design = _restore_design(state["design"], data, record, controls, settings.screen)
        nodewise = _restore_nodewise(state["scores"], design)
        return {
            "prepared": Prepared(settings, design, nodewise),
            "response": transform_response(design, endog),
            "estimates": record.estimates,
        }

    if state["working"] is None:
        controls = controls_of(data, state["design"]["drop_singletons"])
        return _FIT.restore(state, **shared(controls, data.target))
    sample = sample_of(data)
    working = _WORKING.restore(state["working"])
    parts = shared(sample.controls(working.weights), working.endog)
    return _FAMILY_FIT.restore(state, sample=sample, working=working, **parts)
