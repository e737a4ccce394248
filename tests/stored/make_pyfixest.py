"""Writes pyfixest.json: `.venv-bench/bin/python -m tests.stored.make_pyfixest`."""

import json
from pathlib import Path

import numpy as np
import pyfixest

from tests.support import panel

MODELS = [
    ("feols", "linear ~ x1 + x2 + C(kind)", {}),
    ("feols", "linear ~ x1 + i(kind, x2) | unit + year", {"weights": "weight"}),
    ("feols", "linear ~ x1 + i(year, ref=2003) | unit + firm", {}),
    ("feols", "linear ~ x1 + x2 | state^year + firm", {}),
    ("feols", "linear ~ x1 | unit + year | d1 ~ z1 + z2", {"weights": "weight"}),
    ("fepois", "count ~ x1 + x2", {"offset": "exposure"}),
    ("fepois", "count ~ x1 + x2 | unit", {}),
    ("fepois", "positive ~ x1 + x2 | unit + year + firm", {}),
    ("feglm", "binary ~ x1 + x2 | year", {"family": "logit"}),
    ("feglm", "binary ~ x1 + x2", {"family": "probit"}),
]
VARIANCES = ["iid", "hetero", {"CRV1": "unit"}, {"CRV1": "state + year"}]

if __name__ == "__main__":
    df, lines = panel(), []
    for estimator, formula, options in MODELS:
        tight = {"fixef_tol": 1e-13} | ({} if estimator == "feols" else {"iwls_tol": 1e-14})
        for vcov in VARIANCES:
            fit = getattr(pyfixest, estimator)(formula, df, vcov=vcov, **options, **tight)
            if np.linalg.eigvalsh(fit._vcov).min() <= 0:
                continue  # torchest repairs such a variance, and pyfixest does not.
            call = {"estimator": estimator, "formula": formula, "options": options | {"vcov": vcov}}
            lines.append(json.dumps(call | {"nobs": int(fit._N), "tidy": fit.tidy().to_dict()}))
    text = f'{{"version": "{pyfixest.__version__}", "fits": [\n' + ",\n".join(lines) + "\n]}\n"
    Path(__file__).with_name("pyfixest.json").write_text(text)
