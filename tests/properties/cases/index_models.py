import torchest as te
from tests.properties.case import Case

CASES = [
    Case("ols", te.feols, "linear ~ {x} + kind"),
    Case("ols-three-effects", te.feols, "linear ~ {x} | unit + firm + year"),
    Case("2sls", te.feols, "linear ~ {x} | unit + year | d1 + d2 ~ z1 + z2 + z3"),
    Case("poisson", te.fepois, "count ~ {x}"),
    Case("poisson-unit", te.fepois, "count ~ {x} | unit"),
    Case("poisson-two-way", te.fepois, "count ~ {x} + kind | unit + year"),
    Case("gaussian", te.feglm, "linear ~ {x} | unit"),
    Case("logit", te.feglm, "binary ~ {x} | unit + year", {"family": "logit"}),
    Case("fractional-probit", te.feglm, "share ~ {x} | year", {"family": "probit"}),
    Case("gamma", te.feglm, "positive ~ {x} | unit", {"family": "gamma"}),
    Case(
        "negative-binomial",
        te.feglm,
        "count ~ {x} | unit + year",
        {"family": "negative_binomial", "dispersion": 0.3},
    ),
]
