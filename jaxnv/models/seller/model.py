"""The seller's model, as the solver sees it. Its JAX and HiGHS parts are imported only when they are used."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxnv.models.base import POLICIES, Bound, Differentiation, Rounding, Solved, Traits
from jaxnv.models.customer.model import CustomerModel
from jaxnv.models.substituting import SubstitutingModel
from jaxnv.problem.customers import Customers
from jaxnv.problem.instance import Instance

if TYPE_CHECKING:
    from jaxnv.exact.evaluator import Evaluator
    from jaxnv.smooth.arrays import PerProduct, PerScenario
    from jaxnv.smooth.model import SmoothModel
    from jaxnv.solver.ascent.task import Ascent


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
        # Its profit is already smoothed over some bandwidths, and the secant smooths its curvature a second time.
        differentiation=Differentiation(
            secant_reach=1.0, cold_temperature=3e-3, smoothing=0.5, ambiguous_at_kinks=True
        ),
    )

    def smooth_profit(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
    ) -> PerScenario:
        from jaxnv.models.seller.smooth import scenario_profit

        return scenario_profit(model, orders, stocked, bandwidth)

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> Evaluator:
        from jaxnv.models.seller.exact import SellerEvaluator

        return SellerEvaluator(instance, stocked)

    def ascent(self) -> Ascent:
        from jaxnv.models.seller.ascent import PRIMAL_DUAL

        return PRIMAL_DUAL

    def nearest_season(self, instance: Instance) -> Instance:
        return self.with_customers(instance, instance.customers.choosing_for_themselves())

    def with_customers(self, instance: Instance, customers: Customers) -> Instance:
        return dataclasses.replace(instance, model=CustomerModel(), customers=customers)

    def bound(self, instance: Instance, solved: Solved) -> Bound:
        from jaxnv.models.seller.bounds import seller_bound

        return seller_bound(solved)
