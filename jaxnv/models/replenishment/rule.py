"""The ordering rule, written once for NumPy and for JAX. Arrays end in products × runs.

It projects the stock to the day on which today's order arrives, and orders what the periods from then until the next
delivery need beyond that. The projection runs through the lead time in a few stages. In each, expected demand takes
what has arrived by then, the rest of it is lost, and what is too old expires. Rounded corners stand for the chance
that demand is higher or lower. So it approximates the projected inventory level policy of van Jaarsveld and Arts
(2024), which orders up to a level of the exact expected stock on arrival. Every corner's place and width is trained,
and so is the worth of stock that is about to expire, and of the rivals' stock.

Each weight moves the order by a few spreads of demand at most. So the rule stays sensible in states that training
never saw, such as a shelf that is full for a year.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

Array = Any  # of NumPy or of JAX
Keep = Callable[[Array], Array]

NO_LIMIT = 1e30  # It stands for infinity, which would make NaN where it is multiplied by 0.
_NEWTON_STEPS = 3
_TINY = 1e-30


class Flows(NamedTuple):
    """Where those who are turned away go: by `matrix`, or else α_ij = source_i × target_j off the diagonal."""

    source: Array
    target: Array
    matrix: Array | None

    def forward(self, amounts: Array) -> Array:
        if self.matrix is not None:
            return self.matrix.T @ amounts
        sent = self.source * amounts
        return self.target * (sent.sum(axis=0) - sent)

    def backward(self, values: Array) -> Array:
        """For each product, the mean of `values` over where its customers go, with 0 for those who leave."""
        return Flows(self.target, self.source, None if self.matrix is None else self.matrix.T).forward(values)


class Expected(NamedTuple):
    """What the rule expects of a period. In a `Shop` each array has a leading axis, for the periods of its cycle."""

    in_stage: Array  # stages × products × 1
    after_arrival: Array  # the same, from the order's arrival until each of the dates at which ages are looked at
    in_lead_time: Array
    to_cover: Array  # from the order's arrival until the next one's
    spread: Array  # of what the order has to cover
    level_unit: Array
    for_margin: Array  # what is added to the level, where the periods to cover have a margin of their own
    stage_spread: Array  # each stage's part of the spread; 0 for one that a short lead time does not have
    covered: Array  # 1 for the dates after the arrival that are before the next one
    cover: Array  # the periods from the order's arrival until the next one's
    ordering: Array  # 1 if the product can be ordered

    def at(self, period: Array) -> "Expected":
        return Expected._make(in_period(each, period) for each in self)


def in_period(cycle: Array, period: Array) -> Array:
    return cycle[period % len(cycle) if len(cycle) > 1 else 0]


class SupplierTerms(NamedTuple):
    """Where some orders have a cost or a minimum. Money is in the shop's own unit, and time in periods."""

    members: Array  # suppliers × products
    supplier: Array  # each product's place among them
    # These have a row for each product.
    unit_cost: Array
    rate: Array  # the mean demand of a period
    lasting: Array  # the periods for which a delivery outlives the next one's arrival
    pace: Array  # what it adds to an order that is being filled up, for each period's worth of filling
    underage: Array
    holding_cost: Array
    overage: Array | None  # None if nothing expires
    # And these for each supplier.
    has_threshold: Array
    order_cost: Array
    min_value: Array
    free_from: Array
    holding_rate: Array  # the usual cost of holding a unit of value for a period
    lot_value: Array  # of a typical lot
    cover: Array  # the mean time from one chance to order until the next
    lasts: Array  # the time that its orders are first meant to last, before any filling up
    cycle: Array  # and the time that they are then expected to last
    reach: Array  # the most value that it is first thought worth adding, for free delivery


class Terms(NamedTuple):
    """What the rule knows of the products, whatever the period."""

    newest_first: Array
    projects: Array  # 0 makes it the order-up-to rule, which only adds up what is on hand and on order
    ceiling: Array  # 0 for a product that is not carried
    pack: Array  # 0 for any amount
    least: Array  # of an order that is placed at all
    flows: Flows | None
    usage: Array | None  # resources × products × 1
    caps: Array | None  # for each resource, or resources × runs
    counts_stock: Array | None  # 1 for a resource that stock takes up, and 0 for one that limits each order
    suppliers: SupplierTerms | None


class Weights(NamedTuple):
    """What is trained, for each product. All start from 0 but the level. The last three go with `SupplierTerms`."""

    level: Array
    stage_shift: Array
    stage_width: Array
    bend: Array  # the size, place and width of a bend in the order's slope, and the width of its corner at zero
    short_lived: Array  # the worth, place and width of the stock that expires at each date after the arrival
    rivals: Array
    priority: Array  # for each resource
    filling: Array | None = None  # the logarithm of a multiple of its pace
    raised: Array | None = None  # the part of the level that also brings orders forward. It is not trained.
    switches: Array | None = None  # rows × suppliers: how long an order lasts, and the four of `baskets.basket`

    def raised_by(self, shift: Array) -> "Weights":
        """With more of each product in stock at all times, and its orders as frequent as they were."""
        return self._replace(level=self.level + shift, raised=None if self.raised is None else self.raised + shift)


class Expiring(NamedTuple):
    """The units that expire by certain dates, unless they are sold."""

    in_stage: Array  # by the end of each stage
    after_arrival: Array  # by each date after the arrival
    before_any: Array  # before any order placed now can arrive


class Reading(NamedTuple):
    """The stock as the rule sees it. The first three count the shelf and what is due before today's order."""

    position: Array  # all of it
    arrived: Array  # by the end of each stage
    expiring: Expiring | None  # None if nothing expires
    late: Array | None = None  # periods from the next × products × runs: what is due no sooner than today's order
    owed: Array | None = None  # the backorders, if customers wait

    @property
    def net_position(self) -> Array:
        """All that is on hand and on order, less the backorders."""
        in_all = self.position if self.late is None else self.position + self.late.sum(axis=0)
        return in_all if self.owed is None else in_all - self.owed

    @property
    def taking_space(self) -> Array:
        """What may still be there when an order placed now arrives."""
        in_all = self.position if self.late is None else self.position + self.late.sum(axis=0)
        return in_all if self.expiring is None else in_all - self.expiring.before_any


def as_it_is(value: Array) -> Array:
    return value


def needed(
    xp: Any, weights: Weights, terms: Terms, expected: Expected, reading: Reading, kept: Keep = as_it_is
) -> Array:
    """What each product is short of, before any limit. It is negative if there is stock to spare.

    `kept` marks the values that a compiler should work out only once.
    """
    spread = expected.spread
    left, gone, lost = _projected(xp, weights, terms, expected, reading, kept)
    level = own_level = expected.to_cover + expected.for_margin + weights.level * expected.level_unit
    if terms.suppliers is not None:
        level = own_level = level + ordered_ahead(xp, weights, terms.suppliers)
    if reading.owed is not None:
        level = level + reading.owed + lost  # Those customers will still be waiting when the order arrives.
        own_level = own_level + reading.owed
    if terms.flows is not None:
        drawn, spare, sent = weights.rivals
        left = kept(xp.maximum(left - (1 + drawn) * kept(terms.flows.forward(lost)), 0))
        filled = kept(left / (left + expected.to_cover + 1e-3 * spread))
        level = level + spread * (
            spare * terms.flows.backward(filled) + sent * _mean_of_senders(xp, terms.flows, filled)
        )
    if reading.expiring is not None:
        worth, shift, width = weights.short_lived
        short_lived = kept(xp.minimum(reading.expiring.after_arrival - gone, left))
        unsold = kept(_hinge(xp, kept(short_lived - expected.after_arrival - shift * spread), spread * xp.exp(width)))
        unsold = kept(xp.minimum(unsold, xp.maximum(short_lived, 0)))
        credited = (worth * spread * _saturated(xp, unsold * (1 / spread))).sum(axis=0)
        left = kept(left - (unsold * expected.covered).max(axis=0) + credited)
    size, place, width, corner = weights.bend
    bend = size * spread * _saturated(xp, kept((left - (1 + place) * spread) * (xp.exp(-width) / 2 / spread)))
    need = kept(level - left + bend)
    need = need + _hinge(xp, -abs(need), spread * xp.exp(corner - 2))
    up_to = expected.in_lead_time + own_level - reading.position
    return kept(xp.where(terms.projects > 0, need, up_to))


def ordered_ahead(xp: Any, weights: Weights, suppliers: SupplierTerms) -> Array:
    """What each level holds beyond the next delivery's needs, so that the supplier's next orders can be skipped."""
    assert weights.switches is not None
    periods = xp.maximum(suppliers.lasts * xp.exp(weights.switches[0] / 2) - suppliers.cover, 0)
    return suppliers.rate * xp.minimum(periods[suppliers.supplier], suppliers.lasting)


def _projected(
    xp: Any, weights: Weights, terms: Terms, expected: Expected, reading: Reading, kept: Keep
) -> tuple[Array, ...]:
    """The stock left when the order arrives, what has been sold or has expired by then, and the demand lost."""
    arrived, gone, lost, stages = reading.arrived, 0 * reading.position, 0 * reading.position, len(reading.arrived)
    expiring = doomed = None
    if reading.expiring is not None and stages:
        # If the newest sell first, units that will have expired by then spare none of the others.
        doomed = terms.newest_first * reading.expiring.in_stage[-1]
        arrived = [xp.maximum(each - doomed, 0) for each in arrived]
        expiring = [(1 - terms.newest_first) * each for each in reading.expiring.in_stage]
    spreads = expected.stage_spread * expected.spread
    wanted, widths = expected.in_stage + weights.stage_shift * spreads, 2 * spreads * xp.exp(weights.stage_width)
    for stage in range(stages):
        there = arrived[stage] - gone
        unsold = kept(_hinge(xp, kept(there - wanted[stage]), widths[stage] + _TINY))
        lost = lost + wanted[stage] - there + unsold
        gone = arrived[stage] - unsold
        gone = gone if expiring is None else xp.maximum(gone, expiring[stage])
    gone = gone if doomed is None else gone + doomed
    return kept(reading.position - gone), kept(gone), kept(lost)


def rationed(xp: Any, weights: Weights, terms: Terms, reading: Reading, orders: Array, kept: Keep = as_it_is) -> Array:
    """Orders cut to the resources. Each gives up a part that is its weight times one common multiplier."""
    if terms.usage is None:
        return orders
    for usage, room, priority in zip(terms.usage, rooms(xp, terms, reading), weights.priority, strict=True):
        given_up, multiplier = orders * xp.exp(-priority), 0 * room
        for _ in range(_NEWTON_STEPS):  # The use is convex in the multiplier, so the steps stay below its root.
            rest = xp.maximum(orders - multiplier * given_up, 0)
            slope = (usage * given_up * (rest > 0)).sum(axis=0)
            multiplier = kept(multiplier + safe_ratio(xp, xp.maximum((usage * rest).sum(axis=0) - room, 0), slope))
        orders = kept(xp.where(usage > 0, xp.maximum(orders - multiplier * given_up, 0), orders))
        used = (usage * orders).sum(axis=0)
        orders = kept(orders * (1 - (usage > 0) * safe_ratio(xp, xp.maximum(used - room, 0), used)))
    return orders


def rooms(xp: Any, terms: Terms, reading: Reading) -> Array:
    """Resources × runs: what an order may use. Of the space, that is what is sure to be free even if nothing sells."""
    assert terms.usage is not None
    assert terms.caps is not None
    assert terms.counts_stock is not None
    taken = terms.counts_stock[:, None] * (terms.usage * reading.taking_space).sum(axis=1)
    return xp.maximum(terms.caps.reshape(len(terms.caps), -1) - taken, 0)


def in_lots(xp: Any, terms: Terms, amounts: Array, rounding: float = 0.5) -> Array:
    """In whole packs, and either nothing or at least the least order. A `rounding` of 0 rounds down."""
    pack = xp.where(terms.pack > 0, terms.pack, 1)
    packed = xp.where(terms.pack > 0, xp.floor(amounts / pack + rounding) * pack, amounts)
    return xp.where(amounts >= (1 - rounding) * terms.least, xp.maximum(packed, terms.least), 0)


def _hinge(xp: Any, excess: Array, width: Array) -> Array:
    """The mean of max(excess + noise, 0), for noise that is uniform within ± width. It is exact beyond that."""
    within = xp.minimum(xp.maximum(excess + width, 0), 2 * width)
    return within * (within * (0.25 / xp.maximum(width, 1e-15))) + xp.maximum(excess - width, 0)


def _saturated(xp: Any, value: Array) -> Array:
    return value / xp.sqrt(1 + value * value)


def _mean_of_senders(xp: Any, flows: Flows, values: Array) -> Array:
    return flows.forward(values) / xp.maximum(flows.forward(xp.ones_like(values[:, :1])), 1)


def safe_ratio(xp: Any, top: Array, bottom: Array) -> Array:
    return xp.where(bottom > 1e-12, top / xp.where(bottom > 1e-12, bottom, 1), 0)
