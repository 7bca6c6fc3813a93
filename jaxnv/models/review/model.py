"""Periodic review, as the solver sees it. Its JAX parts are imported only when they are used."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxnv.demand.sampler import review_normals
from jaxnv.exact.feasible import FillFloors
from jaxnv.models.base import POLICIES, Bound, Differentiation, Rounding, Solved, Traits
from jaxnv.models.customer.model import CustomerModel
from jaxnv.models.review.exact import ReviewEvaluator, fill_margin, poisson_floors
from jaxnv.models.substituting import SubstitutingModel
from jaxnv.problem.instance import Instance
from jaxnv.problem.review import REVIEW_COLUMNS, Review

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxnv.problem.plan import Plan
    from jaxnv.problem.problem import Problem
    from jaxnv.smooth.arrays import PerProduct, PerScenario, Scalar
    from jaxnv.smooth.guess import Guess
    from jaxnv.smooth.model import SmoothModel, Units
    from jaxnv.solver.search.candidates import Candidates
    from jaxnv.solver.search.choices import Choices
    from jaxnv.solver.search.packs import Packed, PackSearch

_PERIOD = "review.period"


class SmoothReview(NamedTuple):
    rate: PerProduct
    holding_cost: PerProduct
    substitution_cost: PerProduct
    period: Scalar
    salvaged: Scalar  # 1 if leftovers are salvaged, 0 if they are kept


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
        differentiation=Differentiation(secant_reach=3.0, cold_temperature=0.03),
    )

    def parameters(self, instance: Instance) -> dict[str, Any]:
        review, columns = _review(instance), (instance.products[name] for name in REVIEW_COLUMNS)
        own = SmoothReview._make((*columns, review.period, float(review.leftovers == "salvaged")))
        return super().parameters(instance) | {"review": own}

    def smooth_scenarios(self, instance: Instance) -> tuple[np.ndarray, np.ndarray]:
        return review_normals(len(instance.products)), np.maximum(instance.scenarios.std, 0.3)

    def smooth_profit(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
    ) -> PerScenario:
        """It needs no smoothing."""
        from jaxnv.models.review import smooth

        return smooth.period(model, orders, stocked)[0]

    def profit_and_shortfall(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
    ) -> tuple[PerScenario, PerProduct | None]:
        """Others' customers take a product's stock too, so a fill rate is no floor on its own level."""
        from jaxnv.models.review import smooth

        profits, available = smooth.period(model, orders, stocked)
        return profits, None if model.min_fill_rate is None else smooth.shortfall(model, stocked, available)

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> ReviewEvaluator:
        return ReviewEvaluator(instance, stocked)

    def nearest_season(self, instance: Instance) -> Instance:
        """A unit that is sold has been held for half of the period, and one that is left over for all of it."""
        products = instance.products
        salvage = (
            products["salvage" if _review(instance).leftovers == "salvaged" else "cost"] - products["holding_cost"]
        )
        salvage = np.minimum(salvage, products["cost"] - 1e-6 * (products["price"] + products["cost"]))
        products = products.with_columns(price=products["price"] - products["holding_cost"] / 2, salvage=salvage)
        return dataclasses.replace(instance, model=CustomerModel(), products=products, review=None)

    def bound(self, instance: Instance, solved: Solved) -> Bound:
        from jaxnv.models.customer.bounds import with_foresight

        return with_foresight(instance, instance.products["rate"] * _review(instance).period)

    def rounded(self, search: PackSearch, choices: Choices, candidates: Candidates) -> Packed:
        from jaxnv.models.review.rounding import whole_levels

        return whole_levels(search, choices, candidates)

    def fill_floors(self, instance: Instance) -> FillFloors:
        """Its own customers alone need this much. What the others take from it is for the search to allow for."""
        rates, wanted = instance.products["min_fill_rate"], instance.products["rate"] * _review(instance).period
        floors = poisson_floors(wanted[rates > 0], rates[rates > 0])
        return FillFloors(lambda stocked, roughly: floors, vary=False)

    def baselines(self, problem: Problem, best: Plan) -> dict[str, Plan]:
        from jaxnv.models.review.baseline import baseline

        return {"baseline": baseline(problem, best)}

    def differentiated(self, problem: Problem, model: SmoothModel) -> dict[str, Array]:
        own = {name: getattr(model.review, name) for name in REVIEW_COLUMNS}
        return super().differentiated(problem, model) | own | {_PERIOD: model.review.period}

    def moved(self, model: SmoothModel, changes: Mapping[str, Array], share_follows_demand: Any) -> SmoothModel:
        import jax.numpy as jnp

        own = {name: getattr(model.review, name) + changes[name] for name in REVIEW_COLUMNS}
        review = model.review._replace(**own, period=model.review.period + changes[_PERIOD])
        share = jnp.where(share_follows_demand, review.rate, model.share)
        return dataclasses.replace(super().moved(model, changes, share_follows_demand), review=review, share=share)

    def first_guess(self, model: SmoothModel, stocked: PerProduct) -> Guess:
        from jaxnv.models.review import smooth

        return smooth.first_guess(model, stocked)

    def unit_profits(self, model: SmoothModel) -> PerProduct:
        from jaxnv.models.review import smooth

        return smooth.unit_profits(model)

    def in_units(self, model: SmoothModel, instance: Instance, typical: Units) -> tuple[SmoothModel, Units]:
        """A customer is a unit, so quantities have no free scale."""
        model, units = super().in_units(model, instance, typical._replace(quantity=1.0))
        costs = {name: getattr(model.review, name) / units.price for name in ("holding_cost", "substitution_cost")}
        # The search aims a little above each fill rate, as other simulated periods will judge the plan.
        aimed: Any = instance.products["min_fill_rate"] + fill_margin(instance)
        return dataclasses.replace(model, review=model.review._replace(**costs), min_fill_rate=aimed), units


def _review(instance: Instance) -> Review:
    assert instance.review is not None
    return instance.review
