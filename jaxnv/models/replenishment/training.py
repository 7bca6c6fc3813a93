"""The rounds of gradient steps in which the shared trainer improves the rule."""

from typing import NamedTuple

import jax
import numpy as np

from jaxnv.core.runtime import Clock
from jaxnv.models.replenishment.rule import Weights
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.smooth import Numbers, numbers_of
from jaxnv.solver.training.ascent import STEPS_IN_A_CALL, Adam, Ascended, Ascent, Position, Training, cosine
from jaxnv.solver.training.pathwise import Pathwise

_STEPS = 160  # gradient steps in a full round of training
_FEW_STEPS = 40  # gradient steps in a short first round, where the starting weights are nearly right
_MANY_PRODUCTS = 16  # With fewer, all the steps take little time.
_LEARNING_RATE, _LAST_LEARNING_RATE = 0.153, 0.003
_LEVEL_GRADIENT = 1e-4  # In profit for each unit at stake. A weight whose gradient is smaller stays where it began.
_STILL_MOVING = 0.9  # The part of its steps' length that a level covers, if its gradient keeps one sign.
_AT_REST = 0.4  # A level that covers less than this part of the last steps' length needs no more of them.
_MOST_RUNS, _LEAST_RUNS = 256, 8
_CELLS = 2**18  # products × runs × periods × (ledger entries + 8) in a step, beyond which the runs are fewer


class Trained(NamedTuple):
    weights: Weights
    recovered: np.ndarray  # what a customer whom a product turns away brings the others
    multipliers: np.ndarray  # what a unit more of each resource would earn in a period
    settled: bool  # whether the levels had stopped moving
    curve: tuple[tuple[str, np.ndarray], ...]


def training(shop: Shop, effort: int, clock: Clock) -> Training[Trained]:
    (numbers, money), rng, curve = numbers_of(shop), np.random.default_rng([shop.seed, 1]), []
    position = Position.at(shop.first_weights(), first_ledger(shop, numbers, _runs(numbers)))
    adam = adam_for(position.parameters, numbers)
    for steps in _rounds(shop, effort):
        rates, cycle = cosine(_LEARNING_RATE, _LAST_LEARNING_RATE, steps), len(numbers.demand)
        ascent = Ascent(
            Pathwise(recomputes=True), numbers, position, adam, numbers.counted, rates, 0 * rates, rng, cycle
        )
        ascended = yield ascent
        position, covered = ascended.position, _covered(ascended, rates)
        curve.append(("gradient", ascended.profits * money * shop.unit))
        if _at_rest(covered) or clock.expired():
            break
    weights, ((sent, caps), short) = jax.tree.map(
        lambda leaf: np.asarray(leaf, float), (position.parameters, ascended.notes)
    )
    multipliers = np.maximum(caps, 0) * money / np.maximum(shop.feasible.usage.mean(axis=1), 1e-300)
    settled = bool(covered.max() < _STILL_MOVING)
    return Trained(weights, _recovered(shop, money * sent, short), multipliers, settled, tuple(curve))


def adam_for(weights: Weights, numbers: Numbers) -> Adam:
    slope_unit, step_size = (Weights._make([each] * len(weights)) for each in (numbers.at_stake, 1.0))
    return Adam(slope_unit, step_size, b1=0.8, b2=0.95, eps=_LEVEL_GRADIENT)


def _covered(ascended: Ascended, rates: np.ndarray) -> np.ndarray:
    """The part of the last steps' length that each level moved."""
    levels = ascended.levels
    calls = 1 if len(levels) <= 3 else 2
    return np.abs(levels[-1] - levels[-1 - calls]) / rates[: len(ascended.profits)][-calls * STEPS_IN_A_CALL :].sum()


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


def _runs(numbers: Numbers) -> int:
    (entries, products, _), periods = numbers.on_shelf.shape, len(numbers.ordering)
    return 2 ** int(np.log2(np.clip(_CELLS / (products * periods * (entries + 8)), _LEAST_RUNS, _MOST_RUNS)))


def first_ledger(shop: Shop, numbers: Numbers, runs: int) -> np.ndarray:
    """The earlier orders are each of the mean demand that they cover."""
    due = np.arange(len(numbers.on_shelf))[:, None] - np.maximum(shop.ageing, 1) + 1
    under_way = shop.earlier_orders_arrive(due).cumsum(axis=0) * shop.carried * shop.expected.to_cover.mean(axis=(0, 2))
    return np.repeat(under_way[..., None], runs, axis=2)
