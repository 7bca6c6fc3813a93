"""What is maximised, in any model: expected profit, or its blend with CVaR."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxnv.arrays import PerProduct, PerScenario, Scalar, dot
from jaxnv.core.pytree import SmoothModel, in_default_precision
from jaxnv.smooth.risk import objective_values, scenario_weights
from jaxnv.smooth.variables import split_variables

_PENALTY_SHARPNESS = 5.0  # A fill rate that is missed by a fifth of a bandwidth costs a unit profit for each customer.


def expected_profit(model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct) -> Scalar:
    """`orders` include any stock on hand."""
    mean = _mean if model.profit.order_gradient is None else _mean_with_closed_gradient
    return mean(model, orders, stocked, bandwidth) + _already_paid(model, stocked)


def _already_paid(model: SmoothModel, stocked: PerProduct) -> Scalar | float:
    return 0.0 if model.on_hand is None else jnp.sum(stocked * model.cost * model.on_hand)


def _mean(model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct) -> Scalar:
    return dot(model.profit.in_scenarios(model, orders, stocked, bandwidth), model.weights)


def _mean_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
    """Use the closed form when only the orders vary, and autodiff for any other derivative."""
    model_tangent, orders_tangent, *other_tangents = tangents
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves((model_tangent, other_tangents))):
        return _mean(*primals), dot(primals[0].profit.order_gradient(*primals), orders_tangent)
    filled = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t, tangents)
    return jax.jvp(_mean, primals, filled)


_mean_with_closed_gradient = jax.custom_jvp(_mean)
_mean_with_closed_gradient.defjvp(_mean_jvp, symbolic_zeros=True)


def unit_profits_of(model: SmoothModel) -> PerProduct:
    assert model.unit_profits is not None, "the solver sets them before it ascends"
    return model.unit_profits


def money_bandwidth(model: SmoothModel, stocked: PerProduct, bandwidth: PerProduct) -> Array:
    """What smoothing each product over its bandwidth amounts to in profit, if their errors are independent."""
    return jnp.sqrt(jnp.sum((stocked * bandwidth * unit_profits_of(model)) ** 2) + 1e-24)


def terms_of(model: SmoothModel, profits: PerScenario, money: Array | None) -> PerScenario:
    return model.weights * (
        profits if model.risk is None else objective_values(model.risk, profits, model.weights, money)
    )


def objective_terms(model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct) -> PerScenario:
    """Terms that sum to the smooth objective. A fill rate that is not a floor on an order is a penalty here.

    The arguments may go on past the products, for the other decisions, as in `variables`.
    """
    if len(orders) > (count := len(model.price)):
        orders, decisions = split_variables(orders, model.decisions)
        unit_profits = None if model.unit_profits is None else model.unit_profits[:count]
        model = dataclasses.replace(model, decisions=decisions, unit_profits=unit_profits)
        stocked, bandwidth = stocked[:count], bandwidth[:count]
    profits, shortfall = _profit_and_shortfall(model, orders, stocked, bandwidth)
    if model.on_hand is not None:
        profits += _already_paid(model, stocked)
    if shortfall is not None:
        dearest = jax.lax.stop_gradient(unit_profits_of(model).max())
        profits -= dearest * jnp.sum(_PENALTY_SHARPNESS * jnp.maximum(shortfall, 0) ** 2 / (2 * bandwidth))
    return terms_of(model, profits, None if model.risk is None else money_bandwidth(model, stocked, bandwidth))


def unsmoothed(model: SmoothModel, orders: PerProduct, stocked: PerProduct) -> tuple[PerScenario, PerProduct]:
    """The objective's terms, and the shortfall of any fill rates that are not floors on the orders."""
    profits, shortfall = _profit_and_shortfall(model, orders, stocked, None)
    return terms_of(model, profits, None), jnp.zeros_like(orders) if shortfall is None else shortfall


def objective_slopes(model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct) -> PerProduct:
    """The smooth objective's gradient in the orders. It can itself be differentiated, kinks or no kinks."""
    closed_form = model.profit.order_gradient
    if model.profit.differentiation.secant_reach is not None:
        return _slopes_with_secants(model, orders, stocked, bandwidth)
    if closed_form is None:
        return _slopes(model, orders, stocked, bandwidth)
    if model.risk is not None:
        profits, _ = _profit_and_shortfall(model, orders, stocked, bandwidth)
        weights = scenario_weights(model.risk, profits, model.weights, money_bandwidth(model, stocked, bandwidth))
        model = dataclasses.replace(model, weights=weights)
    if model.units is None:
        return closed_form(model, orders, stocked, bandwidth)
    slopes = closed_form(*_as_given(model, orders, stocked, bandwidth))
    return (slopes / model.units.price).astype(orders.dtype)


def _as_given(model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None) -> Any:
    """The arguments back in the units of the model's parameters, and in the precision of its constants."""
    assert model.units is not None
    quantity, _, smoothed = model.units
    model = dataclasses.replace(model, demand=model.demand * quantity, units=None)
    bandwidth = None if bandwidth is None else bandwidth * quantity * smoothed
    return in_default_precision((model, orders * quantity, stocked, bandwidth))


def _profit_and_shortfall(
    model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
) -> tuple[PerScenario, PerProduct | None]:
    """In the units that the model is seen in."""
    both = model.profit.with_shortfall or (lambda *plan: (model.profit.in_scenarios(*plan), None))
    if model.units is None:
        return both(model, orders, stocked, bandwidth)
    quantity, price, _ = model.units
    profits, shortfall = both(*_as_given(model, orders, stocked, bandwidth))
    shortfall = None if shortfall is None else (shortfall / quantity).astype(orders.dtype)
    return (profits / (quantity * price)).astype(orders.dtype), shortfall


def smooth_objective(model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct) -> Scalar:
    return objective_terms(model, orders, stocked, bandwidth).sum()


def _slopes(model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct) -> PerProduct:
    # A root's slope at an order of zero is infinite, or undefined if the product is left out, and neither may spread.
    slopes = jnp.where(stocked > 0, jax.grad(smooth_objective, argnums=1)(model, orders, stocked, bandwidth), 0)
    return jnp.nan_to_num(slopes, nan=0.0, posinf=1e3, neginf=-1e3)


_slopes_with_secants = jax.custom_jvp(_slopes)


@_slopes_with_secants.defjvp
def _secant_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PerProduct, PerProduct]:
    """This model's curvature lies in kinks, which autodiff does not see.

    But mixed derivatives commute. So a difference of whole gradients, across a move of one order, is the
    derivative of that order's slope in every number of the model at once.
    """
    model, orders, stocked, bandwidth = primals
    gradient = functools.partial(
        jax.grad(smooth_objective, argnums=(0, 1)), model, stocked=stocked, bandwidth=bandwidth
    )

    def row(unit: PerProduct) -> Any:
        reach = model.profit.differentiation.secant_reach * bandwidth * unit
        low, high = jnp.maximum(orders - reach, jnp.minimum(orders, 0.1 * reach)), orders + reach
        ends = jax.lax.map(gradient, jnp.stack([low, high]))
        return jax.tree.map(lambda end: (end[1] - end[0]) * dot(stocked, unit) / dot(high - low, unit), ends)

    rows = jax.lax.map(row, jnp.eye(len(orders), dtype=orders.dtype))
    parts = jax.tree.map(
        lambda row, change: dot(row.reshape(len(orders), -1), change.ravel()), rows, tuple(tangents[:2])
    )
    return _slopes_with_secants(*primals), jax.tree.reduce(jnp.add, parts)
