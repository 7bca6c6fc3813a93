"""The shop in JAX, as a system for the trainer. Each period's values are exact, and its kinks have smooth slopes.

A product's stock is one *ledger*: for each period to come, the units that will have expired by its end, whether they
are on the shelf or on order. Selling the oldest first then lowers every entry by the same amount, and a period's
passing shifts them all by one, so no step needs a running sum. What keeps is on the shelf in the first entry.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxnv.models.replenishment.baskets import basket
from jaxnv.models.replenishment.rule import (
    Array,
    Expected,
    Expiring,
    Reading,
    Terms,
    Weights,
    in_lots,
    in_period,
    needed,
    rationed,
)
from jaxnv.smooth.sloped import sloped_plus, with_slope
from jaxnv.smooth.softplus import sigmoid
from jaxnv.solver.training.system import Grid, Transition

_FEW_SUPPLIERS = 4  # With more, each is judged by its own products' profit, even if it affects the others'.


class Held(NamedTuple):
    ledger: Array
    owed: Array | None  # the backorders, if customers wait


class Numbers(NamedTuple):
    """Arrays end in products × 1, and money is in about what a unit earns."""

    demand: Array  # periods of the cycle × products × paths
    terms: Terms
    expected: Expected
    counted: Array  # for each simulated period, its weight in the objective
    margin: Array  # for each period of the cycle
    overage: Array
    holding_cost: Array
    shortage_cost: Array  # for each unit short
    waiting_cost: Array  # and for each period that it is owed
    bandwidth: Array
    perishes: Array
    on_shelf: Array  # for each entry of the ledger, 1 if its units have arrived
    first_entries: Array  # for each period of the timetable and each lead time, the first that counts an order
    lateness: Array | None  # products × many draws: which of its lead times an order has, if any vary
    arriving: Array | None  # for each entry, the part of what is on order that such a product's rule takes it to hold
    freshest: Array  # for each product, the place in the flattened ledger of the last entry that is on the shelf
    arrived: Array  # and those that the rule reads, for each period of the timetable, each stage and each date
    expiring: Expiring | None
    lasting: Array | None  # for a long life: the cost of a unit too many for it, what sells in it, and that's spread
    at_stake: Array  # for each product, the scale of its gradients
    steepest: Array  # and the most that a unit more in a run's ledger can plausibly add to the objective, or take away
    # If each product is judged by itself, what it is charged for a customer turned away, a unit ordered and one held.
    charges: tuple[Array, ...] | None
    coins: Array | None  # a few × products × many uniform numbers, if customers are to substitute as whole people
    timed: Array | None  # 1 for each supplier whose switch alone decides how long its orders last
    customer: Array  # the demand of one
    one: Array  # unknown to the compiler

    def kept(self, value: Array) -> Array:
        """XLA works a cheap value out again for each use of it, which here multiplies the work. It keeps a quotient."""
        return value / self.one

    @property
    def scenarios(self) -> int:
        return self.demand.shape[2]

    @property
    def parts(self) -> int:
        if self.charges is not None:
            return len(self.overage)
        suppliers, is_coupled = self.terms.suppliers, self.terms.flows is not None or self.terms.usage is not None
        return (
            1
            if suppliers is None or (is_coupled and len(suppliers.members) <= _FEW_SUPPLIERS)
            else len(suppliers.members)
        )

    @property
    def grid(self) -> Grid:
        terms = self.terms
        return Grid(0 * terms.pack, terms.ceiling, terms.pack, terms.least, self.expected.spread[0])

    @property
    def probes(self) -> tuple[Array, Array]:
        """More customers sent on by each product, and more of each resource."""
        return jnp.zeros_like(self.overage), jnp.zeros(0 if self.terms.caps is None else len(self.terms.caps))

    def propose(self, parameters: Weights, states: Held, period: Array) -> Array:
        if self.timed is not None:
            parameters = parameters._replace(level=_without_common_slope(self, parameters.level))
        return needed(jnp, parameters, self.terms, self.expected.at(period), _reading(self, states, period), self.kept)

    def advance(
        self, parameters: Weights, states: Held, proposed: Array, period: Array, drawn: Array, probes: Any, blur: Any
    ) -> Transition:
        """Its tally is the customers whom each product turns away."""
        (more_sent, more_room), expected = probes, self.expected.at(period)
        terms = self.terms if self.terms.caps is None else self.terms._replace(caps=self.terms.caps + more_room)
        terms, reading = terms._replace(ceiling=terms.ceiling * expected.ordering), _reading(self, states, period)
        if terms.suppliers is None:
            orders, fees = self.kept(_orders(self, terms, parameters, reading, proposed)), 0.0
        else:
            orders, fees = _orders_with_fees(self, terms, parameters, expected, reading, proposed)
        ledger = self.kept(states.ledger + _counts_the_order(self, period, drawn) * orders)
        first, margin = in_period(self.demand, period)[:, drawn], in_period(self.margin, period)
        (ledger, owed), profit, short, held, passed_on = _trade(
            self, Held(ledger, states.owed), first, margin, more_sent, drawn
        )
        whole = profit.sum(axis=0) - jnp.sum(fees, axis=0 if jnp.ndim(fees) else None)
        credits = whole[None]
        if self.charges is not None:
            credits = profit - sum(
                each * units for each, units in zip(self.charges, (short, orders, held), strict=True)
            )
        elif terms.suppliers is not None and self.parts > 1:
            credits = terms.suppliers.members @ (profit + passed_on) - fees
        ledger = _with_bounded_slope(ledger, self.steepest / ledger.shape[2])
        return Transition(Held(ledger, owed), whole, credits, short.mean(axis=1, keepdims=True))

    def recovered(self, states: Held) -> Held:
        """Backorders that the limits never let it clear would otherwise grow from step to step."""
        if states.owed is None:
            return states
        return states._replace(
            owed=jnp.minimum(states.owed, len(self.counted) * self.demand.mean(axis=(0, 2))[:, None])
        )


def _without_common_slope(numbers: Numbers, level: Array) -> Array:
    """The same levels, with no slope toward holding more periods' demand of all of a supplier's products.

    That would put its next order off, which a derivative does not see. The error falls on the products in proportion to
    what they have at stake, as those bring the orders about, so that is where it is taken out.
    """
    suppliers, unit = numbers.terms.suppliers, numbers.expected.level_unit.mean(axis=0)
    assert suppliers is not None
    assert numbers.timed is not None
    weights = numbers.at_stake * (numbers.terms.ceiling > 0) * (suppliers.lasting > 0) * (suppliers.rate > 0)
    moved = (level - jax.lax.stop_gradient(level)) * unit / (suppliers.rate + 1e-9)
    periods = numbers.timed * (suppliers.members @ (weights * moved)) / (suppliers.members @ weights + 1e-20)
    return level - periods[suppliers.supplier] * suppliers.rate * (weights > 0) / unit


def _counts_the_order(numbers: Numbers, period: Array, drawn: Array) -> Array:
    """For each entry of the ledger."""
    first, *later = in_period(numbers.first_entries, period)
    if numbers.lateness is not None:
        # A run keeps its draw through a forecast's periods, so the period moves it on.
        which = numbers.lateness[:, (drawn + 389 * period) % numbers.lateness.shape[1]]
        for number, entries in enumerate(later, 1):
            first = jnp.where(which == number, entries, first)
    return jnp.arange(len(numbers.on_shelf))[:, None, None] >= first


def _reading(numbers: Numbers, states: Held, period: Array) -> Reading:
    ledger = states.ledger
    if numbers.arriving is not None:
        shelf = _entries(numbers.freshest, ledger)
        ledger = numbers.kept(jnp.where(numbers.arriving < 0, ledger, shelf + numbers.arriving * (ledger[-1] - shelf)))
    arrived = [_entries(row, ledger) for row in in_period(numbers.arrived, period)]
    reading = Reading(ledger[-1], arrived, None, owed=states.owed)
    if numbers.expiring is None:
        return reading
    in_stage, after_arrival, before_any = (in_period(each, period) for each in numbers.expiring)
    *by_stage, by_date, first = (
        numbers.perishes * _entries(each, ledger) for each in (*in_stage, after_arrival, before_any)
    )
    return reading._replace(expiring=Expiring(by_stage, by_date, first))


def _orders_with_fees(
    numbers: Numbers, terms: Terms, weights: Weights, expected: Expected, reading: Reading, need: Array
) -> tuple[Array, Array]:
    """An order that was filled up is taken to reach its value, whatever rounding and the resources then take off."""
    suppliers, filled = terms.suppliers, basket(jnp, weights, terms, expected, reading, need, kept=numbers.kept)
    assert suppliers is not None
    is_placed = numbers.kept(1.0 * (filled.gain > 0))
    orders = _orders(
        numbers, terms._replace(ceiling=terms.ceiling * is_placed[suppliers.supplier]), weights, reading, filled.amounts
    )
    pays = (suppliers.members @ orders > 0) & (filled.least_value < suppliers.free_from)
    return numbers.kept(orders), pays * suppliers.order_cost


def _orders(numbers: Numbers, terms: Terms, weights: Weights, reading: Reading, need: Array) -> Array:
    """They are rounded to lots, with the slope that they would have if they were not."""
    # A need that is rounded to nothing is as near to an order as one that is rounded down to any other amount.
    wanted = with_slope(jnp.maximum(need, 0), need, sigmoid((need + terms.least / 2) / numbers.bandwidth))
    wanted = with_slope(jnp.minimum(wanted, terms.ceiling), wanted, sigmoid((terms.ceiling - need) / numbers.bandwidth))
    wanted = rationed(jnp, weights, terms, reading, numbers.kept(wanted * (terms.ceiling > 0)), numbers.kept)
    return with_slope(in_lots(jnp, terms, wanted), wanted, 1.0)


def _trade(
    numbers: Numbers, states: Held, first: Array, margin: Array, more_sent: Array, drawn: Array
) -> tuple[Held, Array, Array, Array, Array]:
    """One period, from when its order is placed. Units are paid for as they leave, so the last stock is no loss.

    With the new states come each product's profit, its units short and held, and the margin that its customers bring
    the others, less what theirs bring it.
    """
    plus, flows, (ledger, owed) = partial(sloped_plus, bandwidth=numbers.bandwidth), numbers.terms.flows, states
    stock = _entries(numbers.freshest, ledger)
    wanted = first if owed is None else first + owed
    short, passed_on = numbers.kept(plus(wanted - stock)), 0 * margin
    if owed is not None:  # Those who were waiting are served first.
        short, owed = short - plus(owed - stock), short * (numbers.terms.ceiling > 0)
    if flows is not None:
        second = flows.forward(short * (1 + more_sent))
        wanted = numbers.kept(first + (second if numbers.coins is None else _as_people(numbers, second, short, drawn)))
        served = margin * jnp.clip((stock - first) / (second + 1e-9), 0, 1)
        passed_on = short * flows.backward(served) - second * served
    left = numbers.kept(plus(stock - wanted))
    sold = stock - left
    if numbers.expiring is None:
        ledger, waste = ledger - sold, 0 * sold
    else:
        oldest_first, newest_first = plus(ledger - wanted), jnp.minimum(ledger, left)
        shelved = jnp.where(numbers.terms.newest_first > 0, newest_first, oldest_first)
        ledger = numbers.kept(jnp.where(numbers.on_shelf > 0, shelved, ledger - sold))
        waste = numbers.perishes * ledger[0]
    profit = margin * (sold if owed is None else first * (numbers.terms.ceiling > 0)) - numbers.shortage_cost * short
    if owed is not None:
        profit -= numbers.waiting_cost * owed
    profit -= numbers.overage * waste + numbers.holding_cost * (left - waste)
    if numbers.lasting is not None:
        charge, sells, spread = numbers.lasting
        profit -= charge * sloped_plus(stock - sells, spread)
    ledger = jnp.concatenate([ledger[1:], ledger[-1:]]) - waste
    return Held(ledger, owed), profit, short, left - waste, passed_on


def _as_people(numbers: Numbers, second: Array, short: Array, drawn: Array) -> Array:
    """Whole second choices with the same mean. Each of a few of those who were turned away has a toss of their own."""
    assert numbers.coins is not None
    coins = numbers.coins[..., drawn[::-1] % numbers.coins.shape[2]]  # Another run's draw picks them.
    tosses = jnp.clip(jnp.round((short.sum(axis=0) - short) / numbers.customer), 1, len(coins))
    people = jnp.floor(second / numbers.customer / tosses + coins) * (jnp.arange(len(coins))[:, None, None] < tosses)
    return people.sum(axis=0) * numbers.customer


def _entries(places: Array, ledger: Array) -> Array:
    """Whole rows of runs are gathered, which takes half as long as a sum over a mask."""
    return ledger.reshape(-1, ledger.shape[2]).at[places].get(mode="promise_in_bounds")


@jax.custom_vjp
def _with_bounded_slope(value: Array, bound: Array) -> Array:
    """If the newest sell first, a good rule may order in bursts. Slopes through those grow with every period."""
    return value


_with_bounded_slope.defvjp(
    lambda value, bound: (value, bound), lambda bound, slope: (jnp.clip(slope, -bound, bound), None)
)
