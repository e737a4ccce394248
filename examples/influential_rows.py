"""The rows that most move a coefficient, found with no refit and then checked by refitting."""

import torch

import torchest.functional as F

generator = torch.Generator().manual_seed(0)
firm = torch.arange(400).repeat_interleave(5)
effect = torch.randn(400, generator=generator, dtype=torch.float64)[firm]
x = torch.randn(2000, 1, generator=generator, dtype=torch.float64)
y = torch.poisson((1 + 0.2 * x[:, 0] + 0.5 * effect).exp(), generator=generator)
mistyped = x[:, 0].topk(3).indices
y[mistyped] = 10 * y[mistyped] + 10

fit = F.poisson(y, x, effects=firm)
print(f"Estimate {fit.coef[0]:.4f}, Std. Error {fit.vcov(cluster=firm)[0, 0].sqrt():.4f}")
print(f"The true value is 0.2, and rows {sorted(mistyped.tolist())} were mistyped.\n")

influence = fit.influence()[:, 0]
rows = influence.abs().topk(5).indices
without_each = (torch.arange(2000) != rows[:, None]).double()
change = F.poisson(y, x, effects=firm, weights=without_each).coef[:, 0] - fit.coef[0]

print("Change in the estimate without one row")
print(f"{'row':>6}{'first order':>14}{'refitted':>12}")
for row, exact in zip(rows.tolist(), change.tolist()):
    print(f"{row:6}{-influence[row]:14.5f}{exact:12.5f}")
