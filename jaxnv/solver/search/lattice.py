"""Whole packs and the kinks of coarse demand, for many problems at once: a pattern search on the exact profit.

Orders move on a lattice (Hooke and Jeeves, 1961). That of a product in packs is its packs. For any other product it has
a spacing that is a power of two, so that it passes through the whole numbers, where a history's kinks mostly lie. Each
turn makes the best combination of steps, and when none gains the steps shrink. Under resources, one product with small
packs is the *filler*, which takes up whatever each combination leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxnv.core.feasible import Feasible
from jaxnv.solver import tuning
from jaxnv.solver.ascent.pattern import OPTIONS, Around, Filler, best_move, combinations
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine

_HAIR = 1e-5  # of what a step of every order uses. Float32 may overlook a smaller excess.
_SUM_ROUNDING = 1e-15
_STAGE = "Searching among packs and kinks"


@dataclass(frozen=True, eq=False)
class OnALattice:
    """Row for row."""

    plans: Candidates  # A plan's profit is minus infinity if no lattice point near it is feasible.
    relaxed: Candidates  # what each was rounded from
    settled: np.ndarray  # whether no combination of the smallest steps gains

    def __getitem__(self, rows: np.ndarray) -> "OnALattice":
        return OnALattice(self.plans[rows], self.relaxed[rows], self.settled[rows])

    def best_of_each(self, *others: "OnALattice") -> "OnALattice":
        """Each problem's best, among these and the others."""
        plans, relaxed, settled = zip(*(vars(each).values() for each in (self, *others)), strict=True)
        every = OnALattice(Candidates.concatenated(*plans), Candidates.concatenated(*relaxed), np.concatenate(settled))
        every = every[np.lexsort((-every.plans.profit, every.plans.problem))]
        return every[every.plans.ranks() == 0]


def best_on_a_lattice(engine: Engine, leaders: Candidates, within: Callable[[np.ndarray], Candidates]) -> OnALattice:
    """Each problem's best plan. `leaders` are the best in any amounts, and `within(x)` all that trail those by under x.

    An assortment can win only if its best in any amounts beats the best whole plan so far. So the more that rounding
    the leaders has lost, the more assortments are rounded.
    """
    best = _searched(engine, leaders).best_of_each()
    if not engine.feasible.has_packs:
        return best
    first = leaders[leaders.ranks() == 0]
    # The leaders' profits may be on only some of the scenarios, so the loss is taken on the same ones.
    rounded = engine.run(best.plans, tuning.APPRAISE, _STAGE, np.ones(first.orders.shape[1], bool)).profit
    lost = np.where(np.isfinite(best.plans.profit), first.profit - rounded, first.profit_scale)
    lost[lost <= tuning.ROUNDING_COVERED * first.profit_scale] = 0
    if not lost.any() or engine.clock.expired():
        return best
    rivals = within(lost)
    rivals = rivals[~np.isin(rivals.keys(), leaders.keys())]
    margin = rounded - np.where(np.isfinite(best.plans.profit), best.plans.profit, -np.inf)
    for most in tuning.RIVALS_IN_A_WAVE:
        to_beat = np.where(np.isfinite(margin), np.nan_to_num(best.plans.profit) + np.nan_to_num(margin), -np.inf)
        rivals = rivals[rivals.profit + tuning.RELAXATION_ERROR * rivals.profit_scale > to_beat[rivals.problem]]
        if not len(rivals) or engine.clock.expired():
            break
        is_next = rivals.ranks() < most
        best, rivals = best.best_of_each(_searched(engine, rivals[is_next])), rivals[~is_next]
    return best


def _searched(engine: Engine, relaxed: Candidates) -> OnALattice:
    every, stocked, scale = engine.feasible.of(relaxed.problem), relaxed.stocked, engine.demand_scale(relaxed)
    floors, packs = every.floors(stocked), every.packs + np.zeros(scale.shape)
    orders = every.repaired(stocked, every.in_packs(relaxed.orders), floors)
    finest = np.where(packs > 0, packs, _power_of_two(tuning.FINEST_STEP * scale))
    first = tuning.FIRST_STEP_AMONG_KINKS if engine.coarse else tuning.FIRST_STRIDE
    strides, profit = np.maximum(_power_of_two(first * scale / finest), 1) * stocked, np.full(len(orders), -np.inf)
    unit_profit = engine.surrogate.of(relaxed.problem).unit_profit + np.zeros(scale.shape)
    least_gain = tuning.LEAST_GAIN_ON_A_LATTICE * (stocked * scale * unit_profit).sum(axis=1)
    # Under resources each of a few products is tried as the filler, before the steps shrink.
    fillers = every.has_resources * np.minimum(
        stocked.sum(axis=1), tuning.FILLERS + (stocked & (packs == 0)).any(axis=1)
    )
    rows, idle = np.flatnonzero((floors <= every.ceilings).all(axis=1)), np.zeros(len(orders), int)
    settled, is_strict = np.zeros(len(orders), bool), np.zeros((len(orders), len(every.resources)), bool)
    for turn in range(tuning.MOST_TURNS_ON_A_LATTICE):
        if not len(rows) or (turn and engine.clock.expired()):
            break
        engine.clock.report(_STAGE, len(orders) - len(rows), len(orders))
        plans, steps = replace(relaxed, orders=orders)[rows], (strides * finest)[rows]
        moved, gain, reached, just_over = _turn(engine, plans, floors[rows], steps, idle[rows], is_strict[rows])
        # Float32 took such a move to fit. It is not made, and that resource is given a margin from now on.
        is_misjudged = (just_over & ~is_strict[rows]).any(axis=1)
        is_strict[rows] |= just_over
        gains = (gain > least_gain[rows]) & (moved != plans.orders).any(axis=1) & ~is_misjudged
        orders[rows[gains]], profit[rows] = moved[gains], reached  # Without a gain, it is all but the same.
        idle[rows] = np.where(gains | is_misjudged, 0, idle[rows] + 1)
        is_stuck = idle[rows] >= np.maximum(fillers[rows], 1)
        stuck = rows[is_stuck]
        settled[stuck], idle[stuck] = (strides[stuck] <= 1).all(axis=1), 0
        strides[stuck] = np.ceil(strides[stuck] / tuning.STEPS_SHRINK_BY)
        # With shorter steps, a plan that is far behind another of its problem cannot catch up.
        leading = np.full(len(engine), -np.inf)
        np.maximum.at(leading, relaxed.problem, np.where(every.fits(orders), profit, -np.inf))
        reach = tuning.GAIN_OF_A_STEP * (steps * unit_profit[rows]).sum(axis=1)
        rows = rows[~settled[rows] & ~(is_stuck & (profit[rows] + reach < leading[plans.problem]))]
    orders = every.repaired(stocked, orders, floors)
    profit[~every.fits(orders) | (floors > every.ceilings).any(axis=1)] = -np.inf
    return OnALattice(replace(relaxed, orders=orders, profit=profit), relaxed, settled)


def _turn(
    engine: Engine, plans: Candidates, floors: np.ndarray, steps: np.ndarray, idle: np.ndarray, is_strict: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each plan's orders after its best move, the gain, the profit, and the resources that it exceeds by a hair.

    `idle` counts its turns without a gain.
    """
    feasible, (quantity, money, _), here = (
        engine.feasible.of(plans.problem),
        engine.stack.units(plans.problem),
        plans.orders,
    )
    levels = _levels(feasible, here, steps, floors)
    # Each resource is counted in what a step of every order uses.
    usage = np.where(steps[:, None] > 0, feasible.usage, 0)
    size = np.maximum((usage * steps[:, None]).sum(axis=2), 1e-300)
    usage, room = usage / size[..., None], np.clip(feasible.caps - feasible.uses(here), -1e3 * size, 1e3 * size) / size
    filler, moves = None, (levels - here[:, None]) / quantity[..., None]
    if feasible.has_resources:
        marked, its_moves, pack = _filler(feasible, here, floors, steps, usage.sum(axis=1), idle)
        filler = Filler(marked, its_moves / quantity, pack / quantity[:, 0])
    around = Around(
        here / quantity, plans.stocked, moves, usage * quantity[..., None], room - _HAIR * is_strict, filler
    )
    tables = combinations(here.shape[1], tuning.MOST_COMBINATIONS[feasible.has_resources])
    moved = engine.each_row(best_move, plans.problem, around, tables)
    # Float32 has only picked the levels, which are taken in all their digits.
    reached, levels = here + moved.changes * quantity, np.hstack([here[:, None], levels])
    nearest = np.take_along_axis(levels, np.abs(levels - reached[:, None]).argmin(axis=1)[:, None], axis=1)[:, 0]
    if filler is not None:
        fills = marked & (np.abs(nearest - reached) > 1e-6 * np.abs(reached - here))
        nearest = np.where(fills, np.clip(feasible.in_packs(reached), floors, feasible.ceilings), nearest)
        nearest = _with_the_rest(feasible, nearest, fills & (feasible.packs == 0), steps, floors)
    over = feasible.uses(nearest) - feasible.caps
    is_whole = ((feasible.packs > 0) | (steps == 0)).all(axis=1, keepdims=True)  # Other orders are trimmed to fit.
    just_over = is_whole & (over > _SUM_ROUNDING * feasible.caps) & (over < _HAIR * size)
    return nearest, moved.gain * money, moved.profit * money, just_over


def _filler(
    feasible: Feasible, orders: np.ndarray, floors: np.ndarray, steps: np.ndarray, use: np.ndarray, idle: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The one whose packs use least, or the next after each idle turn: its mark, its moves and its pack.

    Its moves reach far enough to make up for a few of the dearest product's steps.
    """
    packs = feasible.packs + np.zeros(orders.shape)
    # An order in any amounts makes the best filler, unless it is on a bound or a whole number, where kinks are.
    is_held = 1e3 * ((orders <= floors) | (orders >= feasible.ceilings)) + (orders % 1 == 0)
    sizes = use * np.where(packs > 0, packs, 1e-12 * steps * (1 + 1e3 * is_held))
    ranks = np.where((steps > 0) & (use > 0), sizes, np.inf).argsort(axis=1, kind="stable")
    marked = np.arange(orders.shape[1]) == np.take_along_axis(ranks, idle[:, None], axis=1)

    def its(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, orders.shape)[marked][:, None]

    reach = np.maximum(2 * (use * steps).max(axis=1, keepdims=True) / np.maximum(its(use), 1e-300), 4 * its(steps))
    moves, pack = np.minimum(reach, 1e6 * its(steps)) * tuning.FILLER_MOVES, its(packs)
    moves = np.where(pack > 0, np.round(moves / np.where(pack > 0, pack, 1)) * pack, moves)
    return marked, np.clip(moves, its(floors - orders), its(feasible.ceilings - orders)) * (its(steps) > 0), pack[:, 0]


def _with_the_rest(
    feasible: Feasible, orders: np.ndarray, fills: np.ndarray, steps: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """A filler in any amounts that has all but used up the one resource uses it up exactly."""
    use = np.broadcast_to(feasible.usage[..., 0, :], orders.shape)
    more = np.divide((feasible.caps - feasible.uses(orders))[:, :1], use, np.full(use.shape, np.inf), where=use > 0)
    filled = orders + np.where(fills & (more < 1e-3 * steps), more, 0)
    over = fills & ~feasible.fits(filled)[:, None]
    return np.maximum(filled - over * 1e-11 * feasible.caps[..., :1] / np.where(use > 0, use, np.inf), floors)


def _levels(feasible: Feasible, orders: np.ndarray, steps: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Rows × options × products: the lattice points beside each order, or the order itself where there is none."""
    spacing = np.where(steps > 0, steps, 1)

    def level(option: int) -> np.ndarray:
        beside = (np.floor if option > 0 else np.ceil)(orders / spacing) * spacing
        moved = feasible.in_packs(np.where(feasible.packs > 0, orders, beside) + option * steps)
        return np.where(steps > 0, np.clip(moved, floors, feasible.ceilings), orders)

    near, far = (np.stack([level(option) for option in some], axis=1) for some in np.split(OPTIONS, 2))
    return np.hstack([near, np.where(far == near, orders[:, None], far)])


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return 2.0 ** np.round(np.log2(values))
