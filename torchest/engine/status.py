"""How a solver ended, for each member of a batch."""

from enum import IntEnum


class Status(IntEnum):
    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    SINGULAR = 3
    DIVERGING = 4
    NOT_ABSORBED = 5
    UNIDENTIFIED = 6
    SEPARATED = 7

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.CONVERGED: "the solver converged",
    Status.STEP_LIMIT: "the solver reached its limit of steps",
    Status.STALLED: "no step improved the objective",
    Status.SINGULAR: "the objective or its curvature is singular or not finite",
    Status.DIVERGING: "the fit keeps improving as a parameter grows without bound",
    Status.NOT_ABSORBED: "the effects could not be absorbed to full accuracy",
    Status.UNIDENTIFIED: "the moments or instruments do not determine every coefficient",
    Status.SEPARATED: "a regressor predicts some outcomes perfectly",
}
