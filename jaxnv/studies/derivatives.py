"""Derivatives of an assortment's best objective, and of its best orders, in float64."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxnv.arrays import Grid, PerProduct
from jaxnv.core.pytree import SmoothModel
from jaxnv.demand.slopes import CopulaSlopes, DemandSlopes
from jaxnv.smooth.guess import first_guess
from jaxnv.smooth.limits import order_bounds, resources, variable_limits
from jaxnv.smooth.objective import objective_slopes, objective_terms
from jaxnv.smooth.variables import padded
from jaxnv.solver.ascent.implicit import optimum

Changes = dict[str, Array]


class LinearisationPoint(NamedTuple):
    """A model, an optimum of it, and how its scenarios depend on demand's parameters."""

    model: SmoothModel
    slopes: DemandSlopes
    stocked: Any
    orders: Any  # and then any other decisions, as in `smooth/variables.py`
    share_follows_demand: Any


def derivatives(
    point: LinearisationPoint, parameters: Changes, hold_orders: bool, temperature: float
) -> tuple[dict[str, np.ndarray], ...]:
    """Of profit, by the envelope theorem; and of each order, by implicit differentiation.

    The second has a row for each order. Of the matrix, that is the product's own row.
    """
    profit, open_slopes = _profit_slopes(point, parameters, hold_orders)
    orders, following = _order_slopes(point, parameters, temperature, open_slopes)
    if point.model.profit.differentiation.ambiguous_at_kinks and not hold_orders:
        # At a kink the multipliers are not unique, so the envelope theorem fails and the orders' moves count too.
        profit = jax.tree.map(jnp.add, profit, following)
    return jax.device_get((profit, orders))


def held_back(
    slopes: tuple[dict[str, np.ndarray], ...],
    point: LinearisationPoint,
    plain: LinearisationPoint,
    multiplier: float,
    most: float,
    parameters: Changes,
    temperature: float,
) -> tuple[dict[str, np.ndarray], ...]:
    """The `derivatives` of a plan that `most_at_stake` holds back, from its `slopes` with the orders held.

    With P₀ for profit if nobody substitutes, the Lagrangian is P + multiplier × (P₀ − (1 − most) × P₀ of the plan
    that is then the best), which is `plain`. The orders answer to each of P and P₀ in proportion to its weight.
    """
    model = point.model
    matrix = None if model.matrix is None else 0 * model.matrix
    nobody = dataclasses.replace(model, walk_away=jnp.ones_like(model.walk_away), matrix=matrix)
    own, own_orders = derivatives(point._replace(model=nobody), parameters, True, temperature)
    best, _ = derivatives(plain._replace(model=nobody), parameters, False, temperature)
    profit, orders = {}, {}
    for name in parameters:
        counts = multiplier * (name not in ("walk_away", "matrix"))  # P₀ does not depend on the rates.
        profit[name] = slopes[0][name] + counts * (own[name] - (1 - most) * best[name])
        orders[name] = (slopes[1][name] + counts * own_orders[name]) / (1 + multiplier)
    return profit, orders


@jax.jit
def _profit_slopes(point: LinearisationPoint, nothing: Changes, hold_orders: Any) -> tuple[Changes, PerProduct]:
    """The Lagrangian's derivatives, with the orders and multipliers held; and its slopes in the free orders."""
    model, stocked = point.model, point.stocked
    # At a kink an order follows the demand that it sits on. Only a slightly smoothed optimum shows that.
    cold = model.profit.differentiation.cold_temperature
    model = dataclasses.replace(model, unit_profits=first_guess(model, stocked).unit_profits)
    point, (lower, _, usage, _) = point._replace(model=model), variable_limits(model, stocked)
    best, multipliers, _, bandwidth = optimum(model, stocked, cold, point.orders)
    slopes = objective_slopes(model, best, padded(model, stocked, 1), bandwidth) - multipliers @ usage
    on_floors = jnp.where(best <= lower + 1e-3 * bandwidth, jnp.maximum(-slopes, 0), 0)[: len(stocked)]
    open_slopes = padded(model, stocked * (slopes[: len(stocked)] + on_floors), 0)
    orders = jnp.where(hold_orders, point.orders, best)

    def lagrangian(model: SmoothModel) -> Array:
        (usage, caps), own = resources(model), orders[: len(stocked)]
        slack = multipliers @ (caps - usage @ own) + on_floors @ (own - order_bounds(model, stocked)[0])
        return objective_terms(model, orders, stocked, bandwidth).sum() + slack

    if not point.slopes.jumps:
        return jax.grad(lambda changes: lagrangian(_moved(point, changes)))(nothing), open_slopes

    # Counts jump by whole units, from one side of a kink to the other, so their effect is a secant.
    def secant(low: ArrayLike, high: ArrayLike, product: Array) -> Array:
        below, above = (
            _with_demand(point, model, model.demand.at[product].set(jnp.asarray(end)[product])) for end in (low, high)
        )
        return lagrangian(above) - lagrangian(below)

    rest = point._replace(slopes=point.slopes._replace(own={}))
    gradient = jax.grad(lambda changes: lagrangian(_moved(rest, changes)))(nothing)
    for name, (low, high, step) in point.slopes.jumps.items():
        gradient[name] += jax.lax.map(functools.partial(secant, low, high), jnp.arange(len(step))) / step
    return gradient, open_slopes


@jax.jit
def _order_slopes(
    point: LinearisationPoint, nothing: Changes, temperature: Any, open_slopes: PerProduct
) -> tuple[Changes, Changes]:
    """And what the orders' moves add to profit along the `open_slopes`."""

    def orders(changes: Changes) -> PerProduct:
        return optimum(_moved(point, changes), point.stocked, temperature, point.orders).variables

    _, pull_back = jax.vjp(orders, nothing)

    def row(product: Array) -> Changes:
        (slopes,) = pull_back(
            jnp.zeros_like(point.orders).at[product].set(padded(point.model, point.stocked, 1)[product])
        )
        return {
            name: slope[jnp.minimum(product, len(slope) - 1)] if slope.ndim == 2 else slope
            for name, slope in slopes.items()
        }

    return jax.lax.map(row, jnp.arange(len(point.orders))), pull_back(open_slopes)[0]


def _moved(point: LinearisationPoint, changes: Changes) -> SmoothModel:
    """The model after these changes to its numbers, to first order."""
    model, slopes = point.model, point.slopes
    more = {key.split(".", 2)[-1]: change for key, change in changes.items() if key.startswith("constraints.")}
    limits: dict[str, Any] = {
        name: getattr(model, name) + more[name] for name in ("budget", "space") if name in more
    } | {"resources": {name: limit + more[name] for name, limit in model.resources.items()}}
    model = dataclasses.replace(model.profit.moved(model, changes, point.share_follows_demand), **limits)
    if not slopes.own and not slopes.jumps:  # The model's scenarios are not demand.
        return model
    demand = model.demand + sum(changes[name][:, None] * slope for name, slope in slopes.own.items())
    if slopes.copula is not None:
        demand += _through_copula(slopes.copula, changes)
    return _with_demand(point, model, demand)


def _with_demand(point: LinearisationPoint, model: SmoothModel, demand: Grid) -> SmoothModel:
    mean = demand @ model.weights
    share = jnp.where(point.share_follows_demand, mean / jnp.maximum(mean.sum(), 1e-300), model.share)
    return dataclasses.replace(model, demand=demand, share=share)


def _through_copula(copula: CopulaSlopes, changes: Changes) -> Grid:
    correlation: Any = sum(changes[name][:, None] * slope for name, slope in copula.tuning.items())
    roots, vectors = jnp.linalg.eigh(copula.factor)
    # The change dF in a symmetric root solves F dF + dF F = dR, which is diagonal in F's eigenvectors.
    sums = roots[:, None] + roots
    root = vectors.T @ (correlation + correlation.T) @ vectors / jnp.where(sums > 1e-6, sums, jnp.inf)
    return copula.per_normal * (vectors @ root @ vectors.T @ copula.independent)
