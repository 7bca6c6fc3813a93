"""What the built-in models share: the product table's prices and costs, and a rule of substitution."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnv.models.base import Model
from jaxnv.problem.instance import Instance
from jaxnv.problem.substitution import Customers

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxnv.problem.problem import Problem
    from jaxnv.smooth.arrays import PerProduct
    from jaxnv.smooth.guess import Guess
    from jaxnv.smooth.model import SmoothModel, Units

MONEY = ("price", "cost", "salvage", "fixed_cost", "shortage_cost")
_SMALLEST_SHARE = 1e-6  # Of the largest. Float32 cannot tell a smaller rival from none.


class SubstitutingModel(Model):
    def parameters(self, instance: Instance) -> dict[str, Any]:
        customers = instance.customers
        return {
            **{name: instance.products[name] for name in MONEY},
            "share": customers.share,
            "walk_away": customers.walk_away,
            "matrix": customers.matrix,
            "scaled": float(customers.scaled),
            "after_stock_out": float(customers.after_stock_out),
        }

    def assumed(self, instance: Instance, policy: str) -> Instance:
        """Ma et al.'s first two policies take customers to substitute never, or only for a product left out."""
        if policy == "independent":
            return self.with_customers(instance, Customers.who_never_substitute(len(instance.products)))
        if policy == "assorted":
            customers = dataclasses.replace(instance.customers.choosing_for_themselves(), after_stock_out=False)
            return self.with_customers(instance, customers)
        return instance

    def with_customers(self, instance: Instance, customers: Customers) -> Instance:
        """The instance in which these customers choose for themselves."""
        return dataclasses.replace(instance, customers=customers)

    def empty_shelf_matters(self, instance: Instance) -> bool:
        """Under the market-share rule it still draws its share of other products' customers."""
        return instance.customers.matrix is None and not instance.customers.never_substitute

    def differentiated(self, problem: Problem, model: SmoothModel) -> dict[str, Array]:
        rates = {"market-share": ["walk_away"], "matrix": ["matrix"], "none": []}[problem.substitution.rule]
        return {name: getattr(model, name) for name in (*MONEY, *rates)}

    def first_guess(self, model: SmoothModel, stocked: PerProduct) -> Guess:
        from jaxnv.models.customer.smooth import newsvendor_guess

        return newsvendor_guess(model, stocked, model.cost - model.salvage, self.unit_profits(model))

    def unit_profits(self, model: SmoothModel) -> PerProduct:
        from jaxnv.models.customer.smooth import unit_profits

        return unit_profits(model)

    def in_units(self, model: SmoothModel, instance: Instance, typical: Units) -> tuple[SmoothModel, Units]:
        """Profit depends on prices only as they exceed the salvage value, and float32 keeps more digits of that."""
        numbers = {
            "price": (model.price - model.salvage) / typical.price,
            "cost": (model.cost - model.salvage) / typical.price,
            "salvage": 0 * model.salvage,
            "shortage_cost": model.shortage_cost / typical.price,
            "fixed_cost": np.minimum(model.fixed_cost / typical.price / typical.quantity, 1e30),
            "share": np.maximum(model.share, _SMALLEST_SHARE * model.share.max(axis=-1, keepdims=True))
            * (model.share > 0),
        }
        return model.with_products(numbers), typical
