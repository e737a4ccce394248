"""One conditional moment, tested in the robust form or in either of the usual ones."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchest.engine.dependence import Dependence
from torchest.engine.effects import Effects
from torchest.errors import InputError
from torchest.inference.hypothesis import Test, chi_square_test
from torchest.inference.spec.products import Products, purge, purged_products
from torchest.inference.spec.statistic import moment_test


@dataclass(frozen=True, eq=False)
class Moment:
    """`residual [m * n]` is uncorrelated with `indicators [q, m * n]`: m stacked parts of n rows.

    `gradient [p, m * n]` and the `effects` span the directions in which estimates move the
    residual. `count` is the N of N R^2.
    """

    residual: Tensor
    indicators: Tensor
    gradient: Tensor
    weights: Tensor
    effects: Effects | None
    n: int
    count: float

    def products(self) -> Products:
        stacked = purged_products(
            self.residual, self.indicators, self.gradient, self.weights, self.effects
        )
        return Products(stacked.values.unflatten(-1, (-1, self.n)).sum(-2), stacked.noise)

    def outer_product_test(self, name: str, dependence: Dependence) -> Test:
        """(3.27): what the indicators add to the regression of 1 on the scores."""
        tested = self.products()
        robust = moment_test(name, tested, dependence)
        scores = replace(self, indicators=self.gradient, gradient=self.gradient[:0]).products()
        if not len(scores.values):
            return robust
        both = Products(
            torch.cat([scores.values, tested.values]), torch.cat([scores.noise, tested.noise])
        )
        short, long = (moment_test(name, products, dependence) for products in (scores, both))
        return chi_square_test(name, long.statistic - short.statistic, robust.df)

    def classical_test(self, name: str) -> Test:
        """(3.28): N R^2 from the residual on the indicators, both net of the gradient."""
        indicators, residual = (
            purge(values, self.gradient, self.weights, self.effects).double()
            for values in (self.indicators, self.residual[None])
        )
        if not len(indicators) or not len(residual):
            raise InputError(f"{name} has nothing to test: the model spans every indicator.")
        explained = (indicators @ (residual[0] * self.weights)).square().sum()
        return chi_square_test(name, self.count * float(explained), len(indicators))
