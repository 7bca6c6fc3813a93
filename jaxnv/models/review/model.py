"""Periodic review. An instance's `details` are its `Review`, and its scenarios only roughly describe a period."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnv.core.feasible import FillFloors
from jaxnv.core.instance import Instance
from jaxnv.core.model import Bound, Hints, Solved
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Runtime
from jaxnv.core.traits import POLICIES, Rounding, Traits
from jaxnv.models.customer.model import CUSTOMER
from jaxnv.models.review.baseline import baseline
from jaxnv.models.review.exact import ReviewEvaluator, fill_margin, poisson_floors
from jaxnv.models.review.keys import REVIEW_COLUMNS
from jaxnv.models.review.periods import review_normals
from jaxnv.models.substituting import SubstitutingModel, in_units, pytree_of

if TYPE_CHECKING:
    from jaxnv.core.pytree import SmoothModel, Units


def _nearest_season(instance: Instance) -> Instance:
    """A unit that is sold has been held for half of the period, and one that is left over for all of it."""
    products = instance.products
    salvage = products["salvage" if instance.details.leftovers == "salvaged" else "cost"] - products["holding_cost"]
    salvage = np.minimum(salvage, products["cost"] - 1e-6 * (products["price"] + products["cost"]))
    products = products.with_columns(price=products["price"] - products["holding_cost"] / 2, salvage=salvage)
    return dataclasses.replace(instance, model=CUSTOMER, products=products, details=None)


def _in_units(instance: Instance, typical: Units) -> tuple[SmoothModel, Units]:
    """A customer is a unit, so quantities have no free scale."""
    model, units = in_units(instance, typical._replace(quantity=1.0))
    costs = {name: getattr(model.review, name) / units.price for name in ("holding_cost", "substitution_cost")}
    # The search aims a little above each fill rate, as other simulated periods will judge the plan.
    aimed: Any = instance.products["min_fill_rate"] + fill_margin(instance)
    return dataclasses.replace(model, review=model.review._replace(**costs), min_fill_rate=aimed), units


def _whole_levels(*arguments: Any) -> Any:
    from jaxnv.models.review.rounding import whole_levels

    return whole_levels(*arguments)


class ReviewModel(SubstitutingModel):
    name = "review"
    traits = Traits(
        pairwise=True,
        quick_evaluator=False,
        self_contained=True,
        whole_orders=True,
        enumerated_products=8,
        policies=POLICIES,
        # Each trial is a simulation, so rounding stops sooner and tries fewer levels.
        rounding=Rounding(least_gain=1e-5, worth_a_restart=2e-3, work_per_cell=0.7, options=3),
    )
    hints = Hints(nearest_season=_nearest_season, in_units=_in_units, rounding=_whole_levels)

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> ReviewEvaluator:
        return ReviewEvaluator(instance, stocked)

    def pytree(self, instance: Instance) -> SmoothModel:
        """Its `demand` holds the normals behind the simulated periods."""
        from jaxnv.models.review.smooth import PROFIT, SmoothReview

        review, columns = instance.details, (instance.products[name] for name in REVIEW_COLUMNS)
        own = SmoothReview._make((*columns, review.period, float(review.leftovers == "salvaged")))
        periods: dict[str, Any] = {
            "demand": review_normals(len(instance.products)),
            "spread": np.maximum(instance.scenarios.std, 0.3),
        }
        return dataclasses.replace(pytree_of(PROFIT, instance, review=own), **periods)

    def assumed(self, instance: Instance, policy: str) -> Instance:
        return super().assumed(instance, "independent" if policy == "baseline" else policy)

    def fill_floors(self, instance: Instance) -> FillFloors:
        """Its own customers alone need this much. What the others take from it is for the search to allow for."""
        rates, wanted = instance.products["min_fill_rate"], instance.products["rate"] * instance.details.period
        floors = poisson_floors(wanted[rates > 0], rates[rates > 0])
        return FillFloors(lambda stocked, roughly: floors, vary=False)

    def bound(self, instance: Instance, solved: Solved) -> Bound:
        from jaxnv.models.customer.bounds import with_foresight

        return with_foresight(instance, instance.products["rate"] * instance.details.period)

    def baseline(self, instance: Instance, best: Found, runtime: Runtime) -> Found:
        return Found(np.ones(len(best.orders), bool), baseline(instance, best.orders))


REVIEW = ReviewModel()
