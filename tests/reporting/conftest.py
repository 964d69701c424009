import pytest

import confoundreg as cr

LONG = "a_very_long_name_that_goes_on_and_on_in_the_{}_wave_of_the_household_panel_survey"
NAMES = [
    *("<b>x</b>", "=1+1", "u,v", "a^{b}\\c", "[a]", "*b", '100% "q" & $5 $x$', "a--b ~#_"),
    *("β≥é ą 年齢", "007", "-1", " @cmd", "\\input{x}", LONG.format("first"), LONG.format("other")),
]


@pytest.fixture(scope="session")
def names():
    return NAMES


@pytest.fixture(scope="session")
def awkward(sim):
    """A fit with users' text in the response, the terms, the controls and the notes."""
    x = sim.data.iloc[:, 2:].assign(**{"<i>&flat_": 1.0})
    x.columns = [*NAMES, *x.columns[len(NAMES) :]]
    controls = sim.data[["x1"]].set_axis(["<u>%c"], axis=1)
    with pytest.warns(cr.exceptions.DroppedColumnsWarning):
        return cr.ConfoundedOLS(sim.data.y.rename("=<y>_$"), x, controls=controls).fit()
