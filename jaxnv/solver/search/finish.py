"""From the last float32 candidates to one plan that the float64 evaluator has checked."""

import numpy as np

from jaxnv.exact.evaluator import BLUR, Surroundings
from jaxnv.solver import tuning
from jaxnv.solver.schedule import Schedule
from jaxnv.solver.search.candidates import Candidates, Found
from jaxnv.solver.search.choices import Choices
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.exchanges import exchanged
from jaxnv.solver.search.judge import objectives
from jaxnv.solver.search.kinks import onto_kinks
from jaxnv.solver.search.packs import PackSearch
from jaxnv.solver.search.peaks import on_higher_peaks
from jaxnv.solver.search.race import contenders


def finish(engine: Engine, choices: Choices, leaders: Candidates, rng: np.random.Generator, effort: int) -> Found:
    feasible = engine.feasible
    leaders = leaders[feasible.allows(leaders.stocked)]
    if not len(leaders):
        leaders = engine.starts(choices.fallback[None], choices.fallback[None], "Polishing")
    if not feasible.has_packs and np.isfinite(leaders.profit[0]) and not engine.coarse:
        leaders = contenders(engine, leaders, tuning.FINE._replace(slack=tuning.POLISH_GAIN))
    may_have_peaks = engine.surrogate.is_measured and engine.traits.quick_evaluator and not engine.traits.concave
    if may_have_peaks and (higher := on_higher_peaks(engine, choices, leaders[:1])):
        leaders = Candidates.joined(*higher, leaders)
    if not feasible.has_packs:
        return _polished(engine, choices, leaders[: tuning.FINALISTS], None)

    packed = engine.instance.model.rounded(PackSearch(engine, rng, effort), choices, leaders)
    packed = exchanged(engine, choices, packed, leaders, effort)
    stocked, held, multipliers = packed.relaxed.stocked[0], feasible.packs > 0, packed.relaxed.multipliers[0]
    if feasible.has_resources and not (engine.in_batch and held[stocked].all()):  # A batch reports no multipliers.
        # Whole packs earn in jumps, so the multipliers are those of the same assortment in any amounts.
        relaxed = engine.run(packed.relaxed, _polish_schedule(engine, packed.relaxed), "Polishing")
        multipliers = _where_used_up(engine, stocked, relaxed.orders[0], relaxed.multipliers[0])
    if not (stocked & ~held).any():
        return Found(stocked, packed.orders, multipliers, packed.settled)
    plan = Candidates.unevaluated(stocked[None], packed.orders[None], multipliers[None])
    loose = _polished(engine, choices, plan, held)
    return loose._replace(multipliers=multipliers, converged=loose.converged and packed.settled)


def _polish_schedule(engine: Engine, plans: Candidates) -> Schedule:
    if engine.coarse:
        return tuning.POLISH_COLD
    if engine.in_batch:
        return tuning.POLISH._replace(chunks_per_step=tuning.POLISH.chunks_per_step // 2)
    # Adam's first steps can leave a limit, and multipliers take longer than orders to recover from that.
    if plans.multipliers.any():
        return tuning.POLISH._replace(steps=3 * tuning.POLISH.steps)
    brief = (
        engine.is_smooth
        and engine.traits.quick_evaluator
        and tuning.BRIEF_POLISH.chunks_per_step < engine.chunks <= tuning.POLISH.chunks_per_step
    )
    return tuning.BRIEF_POLISH._replace(chunks_per_step=engine.chunks) if brief else tuning.POLISH


def _polished(engine: Engine, choices: Choices, plans: Candidates, held: np.ndarray | None) -> Found:
    feasible, surrogate, schedule = engine.feasible, engine.surrogate, _polish_schedule(engine, plans)
    for attempt in range(tuning.POLISH_ATTEMPTS):
        run = engine.run(plans, schedule, "Polishing", held)
        # On a smooth surface polishing can only gain. Among kinks the plan that it started from may be better.
        wary = engine.traits.quick_evaluator and not (
            engine.is_smooth and (engine.in_batch or not feasible.has_resources)
        )
        plans = Candidates.joined(run, plans[:1]) if wary else run
        floors = feasible.floors(plans.stocked)
        repaired = feasible.repaired(plans.stocked, plans.orders, floors)
        best = int(objectives(engine, plans.stocked, repaired).argmax()) if len(plans) > 1 else 0
        stocked, scale = plans.stocked[best], surrogate.demand_scale(plans.stocked[best], repaired[best])
        multipliers = plans.multipliers[(plans.stocked == stocked).all(axis=1).argmax()]  # from the ascent just made
        orders = onto_kinks(engine, stocked, repaired[best], floors[best], scale, engine.coarse or attempt > 0)
        stocked, orders = _without_empty_shelves(engine, choices, stocked, orders)
        multipliers = _where_used_up(engine, stocked, orders, multipliers)
        lowest, highest = (np.where(feasible.packs > 0, orders, bound) for bound in (floors[best], feasible.ceilings))
        around = Surroundings(lowest, highest, multipliers @ feasible.usage, BLUR * scale, surrogate.unit_profit)
        engine.clock.report("Checking exactly", 0, 1)
        converged = engine.instance.evaluator(stocked).is_stationary(orders, around)
        # A step on only some of the scenarios has that sample's slope too.
        level = tuning.STILL_SLIDING * (1 + (engine.chunks > schedule.chunks_per_step))
        sliding = engine.is_smooth and not attempt and not multipliers.any() and run.residual[best % len(run)] > level
        if (converged and not sliding) or engine.clock.expired():
            break
        plans = Candidates.unevaluated(stocked[None], orders[None], multipliers[None])
        schedule = schedule._replace(
            first_step=tuning.RETRY_STEP, steps=3 * schedule.steps, chunks_per_step=2 * schedule.chunks_per_step
        )
    return Found(stocked, orders, multipliers, converged)


def _where_used_up(engine: Engine, stocked: np.ndarray, orders: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """A resource with some to spare has no multiplier."""
    feasible = engine.feasible
    spare = feasible.caps - feasible.usage @ orders
    used_up = spare <= BLUR * feasible.usage @ (stocked * engine.surrogate.demand_scale(stocked, orders))
    return np.where(used_up & (multipliers > tuning.LEAST_MULTIPLIER * engine.typical_multipliers), multipliers, 0.0)


def _without_empty_shelves(
    engine: Engine, choices: Choices, stocked: np.ndarray, orders: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the free products that have no real order, if that loses nothing."""
    instance, feasible = engine.instance, engine.feasible
    empty = np.flatnonzero(stocked & choices.free & (orders <= tuning.TOKENS_IN_NO_ORDER * feasible.token))
    if not len(empty) or engine.traits.concave:  # There, an empty shelf is never better than no product.
        stocked = stocked & ~np.isin(np.arange(len(stocked)), empty)
        return stocked, orders * stocked
    value = instance.evaluator(stocked).objective(orders)
    for group in [empty, *empty[:, None]]:
        without = stocked.copy()
        without[group] = False
        if (without == stocked).all() or (feasible.floors(without[None]) > orders).any():
            continue
        remaining = instance.evaluator(without).objective(orders * without)
        if remaining >= value - tuning.NEGLIGIBLE * abs(value):
            stocked, value = without, remaining
    return stocked, orders * stocked
