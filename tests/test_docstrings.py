"""The public names document themselves: in ``help``, and with examples that run."""

import doctest
import inspect
import pydoc

import pytest
from matplotlib import pyplot

import confoundreg as cr

# Internal doors, and methods of statsmodels that only explain their absence.
UNLISTED = {"from_model_data", "raise_warnings", "normalized_cov_params", "t_test_pairwise"}


def own_methods(owner):
    for name, method in inspect.getmembers(owner, inspect.isroutine):
        ours = (getattr(method, "__module__", None) or "").startswith("confoundreg")
        if ours and not name.startswith("_") and name not in UNLISTED:
            yield method


def public_objects():
    found = {}
    for module in (cr, cr.datasets, cr.graphics):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                found |= {method.__qualname__: method for method in own_methods(value)}
            if callable(value):
                found[value.__qualname__] = value
    return found


PUBLIC = public_objects()


def has_section(value, title):
    return f"\n{title}\n{'-' * len(title)}\n" in inspect.cleandoc(value.__doc__)


def takes_arguments(value):
    """Say whether a user passes it anything that it could refuse."""
    if inspect.isclass(value):
        return hasattr(value, "from_formula")  # the other classes are only ever returned
    return bool(inspect.signature(value).parameters.keys() - {"self"})


CALLED = [name for name, value in PUBLIC.items() if takes_arguments(value)]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_runs(name):
    assert has_section(PUBLIC[name], "Examples")
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert example.examples
    failed, _ = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert not failed


@pytest.mark.parametrize("name", CALLED)
def test_whatever_takes_arguments_says_what_it_raises(name):
    assert has_section(PUBLIC[name], "Raises")


def test_no_signature_shows_a_stray_star():
    assert {"ConfoundedOLS.fit_inference", "ConfoundedResults.summary", "plot_qq"} <= set(CALLED)
    for name in CALLED:
        kinds = [one.kind for one in inspect.signature(PUBLIC[name]).parameters.values()]
        assert inspect.Parameter.VAR_POSITIONAL not in kinds, name


def test_help_lists_the_methods_of_results(res):
    text = pydoc.render_doc(res, renderer=pydoc.plaintext)
    for name in ("summary", "conf_int", "discovery_sets", "calibrate", "predict"):
        assert f"|  {name}(" in text
        assert name in dir(res)
    assert "The debiased estimates" in text
