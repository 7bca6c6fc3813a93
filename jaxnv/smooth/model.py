"""A problem's numbers as a JAX pytree."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxnv.demand.sampler import review_normals
from jaxnv.problem.problem import Problem, check_problem
from jaxnv.problem.review import REVIEW_COLUMNS
from jaxnv.problem.season import Season, full_season
from jaxnv.smooth.flow import Grid, PerProduct, PerScenario, Scalar
from jaxnv.smooth.risk import SmoothRisk


class SmoothReview(NamedTuple):
    rate: PerProduct
    holding_cost: PerProduct
    substitution_cost: PerProduct
    period: Scalar
    salvaged: Scalar  # 1 if leftovers are salvaged, 0 if they are kept


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SmoothModel:
    """A problem's numbers as a JAX pytree. No number is static, so new values never recompile.

    Vary a field with `dataclasses.replace`, or differentiate with respect to the whole model.
    """

    price: PerProduct
    cost: PerProduct
    salvage: PerProduct
    fixed_cost: PerProduct
    shortage_cost: PerProduct
    share: PerProduct
    walk_away: PerProduct
    matrix: Float[Array, "products products"] | None  # row = wanted, column = bought; None for market share
    scaled: Scalar  # 1 for the scaled transfer, 0 for the pooled one
    after_stock_out: Scalar  # 1 if a stock-out sends customers elsewhere, 0 if only leaving a product out does
    demand: Grid
    weights: PerScenario
    spread: PerProduct  # the unit of each product's temperature
    kind: str = dataclasses.field(default="season", metadata={"static": True})  # or "seller" or "review"
    review: SmoothReview | None = None
    # The rest matter only to the best orders, not to the profit of given ones.
    risk: SmoothRisk | None = None
    min_order: PerProduct | None = None
    max_order: PerProduct | None = None
    min_fill_rate: PerProduct | None = None
    budget: Scalar | None = None
    space: Scalar | None = None
    unit_space: PerProduct | None = None


def smooth_model(problem: Problem) -> SmoothModel:
    """The problem as a pytree for `smooth_profit` and `optimal_orders`, in JAX's default precision."""
    check_problem(problem)
    products, constraints = problem.products, problem.constraints
    limits: dict[str, Any] = {
        "min_order": products["min_order"],
        "max_order": products["max_order"] if np.isfinite(products["max_order"]).any() else None,
        "min_fill_rate": products["min_fill_rate"] if products["min_fill_rate"].any() else None,
        "budget": constraints.budget,
        "space": constraints.space,
        "unit_space": None if constraints.space is None else products["space"],
    }
    model = dataclasses.replace(numpy_model(dataclasses.replace(full_season(problem), risk=problem.risk)), **limits)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), model)


def numpy_model(season: Season) -> SmoothModel:
    products, customers, scenarios, risk, review = (
        season.products,
        season.customers,
        season.scenarios,
        season.risk,
        season.review,
    )
    spread = np.maximum(scenarios.std, 0.01 * scenarios.mean)
    fields: dict[str, Any] = {
        **{name: products[name] for name in ("price", "cost", "salvage", "fixed_cost", "shortage_cost")},
        "share": customers.share,
        "walk_away": customers.walk_away,
        "matrix": customers.matrix,
        "scaled": float(customers.scaled),
        "after_stock_out": float(customers.after_stock_out),
        "demand": scenarios.demand,
        "weights": scenarios.weights,
        "spread": np.where(spread > 0, spread, spread.mean() or 1.0),
        "kind": season.kind,
        "risk": risk and SmoothRisk._make((risk.tail, risk.weight)),
    }
    if review is not None:
        columns = (products[name] for name in REVIEW_COLUMNS)
        fields["review"] = SmoothReview._make((*columns, review.period, float(review.leftovers == "salvaged")))
        fields["demand"], fields["spread"] = review_normals(len(products)), np.maximum(scenarios.std, 0.3)
        fields["min_fill_rate"] = products["min_fill_rate"]
    return SmoothModel(**fields)


def per_product(model: SmoothModel, values: ArrayLike) -> PerProduct:
    array = jnp.asarray(values, dtype=model.demand.dtype)
    if array.shape != model.price.shape:
        raise ValueError(f"orders and stocked need the shape {model.price.shape}; use jax.vmap for a batch")
    return array
