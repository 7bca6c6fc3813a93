"""Train the rule with Optax, by gradients through a simulation.

Each period's values are exact, and each of its kinks has the slope of a softplus. Softplus in the values too would
put a little stock on every empty shelf, which for a slow seller is more than its demand.

A product's stock is one *ledger*: for each period to come, the units that will have expired by its end, whether they
are on the shelf or on order. Selling the oldest first then lowers every entry by the same amount, and a period's
passing shifts them all by one, so no step needs a running sum. What keeps is on the shelf in the first entry.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxnv.arrays import XLA_OPTIONS
from jaxnv.core.runtime import Clock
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
from jaxnv.smooth.softplus import sigmoid

_STEPS = 160  # gradient steps in a full round of training
_FEW_STEPS = 40  # gradient steps in a short first round, where the starting weights are nearly right
_STEPS_IN_A_CALL = 20  # gradient steps in one call of the compiled function
_MANY_PRODUCTS = 16  # With fewer, all the steps take little time.
_LEARNING_RATE, _LAST_LEARNING_RATE = 0.15, 0.003
_LEVEL_GRADIENT = 1e-4  # In profit for each unit at stake. A weight whose gradient is smaller stays where it began.
_BANDWIDTH = 0.08  # of a period's spread
_BANDWIDTH_IF_WHOLE = 0.25  # units
_STILL_MOVING = 0.9  # The part of its steps' length that a level covers, if its gradient keeps one sign.
_AT_REST = 0.4  # A level that covers less than this part of the last steps' length needs no more of them.
_MOST_RUNS, _LEAST_RUNS = 256, 8
_CELLS = 2**18  # products × runs × periods × (ledger entries + 8) in a step, beyond which the runs are fewer
# A period is hundreds of small kernels, which compile in half of the time this way and run no slower.
_XLA_OPTIONS = XLA_OPTIONS | {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 256}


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
    one: Array  # unknown to the compiler

    def kept(self, value: Array) -> Array:
        """XLA works a cheap value out again for each use of it, which here multiplies the work. It keeps a quotient."""
        return value / self.one


class Trained(NamedTuple):
    weights: Weights
    recovered: np.ndarray  # what a customer whom a product turns away brings the others
    multipliers: np.ndarray  # what a unit more of each resource would earn in a period
    settled: bool  # whether the levels had stopped moving


class _State(NamedTuple):
    weights: Weights
    adam: optax.OptState
    ledger: Array
    prices: tuple[Array, Array, Array]


def train(shop: Shop, device: jax.Device, effort: int, clock: Clock) -> Trained:
    """Each step goes on from the stock that the last one ended with, so the runs soon forget how they began."""
    (numbers, money), rng = _numbers(shop), np.random.default_rng([shop.seed, 1])
    numbers, state = jax.device_put(jax.tree.map(_in_float32, (numbers, _first_state(shop, numbers))), device)
    for steps in _rounds(shop, effort):
        state, covered = _annealed(numbers, state, steps, rng, clock)
        if _at_rest(covered) or clock.expired():
            break
    weights, (sent, short, caps) = jax.tree.map(lambda leaf: np.asarray(leaf, float), (state.weights, state.prices))
    typical = np.maximum(shop.feasible.usage.mean(axis=1), 1e-300)
    multipliers = np.maximum(caps, 0) * money / typical
    return Trained(weights, _recovered(shop, money * sent, short), multipliers, bool(covered.max() < _STILL_MOVING))


def _at_rest(covered: np.ndarray) -> bool:
    """Noise alone moves one level in some hundreds further, so a large shop is not held to its worst."""
    return bool((covered >= _AT_REST).mean() < 0.01 and covered.max() < _STILL_MOVING)


def _recovered(shop: Shop, sent: np.ndarray, short: np.ndarray) -> np.ndarray:
    """A product that is hardly ever short gives no evidence, so its customers are taken to bring the rivals' margin."""
    if shop.flows is None:
        return np.zeros(len(short))
    margin = (np.maximum(shop.underage, 0) * shop.carried)[:, None]
    usual, most = shop.flows.backward(margin), shop.flows.backward(margin + shop.overage[:, None])
    doubt = 1e-3 * shop.certain.mean(axis=(0, 2))[:, None] + 1e-12
    return np.clip((sent + doubt * usual) / (short + doubt), 0, most)[:, 0]


def _rounds(shop: Shop, effort: int) -> list[int]:
    """The steps of each. The first weights are nearly right in a plain shop, and far off if the newest sell first."""
    options = shop.details.keys
    if options.sold_first == "newest" and shop.ageing.any():
        return [2 * _STEPS * effort]
    plain = options.every == 1 and (shop.life > np.maximum(shop.lead, 2)).all() and not shop.feasible.has_resources
    if plain and effort == 1 and len(shop.lead) > _MANY_PRODUCTS and not shop.details.paths.is_forecast:
        return [_FEW_STEPS, _STEPS]
    return [_STEPS * effort]


def _first_state(shop: Shop, numbers: Numbers) -> _State:
    (entries, products, _), periods = numbers.on_shelf.shape, len(numbers.ordering)
    affordable = np.clip(_CELLS / (products * periods * (entries + 8)), _LEAST_RUNS, _MOST_RUNS)
    # The earlier orders are each of the mean demand that they cover.
    due = np.arange(entries)[:, None] - np.maximum(shop.ageing, 1) + 1
    under_way = shop.earlier_orders_arrive(due).cumsum(axis=0) * shop.carried * shop.expected.to_cover.mean(axis=(0, 2))
    weights, zeros = shop.first_weights(), np.zeros((products, 1))
    flat = np.concatenate([np.ravel(each) for each in weights])
    adam = optax.ScaleByAdamState(np.zeros((), np.int32), 0 * flat, 0 * flat)
    ledger = np.repeat(under_way[..., None], 2 ** int(np.log2(affordable)), axis=2)
    return _State(weights, adam, ledger, (zeros, zeros, shop.feasible.no_multipliers()))


def _annealed(
    numbers: Numbers, state: _State, steps: int, rng: np.random.Generator, clock: Clock
) -> tuple[_State, np.ndarray]:
    """The state after steps whose rate falls along a cosine, and the part of the last ones that each level covered."""
    rates = _LAST_LEARNING_RATE + _LEARNING_RATE * (1 + np.cos(np.linspace(0, np.pi, steps))) / 2
    (cycle, _, paths), levels = numbers.demand.shape, [np.asarray(state.weights.level)]
    shape = _STEPS_IN_A_CALL, len(numbers.ordering) // cycle, state.ledger.shape[2]
    for first in range(0, steps, _STEPS_IN_A_CALL):
        clock.report("Training the rule", first, steps)
        if first and clock.expired():
            break
        draws = np.repeat(_shuffled(paths, shape, rng), cycle, axis=1)
        state = _steps(numbers, state, draws, _in_float32(rates[first : first + _STEPS_IN_A_CALL]))
        levels.append(np.asarray(state.weights.level))
    calls = 1 if len(levels) <= 3 else 2
    lengths = rates[: (len(levels) - 1) * _STEPS_IN_A_CALL][-calls * _STEPS_IN_A_CALL :]
    return state, np.abs(levels[-1] - levels[-1 - calls]) / lengths.sum()


def _shuffled(paths: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Every path is used once before any is used again, so that their sampling noise cancels over a few steps."""
    rounds = np.tile(np.arange(paths, dtype=np.int32), (-(-int(np.prod(shape)) // paths), 1))
    return rng.permuted(rounds, axis=1).ravel()[: np.prod(shape)].reshape(shape)


def _in_float32(values: np.ndarray | float) -> np.ndarray:
    values = np.asarray(values)
    return values if values.dtype == np.int32 else values.astype(np.float32)


@partial(jax.jit, compiler_options=_XLA_OPTIONS)
def _steps(numbers: Numbers, state: _State, draws: Array, rates: Array) -> _State:
    adam = optax.scale_by_adam(b1=0.8, b2=0.95, eps=_LEVEL_GRADIENT)

    def step(state: _State, drawn: tuple[Array, Array]) -> tuple[_State, tuple[Array, Array, Array]]:
        paths, rate = drawn
        probes = jnp.zeros_like(numbers.overage), jnp.zeros_like(state.prices[2])
        slopes, (ledger, short) = jax.grad(partial(_profit, numbers, state.ledger, paths), (0, 1), has_aux=True)(
            state.weights, probes
        )
        flat, unravel = ravel_pytree(state.weights)
        update, moments = adam.update(
            ravel_pytree(jax.tree.map(lambda each: each / numbers.at_stake, slopes[0]))[0], state.adam
        )
        return _State(unravel(flat + rate * update), moments, ledger, state.prices), (slopes[1][0], short, slopes[1][1])

    with jax.default_matmul_precision("highest"):  # A GPU would otherwise keep only three digits.
        state, prices = jax.lax.scan(step, state, (draws, rates))
    return state._replace(prices=jax.tree.map(lambda each: each.mean(axis=0), prices))


def _profit(
    numbers: Numbers, ledger: Array, paths: Array, weights: Weights, probes: tuple[Array, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """Mean profit in a period. The `probes` are zeros, whose slopes value displaced customers and resources."""
    more_sent, more_room = probes
    terms = numbers.terms if numbers.terms.caps is None else numbers.terms._replace(caps=numbers.terms.caps + more_room)
    phases = jnp.arange(len(paths)) % len(numbers.demand)

    def period(ledger: Array, now: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        phase, drawn, ordering = now
        ledger = _with_bounded_slope(ledger, numbers.steepest / ledger.shape[2])
        expected = jax.tree.map(lambda each: each[phase if len(each) > 1 else 0], numbers.expected)
        orders = numbers.kept(_orders(numbers, terms, weights, expected, ledger) * ordering)
        first = numbers.demand[phase][:, drawn]
        return _trade(
            numbers, numbers.kept(ledger + numbers.from_order * orders), first, numbers.margin[phase], more_sent
        )

    ledger, (profits, short) = jax.lax.scan(jax.checkpoint(period), ledger, (phases, paths, numbers.ordering))
    return numbers.counted @ profits, (ledger, jnp.tensordot(numbers.counted, short, 1))


def _orders(numbers: Numbers, terms: Terms, weights: Weights, expected: Expected, ledger: Array) -> Array:
    """They are rounded to lots, with the slope that they would have if they were not."""
    reading = Reading(ledger[-1], [_entries(row, ledger) for row in numbers.arrived], None)
    if numbers.expiring is not None:
        in_stage, after_arrival, before_any = numbers.expiring
        *by_stage, by_date, first = (
            numbers.perishes * _entries(each, ledger) for each in (*in_stage, after_arrival, before_any)
        )
        reading = reading._replace(expiring=Expiring(by_stage, by_date, first))
    need = needed(jnp, weights, terms, expected, reading, numbers.kept)
    # A need that is rounded to nothing is as near to an order as one that is rounded down to any other amount.
    wanted = _with_slope(jnp.maximum(need, 0), need, sigmoid((need + terms.least / 2) / numbers.bandwidth))
    wanted = _with_slope(
        jnp.minimum(wanted, terms.ceiling), wanted, sigmoid((terms.ceiling - need) / numbers.bandwidth)
    )
    wanted = rationed(jnp, weights, terms, reading, numbers.kept(wanted * (terms.ceiling > 0)), numbers.kept)
    return _with_slope(in_lots(jnp, terms, wanted), wanted, 1.0)


def _trade(
    numbers: Numbers, ledger: Array, first: Array, margin: Array, more_sent: Array
) -> tuple[Array, tuple[Array, Array]]:
    """One period, from when its order is placed. Units are paid for as they leave, so the last stock is no loss."""
    plus, flows = partial(_plus, bandwidth=numbers.bandwidth), numbers.terms.flows
    stock = _entries(numbers.freshest, ledger)
    short = numbers.kept(plus(first - stock))
    wanted = first if flows is None else numbers.kept(first + flows.forward(short * (1 + more_sent)))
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
        profit -= charge * _plus(stock - sells, spread)
    ledger = jnp.concatenate([ledger[1:], ledger[-1:]]) - waste
    return ledger, (profit.sum() / profit.shape[1], short.mean(axis=1, keepdims=True))


def _entries(places: Array, ledger: Array) -> Array:
    """Whole rows of runs are gathered, which takes half as long as a sum over a mask."""
    return ledger.reshape(-1, ledger.shape[2]).at[places].get(mode="promise_in_bounds")


def _plus(excess: Array, bandwidth: Array) -> Array:
    return _with_slope(jnp.maximum(excess, 0), excess, sigmoid(excess * (1 / bandwidth)))


def _with_slope(value: Array, of: Array, slope: Array | float) -> Array:
    return _sloped(jax.lax.stop_gradient(value), of, jax.lax.stop_gradient(slope))


@jax.custom_jvp
def _sloped(value: Array, of: Array, slope: Array) -> Array:
    return value


@_sloped.defjvp
def _sloped_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    return primals[0], primals[2] * tangents[1]


@jax.custom_vjp
def _with_bounded_slope(value: Array, bound: Array) -> Array:
    """If the newest sell first, a good rule may order in bursts. Slopes through those grow with every period."""
    return value


_with_bounded_slope.defvjp(
    lambda value, bound: (value, bound), lambda bound, slope: (jnp.clip(slope, -bound, bound), None)
)


def _numbers(shop: Shop) -> tuple[Numbers, float]:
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
        one=np.ones(()),
        lasting=_lasting(shop, mean, spread, money),
        **{name: values[..., None] for name, values in columns.items()},
    )
    return numbers, money


def _lasting(shop: Shop, mean: np.ndarray, spread: np.ndarray, money: float) -> np.ndarray | None:
    """A life that is too long to follow is a charge on the stock, for the waste that it will bring.

    If the oldest sell first, about E(stock − a life's demand)⁺ expires in each life (Chazan and Gal, 1977). If the
    newest do, it is what even the busiest period leaves.
    """
    lasts = np.isfinite(shop.life) & (shop.ageing == 0)
    if not lasts.any():
        return None
    life, options = np.where(lasts, shop.life, 1), shop.details.keys
    sells, doubt = life * mean, np.sqrt(life) * spread
    if options.sold_first == "newest":
        sells, doubt = options.every * mean + 2 * shop.expected.spread.mean(axis=0)[:, 0], spread
    return np.array([lasts * shop.overage / life / money, sells, 0.6 * doubt + 1e-9])[..., None]
