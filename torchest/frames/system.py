"""A system of formulas: the names of its equations and variables, and their columns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchest.engine.linalg import identity
from torchest.errors import InputError, quoted, suggestion
from torchest.frames.formula import Formula, display_name, parse_formula
from torchest.frames.restrictions import Restrictions
from torchest.models.systems.optimal import Pairs
from torchest.models.systems.structure import Structure, Subspace

Equations = Sequence[str] | Mapping[str, str]
Uncorrelated = bool | Sequence[tuple[str, str]]


def parse_equations(equations: Equations) -> dict[str, Formula]:
    """The formulas by name: the caller's, or else their outcomes'."""
    if isinstance(equations, str) or not isinstance(equations, Sequence | Mapping) or not equations:
        raise InputError(
            "A system is a list of formulas, or a dict of them by name, such as "
            "{'demand': 'q ~ p + income', 'supply': 'q ~ p + cost'}."
        )
    if isinstance(equations, Mapping):
        return {str(name): parse_formula(text) for name, text in equations.items()}
    formulas = [parse_formula(text) for text in equations]
    names = [display_name(formula.outcome) for formula in formulas]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"Several equations explain {quoted(repeated)}. Name them, in a dict of formulas."
        )
    return dict(zip(names, formulas))


@dataclass(frozen=True)
class Roles:
    """The variables of one equation. A regressor that is no instrument is endogenous."""

    outcome: str
    regressors: list[str]
    instruments: list[str]

    @property
    def endogenous(self) -> list[str]:
        return [name for name in self.regressors if name not in self.instruments]

    @property
    def excluded(self) -> list[str]:
        return [name for name in self.instruments if name not in self.regressors]


@dataclass(frozen=True, eq=False)
class SystemNames:
    """The `roles` in each equation, by its name."""

    roles: Mapping[str, Roles]

    def __post_init__(self) -> None:
        for name, roles in self.roles.items():
            if not roles.regressors:
                raise InputError(f"Equation {name!r} has no regressors. Leave it out.")
            counts = Counter([roles.outcome, *roles.regressors, *roles.excluded])
            if repeated := [variable for variable, count in counts.items() if count > 1]:
                raise InputError(
                    f"{quoted(repeated)} has two roles in equation {name!r}. A variable is one of: "
                    "the outcome, an exogenous regressor, an endogenous regressor, an instrument."
                )

    @cached_property
    def columns(self) -> list[str]:
        parts = ((*r.instruments, *r.regressors, r.outcome) for r in self.roles.values())
        return list(dict.fromkeys(name for part in parts for name in part))

    @property
    def coefficients(self) -> list[str]:
        return [f"{name}:{x}" for name, roles in self.roles.items() for x in roles.regressors]

    @property
    def endogenous(self) -> list[str]:
        """The variables that the system determines."""
        outcomes = [roles.outcome for roles in self.roles.values()]
        others = [name for roles in self.roles.values() for name in roles.endogenous]
        return list(dict.fromkeys(outcomes + others))

    @property
    def share_instruments(self) -> bool:
        return len({frozenset(roles.instruments) for roles in self.roles.values()}) == 1

    def positions(self, names: Sequence[str]) -> list[int]:
        return [self.columns.index(name) for name in names]

    def require_complete(self, purpose: str) -> None:
        if len(self.endogenous) != len(self.roles):
            raise InputError(
                f"{purpose} needs one equation for each endogenous variable, but there are "
                f"{len(self.roles)} equations for {quoted(self.endogenous)}."
            )

    def structure(
        self, restrictions: str | Sequence[str] | None, device: torch.device
    ) -> Structure:
        like = torch.zeros(0, dtype=torch.float64, device=device)
        matrix, values = like.new_zeros((0, len(self.coefficients))), like
        if restrictions is not None:
            matrix, values = Restrictions(restrictions, self.coefficients).as_matrix(device)
        subspace = Subspace.solving(matrix, values)
        if not len(subspace.free):
            raise InputError("The restrictions fix every coefficient, so there is nothing to fit.")
        roles = self.roles.values()
        return Structure(
            identity(len(self.columns), like)[self.positions([r.outcome for r in roles])],
            tuple(tuple(self.positions(r.regressors)) for r in roles),
            tuple(tuple(self.positions(r.instruments)) for r in roles),
            subspace,
        )

    def pairs(self, uncorrelated: Uncorrelated) -> Pairs:
        """The positions of the equations whose errors are uncorrelated; True means all."""
        names = list(self.roles)
        if isinstance(uncorrelated, bool):
            return tuple((g, h) for h in range(len(names) * uncorrelated) for g in range(h))
        found = []
        for pair in uncorrelated if isinstance(uncorrelated, Sequence) else [()]:
            if not isinstance(pair, list | tuple) or len(pair) != 2 or pair[0] == pair[1]:
                raise InputError("uncorrelated= takes True, or a list of pairs of equations.")
            for name in pair:
                if name not in names:
                    raise InputError(f"{name!r} is not an equation. {suggestion(name, names)}")
            g, h = sorted(map(names.index, pair))
            found.append((g, h))
        return tuple(dict.fromkeys(found))

    def by_equation(self, chosen: Tensor, part: str) -> dict[str, list[str]]:
        """The `chosen` "regressors" `[p]` or "instruments" `[m]` of each equation that has any."""
        flags = iter(chosen.tolist())
        found = {n: [x for x in getattr(r, part) if next(flags)] for n, r in self.roles.items()}
        return {name: variables for name, variables in found.items() if variables}
