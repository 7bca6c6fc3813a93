"""The seller's allocation in every scenario at once, by a preconditioned primal-dual iteration (Pock and Chambolle).

In a scenario, with d the demand and Q the stock, the seller serves a part v_i of product i's customers directly,
and sells j to a part α_ij w_ij of them:

    max Σ_j sale_j sold_j + shortage_j d_j v_j        sold_j = d_j v_j + Σ_i d_i α_ij w_ij
    sold_j ≤ Q_j  (stock)        v_i + Σ_j α_ij w_ij ≤ 1  (customers)        v_i + w_ij ≤ 1  (willingness)

In these fractions, one set of step sizes suits every scenario, however large or small its demand.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnv.arrays import Grid, PerProduct, PerScenario, dot
from jaxnv.core.pytree import SmoothModel

Pairs = Float[Array, "products products scenarios"]

BALANCE = 0.5  # of primal steps against dual ones
_SHORT_SUM = 24
_COLD_SWEEPS = 500
_RAMP = 4.0  # in bandwidths: a ramp this long has the slope that softplus's derivative has at its middle


class Allocation(NamedTuple):
    """The fractions, and the multipliers of the three constraints."""

    direct: Grid
    offered: Pairs
    stock: Grid
    customers: Grid
    willingness: Pairs


def first_guess(model: SmoothModel, orders: PerProduct) -> Allocation:
    """Each product serves its own customers."""
    demand, pairs = model.demand, jnp.zeros((len(orders), *model.demand.shape), orders.dtype)
    short = demand >= orders[:, None]
    direct = jnp.where(short, orders[:, None] / jnp.where(demand > 0, demand, 1), 1)
    return Allocation(direct, pairs, short * _most_worth(model)[:, None], jnp.zeros_like(demand), pairs)


def reach(model: SmoothModel) -> Grid:
    """All the customers whom each product could be sold to."""
    return model.demand + dot(_alpha(model).T, model.demand)


def multiplier_step(model: SmoothModel) -> Array:
    return jnp.maximum(_most_worth(model).mean(), 1e-20) / BALANCE


def swept(model: SmoothModel, old: Allocation, orders: PerProduct, bandwidth: PerProduct) -> Allocation:
    """One step of the fractions, then one of the multipliers. The hinge at sold = Q is smoothed over `bandwidth`."""
    demand, alpha, step = model.demand, _alpha(model)[:, :, None], multiplier_step(model)
    row_sums, most = alpha.sum(axis=1), _most_worth(model)[:, None]
    margin = (model.price - model.salvage)[:, None] - old.stock
    serving = margin + model.shortage_cost[:, None] - old.customers - _total(alpha * old.willingness, 1)
    direct = jnp.clip(old.direct + serving / (step * (2 + row_sums)), 0, 1)
    offered = jnp.clip(old.offered + (margin - old.customers[:, None] - old.willingness) / (3 * step), 0, 1)

    ahead, offered_ahead = 2 * direct - old.direct, 2 * offered - old.offered
    willingness = jnp.maximum(old.willingness + (offered_ahead + ahead[:, None] - 1) * (step / 2), 0)
    customers = old.customers + (ahead + _total(alpha * offered_ahead, 1) - 1) * step / (1 + row_sums)
    excess = demand * ahead + _total(alpha * offered_ahead * demand[:, None], 0) - orders[:, None]
    inertia, ramp = reach(model) / step + 1e-20, _ramp(orders, bandwidth)[:, None]
    stock = (inertia * old.stock + excess + ramp / 2) / (inertia + ramp / jnp.maximum(most, 1e-20))
    return Allocation(direct, offered, jnp.clip(stock, 0, most), jnp.maximum(customers, 0), willingness)


def lagrangian(model: SmoothModel, at: Allocation, orders: PerProduct, stocked: PerProduct) -> PerScenario:
    """Profit in each scenario. At the saddle point its error is of second order, and its derivatives are exact."""
    demand, alpha = model.demand, _alpha(model)[:, :, None]
    sold = demand * at.direct + jnp.sum(alpha * at.offered * demand[:, None], axis=0)
    # A multiplier at its cap takes back the sales beyond the stock, and so must move with the price.
    most = _most_worth(model)[:, None]
    worth = at.stock + (at.stock >= most) * (most - jax.lax.stop_gradient(most))
    slack = at.customers * (1 - at.direct - jnp.sum(alpha * at.offered, axis=1))
    slack += jnp.sum(alpha * at.willingness * (1 - at.direct[:, None] - at.offered), axis=1)
    return (
        dot(model.price - model.salvage, sold)
        - dot(model.shortage_cost, demand * (1 - at.direct))
        + jnp.sum(worth * (orders[:, None] - sold) + demand * slack, axis=0)
        - jnp.sum((model.cost - model.salvage) * orders + model.fixed_cost * stocked)
    )


def scenario_profit(
    model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
) -> PerScenario:
    """From a cold start, so that it is a pure function. The iterations are never differentiated."""
    fixed, stock, smoothing = jax.lax.stop_gradient(
        (model, orders, jnp.zeros_like(orders) if bandwidth is None else bandwidth)
    )
    allocation = jax.lax.fori_loop(
        0, _COLD_SWEEPS, lambda _, old: swept(fixed, old, stock, smoothing), first_guess(fixed, stock)
    )
    most = jnp.maximum(_most_worth(fixed), 1e-20)[:, None]
    rounding = dot(_ramp(stock, smoothing), allocation.stock * (1 - allocation.stock / most)) / 2
    return lagrangian(model, allocation, orders, stocked) - rounding


def _total(pairs: Pairs, axis: int) -> Grid:
    """Written out, a short sum fuses with the terms that it adds."""
    if pairs.shape[axis] > _SHORT_SUM:
        return pairs.sum(axis)
    return functools.reduce(jnp.add, jnp.unstack(pairs, axis=axis))


def _ramp(orders: PerProduct, bandwidth: PerProduct) -> PerProduct:
    return jnp.minimum(_RAMP * bandwidth, 2 * jnp.maximum(orders, 0))  # it must not reach below a stock of zero


def _most_worth(model: SmoothModel) -> PerProduct:
    """No unit in stock is worth more than a sale to a customer of its own."""
    return jnp.maximum(model.price - model.salvage + model.shortage_cost, 0)


def _alpha(model: SmoothModel) -> Array:
    assert model.matrix is not None
    return model.matrix
