"""A system of three simultaneous equations, each overidentified."""

import numpy as np
import pandas as pd

EXOGENOUS = ["x1", "x2", "z1", "z2", "z3", "z4", "z5", "z6"]
# Each outcome's endogenous regressor and exogenous ones.
ROLES = {
    "y1": ("y2", ["x1", "x2", "z1", "z2"]),
    "y2": ("y3", ["x1", "z3", "z4"]),
    "y3": ("y1", ["x2", "z5", "z6"]),
}
EQUATIONS = [f"{y} ~ {' + '.join(x)} + {d}" for y, (d, x) in ROLES.items()]
INSTRUMENTS = " + ".join(EXOGENOUS)
FEEDBACK = {"y1": 0.5, "y2": -0.4, "y3": 0.3}


def simultaneous(n, seed=0, heteroskedastic=True):
    """Every exogenous coefficient is one. RandomState keeps stored output valid."""
    rng = np.random.RandomState(seed)
    frame = pd.DataFrame(rng.normal(size=(n, len(EXOGENOUS))), columns=EXOGENOUS)
    errors = rng.normal(size=(n, 3)) @ np.array([[1, 0.6, -0.4], [0, 1, 0.5], [0, 0, 2]])
    if heteroskedastic:
        errors *= 0.5 + frame[["x1"]].abs().to_numpy()
    errors += 1 + np.column_stack([frame[x].sum(axis=1) for _, x in ROLES.values()])
    gamma = np.eye(3) - np.roll(np.diag(list(FEEDBACK.values())), 1, axis=1)
    frame[list(ROLES)] = np.linalg.solve(gamma, errors.T).T
    return frame


def bracketed(instruments=None):
    """The equations with their own instruments, as both torchest and linearmodels read them."""
    equations = {}
    for y, (d, x) in ROLES.items():
        excluded = [z for z in (instruments or {}).get(y, EXOGENOUS) if z not in x]
        equations[y] = f"{y} ~ 1 + {' + '.join(x)} + [{d} ~ {' + '.join(excluded)}]"
    return equations
