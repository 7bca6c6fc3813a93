"""One season in which customers substitute once, with softplus in place of every (·)⁺."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxnv.arrays import Grid, PerProduct, PerScenario, dot
from jaxnv.core.pytree import Guess, SmoothModel, SmoothProfit
from jaxnv.demand.similar import similar_matrix
from jaxnv.matrices import scaled
from jaxnv.models.customer.flow import Flow, MatrixFlow, RankOneFlow
from jaxnv.models.substituting import money_and_rates
from jaxnv.smooth.softplus import sharp_where_left_out, sigmoid, softplus

_NEWTON_STEPS = 24  # Each at least halves the shortfall or the slope.


def scenario_profit(
    model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
) -> PerScenario:
    """Profit in each scenario, smoothed over `bandwidth` units of each product, or unsmoothed if that is None."""
    hinge, bandwidth = (
        (jax.nn.relu, jnp.ones_like(orders))
        if bandwidth is None
        else (softplus, sharp_where_left_out(bandwidth, stocked))
    )
    first, flow = first_choices(model, stocked)
    excess = (first - orders[:, None]) / bandwidth[:, None]
    turned_away = hinge(excess)
    left_over = hinge(-excess - flow.scaled(bandwidth, 1 / bandwidth).send(turned_away))
    return (
        jnp.sum(stocked * ((model.price - model.cost) * orders - model.fixed_cost))
        - dot(stocked * (model.price - model.salvage) * bandwidth, left_over)
        - dot(stocked * model.shortage_cost * bandwidth, turned_away)
        - dot((1 - stocked) * model.shortage_cost, model.demand)
    )


def order_gradient(model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct) -> PerProduct:
    """The smooth form of Ma et al.'s equation 14: half the passes over the scenarios that autodiff makes."""
    bandwidth = sharp_where_left_out(bandwidth, stocked)
    first, flow = first_choices(model, stocked)
    excess = (first - orders[:, None]) / bandwidth[:, None]
    has_stock = sigmoid(-excess - flow.scaled(bandwidth, 1 / bandwidth).send(softplus(excess)))
    sale = stocked * (model.price - model.salvage)
    recovered = flow.reversed().scaled(sale, jnp.ones_like(sale)).send(has_stock)
    slopes = sigmoid(excess) * ((stocked * model.shortage_cost)[:, None] - recovered) - sale[:, None] * has_stock
    return dot(slopes, model.weights) + stocked * (model.price - model.cost) * model.weights.sum()


def first_choices(model: SmoothModel, stocked: PerProduct) -> tuple[Grid, Flow]:
    """Who tries each product first, and where those whom it turns away go next."""
    matrix = model.matrix
    if "group" in model.columns:  # Under the rule "similar", the matrix follows any number that the user varies.
        matrix = similar_matrix(jnp, model.columns["group"], model.price, model.share, model.walk_away)
    if matrix is not None:
        return model.demand, MatrixFlow(scaled(matrix.T, 1.0, 1 - stocked * (1 - model.after_stock_out)))
    share, staying = stocked * model.share, 1 - model.walk_away
    moved = (1 - stocked) * staying
    if "peers" in model.columns:
        peers = MatrixFlow(model.columns["peers"])
        rivals = peers.send(share)
        growth = 1 + model.scaled * _ratio(peers.send(moved * model.share), rivals + share)
        pooled = peers.scaled((1 - model.scaled) * moved, _ratio(share, rivals + share)).send(model.demand)
        flow = peers.scaled(_ratio(model.after_stock_out * stocked * staying, rivals), share)
        return growth[:, None] * model.demand + pooled, flow
    total = share.sum()
    growth = 1 + model.scaled * _ratio(jnp.sum(moved * model.share), total)
    pool = dot((1 - model.scaled) * moved, model.demand)
    first = growth * model.demand + _ratio(share, total)[:, None] * pool
    # Taking the largest share from the total could cancel every digit, so add up its rivals instead.
    largest = share > 0.75 * total
    rivals = jnp.where(largest, jnp.sum(jnp.where(largest, 0, share)), total - share)
    return first, RankOneFlow(_ratio(model.after_stock_out * stocked * staying, rivals), share)


def unit_profits(model: SmoothModel) -> PerProduct:
    return jnp.maximum(model.price, model.cost) + model.shortage_cost - model.salvage


def newsvendor_guess(model: SmoothModel, stocked: PerProduct, overage: PerProduct, at_stake: PerProduct) -> Guess:
    """By the normal approximation, for the customers who come whatever is ordered."""
    first, flow = first_choices(model, stocked)
    certain = first + flow.send(first * (1 - stocked)[:, None])
    mean = dot(certain, model.weights)
    std = jnp.sqrt(dot((certain - mean[:, None]) ** 2, model.weights))
    ratio = 1 - overage / at_stake
    orders = stocked * (ratio > 0) * jnp.maximum(mean + std * ndtri(jnp.clip(ratio, 0.01, 0.999)), 0)
    return Guess(orders, jnp.maximum(jnp.maximum(std, model.spread), 0.05 * mean), at_stake)


def fill_floors(model: SmoothModel, stocked: PerProduct, rates: PerProduct) -> PerProduct:
    """The least Q with E[min(Q, first)] ≥ rate × E[first]. Newton's method climbs to it from below."""
    first, _ = first_choices(model, stocked)

    def step(orders: PerProduct, first: Array, weights: Array, rates: Array) -> PerProduct:
        reached = first >= orders[:, None]
        shortfall = dot(rates[:, None] * first - jnp.where(reached, orders[:, None], first), weights)
        slope = dot(reached.astype(first.dtype), weights)
        return orders + jnp.where(slope > 0, shortfall, 0) / jnp.where(slope > 0, slope, 1)

    fixed = jax.lax.stop_gradient((first, model.weights, rates))
    orders = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, orders: step(orders, *fixed), jnp.zeros_like(rates))
    return step(orders, first, model.weights, rates)  # At the root, one more step has the root's derivative.


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where the bottom is, with a finite derivative there."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


PROFIT = SmoothProfit(
    "season",
    key="season",
    in_scenarios=scenario_profit,
    parameters=money_and_rates,
    order_gradient=order_gradient,
    first_guess=lambda model, stocked: newsvendor_guess(
        model, stocked, model.cost - model.salvage, unit_profits(model)
    ),
    fill_floors=lambda model, stocked: fill_floors(model, stocked, model.min_fill_rate),
)
