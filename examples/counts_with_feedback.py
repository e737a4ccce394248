"""Patents and R&D, where a good year for patents raises next year's R&D.

That feedback biases fixed-effects Poisson, which takes R&D to be strictly exogenous. Sequential
moments need only that this year's luck be unrelated to R&D so far. The true elasticity is 0.5.
"""

import numpy as np
import pandas as pd

import torchest as te

rng = np.random.default_rng(0)
firms, years = 4000, []
ability = rng.normal(0, 0.5, firms)
log_rd, luck = ability, np.zeros(firms)
for year in range(2000, 2016):
    log_rd = 0.5 * log_rd + 0.2 * ability + 0.3 * np.tanh(luck) + rng.normal(0, 0.5, firms)
    expected = np.exp(1 + 0.5 * log_rd + ability)
    patents = rng.poisson(expected)
    luck = patents / expected - 1
    years.append(pd.DataFrame({"year": year, "log_rd": log_rd, "patents": patents}))
df = pd.concat(years[-6:]).reset_index(names="firm")
panel = ("firm", "year")

fit = te.panel_gmm("patents ~ log_rd | year", df, panel=panel)
fit.summary()
print(f"\n{fit.overid()}\n{te.spec.serial_correlation(fit, 2)}")

strict = te.panel_gmm("patents ~ log_rd | year", df, panel=panel, exogenous=["log_rd"])
print(f"\nWith future R&D among the instruments, the data object:\n{strict.overid()}")

patenting = df[df.groupby("firm")["patents"].transform("sum") > 0]
poisson = te.fepois("patents ~ log_rd | firm + year", patenting)
print(f"Fixed-effects Poisson gives {poisson.coef()['log_rd']:.3f} ({poisson.se()['log_rd']:.3f}).")
