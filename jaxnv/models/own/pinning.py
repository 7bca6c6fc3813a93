"""Trace a user's model: check it, learn what it reads, and pin it to what it computes now.

JAX files compiled code under a function's identity, and so goes on using the old value of any variable that the
function reads from outside. A pinned profit is filed under a digest of its operations and constants instead.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.core.instance import Instance
from jaxnv.core.model import AbstractModel
from jaxnv.core.pytree import SmoothModel, SmoothProfit
from jaxnv.errors import listing, warn
from jaxnv.models.own.base import FunctionModel, Model
from jaxnv.models.own.blame import check_arguments, explained, refuse_definition
from jaxnv.models.own.model import OwnModel
from jaxnv.smooth import tracing
from jaxnv.tables.products import LIMIT_COLUMNS

_SECANT_REACH = 0.5  # In bandwidths. It holds some dozens of the kinks of 4,096 scenarios, and blurs little.


def pinned_model(
    given: OwnModel | Model | Callable[..., Any], instance_under: Callable[[AbstractModel], Instance]
) -> OwnModel:
    """`instance_under` gives an instance for a model. Only its shapes matter, so its scenarios may be made up."""
    given = given.given if isinstance(given, OwnModel) else given
    given = given if isinstance(given, Model) else FunctionModel(tracing.without_jit(given))
    check_arguments(given)
    unpinned = OwnModel(
        given, SmoothProfit(given.name, None, given.smooth_profit, _numbers_among(()), source=given), None
    )
    instance = instance_under(unpinned)
    if instance.products["min_fill_rate"].any():
        unpinned.fill_floors(instance)
    with jax.enable_x64(), explained(given, instance):
        model = unpinned.pytree(instance)
        profit, reads = _pinned(model)
    profit = dataclasses.replace(profit, needs_float64=not _traces_in_float32(profit, model))
    return OwnModel(given, profit, reads if type(given).parameters is Model.parameters else None)


def pinned_again(model: SmoothModel) -> SmoothModel:
    """The pytree with a user's code as it is now, which may be long after the pytree was made."""
    if model.profit.source is None or model.profit.source.traits.self_contained:
        return model
    profit = dataclasses.replace(_pinned(model)[0], needs_float64=model.profit.needs_float64)
    return dataclasses.replace(model, profit=profit)


def _pinned(model: SmoothModel) -> tuple[SmoothProfit, frozenset[str]]:
    """The profit, and the names of the parameters that it reads."""
    given: Model = model.profit.source
    in_scenarios = functools.partial(tracing.call_afresh, given.smooth_profit)
    closed_form = functools.partial(tracing.call_afresh, given.order_gradient)

    def profits(model: SmoothModel, orders: Array, stocked: Array, bandwidth: Array | None) -> Array:
        values = in_scenarios(model, orders, stocked, bandwidth)
        if jnp.shape(values) != model.weights.shape:
            raise tracing.WrongShapeError(jnp.shape(values), "a profit for each scenario")
        return values

    def everything(model: SmoothModel, orders: Array, stocked: Array, bandwidth: Array) -> Any:
        # The gradient is traced too: it may have rules of its own, and it may not exist.
        def total(orders: Array, decisions: dict[str, Array]) -> Array:
            return profits(dataclasses.replace(model, decisions=decisions), orders, stocked, bandwidth).sum()

        slopes = jax.value_and_grad(total, (0, 1))(orders, model.decisions)
        return profits(model, orders, stocked, None), slopes, closed_form(model, orders, stocked, bandwidth)

    shapes = tracing.shapes_of((model, model.price, model.price, model.price))
    smooth = tracing.traced(profits, *shapes)
    used = tracing.inputs_used(smooth, shapes)[0]
    reads = frozenset(name for name, flags in used.products.items() if any(jax.tree.leaves(flags)))
    if unread := [name for name, is_read in used.decisions.items() if not is_read]:
        refuse_definition(given, f"does not read the decision {unread[0]!r}; use it, from an argument named decisions")
    if unread := [name for name, is_read in used.random.items() if not is_read]:
        warn(f"random values that the model {given.name} does not read: {listing(unread)}")
    places = jax.tree.unflatten(jax.tree.structure(shapes), range(len(jax.tree.leaves(shapes))))
    variables, differentiation = [places[1], *places[0].decisions.values()], given.traits.differentiation
    if differentiation.secant_reach is None and tracing.has_kinks(smooth, variables):
        differentiation = differentiation._replace(secant_reach=_SECANT_REACH)
    has_closed_form = bool(tracing.traced(closed_form, *shapes).out_avals)
    profit = SmoothProfit(
        given.name,
        key=(given.name, tracing.signature(everything, *shapes), differentiation),
        in_scenarios=in_scenarios,
        parameters=_numbers_among(reads),
        order_gradient=closed_form if has_closed_form and not model.decisions else None,
        differentiation=differentiation,
        may_jump=tracing.has_jumps(smooth, variables),
        source=given,
    )
    return profit, reads


def _numbers_among(reads: Collection[str]) -> Callable[[SmoothModel], dict[str, Array]]:
    """A limit moves the best plan through the constraints as well, which these derivatives would leave out."""
    return lambda model: {
        name: value
        for name, value in model.products.items()
        if name in reads
        and name not in LIMIT_COLUMNS
        and getattr(value, "shape", None) in ((), model.price.shape, model.price.shape * 2)
    }


def _traces_in_float32(profit: SmoothProfit, model: SmoothModel) -> bool:
    """It does not if it holds a float64 array, as a jitted helper does once it has read a NumPy array in float64."""
    slopes = jax.grad(lambda model, *plan: profit.in_scenarios(model, *plan).sum(), argnums=1)
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("error", "Explicitly requested dtype")
        try:
            tracing.traced(slopes, *tracing.shapes_of((model, model.price, model.price, model.price)))
        except (TypeError, UserWarning):
            return False
    return True
