"""The default model, as the solver sees it. Its JAX and HiGHS parts are imported only when they are used."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxnv.exact.feasible import Feasible, FillFloors
from jaxnv.exact.newsvendor import bounded_newsvendors
from jaxnv.models.base import POLICIES, Bound, Solved, Traits
from jaxnv.models.customer.assortment import Assortment
from jaxnv.models.customer.exact import CustomerEvaluator
from jaxnv.models.customer.fill_rates import fill_floors
from jaxnv.models.customer.patch import AroundAPlan
from jaxnv.models.substituting import SubstitutingModel
from jaxnv.problem.instance import Instance
from jaxnv.solver.search.candidates import Found

if TYPE_CHECKING:
    from jaxnv.problem.settings import Settings
    from jaxnv.smooth.arrays import PerProduct, PerScenario
    from jaxnv.smooth.model import SmoothModel
    from jaxnv.solver.runtime.clock import Clock
    from jaxnv.solver.search.choices import Choices


class CustomerModel(SubstitutingModel):
    name = "season"
    traits = Traits(self_contained=True, enumerated_products=14, policies=POLICIES)

    def smooth_profit(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
    ) -> PerScenario:
        from jaxnv.models.customer.smooth import scenario_profit

        return scenario_profit(model, orders, stocked, bandwidth)

    def order_gradient(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct
    ) -> PerProduct:
        from jaxnv.models.customer.smooth import order_gradient

        return order_gradient(model, orders, stocked, bandwidth)

    def around(self, model: SmoothModel, orders: np.ndarray, stocked: np.ndarray) -> AroundAPlan:
        return AroundAPlan(model, orders, stocked)

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> CustomerEvaluator:
        return CustomerEvaluator(instance, stocked)

    def profits_of_a_stack(self, stack: Instance, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
        return Assortment(stack, stocked).profits(orders[:, stocked])

    def nearest_season(self, instance: Instance) -> Instance:
        return instance

    def bound(self, instance: Instance, solved: Solved) -> Bound:
        from jaxnv.models.customer.bounds import Prover

        return Prover(solved).bound()

    def solve_directly(
        self, instance: Instance, feasible: Feasible, choices: Choices, settings: Settings, clock: Clock
    ) -> Found | None:
        if settings.method == "random-walk":
            from jaxnv.models.customer.random_walk import walk_every_assortment

            return walk_every_assortment(instance, feasible, choices, settings, clock)
        if not instance.customers.never_substitute or instance.risk is not None or feasible.links_products:
            return None
        # Each product is then a newsvendor by itself.
        orders, worth = bounded_newsvendors(instance, feasible)
        stocked = choices.pinned | choices.free & (worth > instance.products["fixed_cost"])
        return Found(stocked, orders * stocked, feasible.no_multipliers(), True, "closed-form")

    def fill_floors(self, instance: Instance) -> FillFloors:
        return fill_floors(instance)

    def smooth_fill_floors(self, model: SmoothModel, stocked: PerProduct) -> PerProduct:
        from jaxnv.models.customer import smooth

        assert model.min_fill_rate is not None
        return smooth.fill_floors(model, stocked, model.min_fill_rate)
