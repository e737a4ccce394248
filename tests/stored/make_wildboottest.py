"""Writes wildboottest.json: `.venv-bench/bin/python -m tests.stored.make_wildboottest`."""

import json
from importlib.metadata import version
from pathlib import Path

import statsmodels.formula.api as smf
from wildboottest.wildboottest import wildboottest

from tests.support import panel

if __name__ == "__main__":
    df, tests = panel(), []
    model = smf.ols("linear ~ x1 + x2 + z3 + whole", df)
    for param in ("x2", "z3", "whole", "Intercept"):
        for impose_null in (True, False):
            options = {"param": param, "impose_null": impose_null}
            table = wildboottest(model, B=9999, cluster=df["state"], show=False, **options)
            t, pvalue = map(float, table.iloc[0])
            tests.append(options | {"t": t, "pvalue": pvalue})
    stored = {"version": version("wildboottest"), "tests": tests}
    Path(__file__).with_name("wildboottest.json").write_text(json.dumps(stored, indent=1) + "\n")
