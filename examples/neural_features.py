"""A network learns a feature through a fixed-effects Poisson fit.

The coefficients are estimated on half of the firms at every step, and the network is trained on
how well they predict the other half. A third sample, which it never saw, gives the errors.
"""

import torch

import torchest.functional as F
from torchest.nn import ConditionalPoissonLoss

generator = torch.Generator().manual_seed(0)


def sample(firms=300, years=6):
    firm = torch.arange(firms).repeat_interleave(years)
    effect = 0.5 * torch.randn(firms, generator=generator)[firm]
    controls = torch.randn(len(firm), 2, generator=generator)
    confounder = controls[:, 0].abs() + (2 * controls[:, 1]).tanh()
    price = 0.6 * confounder + effect + 0.5 * torch.randn(len(firm), generator=generator)
    mean = (1 - 0.5 * price + 0.7 * confounder + effect).exp()
    return torch.poisson(mean, generator=generator), price[:, None], controls, firm


network = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
for parameter in network.parameters():
    torch.nn.init.normal_(parameter, std=0.7, generator=generator)


def fit(y, price, controls, firm, features=network):
    return F.poisson(y, torch.cat([price, features(controls)], -1), effects=firm)


estimation, (y, price, controls, firm), unseen = sample(), sample(), sample()
optimizer = torch.optim.Adam(network.parameters(), lr=0.05)
for step in range(121):
    index = torch.cat([price, network(controls)], -1) @ fit(*estimation).coef
    loss = ConditionalPoissonLoss()(index, y, firm)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 40 == 0:
        print(f"step {step:3}: held-out loss {loss.item():.4f}")

print(f"\n{'Price (true value -0.5)':24}{'Estimate':>10}{'Std. Error':>12}")
with torch.no_grad():
    for name, features in (("linear controls", torch.nn.Identity()), ("learned feature", network)):
        result = fit(*unseen, features)
        error = result.vcov(cluster=unseen[-1])[0, 0].sqrt()
        print(f"{name:24}{result.coef[0]:10.4f}{error:12.4f}")
