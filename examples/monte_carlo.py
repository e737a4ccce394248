"""A thousand Poisson regressions on overdispersed counts, in one call."""

import torch

import torchest.functional as F

generator = torch.Generator().manual_seed(0)
truth = torch.tensor([0.5, 0.3, -0.2], dtype=torch.float64)
x = torch.randn(1000, 500, 3, generator=generator, dtype=torch.float64)
x[..., 0] = 1
frailty = torch.empty(1000, 500, dtype=torch.float64).exponential_(generator=generator)
y = torch.poisson((x @ truth).exp() * frailty, generator=generator)

fits = F.poisson(y, x)
errors = fits.coef[:, 1] - truth[1]
print(f"{fits.converged.sum()} fits converged. The first slope has bias {errors.mean():.4f}")
print(f"and standard deviation {errors.std():.4f}.\n")
print(f"{'Variance':10}{'Std. Error':>12}{'95% coverage':>14}")
for kind in ("iid", "robust"):
    se = fits.vcov(kind=kind)[:, 1, 1].sqrt()
    print(f"{kind:10}{se.mean():12.4f}{(errors.abs() < 1.96 * se).double().mean():14.3f}")
