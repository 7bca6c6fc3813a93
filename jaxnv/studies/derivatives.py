"""Derivatives of an assortment's best objective, and of its best orders, in float64."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxnv.demand.slopes import CopulaSlopes, DemandSlopes
from jaxnv.smooth.flow import Grid, PerProduct
from jaxnv.smooth.limits import order_bounds, resources
from jaxnv.smooth.model import SmoothModel
from jaxnv.smooth.objective import objective_slopes, objective_terms
from jaxnv.solver.implicit import optimum

Changes = dict[str, Array]

# At a kink an order follows the demand that it sits on. Only an optimum that is smoothed a little knows that.
_COLD = {"season": 1e-3, "seller": 3e-3, "review": 0.03}


class Setting(NamedTuple):
    """A model, an optimum of it, and how its scenarios depend on demand's parameters."""

    model: SmoothModel
    slopes: DemandSlopes
    stocked: PerProduct
    orders: PerProduct
    share_follows_demand: Any


def derivatives(
    setting: Setting, parameters: Changes, hold_orders: bool, temperature: float
) -> tuple[dict[str, np.ndarray], ...]:
    """Of profit, by the envelope theorem; and of each order, by implicit differentiation.

    The second has a row for each order. Of the matrix, that is the product's own row.
    """
    profit, open_slopes = _profit_slopes(setting, parameters, hold_orders)
    orders, following = _order_slopes(setting, parameters, temperature, open_slopes)
    if setting.model.kind == "seller" and not hold_orders:
        # At a kink its multipliers are any of many, not those that level the slope, so the orders' moves count.
        profit = jax.tree.map(jnp.add, profit, following)
    return jax.device_get((profit, orders))


@jax.jit
def _profit_slopes(setting: Setting, nothing: Changes, hold_orders: Any) -> tuple[Changes, PerProduct]:
    """The Lagrangian's derivatives, with the orders and multipliers held; and its slopes in the free orders."""
    model, stocked, cold = setting.model, setting.stocked, _COLD[setting.model.kind]
    width = cold * model.spread
    best, prices = optimum(model, stocked, cold, setting.orders)
    slopes = objective_slopes(model, best, stocked, width) - prices @ resources(model)[0]
    on_floors = jnp.where(best <= order_bounds(model, stocked)[0] + 1e-3 * width, jnp.maximum(-slopes, 0), 0)
    open_slopes = stocked * (slopes + on_floors)
    orders = jnp.where(hold_orders, setting.orders, best)

    def lagrangian(model: SmoothModel) -> Array:
        usage, caps = resources(model)
        slack = prices @ (caps - usage @ orders) + on_floors @ (orders - order_bounds(model, stocked)[0])
        return objective_terms(model, orders, stocked, width).sum() + slack

    if not setting.slopes.jumps:
        return jax.grad(lambda changes: lagrangian(_moved(setting, changes)))(nothing), open_slopes

    # Counts jump by whole units, from one side of a kink to the other, so their effect is a secant.
    def secant(low: ArrayLike, high: ArrayLike, product: Array) -> Array:
        below, above = (
            _with_demand(setting, model, model.demand.at[product].set(jnp.asarray(end)[product])) for end in (low, high)
        )
        return lagrangian(above) - lagrangian(below)

    rest = setting._replace(slopes=setting.slopes._replace(own={}))
    gradient = jax.grad(lambda changes: lagrangian(_moved(rest, changes)))(nothing)
    for name, (low, high, step) in setting.slopes.jumps.items():
        gradient[name] += jax.lax.map(functools.partial(secant, low, high), jnp.arange(len(step))) / step
    return gradient, open_slopes


@jax.jit
def _order_slopes(
    setting: Setting, nothing: Changes, temperature: Any, open_slopes: PerProduct
) -> tuple[Changes, Changes]:
    """And what the orders' moves add to profit along the `open_slopes`."""

    def orders(changes: Changes) -> PerProduct:
        return optimum(_moved(setting, changes), setting.stocked, temperature, setting.orders)[0]

    _, pull_back = jax.vjp(orders, nothing)

    def row(product: Array) -> Changes:
        (slopes,) = pull_back(jnp.zeros_like(setting.orders).at[product].set(setting.stocked[product]))
        return {name: slope[product] if slope.ndim == 2 else slope for name, slope in slopes.items()}

    return jax.lax.map(row, jnp.arange(len(setting.orders))), pull_back(open_slopes)[0]


def _moved(setting: Setting, changes: Changes) -> SmoothModel:
    """The model after these changes to its numbers, to first order."""
    model, slopes = setting.model, setting.slopes
    fields: dict[str, Any] = {
        name: getattr(model, name) + change for name, change in changes.items() if hasattr(model, name)
    }
    if model.review is not None:
        own = {name: value + changes[name] for name, value in model.review._asdict().items() if name in changes}
        fields["review"] = review = model.review._replace(**own)
        return dataclasses.replace(
            model, **fields, share=jnp.where(setting.share_follows_demand, review.rate, model.share)
        )
    demand = model.demand + sum(changes[name][:, None] * slope for name, slope in slopes.own.items())
    if slopes.copula is not None:
        demand += _through_copula(slopes.copula, changes)
    return _with_demand(setting, dataclasses.replace(model, **fields), demand)


def _with_demand(setting: Setting, model: SmoothModel, demand: Grid) -> SmoothModel:
    share = jnp.where(setting.share_follows_demand, demand @ model.weights, model.share)
    return dataclasses.replace(model, demand=demand, share=share)


def _through_copula(copula: CopulaSlopes, changes: Changes) -> Grid:
    correlation: Any = sum(changes[name][:, None] * slope for name, slope in copula.tuning.items())
    roots, vectors = jnp.linalg.eigh(copula.factor)
    # The change dF in a symmetric root solves F dF + dF F = dR, which is diagonal in F's eigenvectors.
    sums = roots[:, None] + roots
    root = vectors.T @ (correlation + correlation.T) @ vectors / jnp.where(sums > 1e-6, sums, jnp.inf)
    return copula.per_normal * (vectors @ root @ vectors.T @ copula.independent)
