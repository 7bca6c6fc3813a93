"""The nearest season of a model that gives none, measured from its own profit.

Any concave profit curve is a newsvendor's. Its slope falls from the underage to minus the overage, and where it has
fallen by a part p of the way is the p-th quantile of that newsvendor's demand. So each product's measured curve gives
a price, a cost and a demand, whatever its units and whatever the product table says. Nothing is assumed of where
customers go: in this season they never substitute.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.arrays import XLA_OPTIONS, Grid, PerProduct, dot
from jaxnv.core.customers import Customers
from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance, Job
from jaxnv.core.newsvendor import newsvendors
from jaxnv.core.pytree import SmoothModel
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError, listing
from jaxnv.smooth.guess import Curves, profit_curves
from jaxnv.solver import tuning

_LEVELS = (np.arange(tuning.MEASURED_LEVELS) + 0.5) / tuning.MEASURED_LEVELS


class _Measurements(NamedTuple):
    curves: Curves
    quantiles: Grid
    worth: PerProduct  # what dropping each product from the whole range would lose, with the other orders held


def measured_for_a_batch(jobs: Sequence[Job]) -> Iterator[Instance]:
    """Each job's season. One measurement serves all the jobs whose numbers are near its own, as it only sets scales."""
    known: list[tuple[np.ndarray, Instance]] = []
    for instance, feasible, _ in jobs:
        model, scenarios = instance.model.pytree(instance), instance.scenarios
        means = (np.abs(each) @ scenarios.weights for each in scenarios.random.values())
        own = (
            *jax.tree.leaves(model.without_scenarios()),
            scenarios.mean,
            scenarios.std,
            *means,
            feasible.most_affordable,
        )
        numbers = np.concatenate(own, axis=None).clip(None, np.finfo(np.float32).max)
        near = (season for others, season in known if _are_near(numbers, others))
        if (season := next(near, None)) is None:
            known.append((numbers, season := measured_season(instance, feasible)))
        yield season


def _are_near(numbers: np.ndarray, others: np.ndarray) -> bool:
    if len(numbers) != len(others):
        return False
    return bool((np.abs(numbers - others) <= tuning.NEAR_A_MEASUREMENT * np.abs([numbers, others]).min(axis=0)).all())


def measured_season(instance: Instance, feasible: Feasible) -> Instance:
    model, count = instance.model.pytree(instance), len(instance.products)
    limit: Any = feasible.most_affordable
    model = dataclasses.replace(
        model.on(instance.scenarios.sample(tuning.MEASURED_SCENARIOS), tuning.MEASURED_SCENARIOS), max_order=limit
    )
    with jax.enable_x64():
        model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
        curves, quantiles, worth = jax.device_get(_measure(model))
    for point in np.flatnonzero(curves.failed)[::-1]:
        # Far from any plausible order a profit may overflow, and that is no fault.
        if (curves.orders[point + 1] <= 3 * np.maximum(curves.best, instance.scenarios.mean)).all():
            refuse_failure(instance, np.ones(count, bool), curves.orders[point + 1], slope=True)
    if (rising := (curves.best >= curves.orders[-1]) & (curves.best < limit)).any():
        refuse_unbounded(instance, rising)

    # A product that does not pay beside all the rest has no such demand, but its order still needs a scale.
    own = instance.scenarios.quantiles(np.tile(_LEVELS, (count, 1)))
    own = np.where(own.any(axis=1, keepdims=True), own, own.mean(axis=0) if own.any() else 1.0)
    overage, nothing = curves.overage, np.zeros(count)
    price = np.maximum(curves.underage + overage, 0)
    season = Instance(
        instance.model,
        instance.products.with_columns(price=price, cost=overage, salvage=nothing, shortage_cost=nothing),
        Customers.who_never_substitute(count),
        Scenarios.equally_likely(np.where(quantiles.any(axis=1, keepdims=True), quantiles, own)),
        instance.risk,
    )
    fixed_cost = newsvendors(season).worth - np.nan_to_num(worth, posinf=0, neginf=0)
    return dataclasses.replace(season, products=season.products.with_columns(fixed_cost=fixed_cost))


def refuse_failure(instance: Instance, stocked: np.ndarray, orders: np.ndarray, slope: bool = False) -> NoReturn:
    instance.model.hints.explain_failure(instance, stocked, orders, slope)
    raise InputError("a plan's profit is not a number; count money or demand in other units", place=instance.model.name)


def refuse_unbounded(instance: Instance, rising: np.ndarray) -> NoReturn:
    names = listing(np.array(instance.products.names)[rising].tolist())
    cause = f"profit keeps rising with the order of {names}, far past any demand; charge for the units ordered"
    raise InputError(f"{cause}, or give a max_order or a budget", place=f"model {instance.model.name}")


@partial(jax.jit, compiler_options=XLA_OPTIONS)
def _measure(model: SmoothModel) -> _Measurements:
    everything = jnp.ones_like(model.price)
    curves = profit_curves(model, everything)
    span = jnp.maximum(curves.underage, 0) + curves.overage
    quantiles = jax.vmap(lambda level: curves.orders_at(curves.underage - level * span), out_axes=1)(_LEVELS)

    def profit_without(product: Array) -> Array:
        stocked = everything * (jnp.arange(len(everything)) != product)
        return dot(model.profit.in_scenarios(model, stocked * curves.best, stocked, None), model.weights)

    profits = jax.lax.map(profit_without, jnp.arange(-1, len(everything)))
    return _Measurements(curves, quantiles, profits[0] - profits[1:])
