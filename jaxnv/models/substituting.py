"""What the built-in models share: the product table's prices and costs, and a rule of substitution."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnv.matrices import scaled
from jaxnv.models.base import Model
from jaxnv.problem.customers import Customers
from jaxnv.problem.instance import Instance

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
        customers, grouping = instance.customers, {}
        if customers.price is not None:
            grouping["group"] = customers.groups
        elif customers.group is not None and customers.matrix is None:
            stacked = np.ones(customers.walk_away.shape)  # In a stack, each parameter has a row for each problem.
            grouping["peers"] = scaled(customers.peers, stacked)
        return {
            **grouping,
            **{name: instance.products[name] for name in MONEY},
            "share": customers.share,
            "walk_away": customers.walk_away,
            "matrix": customers.given_matrix,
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
        rates = {"matrix": ["matrix"], "none": []}.get(problem.substitution.rule, ["walk_away"])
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
        model = model.with_products(numbers)
        if instance.customers.price is not None:  # Its matrix is of the prices as they were, and is worked out once.
            model = dataclasses.replace(model, matrix=instance.customers.matrix, columns={})
        return model, typical
