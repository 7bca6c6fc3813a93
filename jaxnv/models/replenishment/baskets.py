"""Whether to order from each supplier today, and what fills the order up. It is written once, for NumPy and for JAX.

With a cost for each order, the best rule orders everything up to its level in some region of the stock, and nothing
elsewhere (Johnson, 1967). That region is about where a period without an order would cost more than an average one.
So an order is placed if the shortages that it prevents before the next delivery could come are worth more than that
stretch's part of what an order costs: its fee, its stock and its waste. The trained `switches` correct each term.

An order that is below the minimum, or a little below free delivery, is filled up with more periods' demand of all the
supplier's products, and most of those that are cheap to keep.
"""

from typing import Any, NamedTuple

from jaxnv.models.replenishment.rule import (
    Array,
    Expected,
    Keep,
    Reading,
    Terms,
    Weights,
    as_it_is,
    in_lots,
    ordered_ahead,
    safe_ratio,
)

_NEWTON_STEPS = 1
_LOGISTIC_SCALE = 0.55  # A logistic distribution with this scale has a standard deviation of 1.
_NEARLY_ALL, _LEAST_GAIN = 0.9, 1e-9
_ROUNDING_UP = 0.4  # of a lot: about what an order in whole lots overshoots a value by


class Basket(NamedTuple):
    amounts: Array  # products × runs: the needs once they are filled up, before any rounding or limit
    pace: Array  # as in `SupplierTerms`, and 0 for a product that cannot be ordered
    least_value: Array  # suppliers × runs, as is the next: what the order must reach
    gain: Array  # of ordering now over waiting. An order is placed if it is above 0.


def basket(
    xp: Any,
    weights: Weights,
    terms: Terms,
    expected: Expected,
    reading: Reading,
    need: Array,
    fixed_value: Array = 0.0,
    kept: Keep = as_it_is,
) -> Basket:
    """`fixed_value` is that of the lines that each supplier's order has already."""
    suppliers = terms.suppliers
    assert suppliers is not None
    assert weights.switches is not None
    pace, cost = suppliers.pace * xp.exp(weights.filling) * (terms.ceiling > 0), suppliers.unit_cost
    value = fixed_value + suppliers.members @ (cost * in_lots(xp, terms, xp.clip(need, 0, terms.ceiling)))
    gap = suppliers.free_from - xp.maximum(value, suppliers.min_value)
    is_free = gap <= suppliers.reach * xp.exp(weights.switches[4])
    least_value = xp.maximum(suppliers.min_value, xp.where(is_free, suppliers.free_from, 0))
    aim = least_value - fixed_value + _ROUNDING_UP * suppliers.lot_value
    periods = xp.where(value < least_value, _periods_to_fill(xp, terms, need, pace, aim, kept), 0)
    amounts = kept(need + periods[suppliers.supplier] * pace)
    orders = in_lots(xp, terms, xp.clip(amounts, 0, terms.ceiling))
    fee = xp.where(is_free, 0, suppliers.order_cost)
    gain = xp.where(suppliers.has_threshold > 0, _gain(xp, weights, terms, expected, need, orders, fee), 1)
    if reading.owed is None:
        # Lost sales are as bad in every period, so a supplier that is worth using at all is worth it once its shelves
        # are empty. Without this, a rule that never ordered would have no slope to learn from.
        at_stake = xp.maximum(suppliers.underage, 0) * suppliers.rate * (terms.ceiling > 0)
        is_bare = suppliers.members @ (at_stake * ((reading.net_position <= 1e-4 * suppliers.rate) - _NEARLY_ALL)) > 0
        gain = xp.where(is_bare, xp.maximum(gain, _LEAST_GAIN), gain)
    return Basket(amounts, pace, least_value, gain)


def _periods_to_fill(xp: Any, terms: Terms, need: Array, pace: Array, aim: Array, kept: Keep) -> Array:
    """The value is convex in them, so Newton's steps come down to the root from any tangent's."""
    suppliers = terms.suppliers
    assert suppliers is not None

    def step(periods: Array) -> Array:
        amounts = need + periods[suppliers.supplier] * pace
        value = suppliers.members @ (suppliers.unit_cost * xp.clip(amounts, 0, terms.ceiling))
        slope = suppliers.members @ (suppliers.unit_cost * pace * ((amounts > 0) & (amounts < terms.ceiling)))
        return kept(xp.maximum(periods + safe_ratio(xp, aim - value, slope), 0))

    # At first every product counts, even one that is so overstocked that its part is negative.
    counted = suppliers.unit_cost * (pace > 0)
    periods = safe_ratio(xp, aim - suppliers.members @ (counted * need), suppliers.members @ (counted * pace))
    from_nothing = step(0 * periods)
    periods = xp.maximum(xp.where(from_nothing > 0, xp.minimum(from_nothing, periods), periods), 0)
    for _ in range(_NEWTON_STEPS):
        periods = step(periods)
    return periods


def _gain(xp: Any, weights: Weights, terms: Terms, expected: Expected, need: Array, orders: Array, fee: Array) -> Array:
    suppliers = terms.suppliers
    assert suppliers is not None
    assert weights.switches is not None
    _, sooner, of_fee, of_stock, _ = weights.switches
    # What the stock would be short of the next delivery's needs, which is the need without its safety stock.
    beyond = (
        ordered_ahead(xp, weights, suppliers)
        + (weights.level - weights.raised) * expected.level_unit
        + expected.for_margin
    )
    short = need - beyond + sooner[suppliers.supplier] * (expected.spread / 2)
    scale = _LOGISTIC_SCALE * expected.spread
    saved = _soft_plus(xp, short, scale) - _soft_plus(xp, short - orders, scale)
    part = suppliers.cover / suppliers.cycle
    needed = xp.minimum(xp.maximum(need, 0), orders)
    stock_cost = suppliers.holding_cost * expected.cover / 2 * (needed - saved)
    if suppliers.overage is not None:
        unsold = -short - suppliers.rate * suppliers.lasting
        scale = scale * xp.sqrt(1 + suppliers.lasting / expected.cover)
        wasted = _soft_plus(xp, unsold + orders, scale) - _soft_plus(xp, unsold, scale)
        stock_cost = stock_cost + suppliers.overage * part[suppliers.supplier] * wasted
    net = suppliers.members @ (suppliers.underage * saved - xp.exp(of_stock)[suppliers.supplier] * stock_cost)
    filling = suppliers.members @ (suppliers.unit_cost * (orders - needed) * expected.cover / 2)
    return net - xp.exp(of_fee) * (fee * part + suppliers.holding_rate * filling)


def _soft_plus(xp: Any, excess: Array, scale: Array) -> Array:
    """The mean of max(excess + noise, 0), for logistic noise."""
    return xp.maximum(excess, 0) + scale * xp.log1p(xp.exp(-xp.minimum(abs(excess) / scale, 60)))
