"""Where to start a joint ascent of orders and other decisions, when nothing is known of their scales.

A start matters more here than for orders alone. At a price that is too low or too high the best order is zero, and
with no order the price has no slope, so an ascent stays there. So each decision is tried at values of every scale, and
at each of those all the orders are scaled together, which shows what every product could earn there.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.arrays import PerProduct, dot
from jaxnv.core.pytree import SmoothModel
from jaxnv.smooth.limits import most_affordable
from jaxnv.smooth.variables import as_variables

_SCENARIOS = 64
_ORDERS = 2.0 ** np.array([*range(-20, -2, 2), *range(-2, 2), *range(2, 32, 2)])  # as multiples of mean demand
_OF_PRICE, _OF_COST, _OF_DEMAND = np.geomspace(0.4, 5, 12), 1 + np.geomspace(0.05, 4, 7), np.geomspace(0.05, 8, 8)
_OF_ANY_SCALE = np.array([0, 0.5, 2, *16.0 ** np.arange(-4, 11), *-4 * 16.0 ** np.arange(-4, 11)])


def joint_starts(model: SmoothModel, stocked: PerProduct) -> Array:
    """Rows of variables. The first has the decisions' own `start`, and is the only one if there are no decisions."""
    cut = jax.tree.map(lambda each: each[..., :_SCENARIOS], (model.demand, model.weights + 1e-30, model.random))
    model = dataclasses.replace(model, demand=cut[0], weights=cut[1] / cut[1].sum(), random=cut[2])
    demand, products = dot(model.demand, model.weights), len(stocked)
    demand = jnp.where(demand > 0, demand, jnp.where(demand.any(), demand.mean(), 1))
    ladder = stocked * jnp.minimum(jnp.array(_ORDERS.tolist(), demand.dtype)[:, None] * demand, most_affordable(model))

    def tried(decisions: dict[str, Array]) -> tuple[Array, PerProduct, PerProduct]:
        """The best profit on the ladder, what each product could earn by itself, and the orders to start from."""

        def profit(orders: PerProduct) -> Array:
            """Without smoothing, whose rounding errors would look like sales at an absurd price."""
            at = dataclasses.replace(model, decisions=decisions)
            return dot(model.profit.in_scenarios(at, orders, stocked, None), model.weights)

        values, slopes = jax.lax.map(jax.value_and_grad(profit), ladder)
        values, slopes = jnp.where(jnp.isfinite(values), values, -jnp.inf), jnp.nan_to_num(slopes, posinf=0, neginf=0)
        gains = jnp.cumsum(jnp.diff(ladder, axis=0, prepend=0) * slopes, axis=0)
        # The slopes choose the step of the ladder, as profit itself is mostly rounding error at absurd orders.
        step, own = gains.sum(axis=1).argmax(), jnp.take_along_axis(ladder, gains.argmax(axis=0)[None], axis=0)[0]
        orders = jnp.where(gains.max(axis=0) > 0, own, ladder[step]) if decisions else ladder[step]
        return values[step], gains.max(axis=0), orders

    if not model.decisions:
        return tried({})[2][None]
    names = sorted(model.decisions)
    table = {name: _values(model, name, demand, np.random.default_rng(at)) for at, name in enumerate(names)}

    def one_pass(best: dict[str, Array], varied: Array) -> tuple[dict[str, Array], Any]:
        """Its first row is the best so far."""
        rows = {
            name: jnp.concatenate([best[name][None], jnp.where(varied[at], table[name], best[name])])
            for at, name in enumerate(names)
        }
        values, gains, orders = jax.lax.map(tried, rows)
        variables = jax.vmap(as_variables)(orders, rows)
        return jax.tree.map(lambda each: each[values.argmax()], rows), (values, gains, variables)

    # The first pass varies every decision at once, and each later one varies one of them around the best so far.
    passes = np.vstack([np.ones(len(names)), *[np.eye(len(names))] * (len(names) > 1)]) > 0
    values, gains, variables = (
        each.reshape(-1, *each.shape[2:]) for each in jax.lax.scan(one_pass, model.decisions, jnp.asarray(passes))[1]
    )
    by_profit = jnp.argsort(-values)
    # Products can need prices far apart, so one start gives each the values at which it could earn the most.
    owner = {
        name: np.arange(products) if each.shape == (products,) else np.full(each.shape, -1)
        for name, each in model.decisions.items()
    }
    owner = as_variables(np.arange(products), owner, np)
    each_own = variables[jnp.where(owner >= 0, gains.argmax(axis=0)[owner], by_profit[0]), np.arange(len(owner))]
    others = jnp.stack(
        [0, by_profit[0], gains.sum(axis=1).argmax(), by_profit[len(values) // 8], by_profit[len(values) // 3]]
    )
    return jnp.vstack([variables[others], each_own])


def _values(model: SmoothModel, name: str, demand: PerProduct, rng: np.random.Generator) -> Array:
    """One decision's values to try, shuffled: like prices, costs or demand, of any scale, and within bounds."""
    low, high = model.decision_bounds[name]
    is_for_products = low.shape == demand.shape
    like: list[Any] = [
        (_OF_PRICE, model.price),
        (_OF_COST, model.cost),
        (_OF_DEMAND, demand if is_for_products else demand.sum()),
        (_OF_ANY_SCALE, 1.0),
    ]
    values = jnp.concatenate(
        [
            jnp.multiply.outer(
                jnp.array(multiples.tolist()), jnp.ones_like(low) * (size if is_for_products else jnp.mean(size))
            )
            for multiples, size in like
        ]
    ).astype(low.dtype)
    order = rng.permutation(len(values))
    part = ((np.argsort(order) + 0.5) / len(values)).reshape(-1, *[1] * low.ndim).astype(low.dtype)
    inside = jnp.where(jnp.isfinite(low), low + jnp.abs(values), high - jnp.abs(values))
    inside = jnp.where(jnp.isfinite(high - low), low + part * (high - low), inside)
    return jnp.where((values > low) & (values < high), values, inside)[order]
