"""From the last float32 candidates to one plan that the float64 evaluator has checked."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxnv.core.evaluator import BLUR, TOLERANCE, Surroundings
from jaxnv.core.plan import Found
from jaxnv.solver import tuning
from jaxnv.solver.schedule import Round, Schedule
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.exchanges import exchanged
from jaxnv.solver.search.halving import contenders, successive_halving
from jaxnv.solver.search.judge import objectives
from jaxnv.solver.search.kinks import onto_kinks
from jaxnv.solver.search.lattice import best_on_a_lattice
from jaxnv.solver.search.packs import PackSearch
from jaxnv.solver.search.peaks import on_higher_peaks
from jaxnv.solver.search.perturbation import after_perturbing


def finished_by_slopes(engine: Engine, leaders: Candidates) -> tuple[dict[int, Found], Candidates]:
    """The plans that the compiled slopes on every scenario show to be stationary, and the other problems' leaders.

    That needs a smooth surface. An order that is near a bound without being on it is left for the exact evaluator.
    """
    feasible = engine.feasible
    if not engine.is_smooth or feasible.has_packs or feasible.has_fill_floors or engine.instance.risk is not None:
        return {}, leaders
    if engine.traits.pairwise or engine.optimizer is not None:
        return {}, leaders
    if np.isfinite(leaders.profit).all():
        leaders = contenders(engine, leaders, tuning.FINE._replace(slack=tuning.POLISH_GAIN))
    brief = tuning.BRIEF_POLISH._replace(steps=tuning.BRIEF_POLISH_STEPS[min(len(feasible.resources), 2)])
    polish = [Round(brief, 0.0, most=1)]
    if engine.chunks > brief.chunks_per_step:
        polish = [Round(brief), Round(tuning.LAST_LOOK, 0.0, most=1)]
    best = successive_halving(engine, leaders[leaders.ranks() < tuning.FINALISTS], polish, "Polishing")
    for _ in range(tuning.POLISH_ATTEMPTS):
        if (on_a_ridge := best.residual > tuning.RIDGE_SLOPE).any() and not engine.clock.cut_short:
            further = successive_halving(engine, best[on_a_ridge], [Round(tuning.ALONG_A_RIDGE), *polish], "Polishing")
            best = Candidates.merged(best[~on_a_ridge], further)
    feasible, stocked, scale = feasible.of(best.problem), best.stocked, engine.demand_scale(best)
    floors, orders = feasible.floors(stocked), best.orders
    for bound in (floors, feasible.ceilings):
        orders = np.where(np.abs(orders - bound) <= tuning.ON_A_BOUND * scale, bound, orders)
    room = np.minimum(orders - floors, feasible.ceilings - orders)
    is_unsure = stocked & ((orders <= 2 * BLUR * scale) | ((room > 0) & (room <= 2 * BLUR * scale)))
    best = replace(best, orders=feasible.repaired(stocked, orders, floors))
    is_level = (best.residual <= TOLERANCE / 2) & ~is_unsure.any(axis=1) & feasible.allows(stocked)
    level = best[is_level]
    rows = zip(level.stocked, level.orders, _where_used_up(engine, level), strict=True)
    return dict(zip(level.problem.tolist(), (Found(*plan, converged=True) for plan in rows), strict=True)), best[
        ~is_level
    ]


def finished_on_a_lattice(
    engine: Engine, leaders: Candidates, within: Callable[[np.ndarray], Candidates]
) -> dict[int, Found]:
    """The plan of each problem for which the pattern search finds a feasible one. See `best_on_a_lattice`."""
    best = best_on_a_lattice(engine, leaders, within)
    best = best[np.isfinite(best.plans.profit)]
    plans, multipliers, found = best.plans, best.plans.multipliers, {}
    if engine.feasible.has_resources and len(plans):
        # Whole packs earn in jumps, so the multipliers are those of the same assortment in any amounts.
        multipliers = _where_used_up(engine, engine.run(best.relaxed, _polish_schedule(engine), "Polishing"))
    is_loose = plans.stocked & (engine.feasible.of(plans.problem).packs == 0)
    may_be_inexact = (is_loose & ((plans.orders % 1 != 0) | (plans.orders == 0))).any(axis=1)
    for row, at in enumerate(plans.problem.tolist()):
        stocked, orders = plans.stocked[row], plans.orders[row]
        if may_be_inexact[row]:
            one = engine.only(at)
            floors, scale = one.feasible.floors(stocked[None])[0], one.surrogate.demand_scale(stocked, orders)
            orders = onto_kinks(one, stocked, orders, floors, scale, kinked=False)
            stocked, orders = _without_empty_shelves(one, stocked, orders)
        found[at] = Found(stocked, orders, multipliers[row], bool(best.settled[row]))
    return found


def finished_alone(engine: Engine, leaders: Candidates, *also_ran: Candidates) -> dict[int, Found]:
    """The plan of each problem that has leaders. Rounding to packs may bring one that `also_ran` to the front."""
    plans, finalists = {}, []
    for at in np.unique(leaders.problem).tolist():
        one = engine.only(at)
        rng = one.instance.settings.rng()
        own = _finalists(one, leaders.of(at), [each.of(at) for each in also_ran], rng)
        if one.feasible.has_packs:
            plans[at] = _in_packs(one, own, rng)
        else:
            finalists.append(Candidates.joined(own[: tuning.FINALISTS]).renumbered(at))
    if not finalists:
        return plans
    rest = Candidates.joined(*finalists)
    run = engine.run(rest, _polish_schedule(engine), "Polishing")
    return plans | {
        at: _checked(engine.only(at), rest.of(at), run.of(at), None) for at in np.unique(rest.problem).tolist()
    }


def _finalists(engine: Engine, leaders: Candidates, also_ran: list[Candidates], rng: np.random.Generator) -> Candidates:
    """One problem's, with any better plans that lie among the kinks or on other peaks."""
    feasible, choices = engine.feasible, engine.choices
    if engine.coarse and not engine.traits.pairwise:
        leaders = after_perturbing(engine, leaders, rng)
    if feasible.has_packs:
        leaders = Candidates.joined(leaders, *also_ran).one_for_each_assortment()
    # The search only estimates what fill rates need, so a leader may yet turn out to be forbidden.
    if feasible.constrains and not len(leaders := leaders[feasible.allows(leaders.stocked)]):
        leaders = engine.starts(choices.fallback[None], choices.fallback[None], "Polishing")
    if not feasible.has_packs and np.isfinite(leaders.profit).all() and not engine.coarse:
        leaders = contenders(engine, leaders, tuning.FINE._replace(slack=tuning.POLISH_GAIN))
    may_have_peaks = engine.surrogate.is_measured and engine.traits.quick_evaluator and not engine.traits.concave
    if may_have_peaks and (higher := on_higher_peaks(engine, choices, leaders[:1])):
        leaders = Candidates.joined(*higher, leaders)
    return leaders


def _in_packs(engine: Engine, leaders: Candidates, rng: np.random.Generator) -> Found:
    feasible, choices, effort = engine.feasible, engine.choices, engine.instance.settings.effort
    search, own = PackSearch(engine, rng, effort), engine.instance.model.hints.rounding
    packed = exchanged(engine, choices, own(search, choices, leaders) if own else search.best(leaders), leaders, effort)
    stocked, held, multipliers = packed.relaxed.stocked[0], feasible.packs > 0, packed.relaxed.multipliers[0]
    if feasible.has_resources:
        # Whole packs earn in jumps, so the multipliers are those of the same assortment in any amounts.
        relaxed = engine.run(packed.relaxed, _polish_schedule(engine), "Polishing")
        multipliers = _where_used_up(engine, relaxed)[0]
    if not (stocked & ~held).any():
        return Found(stocked, packed.orders, multipliers, packed.settled)
    plan = Candidates.unevaluated(stocked[None], packed.orders[None], multipliers[None])
    loose = _checked(engine, plan, engine.run(plan, _polish_schedule(engine), "Polishing", held), held)
    return loose._replace(multipliers=multipliers, converged=loose.converged and packed.settled)


def _polish_schedule(engine: Engine) -> Schedule:
    if engine.coarse:
        return tuning.POLISH_COLD
    # Adam's first steps can leave a limit, and multipliers take longer than orders to recover from that.
    return tuning.POLISH._replace(steps=2 * tuning.POLISH.steps) if engine.feasible.has_resources else tuning.POLISH


def _checked(engine: Engine, plans: Candidates, run: Candidates, held: np.ndarray | None) -> Found:
    """The best of one problem's plans, from their polished `run`. It is polished again until it is stationary."""
    feasible, surrogate, schedule = engine.feasible, engine.surrogate, _polish_schedule(engine)
    for attempt in range(tuning.POLISH_ATTEMPTS):
        run = engine.run(plans, schedule, "Polishing", held) if attempt else run
        # On a smooth surface polishing can only gain. Among kinks the plan that it started from may be better.
        wary = engine.traits.quick_evaluator and not (engine.is_smooth and not feasible.has_resources)
        plans = Candidates.joined(run, plans[:1]) if wary else run
        floors = feasible.floors(plans.stocked)
        repaired = feasible.repaired(plans.stocked, plans.orders, floors)
        best = int(objectives(engine, plans.stocked, repaired).argmax()) if len(plans) > 1 else 0
        stocked, scale = plans.stocked[best], surrogate.demand_scale(plans.stocked[best], repaired[best])
        multipliers = plans.multipliers[(plans.stocked == stocked).all(axis=1).argmax()]  # from the ascent just made
        orders = onto_kinks(engine, stocked, repaired[best], floors[best], scale, engine.coarse or attempt > 0)
        stocked, orders = _without_empty_shelves(engine, stocked, orders)
        multipliers = _where_used_up(engine, Candidates.unevaluated(stocked[None], orders[None], multipliers))[0]
        lowest, highest = (np.where(feasible.packs > 0, orders, bound) for bound in (floors[best], feasible.ceilings))
        around = Surroundings(lowest, highest, multipliers @ feasible.usage, BLUR * scale, surrogate.unit_profit)
        engine.clock.report("Checking exactly", 0, 1)
        converged = engine.instance.evaluator(stocked).is_stationary(orders, around)
        # A step on only some of the scenarios has that sample's slope too.
        level = tuning.RIDGE_SLOPE * (1 + (engine.chunks > schedule.chunks_per_step))
        on_a_ridge = (
            engine.is_smooth and not attempt and not multipliers.any() and run.residual[best % len(run)] > level
        )
        if (converged and not on_a_ridge) or engine.clock.expired():
            break
        plans = Candidates.unevaluated(stocked[None], orders[None], multipliers[None])
        schedule = schedule._replace(
            first_step=tuning.RETRY_STEP, steps=3 * schedule.steps, chunks_per_step=2 * schedule.chunks_per_step
        )
    return Found(stocked, orders, multipliers, converged)


def _where_used_up(engine: Engine, plans: Candidates) -> np.ndarray:
    """Their multipliers. A resource with some to spare has none."""
    feasible, typical = engine.feasible.of(plans.problem), engine.stack.units(plans.problem)[2]
    spare = feasible.caps - feasible.uses(plans.orders)
    used_up = spare <= BLUR * feasible.uses(plans.stocked * engine.demand_scale(plans))
    return np.where(used_up & (plans.multipliers > tuning.LEAST_MULTIPLIER * typical), plans.multipliers, 0.0)


def _without_empty_shelves(engine: Engine, stocked: np.ndarray, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the free products that have no real order, if that loses nothing."""
    instance, feasible = engine.instance, engine.feasible
    empty = np.flatnonzero(
        stocked & engine.stack.optional & (orders <= tuning.NO_REAL_ORDER * feasible.negligible_order)
    )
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
