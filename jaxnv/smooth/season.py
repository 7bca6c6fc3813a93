"""One season in which customers substitute once, with softplus in place of every (·)⁺."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from jaxnv.demand.scenarios import Scenarios
from jaxnv.problem.constraints import Risk
from jaxnv.problem.problem import Problem, check_problem
from jaxnv.problem.products import Products
from jaxnv.problem.substitution import Customers
from jaxnv.smooth.flow import Flow, Grid, MatrixFlow, PerProduct, PerScenario, RankOneFlow, dot
from jaxnv.smooth.risk import SmoothRisk
from jaxnv.smooth.softplus import sigmoid, softplus

Scalar = Float[Array, ""]

_LEFT_OUT_SHARPNESS = 1e-4  # a left-out product turns away all of its demand, which needs no smoothing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SmoothModel:
    """A problem's numbers as a JAX pytree. None is static, so new values never recompile.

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
    model = dataclasses.replace(numpy_model(products, problem.customers, problem.scenarios, problem.risk), **limits)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), model)


def numpy_model(products: Products, customers: Customers, scenarios: Scenarios, risk: Risk | None) -> SmoothModel:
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
        "risk": risk and SmoothRisk._make((risk.tail, risk.weight)),
    }
    return SmoothModel(**fields)


def smooth_profit(
    model: SmoothModel | Problem, orders: ArrayLike, stocked: ArrayLike | None = None, temperature: ArrayLike = 0.05
) -> Scalar:
    """Expected profit, with τ·softplus(x / τ) for each (x)⁺ in

        wanted_j = first_j + Σ_i α_ij (first_i − Q_i)⁺        sold_j = Q_j − (Q_j − wanted_j)⁺

    It is pure, so it works under `jit`, `vmap` and `grad`, and tends to the exact profit as τ → 0.

    Args:
        model: a problem, or `smooth_model(problem)` to vary or differentiate its numbers.
        orders: one for each product.
        stocked: true or 1 for each product in the assortment; all of them by default.
        temperature: τ, in standard deviations of each product's demand.

    >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
    >>> round(float(jax.grad(smooth_profit, argnums=1)(problem, jnp.array([15.0]))[0]), 4)
    0.5
    """
    model = smooth_model(model) if isinstance(model, Problem) else model
    mask = jnp.ones_like(model.price) if stocked is None else per_product(model, stocked)
    return expected_profit(model, per_product(model, orders) * mask, mask, temperature * model.spread)


def per_product(model: SmoothModel, values: ArrayLike) -> PerProduct:
    array = jnp.asarray(values, dtype=model.demand.dtype)
    if array.shape != model.price.shape:
        raise ValueError(f"orders and stocked need the shape {model.price.shape}; use jax.vmap for a batch")
    return array


def scenario_profit(
    model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct | None
) -> PerScenario:
    """Profit in each scenario, smoothed over `width` units of each product, or unsmoothed if that is None."""
    hinge, width = (jax.nn.relu, jnp.ones_like(orders)) if width is None else (softplus, _widths(width, stocked))
    first, flow = first_choices(model, stocked)
    excess = (first - orders[:, None]) / width[:, None]
    turned_away = hinge(excess)
    left_over = hinge(-excess - flow.scaled(width, 1 / width).send(turned_away))
    return (
        jnp.sum(stocked * ((model.price - model.cost) * orders - model.fixed_cost))
        - dot(stocked * (model.price - model.salvage) * width, left_over)
        - dot(stocked * model.shortage_cost * width, turned_away)
        - dot((1 - stocked) * model.shortage_cost, model.demand)
    )


def order_gradient(model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct) -> PerProduct:
    """The smooth form of Ma et al.'s equation 14: half the passes over the scenarios that autodiff makes."""
    width = _widths(width, stocked)
    first, flow = first_choices(model, stocked)
    excess = (first - orders[:, None]) / width[:, None]
    has_stock = sigmoid(-excess - flow.scaled(width, 1 / width).send(softplus(excess)))
    sale = stocked * (model.price - model.salvage)
    recovered = flow.reversed().scaled(sale, jnp.ones_like(sale)).send(has_stock)
    slopes = sigmoid(excess) * ((stocked * model.shortage_cost)[:, None] - recovered) - sale[:, None] * has_stock
    return dot(slopes, model.weights) + stocked * (model.price - model.cost) * model.weights.sum()


def _average(model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct) -> Scalar:
    return dot(scenario_profit(model, orders, stocked, width), model.weights)


def _average_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
    """Use the closed form when only the orders vary, and autodiff for any other derivative."""
    model_tangent, orders_tangent, *other_tangents = tangents
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves((model_tangent, other_tangents))):
        return _average(*primals), dot(order_gradient(*primals), orders_tangent)
    filled = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t, tangents)
    return jax.jvp(_average, primals, filled)


expected_profit = jax.custom_jvp(_average)
expected_profit.defjvp(_average_jvp, symbolic_zeros=True)


def _widths(width: PerProduct, stocked: PerProduct) -> PerProduct:
    return jnp.where(stocked > 0, width, _LEFT_OUT_SHARPNESS * width)


def first_choices(model: SmoothModel, stocked: PerProduct) -> tuple[Grid, Flow]:
    """Who tries each product first, and where those whom it turns away go next."""
    if model.matrix is not None:
        moving = 1 - stocked * (1 - model.after_stock_out)
        return model.demand, MatrixFlow(model.matrix.T * moving)
    share, staying = stocked * model.share, 1 - model.walk_away
    total = share.sum()
    moved = (1 - stocked) * staying
    growth = 1 + model.scaled * _ratio(jnp.sum(moved * model.share), total)
    pool = dot((1 - model.scaled) * moved, model.demand)
    first = growth * model.demand + _ratio(share, total)[:, None] * pool
    # Taking the largest share from the total could cancel every digit, so add up its rivals instead.
    largest = share > 0.75 * total
    rivals = jnp.where(largest, jnp.sum(jnp.where(largest, 0, share)), total - share)
    return first, RankOneFlow(_ratio(model.after_stock_out * stocked * staying, rivals), share)


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where the bottom is, with a finite derivative there."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)
