"""One season in which the seller sees all demand, and then decides who is sold what."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxnv.core.customers import Customers
from jaxnv.core.instance import Instance
from jaxnv.core.model import Bound, Hints, Solved
from jaxnv.core.traits import POLICIES, Rounding, Traits
from jaxnv.models.customer.model import CUSTOMER
from jaxnv.models.substituting import SubstitutingModel, in_units, pytree_of

if TYPE_CHECKING:
    from jaxnv.core.evaluator import Evaluator
    from jaxnv.core.pytree import SmoothModel


class SellerModel(SubstitutingModel):
    name = "seller"
    traits = Traits(
        concave=True,
        pairwise=True,
        quick_evaluator=False,
        self_contained=True,
        enumerated_products=7,
        fresh_scenarios=64,  # Each is a linear program.
        policies=POLICIES,
        rounding=Rounding(least_gain=2e-5, work_per_cell=0.1),
    )

    hints = Hints(
        nearest_season=lambda instance: SELLER.with_customers(instance, instance.customers.choosing_for_themselves()),
        in_units=in_units,
    )

    def pytree(self, instance: Instance) -> SmoothModel:
        from jaxnv.models.seller.profit import PROFIT

        return pytree_of(PROFIT, instance)

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> Evaluator:
        from jaxnv.models.seller.exact import SellerEvaluator

        return SellerEvaluator(instance, stocked)

    def with_customers(self, instance: Instance, customers: Customers) -> Instance:
        return dataclasses.replace(instance, model=CUSTOMER, customers=customers)

    def bound(self, instance: Instance, solved: Solved) -> Bound:
        from jaxnv.models.seller.bounds import seller_bound

        return seller_bound(instance, solved)


SELLER: SellerModel = SellerModel()
