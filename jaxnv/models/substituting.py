"""What the built-in models share: the product table's prices and costs, and a rule of substitution."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnv.core.customers import Customers
from jaxnv.core.instance import Instance, Job
from jaxnv.core.model import AbstractModel
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Runtime
from jaxnv.matrices import scaled

if TYPE_CHECKING:
    from jaxnv.core.pytree import SmoothModel, SmoothProfit, Units

MONEY = ("price", "cost", "salvage", "fixed_cost", "shortage_cost")
_SMALLEST_SHARE = 1e-6  # Of the largest. Float32 cannot tell a smaller rival from none.


class SubstitutingModel(AbstractModel):
    """JAX is imported only once a smooth profit or a search is asked for."""

    def solve(self, jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
        from jaxnv.solver.search.assortments import search

        return search(jobs, runtime)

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


def pytree_of(profit: SmoothProfit, instance: Instance, **more: Any) -> SmoothModel:
    from jaxnv.core.pytree import SmoothModel

    customers = instance.customers
    if customers.price is not None:
        more["group"] = customers.groups
    elif customers.group is not None and customers.matrix is None:
        # In a stack, each parameter has a row for each problem.
        more["peers"] = scaled(customers.peers, np.ones(customers.walk_away.shape))
    parameters = {name: instance.products[name] for name in MONEY} | {
        "share": customers.share,
        "walk_away": customers.walk_away,
        "matrix": customers.given_matrix,
        "scaled": float(customers.scaled),
        "after_stock_out": float(customers.after_stock_out),
    }
    return SmoothModel.of(profit, parameters | more, instance.scenarios, instance.risk)


def money_and_rates(model: SmoothModel) -> dict[str, Any]:
    return {name: getattr(model, name) for name in (*MONEY, "walk_away" if model.matrix is None else "matrix")}


def in_units(instance: Instance, typical: Units) -> tuple[SmoothModel, Units]:
    """Profit depends on prices only as they exceed the salvage value, and float32 keeps more digits of that."""
    model = instance.model.pytree(instance)
    numbers = {
        "price": (model.price - model.salvage) / typical.price,
        "cost": (model.cost - model.salvage) / typical.price,
        "salvage": 0 * model.salvage,
        "shortage_cost": model.shortage_cost / typical.price,
        "fixed_cost": np.minimum(model.fixed_cost / typical.price / typical.quantity, 1e30),
        "share": np.maximum(model.share, _SMALLEST_SHARE * model.share.max(axis=-1, keepdims=True)) * (model.share > 0),
    }
    model = model.with_products(numbers)
    if instance.customers.price is not None:  # Its matrix is of the prices as they were, and is worked out once.
        model = dataclasses.replace(model, matrix=instance.customers.matrix, columns={})
    return model, typical
