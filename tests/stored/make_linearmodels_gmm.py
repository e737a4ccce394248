"""Writes linearmodels_gmm.json: `python -m tests.stored.make_linearmodels_gmm`."""

import json
from pathlib import Path

import linearmodels
import numpy as np
from linearmodels.iv import IVGMM, IVGMMCUE

from tests.support import panel

if __name__ == "__main__":
    df, fits = panel().assign(Intercept=1.0), []
    parts = df["linear"], df[["Intercept", "x1"]], df[["d1"]], df[["z1", "z2", "z3", "whole"]]
    kinds = [
        ("hetero", "robust", {}),
        ({"CRV1": "unit"}, "clustered", {"clusters": df["unit"].to_numpy()}),
        ({"NW": 3}, "kernel", {"kernel": "bartlett", "bandwidth": 3}),
    ]
    for vcov, kind, config in kinds:
        for steps, limit in ((1, 1), (2, 2), ("iterated", 1000), ("cue", None)):
            if steps == "cue":
                model = IVGMMCUE(*parts, weight_type=kind, center=False, **config)
                fit = model.fit(cov_type=kind, opt_options={"tol": 1e-12}, **config)
            else:
                model = IVGMM(*parts, weight_type=kind, **config)
                fit = model.fit(iter_limit=limit, tol=1e-30, cov_type=kind, **config)
            stored = {"vcov": vcov, "steps": steps, "coef": fit.params.tolist()}
            stored |= {"se": fit.std_errors.tolist(), "j": fit.j_stat.stat}
            fits.append(stored | {"weight": np.asarray(fit.weight_matrix).tolist()})
            if steps != 2:
                del fits[-1]["weight"]
    lines = ",\n".join(map(json.dumps, fits))
    text = f'{{"version": "{linearmodels.__version__}", "fits": [\n{lines}\n]}}\n'
    Path(__file__).with_name("linearmodels_gmm.json").write_text(text)
