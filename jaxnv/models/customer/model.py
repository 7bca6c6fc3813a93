"""The default model: one season in which customers substitute once."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxnv.core.feasible import FillFloors
from jaxnv.core.instance import Instance, Job
from jaxnv.core.model import Bound, Hints, Solved
from jaxnv.core.newsvendor import bounded_newsvendors
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Runtime
from jaxnv.core.traits import POLICIES, Traits
from jaxnv.models.customer.exact import CustomerEvaluator
from jaxnv.models.customer.fill_rates import fill_floors
from jaxnv.models.customer.patch import AroundAPlan
from jaxnv.models.customer.random_walk import walk_every_assortment
from jaxnv.models.substituting import SubstitutingModel, in_units, pytree_of

if TYPE_CHECKING:
    from jaxnv.core.pytree import SmoothModel


class CustomerModel(SubstitutingModel):
    name = "season"
    traits = Traits(self_contained=True, enumerated_products=14, policies=POLICIES)
    hints = Hints(
        closed_form=lambda job, runtime: _without_a_search(job, runtime),
        nearest_season=lambda instance: instance,
        in_units=in_units,
        patches=AroundAPlan,
        stacks=True,
    )

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> CustomerEvaluator:
        return CustomerEvaluator(instance, stocked)

    def pytree(self, instance: Instance) -> SmoothModel:
        from jaxnv.models.customer.smooth import PROFIT

        return pytree_of(PROFIT, instance)

    def fill_floors(self, instance: Instance) -> FillFloors:
        return fill_floors(instance)

    def bound(self, instance: Instance, solved: Solved) -> Bound:
        from jaxnv.models.customer.bounds import Prover

        return Prover(instance, solved).bound()


CUSTOMER = CustomerModel()


def _without_a_search(job: Job, runtime: Runtime) -> list[Found] | None:
    instance, feasible, choices = job
    if instance.settings.method == "random-walk":
        return [walk_every_assortment(instance, feasible, choices, instance.settings, runtime.clock)]
    if not instance.customers.never_substitute or instance.risk is not None or feasible.links_products:
        return None
    # Each product is then a newsvendor by itself.
    orders, worth = bounded_newsvendors(instance, feasible)
    stocked = np.atleast_2d(choices.pinned | choices.free & (worth > instance.products["fixed_cost"]))
    plans = zip(stocked, orders * stocked, strict=True)
    return [Found(*plan, feasible.no_multipliers(), True, "closed-form") for plan in plans]
