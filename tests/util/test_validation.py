import pytest

from confoundreg._util.validation import check_choice, suggest
from confoundreg.exceptions import OptionError


@pytest.mark.parametrize("typed", ["fdr", "FDR"])
def test_a_hint_takes_the_place_of_a_guess(typed):
    with pytest.raises(OptionError, match=f"not '{typed}'. Use the default.$"):
        check_choice("method", typed, ["fdr_by"], hints={"Fdr": "Use the default."})


def test_hints_leave_other_values_alone():
    hints = {"fdr": "Use the default.", "fdr_by": "Unused."}
    assert check_choice("method", "fdr_by", ["fdr_by"], hints) == "fdr_by"
    with pytest.raises(OptionError, match="Did you mean 'fdr_by'"):
        check_choice("method", "fdrby", ["fdr_by"], hints)
    with pytest.raises(OptionError, match=r"not \[1\]\.$"):
        check_choice("method", [1], ["fdr_by"], hints)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("robust", "nonrobust"),
        ("Robust", "non-robust"),
        ("robusst", "nonrobust"),
        ("unadjusted", "adjusted"),
        ("not_adjusted", "adjusted"),
        ("fdr_unguarded", "fdr_guarded"),
        ("correlate", "decorrelate"),
        ("nonnormal", "normal"),
        ("temp_min", "temp_max"),
        ("homoskedastic", "heteroskedastic"),
        ("fwer_threshold", "fdr_threshold"),
    ],
)
def test_an_opposite_is_never_suggested(first, second):
    assert suggest(first, [second]) == suggest(second, [first]) == ""


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("non-robust", "nonrobust"),
        ("nnrobust", "nonrobust"),
        ("norobust", "nonrobust"),
        ("decorelate", "decorrelate"),
        ("ncome", "income"),
        ("hac", "HAC"),
    ],
)
def test_a_slip_is_corrected(typed, meant):
    known = ["nonrobust", "decorrelate", "income", "HAC", "HC1"]
    assert suggest(typed, known) == f" Did you mean {meant!r}?"
