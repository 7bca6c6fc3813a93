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
_FEW_PRODUCTS, _MANY_PRODUCTS = 4, 16  # Up to the first there is no short round, and up to the second it is doubled.
_LEARNING_RATE, _LAST_LEARNING_RATE = 0.153, 0.003
_LEVEL_GRADIENT = 1e-4  # In profit for each unit at stake. A weight whose gradient is smaller stays where it began.
_STILL_MOVING = 0.9  # The part of its steps' length that a level covers, if its gradient keeps one sign.
_AT_REST = 0.4  # A level that covers less than this part of the last steps' length needs no more of them.
_MOST_RUNS, _LEAST_RUNS = 256, 8
_MOST_RUNS_IF_PLAIN = 64  # Further runs add only some 0.003% to the profit.
_CELLS = 2**18  # products × runs × periods × (ledger entries + 8) in a step, beyond which the runs are fewer
_STORED_CELLS = 2**20  # Beyond this, each period is worked out again for the gradient, which bounds the memory.


class Trained(NamedTuple):
    weights: Weights
    recovered: np.ndarray  # what a customer whom a product turns away brings the others
    multipliers: np.ndarray  # what a unit more of each resource would earn in a period
    settled: bool  # whether the levels had stopped moving
    curve: tuple[tuple[str, np.ndarray], ...]


def training(shop: Shop, effort: int, clock: Clock, near: Weights | None = None) -> Training[Trained]:
    """From the weights of a `near` shop, if there is one, a short round may be enough."""
    (numbers, money), rng, curve = numbers_of(shop), np.random.default_rng([shop.seed, 1]), []
    position = Position.at(near or shop.first_weights(), first_ledger(shop, numbers, _runs(shop, numbers)))
    adam, estimator = adam_for(position.parameters, numbers), Pathwise(_cells(numbers) * _LEAST_RUNS > _STORED_CELLS)
    for steps in [_FEW_STEPS * effort, _STEPS * effort] if near else _rounds(shop, effort):
        rates, cycle = cosine(_LEARNING_RATE, _LAST_LEARNING_RATE, steps), len(numbers.demand)
        ascended = yield Ascent(estimator, numbers, position, adam, numbers.counted, rates, 0 * rates, rng, cycle)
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
    """The steps of each. The first weights are far off if the newest sell first."""
    if shop.details.keys.sold_first == "newest" and shop.ageing.any():
        return [2 * _STEPS * effort]
    if _is_plain(shop):
        return [_FEW_STEPS * (1 if len(shop.lead) > _MANY_PRODUCTS else 2), _STEPS]
    return [_STEPS * effort]


def _is_plain(shop: Shop) -> bool:
    """Whether it is a range whose first weights are nearly right. In a small one, lots make them less so."""
    lasts = (shop.life > np.maximum(shop.lead, 2)).all() and shop.details.keys.every == 1
    is_usual = shop.instance.settings.effort == 1 and not (
        shop.feasible.has_resources or shop.details.paths.is_forecast
    )
    return bool(lasts and is_usual and len(shop.lead) > (_MANY_PRODUCTS if shop.lot.any() else _FEW_PRODUCTS))


def _cells(numbers: Numbers) -> int:
    """Of one run."""
    entries, products, _ = numbers.on_shelf.shape
    return products * len(numbers.ordering) * (entries + 8)


def _runs(shop: Shop, numbers: Numbers) -> int:
    most = _MOST_RUNS_IF_PLAIN if _is_plain(shop) and not numbers.terms.newest_first else _MOST_RUNS
    return 2 ** int(np.log2(np.clip(_CELLS / _cells(numbers), _LEAST_RUNS, most)))


def first_ledger(shop: Shop, numbers: Numbers, runs: int) -> np.ndarray:
    """The earlier orders are each of the mean demand that they cover."""
    due = np.arange(len(numbers.on_shelf))[:, None] - np.maximum(shop.ageing, 1) + 1
    under_way = shop.earlier_orders_arrive(due).cumsum(axis=0) * shop.carried * shop.expected.to_cover.mean(axis=(0, 2))
    return np.repeat(under_way[..., None], runs, axis=2)
