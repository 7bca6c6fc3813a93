"""One season in which customers substitute once, with softplus in place of every (·)⁺."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxnv.smooth.flow import Flow, Grid, MatrixFlow, PerProduct, PerScenario, RankOneFlow, Scalar, dot
from jaxnv.smooth.model import SmoothModel
from jaxnv.smooth.softplus import sigmoid, softplus

_LEFT_OUT_SHARPNESS = 1e-4  # a left-out product turns away all of its demand, which needs no smoothing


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
