"""Policy iteration by rollouts, for orders in lots so coarse that a gradient misjudges them.

From many states that the rule reaches, each product tries one lot fewer and one more, on the same demand. The weights
are then fitted so that the rule crosses over to another lot just where that paid (Lagoudakis and Parr, 2003). The
objective is linear in what each trial gained, so their noise averages out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxnv.core.runtime import Clock
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.polish import best_of, by_choice, in_turn, is_coarse, scores
from jaxnv.models.replenishment.rule import Array, Expected, Reading, Weights, in_lots, needed
from jaxnv.models.replenishment.runs import in_runs, long_run_shape, play, substituting
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.simulation import Shelves

_CELLS = 2**19  # The products × states × periods in a rollout, which bounds its time.
_LEAST_STATES, _MOST_STATES = 256, 2**15  # limits on the number of states that this gives
_MOST_CELLS = 2**21  # If even the fewest states take more, the polish of the levels has to do.
_LONGEST_ROLLOUT = 64  # periods, unless the lead time needs more
_FEW_PRODUCTS = 4  # With more, the states are too few to tell small gains from noise.
_LARGE_LOT = 0.75  # of the spread
_ROUNDS = (0.2, 0.1, 0.1)  # the first blur of each, as a part of a lot
_LAST_BLUR = 0.03
_FADING = 1.5  # A rollout counts in full for a third of its periods.
_LINEARISATIONS = 4  # times in a round that the needs are linearised in the rule's weights
_STEPS = 12  # gradient steps on each linearisation
_RATE = 0.3  # the length of a step, as a fraction of the blur
_NUDGE = 1e-4  # the change in a weight for a finite difference
_DAMPING = 0.003  # This fraction of the largest eigenvalue is added to each, to limit steps in flat directions.
_PARTS = np.array([0, 0.15, 0.4, 1])  # of a move, as the needs are only nearly linear
_OUTWARD = np.array([-1, 1])[:, None, None]


class _Trials(NamedTuple):
    """Arrays end in products × states."""

    reading: Reading
    amounts: Array  # the rule's order, one lot fewer and one more
    gains: Array  # of the last two, in about their usual size


def _can_improve(shop: Shop) -> bool:
    """With a forecast, today's order is tried out by itself."""
    few = len(shop.lot) <= _FEW_PRODUCTS and is_coarse(shop).any()
    return not shop.details.paths.is_forecast and bool(few or is_coarse(shop, _LARGE_LOT).any())


def improved(rule: OrderingRule, effort: int, clock: Clock) -> OrderingRule:
    shop, rng = rule.shop, np.random.default_rng([rule.shop.seed, 6])
    every = shop.details.keys.every
    periods = min(long_run_shape(rule, 1)[0], max(_LONGEST_ROLLOUT, 2 * (shop.lead.max() + every)) // every * every)
    if not _can_improve(shop) or len(shop.lot) * periods * _LEAST_STATES > _MOST_CELLS:
        return rule
    states = effort * int(np.clip(_CELLS / (len(shop.lot) * periods), _LEAST_STATES, _MOST_STATES))
    rules, shelves = [rule], Shelves(shop.instance, states)
    for number, blur in enumerate(_ROUNDS):
        clock.report("Polishing", number, len(_ROUNDS))
        if clock.expired():
            break
        rules.append(rule := replace(rule, weights=_fitted(rule, _tried(rule, shelves, periods, rng), blur)))
    return best_of([rules[0], *rules[1:][-2:]], 3 * states * periods, rng)


def _tried(rule: OrderingRule, shelves: Shelves, periods: int, rng: np.random.Generator) -> _Trials:
    """The `shelves` are first played on, to states that this rule reaches."""
    shop, instance, terms, states = rule.shop, rule.shop.instance, rule.shop.terms, shelves.runs
    before, after = np.split(in_runs(shop.details.paths.drawn(2 * periods * states, rng), 0, states, rng), 2)
    for _ in play(rule, shelves, before, substituting(instance, rule, shop.carried, rng)):
        pass
    reading, needs = rule.reading(shelves.shelf, shelves.due), rule.needs(shelves.shelf, shelves.due)
    own = in_lots(np, terms, np.clip(needs / shop.unit, 0, terms.ceiling))
    step = np.where(terms.pack > 0, terms.pack, shop.expected.spread[0] / 2)
    fewer = np.where(own - step >= terms.least * (1 - 1e-9), own - step, np.where(own > terms.least, terms.least, 0))
    amounts = np.array([own, fewer, np.maximum(own + step, terms.least)])
    tried, shelves = in_turn(len(own), states, rng, len(amounts)), shelves.repeated(len(amounts))
    shifts = np.take_along_axis((amounts * shop.unit - needs).swapaxes(0, 1), tried, axis=1).reshape(len(own), -1)
    first = rule.orders(shelves.shelf, shelves.due, 0, shifts)
    customers = substituting(instance, rule, shop.carried, rng, len(amounts))
    # An extra lot echoes through the later orders. Fading them out keeps the last echo from deciding.
    fading = np.minimum(np.linspace(_FADING, 0, periods, endpoint=False), 1)
    earned = by_choice(scores(rule, play(rule, shelves, after, customers, first_orders=first), fading), tried)
    gains = (earned[:, 1:] - earned[:, :1]).swapaxes(0, 1) * is_coarse(shop)[:, None]
    return _Trials(reading, amounts, gains / np.maximum(np.abs(gains).mean(axis=(0, 2))[:, None], 1e-300))


def _fitted(rule: OrderingRule, trials: _Trials, first_blur: float) -> Weights:
    """Ascend the gain of crossing over, blurred less and less, with the needs as linear in the weights for a while.

    This is in NumPy because compiling it would take several times as long as running it.
    """
    shop, (own, _, more) = rule.shop, trials.amounts
    expected, step = Expected._make(each[0] for each in shop.expected), more - own
    leaves = [each.reshape(-1, len(own), 1) for each in rule.weights]
    flat, cuts = np.concatenate(leaves), np.cumsum([len(each) for each in leaves])[:-1]

    def as_weights(flat: np.ndarray) -> Weights:
        return Weights._make(
            new.reshape(old.shape) for new, old in zip(np.split(flat, cuts), rule.weights, strict=True)
        )

    def needs(flat: np.ndarray) -> np.ndarray:
        return needed(np, as_weights(flat), shop.terms, expected, trials.reading) / step

    objective, used = _Crossing(trials, more <= shop.terms.ceiling), np.arange(len(flat))
    for blur in np.geomspace(first_blur, _LAST_BLUR, _LINEARISATIONS):
        need, nudges = needs(flat), _NUDGE * np.eye(len(flat))[used, :, None, None]
        slopes = np.stack([needs(flat + nudge) - need for nudge in nudges], axis=1) / _NUDGE
        used, slopes = used[slopes.any(axis=(0, 2))], slopes[:, slopes.any(axis=(0, 2))]
        if not len(used):
            break
        move = np.zeros(flat.shape)
        move[used] = _linear_ascent(objective, need, slopes, blur).swapaxes(0, 1)
        best = np.argmax([objective.gain(needs(flat + part * move), blur) for part in _PARTS], axis=0)
        flat = flat + _PARTS[best, None] * move
    return as_weights(flat)


class _Crossing:
    """What each product gains on the trials, for needs that are counted in lots, if its rounding is blurred."""

    def __init__(self, trials: _Trials, can_rise: np.ndarray) -> None:
        own, fewer, more = trials.amounts
        self._edges = np.array([own + fewer, own + more]) / 2 / (more - own)
        self._gains, self._open = trials.gains, np.array([fewer > 0, can_rise])

    def gain(self, need: np.ndarray, blur: float) -> np.ndarray:
        past = _OUTWARD * (need - self._edges)
        crossed = (past / np.hypot(past, blur) + 1) / 2
        # Nothing is known of the lots beyond those that were tried.
        return (self._gains * crossed - self._open * np.maximum(past - 1, 0)).mean(axis=2).sum(axis=0)

    def slope(self, need: np.ndarray, blur: float) -> np.ndarray:
        past = _OUTWARD * (need - self._edges)
        squares = past * past + blur**2
        slopes = self._gains * (blur**2 / 2) / (squares * np.sqrt(squares)) - self._open * (past > 1)
        return slopes[1] - slopes[0]


def _linear_ascent(objective: _Crossing, need: np.ndarray, slopes: np.ndarray, blur: float) -> np.ndarray:
    """The steps are in directions that each move the needs as much, or they would crawl where weights nearly cancel."""
    sizes, directions = np.linalg.eigh(slopes @ slopes.mT / need.shape[1])
    directions /= np.sqrt(sizes + _DAMPING * sizes[:, -1:] + 1e-12)[:, None]
    slopes, moved, mean, square = directions.mT @ slopes, *np.zeros((3, *sizes.shape, 1))
    for number in range(1, _STEPS + 1):
        gradient = slopes @ objective.slope(need + (moved.mT @ slopes)[:, 0], blur)[..., None]
        mean, square = (mean + gradient) / 2, square + (gradient**2).sum(axis=1, keepdims=True)
        moved = moved + _RATE * blur * mean / np.sqrt(square / number + 1e-30)
    return directions @ moved
