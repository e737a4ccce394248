import numpy as np

import torchest as te
from tests.properties.case import Case
from tests.support import panel


def noisy():
    """Enough units, and enough spread in the mean, to determine sigma2."""
    frame = panel(units=300, periods=5, seed=1)
    errors = np.random.RandomState(0).gamma(2, 0.5, len(frame))
    frame["positive"] = np.exp(0.3 * frame["whole"]) * errors
    return frame[frame.groupby("unit")["row"].transform("size") > 1].reset_index(drop=True)


def case(name, formula, data=panel, **options):
    return Case(f"clp-{name}", te.clp, formula, options, data, by_unit=True)


CASES = [
    case("qcmle", "count ~ {x} + kind | unit + year"),
    case("minchi2", "count ~ {x} | unit", method="minchi2"),
    case("gamma", "positive ~ {x} | unit", noisy, variance="gamma"),
]
