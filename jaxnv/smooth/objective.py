"""What is maximised, in any model: expected profit, or its blend with CVaR."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxnv.problem.problem import Problem
from jaxnv.smooth import review, season, seller
from jaxnv.smooth.flow import PerProduct, PerScenario, Scalar, dot
from jaxnv.smooth.model import SmoothModel, per_product, smooth_model

_PROFITS = {"season": season.scenario_profit, "seller": seller.scenario_profit, "review": review.scenario_profit}
_CURVATURE_REACH = {"seller": 1.0, "review": 3.0}  # in widths; the seller's profit is already smoothed over some


def smooth_profit(
    model: SmoothModel | Problem, orders: ArrayLike, stocked: ArrayLike | None = None, temperature: ArrayLike = 0.05
) -> Scalar:
    """Expected profit, with τ·softplus(x / τ) for each (x)⁺ in

        wanted_j = first_j + Σ_i α_ij (first_i − Q_i)⁺        sold_j = Q_j − (Q_j − wanted_j)⁺

    It is pure, so it works under `jit`, `vmap` and `grad`, and tends to the exact profit as τ → 0. When the seller
    allocates, it solves for that allocation.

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
    plan = (model, per_product(model, orders) * mask, mask, model.spread * temperature)
    return season.expected_profit(*plan) if model.kind == "season" else dot(_PROFITS[model.kind](*plan), model.weights)


def unit_stakes(model: SmoothModel) -> PerProduct:
    """The most that one unit more or less of a product can change its own profit by."""
    stakes = jnp.maximum(model.price, model.cost) + model.shortage_cost - model.salvage
    if model.review is None:
        return stakes
    return stakes - (1 - 1e-3) * (1 - model.review.salvaged) * (model.cost - model.salvage) + model.review.holding_cost


def money_width(model: SmoothModel, stocked: PerProduct, width: PerProduct) -> Array:
    return jnp.sqrt(jnp.sum((stocked * width * unit_stakes(model)) ** 2) + 1e-24)


def terms_of(model: SmoothModel, profits: PerScenario, money: Array | None) -> PerScenario:
    return model.weights * (profits if model.risk is None else model.risk.values(profits, model.weights, money))


def objective_terms(
    model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct | None
) -> PerScenario:
    """Terms that sum to the objective, smoothed over `width` units of each product unless that is None."""
    if model.kind == "review" and model.min_fill_rate is not None and width is not None:
        stake = jax.lax.stop_gradient(unit_stakes(model).max())
        return model.weights * review.penalised_profit(model, orders, stocked, width, stake)
    money = None if width is None else money_width(model, stocked, width)
    return terms_of(model, _PROFITS[model.kind](model, orders, stocked, width), money)


def unsmoothed(model: SmoothModel, orders: PerProduct, stocked: PerProduct) -> tuple[PerScenario, PerProduct]:
    """The objective's terms, and the shortfall of any fill rates that are not floors on the orders."""
    if model.kind != "review":
        return objective_terms(model, orders, stocked, None), jnp.zeros_like(orders)
    profits, available = review.period(model, orders, stocked)
    return model.weights * profits, review.shortfall(model, stocked, available)


def objective_slopes(model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct) -> PerProduct:
    if model.kind != "season":
        return _slopes(model, orders, stocked, width)
    if model.risk is not None:
        profits = season.scenario_profit(model, orders, stocked, width)
        weights = model.risk.weights(profits, model.weights, money_width(model, stocked, width))
        model = dataclasses.replace(model, weights=weights)
    return season.order_gradient(model, orders, stocked, width)


def _value(model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct) -> Scalar:
    return objective_terms(model, orders, stocked, width).sum()


@jax.custom_jvp
def _slopes(model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct) -> PerProduct:
    return stocked * jax.grad(_value, argnums=1)(model, orders, stocked, width)


@_slopes.defjvp
def _slopes_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PerProduct, PerProduct]:
    """These models' curvature lies in kinks, which autodiff does not see.

    But mixed derivatives commute. So a difference of whole gradients, across a move of one order, is the
    derivative of that order's slope in every number of the model at once.
    """
    model, orders, stocked, width = primals
    gradient = functools.partial(jax.grad(_value, argnums=(0, 1)), model, stocked=stocked, width=width)

    def row(unit: PerProduct) -> Any:
        reach = _CURVATURE_REACH[model.kind] * width * unit
        low, high = jnp.maximum(orders - reach, jnp.minimum(orders, 0.1 * reach)), orders + reach
        ends = jax.lax.map(gradient, jnp.stack([low, high]))
        return jax.tree.map(lambda end: (end[1] - end[0]) * dot(stocked, unit) / dot(high - low, unit), ends)

    rows = jax.lax.map(row, jnp.eye(len(orders), dtype=orders.dtype))
    parts = jax.tree.map(
        lambda row, change: dot(row.reshape(len(orders), -1), change.ravel()), rows, tuple(tangents[:2])
    )
    return _slopes(*primals), jax.tree.reduce(jnp.add, parts)
