"""The lasso path of a likelihood, and the choice of a step on it.

Coefficients and penalties are for the linear model's columns: of unit length once the controls and
the factors are removed. Only those that may enter are ever read, so the design can stay compact.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.debias.glm.likelihood import EXACT, Likelihood, Solution
from confoundreg.debias.initial import StepChoice
from confoundreg.deconfound.design import Transformed

_RATIO = 0.888  # between penalties, as on the linear model's path
_MOST_STEPS = 120  # down to a millionth of the first penalty, which only a huge effect needs
_ROUGH = 1.0  # on the way, the deviance need only be good to about one row's
_SLACK = 1e-6  # by which a gradient may pass the penalty
_LEAST_ROOM = 50  # for new columns in one round


@dataclass(frozen=True)
class Point:
    """The solution at one penalty. Its coefficients are those of the columns `members`."""

    members: Ints
    solution: Solution
    penalty: float
    at_limit: bool = False

    @property
    def support(self) -> Ints:
        """The selected columns."""
        return self.members[self.solution.coef != 0]

    @property
    def values(self) -> Floats:
        """Their coefficients."""
        return self.solution.coef[self.solution.coef != 0]


class LassoPath:
    """Minimises half the deviance plus ``penalty * |coef|``, from warm starts.

    Only the columns that are `allowed` may enter.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        design: Transformed,
        null: Solution,
        allowed: Bools | bool = True,
    ) -> None:
        self._allowed = allowed
        self._likelihood = likelihood
        self._design = design
        self._root = np.sqrt(likelihood.prior)
        self._pressure = self._gradient(null.eta)
        self.first = Point(np.empty(0, np.intp), null, max(float(self._pressure.max()), 1e-300))

    def among(self, allowed: Bools) -> "LassoPath":
        """Return the path of some of the columns."""
        return LassoPath(self._likelihood, self._design, self.first.solution, allowed)

    def rows(self, members: Ints) -> Floats:
        """Return some columns as rows, on the scale of eta."""
        # The random effects have a penalty, so they do not make up for what F took of a column.
        return self._design.transform.undo(self._design.columns.take(members).T).T / self._root

    def _gradient(self, eta: Floats) -> Floats:
        likelihood = self._likelihood
        resid = likelihood.y - likelihood.family.mean(eta)
        vector = self._design.transform.undo(self._root * resid)
        return np.abs(self._design.columns.products(vector)) * self._allowed

    def _strongest(self, members: Ints, floor: float) -> Ints:
        """Return other columns whose gradient passes `floor`, as many as there is room for."""
        wanted = np.setdiff1d(np.flatnonzero(self._pressure > floor), members)
        return wanted[np.argsort(-self._pressure[wanted])[: _LEAST_ROOM + len(members)]]

    def advance(self, start: Point, penalty: float, tolerance: float) -> Point:
        """Solve on the columns that are likely to enter, until no other would."""
        members = start.support
        coef = start.values
        found = start.solution
        # The strong rule of Tibshirani et al. (2012).
        new = self._strongest(members, 2 * penalty - start.penalty)
        while True:
            members = np.append(members, new)
            coef = np.append(coef, np.zeros(len(new)))
            found = self._likelihood.solve(self.rows(members), found, coef, penalty, tolerance)
            coef = found.coef
            self._pressure = self._gradient(found.eta)
            new = self._strongest(members, penalty * (1 + _SLACK))
            if not len(new):
                return Point(members, found, penalty)

    def walk(self, last: float = 0.0) -> Iterator[Point]:
        """Yield rough solutions for ever smaller penalties, while those are above `last`."""
        point = self.first
        for _ in range(_MOST_STEPS):
            yield point
            if point.penalty * _RATIO <= last:
                return
            point = self.advance(point, point.penalty * _RATIO, _ROUGH)

    def at(self, penalty: float) -> Point:
        """Solve exactly at one penalty."""
        *_, near = self.walk(penalty)
        return self.advance(near, penalty, EXACT)

    def held_out(self, point: Point, df_null: int) -> Floats:
        """Approximate each row's eta had the lasso not seen that row, by one Newton step."""
        eta = point.solution.eta
        # As in the linear model's criterion, a column takes one of m degrees of freedom, not of n.
        leverage = np.minimum(point.solution.leverage * len(eta) / df_null, 1 - 1e-9)
        shifts = self._likelihood.linearise(eta)[1] * leverage / (1 - leverage)
        # Without its only row, a rare column's coefficient falls to 0, and no further.
        most = np.abs(point.values) @ np.abs(self.rows(point.support))
        return eta - np.clip(shifts, -most, most)

    def best(self, df_null: int) -> Point:
        """Minimise the deviance at those."""
        likelihood = self._likelihood
        n_events = likelihood.family.n_events(likelihood.y)
        points: list[Point] = []
        choice = StepChoice()
        at_limit = False
        for point in self.walk():
            # With more columns than this for the events, the fit is near to separating them.
            if len(point.support) > min(df_null, n_events) / 2:
                at_limit = df_null < n_events and choice.is_falling
                break
            choice.criteria.append(likelihood.deviance(self.held_out(point, df_null)))
            # Only the last step's columns are worth their memory.
            points.append(replace(point, solution=replace(point.solution, weighted=np.empty(0))))
            if not choice.steps_left:
                break
        chosen = points[choice.best()]
        if chosen is points[0]:
            return self.first
        self._pressure = self._gradient(chosen.solution.eta)
        return replace(self.advance(chosen, chosen.penalty, EXACT), at_limit=at_limit)
