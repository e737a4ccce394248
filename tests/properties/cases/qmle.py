import torchest as te
from tests.properties.case import Case

CASES = [
    Case("qmle-nls", te.qmle, "count ~ {x} + kind", {"mean": "exponential"}),
    Case("qmle-two-step", te.qmle, "count ~ {x}", {"family": "negative_binomial"}),
    Case("qmle-probit", te.qmle, "share ~ {x}", {"family": "binomial", "mean": "normal_cdf"}),
]
