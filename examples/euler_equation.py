"""A consumption Euler equation, estimated without linearising it.

    E[growth ** -alpha * gross return | information] = impatience * exp(b * shrinkage)

holds for a bond and for a stock. Each family has its own impatience, and `shrinkage` is the fall
in its size. Surprises move later returns, so nothing about returns is strictly exogenous. The
true risk aversion alpha is 2, and b is 0.3.
"""

import numpy as np
import pandas as pd

import torchest as te

rng = np.random.default_rng(0)
families, years = 2000, []
impatience = rng.uniform(1.0, 1.06, families)
bond, surprise = np.ones(families), np.ones(families)
for year in range(2000, 2012):
    shrinkage = rng.normal(0, 0.2, families)
    bond = bond**0.5 * surprise**0.2 * rng.lognormal(0.01, 0.1, families)
    surprise = rng.lognormal(0, 0.05, families)
    growth = np.sqrt(bond / (impatience * np.exp(0.3 * shrinkage) * surprise))
    stock = bond * rng.lognormal(0, 0.1, families)
    columns = {"shrinkage": shrinkage, "growth": growth, "bond": bond, "stock": stock}
    years.append(pd.DataFrame({"year": year, **columns}))
df = pd.concat(years[-6:]).reset_index(names="family")


def discounted_returns(y, parameters):
    """The columns of y are those left of the `~`. One column comes back for each asset."""
    return y[:, :1] ** -parameters[0] * y[:, 1:]


fit = te.panel_gmm(
    "growth + bond + stock ~ shrinkage",
    df,
    panel=("family", "year"),
    outcome=discounted_returns,
    start={"alpha": 1.0},
    exogenous=["shrinkage"],
    instruments={"growth": (2, 3), "bond": (2, 3)},
    max_lag=1,
    collapse=True,
)
fit.summary()
print(f"\n{fit.overid()}\n{fit.wald('alpha = 1')}")
