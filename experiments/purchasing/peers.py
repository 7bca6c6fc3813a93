"""The two usual ways to order from suppliers, tuned by simulation. Nothing here comes from jaxnv."""

import bisect
from collections.abc import Callable

import numpy as np
from scipy import stats

from experiments.purchasing.cases import Case
from experiments.purchasing.simulator import Played, Rule, play

Form = Callable[[np.ndarray], Rule]  # from rows of parameters, each for a run and a product


def up_to(level: int) -> Rule:
    return lambda shelf, due, period: np.maximum(level - shelf[..., 0] - due.sum(-1), 0)


def least_level(case: Case, demand: np.ndarray) -> tuple[int, Played]:
    """For one product, that meets its fill rate."""
    levels = range(int(10 * case.mean[0] * (1 + max(case.lead_times(0)))) + 20)
    level = bisect.bisect(
        levels, False, key=lambda each: play(case, up_to(each), demand).fill_rate[0] >= case.min_fill_rate
    )
    return level, play(case, up_to(level), demand)


def topped_up(case: Case, needs: np.ndarray, is_placed: np.ndarray) -> np.ndarray:
    """In whole cases. An order below its minimum gets as many more days' sales of everything as it takes."""
    own, minimum = 1.0 * (case.supplier[:, None] == np.arange(len(case.suppliers))), case.terms("min_value")

    def orders(rows: np.ndarray, days: np.ndarray) -> np.ndarray:
        return np.ceil(np.maximum(needs[rows] + days[:, case.supplier] * case.mean, 0) / case.pack - 1e-9) * case.pack

    placed = orders(slice(None), np.zeros(is_placed.shape)) * is_placed[:, case.supplier]
    is_short = ((value := (placed * case.cost) @ own) < minimum) & (value > 0)
    rows = np.flatnonzero(is_short.any(axis=1))
    low, high = np.zeros((len(rows), len(minimum))), np.full((len(rows), len(minimum)), 128.0)
    for _ in range(12):
        is_enough = (orders(rows, middle := (low + high) / 2) * case.cost) @ own >= minimum
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    placed[rows] = np.where(is_short[rows][:, case.supplier], orders(rows, high), placed[rows])
    return placed


def periodic(case: Case, intervals: np.ndarray) -> Form:
    """Each supplier has an order at its own interval, up to the levels."""
    return lambda levels: (
        lambda shelf, due, period: topped_up(
            case,
            levels[0] - shelf[..., 0] - due.sum(-1),
            np.broadcast_to(period % intervals == 0, (len(shelf), len(case.suppliers))),
        )
    )


def reorder_points(case: Case) -> Form:
    """Once any product is at its point, all of that supplier's products are ordered up to their levels.

    That is better than ordering only those that are at their points, so it is the peer's best shot.
    """
    own = 1.0 * (case.supplier[:, None] == np.arange(len(case.suppliers)))

    def rule(parameters: np.ndarray) -> Rule:
        def orders(shelf: np.ndarray, due: np.ndarray, period: int) -> np.ndarray:
            position = shelf[..., 0] + due.sum(-1)
            return topped_up(case, parameters[0] - position, (position <= parameters[1]) @ own > 0)

        return orders

    return rule


def best_periodic(case: Case, demand: np.ndarray) -> Rule:
    """Every interval is tried with a newsvendor's levels, and the best three of each supplier are then tuned."""
    intervals, each = np.arange(1, 21), np.ones(len(case.suppliers), int)
    costs = [
        play(case, periodic(case, one * each)(_levels(case, one * each)[None]), demand).costs.mean(axis=0)
        for one in intervals
    ]
    tried = intervals[np.argsort(costs, axis=0)[:3]]
    levels, costs = zip(
        *(_tuned(case, periodic(case, own), _levels(case, own)[None], demand) for own in tried), strict=True
    )
    best = np.argmin(costs, axis=0)
    return periodic(case, np.choose(best, tried))(np.choose(best[case.supplier], levels))


def best_reorder_points(case: Case, demand: np.ndarray) -> Rule:
    value, holding = (np.bincount(case.supplier, case.mean * each) for each in (case.cost, case.holding_cost))
    cycles = np.maximum(np.sqrt(2 * case.terms("order_cost") / holding), case.terms("min_value") / value)
    start = np.array([_levels(case, cycles), _levels(case, 0 * cycles + 1) - np.round(case.mean)])
    return reorder_points(case)(_tuned(case, reorder_points(case), start, demand)[0])


def _levels(case: Case, intervals: np.ndarray) -> np.ndarray:
    lead = np.array([max(case.lead_times(at)) for at in range(len(case.suppliers))])
    ratio = case.penalty / (case.penalty + case.holding_cost * intervals[case.supplier])
    return stats.poisson(case.mean * (lead + intervals)[case.supplier]).ppf(ratio) - case.pack + 1


def _tuned(case: Case, form: Form, parameters: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With each supplier's cost. Every step up and down is simulated, and then those that pay are tried together."""
    place = np.array([(case.supplier[:at] == own).sum() for at, own in enumerate(case.supplier)])
    rows, spread = np.eye(len(parameters))[:, None, :, None], np.sqrt(case.mean)
    singles = (rows * (place == np.arange(place.max() + 1)[:, None])[:, None]).reshape(-1, *parameters.shape)
    directions = np.concatenate([singles, rows[:, 0] * spread / 2, np.ones((1, *parameters.shape)) * spread / 2])

    def costs(trials: np.ndarray) -> np.ndarray:
        rule = form(trials.swapaxes(0, 1).repeat(demand.shape[1], axis=1))
        return (
            play(case, rule, np.tile(demand, (1, len(trials), 1)))
            .costs.reshape(len(trials), demand.shape[1], -1)
            .mean(axis=1)
        )

    for size in (3, 2, 2, 1, 1, 0.5, 0.5):
        moves = (
            np.ceil(np.concatenate([directions, directions]) * size * spread)
            * np.repeat([1, -1], len(directions))[:, None, None]
        )
        now, *others = costs(np.concatenate([parameters[None], parameters + moves]))
        gains = (now - np.array(others))[:, None, case.supplier]
        is_single = np.tile(np.arange(len(directions)) < len(singles), 2)[:, None, None]
        together = (moves * ((gains > 0) & (gains >= np.roll(gains, len(directions), axis=0)) & is_single)).sum(axis=0)
        alone = np.take_along_axis(moves, np.broadcast_to(gains.argmax(axis=0), (1, *parameters.shape)), axis=0)[0]
        trials = parameters + np.array([0 * together, together, np.round(together / 2), alone])
        found = costs(trials)
        parameters = np.choose(found.argmin(axis=0)[case.supplier], trials)
    return parameters, found.min(axis=0)
