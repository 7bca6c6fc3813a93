"""The shop in JAX, as a system for the trainer. Each period's values are exact, and its kinks have smooth slopes.

A product's stock is one *ledger*: for each period to come, the units that will have expired by its end, whether they
are on the shelf or on order. Selling the oldest first then lowers every entry by the same amount, and a period's
passing shifts them all by one, so no step needs a running sum. What keeps is on the shelf in the first entry.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnv.models.replenishment.rule import (
    Array,
    Expected,
    Expiring,
    Reading,
    Terms,
    Weights,
    in_lots,
    needed,
    rationed,
)
from jaxnv.models.replenishment.shop import Shop
from jaxnv.smooth.sloped import sloped_plus, with_slope
from jaxnv.smooth.softplus import sigmoid
from jaxnv.solver.training.system import Grid, Transition

_BANDWIDTH = 0.08  # of a period's spread
_BANDWIDTH_IF_WHOLE = 0.25  # units


class Numbers(NamedTuple):
    """Arrays end in products × 1, and money is in about what a unit earns."""

    demand: Array  # periods of the cycle × products × paths
    terms: Terms
    expected: Expected
    ordering: Array  # for each simulated period, 1 if an order is placed
    counted: Array  # and its weight in the objective
    margin: Array  # for each period of the cycle
    overage: Array
    holding_cost: Array
    shortage_cost: Array
    bandwidth: Array
    perishes: Array
    on_shelf: Array  # for each entry of the ledger, 1 if its units have arrived
    from_order: Array  # and 1 if it counts an order placed now
    freshest: Array  # for each product, the place in the flattened ledger of the last entry that is on the shelf
    arrived: Array  # and those that the rule reads, for each stage and each date
    expiring: Expiring | None
    lasting: Array | None  # for a long life: the cost of a unit too many for it, what sells in it, and that's spread
    at_stake: Array  # for each product, the scale of its gradients
    steepest: Array  # and the most that a unit more in a run's ledger can plausibly add to the objective, or take away
    # If each product is judged by itself, what it is charged for a customer turned away, a unit ordered and one held.
    charges: tuple[Array, ...] | None
    coins: Array | None  # a few × products × many uniform numbers, if customers are to substitute as whole people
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
        return 1 if self.charges is None else len(self.overage)

    @property
    def grid(self) -> Grid:
        terms = self.terms
        return Grid(0 * terms.pack, terms.ceiling, terms.pack, terms.least, self.expected.spread[0])

    @property
    def probes(self) -> tuple[Array, Array]:
        """More customers sent on by each product, and more of each resource."""
        return jnp.zeros_like(self.overage), jnp.zeros(0 if self.terms.caps is None else len(self.terms.caps))

    def propose(self, parameters: Weights, states: Array, period: Array) -> Array:
        phase = period % len(self.demand)
        expected = jax.tree.map(lambda each: each[phase if len(each) > 1 else 0], self.expected)
        return needed(jnp, parameters, self.terms, expected, _reading(self, states), self.kept)

    def advance(
        self, parameters: Weights, states: Array, proposed: Array, period: Array, drawn: Array, probes: Any, blur: Any
    ) -> Transition:
        """Its tally is the customers whom each product turns away."""
        (more_sent, more_room), phase = probes, period % len(self.demand)
        terms = self.terms if self.terms.caps is None else self.terms._replace(caps=self.terms.caps + more_room)
        orders = _orders(self, terms, parameters, _reading(self, states), proposed)
        orders = self.kept(orders * self.ordering[period % len(self.ordering)])
        ledger, first = self.kept(states + self.from_order * orders), self.demand[phase][:, drawn]
        ledger, profit, short, held = _trade(self, ledger, first, self.margin[phase], more_sent, drawn)
        credits = profit.sum(axis=0, keepdims=True)
        if self.charges is not None:
            credits = profit - sum(
                each * units for each, units in zip(self.charges, (short, orders, held), strict=True)
            )
        ledger = _with_bounded_slope(ledger, self.steepest / ledger.shape[2])
        return Transition(ledger, profit.sum(axis=0), credits, short.mean(axis=1, keepdims=True))

    def recovered(self, states: Array) -> Array:
        """Its rule cannot lead a run astray."""
        return states


def _reading(numbers: Numbers, ledger: Array) -> Reading:
    reading = Reading(ledger[-1], [_entries(row, ledger) for row in numbers.arrived], None)
    if numbers.expiring is None:
        return reading
    in_stage, after_arrival, before_any = numbers.expiring
    *by_stage, by_date, first = (
        numbers.perishes * _entries(each, ledger) for each in (*in_stage, after_arrival, before_any)
    )
    return reading._replace(expiring=Expiring(by_stage, by_date, first))


def _orders(numbers: Numbers, terms: Terms, weights: Weights, reading: Reading, need: Array) -> Array:
    """They are rounded to lots, with the slope that they would have if they were not."""
    # A need that is rounded to nothing is as near to an order as one that is rounded down to any other amount.
    wanted = with_slope(jnp.maximum(need, 0), need, sigmoid((need + terms.least / 2) / numbers.bandwidth))
    wanted = with_slope(jnp.minimum(wanted, terms.ceiling), wanted, sigmoid((terms.ceiling - need) / numbers.bandwidth))
    wanted = rationed(jnp, weights, terms, reading, numbers.kept(wanted * (terms.ceiling > 0)), numbers.kept)
    return with_slope(in_lots(jnp, terms, wanted), wanted, 1.0)


def _trade(
    numbers: Numbers, ledger: Array, first: Array, margin: Array, more_sent: Array, drawn: Array
) -> tuple[Array, ...]:
    """One period, from when its order is placed. Units are paid for as they leave, so the last stock is no loss."""
    plus, flows = partial(sloped_plus, bandwidth=numbers.bandwidth), numbers.terms.flows
    stock = _entries(numbers.freshest, ledger)
    short = numbers.kept(plus(first - stock))
    wanted = first
    if flows is not None:
        second = flows.forward(short * (1 + more_sent))
        wanted = numbers.kept(first + (second if numbers.coins is None else _as_people(numbers, second, short, drawn)))
    left = numbers.kept(plus(stock - wanted))
    sold = stock - left
    if numbers.expiring is None:
        ledger, waste = ledger - sold, 0 * sold
    else:
        oldest_first, newest_first = plus(ledger - wanted), jnp.minimum(ledger, left)
        shelved = jnp.where(numbers.terms.newest_first > 0, newest_first, oldest_first)
        ledger = numbers.kept(jnp.where(numbers.on_shelf > 0, shelved, ledger - sold))
        waste = numbers.perishes * ledger[0]
    profit = margin * sold - numbers.shortage_cost * short
    profit -= numbers.overage * waste + numbers.holding_cost * (left - waste)
    if numbers.lasting is not None:
        charge, sells, spread = numbers.lasting
        profit -= charge * sloped_plus(stock - sells, spread)
    ledger = jnp.concatenate([ledger[1:], ledger[-1:]]) - waste
    return ledger, profit, short, left - waste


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


def numbers_of(shop: Shop) -> tuple[Numbers, float]:
    """With the money that one of theirs stands for."""
    products, paths, options = shop.instance.products, shop.details.paths, shop.details.keys
    perishes, slots = shop.ageing > 0, np.maximum(shop.ageing, 1)
    entry = np.arange((shop.lead + slots).max())[:, None]

    def places(entries: np.ndarray) -> np.ndarray:
        return (np.clip(entries, 0, entry.max()) * len(slots) + np.arange(len(slots))).astype(np.int32)

    # A period counts only once the orders that made it what it is are in the simulation too.
    memory, rounds = len(entry) + options.every, np.lcm(paths.cycle, options.every)
    periods = -(-max(3 * memory, 16) // rounds) * rounds
    counted = np.arange(periods) >= periods - (periods - memory) // options.every * options.every
    mean, spread = shop.certain.mean(axis=(0, 2)), np.sqrt(shop.certain.var(axis=2).mean(axis=0))
    bandwidth = np.maximum(_BANDWIDTH * spread, 1e-3 * mean + 1e-9)
    if paths.is_whole:
        bandwidth = np.maximum(bandwidth, _BANDWIDTH_IF_WHOLE / shop.unit * (shop.feasible.packs > 0))
    at_stake = np.abs(shop.underage) + shop.holding_cost + 1e-9 * shop.overage
    money = float(at_stake.mean())
    worth = at_stake + shop.overage + periods * shop.holding_cost
    columns = {
        "steepest": (worth + worth.mean()) / money / counted.sum(),
        "margin": shop.details.margins / money,
        "overage": shop.overage / money,
        "holding_cost": shop.holding_cost / money,
        "shortage_cost": products["shortage_cost"] / money,
        "bandwidth": bandwidth,
        "perishes": perishes,
        "on_shelf": entry < slots,
        "from_order": entry >= shop.lead + slots - 1,
        "at_stake": at_stake / money * shop.expected.spread.mean(axis=0)[:, 0],
    }
    numbers = Numbers(
        demand=shop.first_choices,
        terms=shop.terms,
        expected=shop.expected,
        ordering=np.arange(periods) % options.every == 0,
        counted=counted / counted.sum(),
        freshest=places(slots - 1),
        arrived=places(slots - 1 + np.maximum(shop.stage_bounds[1:] - 1, 0)),
        expiring=Expiring._make(places(dates - 1) for dates in shop.expiry_dates) if perishes.any() else None,
        charges=None,
        coins=None,
        customer=np.array(1 / shop.unit),
        one=np.ones(()),
        lasting=_lasting(shop, mean, spread, money),
        **{name: values[..., None] for name, values in columns.items()},
    )
    return numbers, money


def _lasting(shop: Shop, mean: np.ndarray, spread: np.ndarray, money: float) -> np.ndarray | None:
    """A life that is too long to follow is a charge on the stock, for the waste that it will bring.

    If the oldest sell first, E(stock − a life's demand)⁺ is taken to expire in each life. Chazan and Gal (1977) prove
    that to be a lower bound, and the true waste may be several times as much, so the charge errs toward more stock.
    If the newest sell first, it is what even the busiest period leaves.
    """
    lasts = np.isfinite(shop.life) & (shop.ageing == 0)
    if not lasts.any():
        return None
    life, options = np.where(lasts, shop.life, 1), shop.details.keys
    sells, doubt = life * mean, np.sqrt(life) * spread
    if options.sold_first == "newest":
        sells, doubt = options.every * mean + 2 * shop.expected.spread.mean(axis=0)[:, 0], spread
    return np.array([lasts * shop.overage / life / money, sells, 0.6 * doubt + 1e-9])[..., None]
