"""The default model: one season in which customers substitute once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxnv import limits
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

_SEARCHED_AS_ONE = 256  # products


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
        if len(stocked) <= limits.PRODUCTS:
            return CustomerEvaluator(instance, stocked)
        from jaxnv.models.customer.categories import WholeShopEvaluator  # SciPy's sparse arrays are slow to import.

        return WholeShopEvaluator(instance, stocked)

    def solve(self, jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
        if not any(map(_is_a_whole_shop, jobs)):
            return super().solve(jobs, runtime)
        from jaxnv.models.customer.whole_shop import solve_by_category

        plans = (
            [solve_by_category(job, runtime)] if _is_a_whole_shop(job) else self.solve([job], runtime) for job in jobs
        )
        return [found for own in plans for found in own]

    def pytree(self, instance: Instance) -> SmoothModel:
        from jaxnv.models.customer.smooth import PROFIT

        return pytree_of(PROFIT, instance)

    def fill_floors(self, instance: Instance) -> FillFloors:
        return fill_floors(instance)

    def bound(self, instance: Instance, solved: Solved) -> Bound:
        from jaxnv.models.customer.bounds import Prover

        return Prover(instance, solved).bound()


CUSTOMER = CustomerModel()


def _is_a_whole_shop(job: Job) -> bool:
    """Whether it is better solved by category. One search does well with a few hundred products, and with limits."""
    (instance, feasible, _), count = job, len(job.instance.products)
    if count > limits.PRODUCTS:
        return feasible.has_resources or not instance.customers.never_substitute
    has_categories = instance.customers.group is not None and instance.customers.given_matrix is None
    is_plain = instance.risk is None and instance.settings.method == "gradient" and not feasible.links_products
    return count > _SEARCHED_AS_ONE and has_categories and is_plain and not instance.customers.never_substitute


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
