"""What is maximised, on one model's scenarios: expected profit, or its blend with CVaR."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.smooth.flow import PerProduct, PerScenario
from jaxnv.smooth.season import SmoothModel, order_gradient, scenario_profit


def unit_stakes(model: SmoothModel) -> PerProduct:
    """The most that one unit more or less of a product can change its own profit by."""
    return jnp.maximum(model.price, model.cost) + model.shortage_cost - model.salvage


def objective_terms(
    model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct | None
) -> PerScenario:
    """Terms that sum to the objective, smoothed over `width` units of each product unless that is None."""
    profits = scenario_profit(model, orders, stocked, width)
    if model.risk is not None:
        money = None if width is None else _money_width(model, stocked, width)
        profits = model.risk.values(profits, model.weights, money)
    return profits * model.weights


def objective_slopes(model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct) -> PerProduct:
    if model.risk is not None:
        profits = scenario_profit(model, orders, stocked, width)
        weights = model.risk.weights(profits, model.weights, _money_width(model, stocked, width))
        model = dataclasses.replace(model, weights=weights)
    return order_gradient(model, orders, stocked, width)


def _money_width(model: SmoothModel, stocked: PerProduct, width: PerProduct) -> Array:
    return jnp.sqrt(jnp.sum((stocked * width * unit_stakes(model)) ** 2) + 1e-24)
