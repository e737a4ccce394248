from dataclasses import dataclass, replace
from functools import partial

import torchest as te
from tests.properties.case import Case


@dataclass(frozen=True)
class FirstEquation:
    """Predictions of one equation, as the shared tests expect; residuals of all."""

    rows: object

    def resid(self):
        return self.rows.resid()

    def fixef(self):
        return self.rows.fixef()

    def predict(self, newdata, *, link):
        return self.rows.predict(newdata, link=link).iloc[:, 0]


def system(estimator, others, formula, data, **options):
    """The fit, with the first equation's coefficients under their plain names."""
    fit = estimator([formula, *others], data, **options)
    fitted = fit._fitted

    def plain(names):
        return tuple(name.removeprefix("linear:") for name in names)

    renamed = replace(
        fitted,
        names=plain(fitted.names),
        dropped_columns=plain(fitted.dropped_columns),
        rows=FirstEquation(fitted.rows),
    )
    return replace(fit, _fitted=renamed)


def case(name, estimator, formula, *others, **options):
    return Case(name, partial(system, estimator, others), formula, options, takes_offset=False)


CASES = [
    case(
        "system-sur",
        te.sur,
        "linear ~ {x} + kind",
        "d1 ~ z1 + z2 + x2",
        restrictions="linear:whole = d1:x2",
        steps="iterated",
    ),
    case(
        "system-3sls",
        te.system_iv,
        "linear ~ {x} | unit + year | d1 ~ z1 + z2",
        "positive ~ x2 | unit + year | d2 ~ z2 + z3",
        vcov="hetero",
    ),
    case(
        "system-gmm",
        te.system_iv,
        "linear ~ {x} | d1 ~ z1 + z2",
        "d2 ~ z2 + z3",
        method="gmm",
        uncorrelated=True,
    ),
]
