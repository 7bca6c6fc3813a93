"""From the last float32 candidates to one plan that the float64 reference has checked."""

from typing import NamedTuple

import numpy as np

from jaxnv.reference.optimality import BLUR, is_stationary
from jaxnv.reference.season import Shelf
from jaxnv.reference.shelves import objective_of
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.choices import Choices
from jaxnv.solver.engine import Engine
from jaxnv.solver.judge import objectives
from jaxnv.solver.levels import whole_levels
from jaxnv.solver.packs import PackSearch
from jaxnv.solver.race import FINE, POLISH, POLISH_COLD, contenders
from jaxnv.solver.task import Schedule

_ROUNDING = 1e-12
_NEGLIGIBLE = 1e-8  # of the objective: more than a token order earns
_ON_BOUND = 1e-3  # in spreads
_FINALISTS = 4
_CLOSE = 1e-4  # of the stake: the most that polishing gains
_ATTEMPTS = 3


class Found(NamedTuple):
    stocked: np.ndarray
    orders: np.ndarray
    prices: np.ndarray  # what a unit more of budget, and of space, would earn
    converged: bool
    search: str = ""


def finish(engine: Engine, choices: Choices, field: Candidates, rng: np.random.Generator, effort: int) -> Found:
    feasible = engine.feasible
    field = field[feasible.allows(field.stocked)]
    if not len(field):
        field = engine.fluid.starts(choices.fallback[None], choices.fallback[None])
    if not feasible.has_packs:
        if np.isfinite(field.profit[0]) and not engine.coarse:
            field = contenders(engine, field, FINE._replace(slack=_CLOSE))
        return _polished(engine, choices, field[:_FINALISTS], None)

    packed = (
        whole_levels(engine, choices, field, rng, effort)
        if engine.kind == "review"
        else PackSearch(engine, rng, effort).best(field)
    )
    stocked, held, prices = packed.relaxed.stocked[0], feasible.packs > 0, packed.relaxed.prices[0]
    if feasible.has_resources and not (engine.in_batch and held[stocked].all()):  # a batch reports no prices
        # Whole packs earn in jumps, so the prices are those of the same assortment in any amounts.
        relaxed = engine.run(packed.relaxed, _polish_schedule(engine, packed.relaxed), "Polishing")
        prices = _where_used_up(engine, stocked, relaxed.orders[0], relaxed.prices[0])
    if not (stocked & ~held).any():
        return Found(stocked, packed.orders, prices, packed.settled)
    loose = _polished(engine, choices, Candidates.unpriced(stocked[None], packed.orders[None], prices[None]), held)
    return loose._replace(prices=prices, converged=loose.converged and packed.settled)


def _polish_schedule(engine: Engine, field: Candidates) -> Schedule:
    if engine.coarse:  # warming it up again would blur the kinks that its plans were chosen between
        return POLISH_COLD
    if engine.in_batch:
        return POLISH._replace(chunks_per_step=16)
    # Adam's first steps can leave a limit, and shadow prices take longer than orders to recover from that.
    return POLISH._replace(steps=3 * POLISH.steps) if field.prices.any() else POLISH


def _polished(engine: Engine, choices: Choices, field: Candidates, held: np.ndarray | None) -> Found:
    season, feasible = engine.season, engine.feasible
    schedule = _polish_schedule(engine, field)
    for _ in range(_ATTEMPTS):
        run = engine.run(field, schedule, "Polishing", held)
        # On a smooth surface polishing can only gain. Among kinks the plan that it started from may be better.
        wary = engine.kind == "season" and (engine.coarse or not engine.in_batch)
        field = Candidates.joined(run, field[:1]) if wary else run
        floors = feasible.floors(field.stocked)
        repaired = feasible.repaired(field.stocked, field.orders, floors)
        best = int(objectives(engine, field.stocked, repaired).argmax()) if len(field) > 1 else 0
        stocked, spread = field.stocked[best], engine.fluid.spread(field.stocked[best], repaired[best])
        prices = field.prices[(field.stocked == stocked).all(axis=1).argmax()]  # from the ascent just made
        stocked, orders = _pruned(
            engine, choices, stocked, _snapped(engine, stocked, repaired[best], floors[best], spread)
        )
        prices = _where_used_up(engine, stocked, orders, prices)
        lowest, highest = (np.where(feasible.packs > 0, orders, bound) for bound in (floors[best], feasible.ceilings))
        engine.clock.report("Checking exactly", 0, 1)
        converged = is_stationary(season, stocked, orders, spread, prices @ feasible.usage, lowest, highest)
        if converged or engine.clock.expired():
            break
        field = Candidates.unpriced(stocked[None], orders[None], prices[None])
        longer = {"steps": 3 * schedule.steps, "chunks_per_step": 2 * schedule.chunks_per_step}
        schedule = schedule._replace(first_step=0.2, **longer)
    return Found(stocked, orders, prices, converged)


def _where_used_up(engine: Engine, stocked: np.ndarray, orders: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """A resource with some to spare has no price, and none is worth more than the best use of it."""
    feasible = engine.feasible
    if not feasible.has_resources:
        return np.zeros(2)
    spare = feasible.caps - feasible.usage @ orders
    used_up = spare <= BLUR * feasible.usage @ (stocked * engine.fluid.spread(stocked, orders))
    return np.where(used_up & (prices > 1e-4 * engine.typical_prices), prices, 0.0)


def _snapped(
    engine: Engine, stocked: np.ndarray, orders: np.ndarray, floors: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Move orders onto the kinks and bounds beside them, where the exact optimum lies: 56 units, not 55.998."""
    feasible = engine.feasible
    reach = 2 * BLUR * (spread * (feasible.packs == 0))[stocked]
    bounds = np.column_stack([floors, feasible.ceilings])[stocked]
    if engine.kind == "seller":  # each trial would be a set of linear programs, and a bound is all that matters
        orders = np.where(orders - floors <= _ON_BOUND * spread * (feasible.packs == 0), floors, orders)
        return feasible.repaired(stocked, orders[None], floors)[0]
    # Among thousands of scenarios a kink is worth about a millionth, which a batch does not stop for.
    kinds = ("bounds", "demand", "demand with substitutes")[: 1 if engine.in_batch and not engine.coarse else 3]
    if len(kinds) == 1 and (np.abs(bounds - orders[stocked, None]) > reach[:, None]).all():
        return orders
    shelf = Shelf(engine.season, stocked)
    best, value = orders, float(shelf.objective(orders[stocked]))

    def nearest(kinks: np.ndarray) -> np.ndarray:
        return np.take_along_axis(kinks, np.abs(kinks - best[stocked, None]).argmin(axis=1)[:, None], axis=1)

    for kind in kinds:
        closest = nearest(bounds)
        for arrivals in shelf.arrivals() if kind != "bounds" else ():
            wanted = [shelf.customers(best[stocked], arrivals)[1]] if kind != "demand" else []
            closest = nearest(np.hstack([closest, arrivals.first, *wanted]))
        trial, near = best.copy(), np.abs(closest[:, 0] - best[stocked]) <= reach
        trial[stocked] = np.where(near, closest[:, 0], best[stocked])
        trial = feasible.repaired(stocked, trial[None], floors)[0]
        if (trial != best).any() and (gained := float(shelf.objective(trial[stocked]))) >= value - _ROUNDING * abs(
            value
        ):
            best, value = trial, gained
    return best


def _pruned(engine: Engine, choices: Choices, stocked: np.ndarray, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the free products that have no real order, if that loses nothing."""
    season, feasible = engine.season, engine.feasible
    empty = np.flatnonzero(stocked & choices.free & (orders <= 1e3 * feasible.token))
    if not len(empty) or engine.kind == "seller":  # to the seller, an empty shelf and no product are the same
        stocked = stocked & ~np.isin(np.arange(len(stocked)), empty)
        return stocked, orders * stocked
    value = objective_of(season, stocked, orders)
    for group in [empty, *empty[:, None]]:
        without = stocked.copy()
        without[group] = False
        if (without == stocked).all() or (feasible.floors(without[None]) > orders).any():
            continue
        if (remaining := objective_of(season, without, orders)) >= value - _NEGLIGIBLE * abs(value):
            stocked, value = without, remaining
    return stocked, orders * stocked
