"""Choose the assortment and its orders: find the leading plans, and then finish them."""

from collections.abc import Sequence

import jax
import numpy as np
import optax

from jaxnv import limits
from jaxnv.exact.feasible import Feasible
from jaxnv.problem.instance import Instance
from jaxnv.problem.settings import Settings
from jaxnv.solver import tuning
from jaxnv.solver.runtime.batch import Batch
from jaxnv.solver.runtime.clock import Clock
from jaxnv.solver.schedule import Rung
from jaxnv.solver.search.candidates import Candidates, Found
from jaxnv.solver.search.choices import Choices, subsets
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.finish import finish
from jaxnv.solver.search.local import LocalSearch
from jaxnv.solver.search.moves import flippable
from jaxnv.solver.search.race import race
from jaxnv.solver.search.shake import shake
from jaxnv.solver.tuning import FAIR, FINE, GLANCE, ROUGH, THRIFTY


def search(
    instance: Instance,
    feasible: Feasible,
    choices: Choices,
    settings: Settings,
    optimizer: optax.GradientTransformation | None,
    where: jax.Device | Batch,
    clock: Clock,
) -> Found:
    if optimizer is None and (found := instance.model.solve_directly(instance, feasible, choices, settings, clock)):
        return found
    if settings.search == "exhaustive":
        choices.check_enumerable(limits.EXHAUSTIVE_PRODUCTS, "search", 'use search = "auto"')
    engine, rng = Engine(instance, feasible, optimizer, where, clock), np.random.default_rng(settings.seed)
    name, leaders = _leaders(
        engine, choices.where_concave(feasible) if engine.traits.concave else choices, settings, rng
    )
    return finish(engine, choices, leaders, rng, settings.effort)._replace(search=name)


def _leaders(engine: Engine, choices: Choices, settings: Settings, rng: np.random.Generator) -> tuple[str, Candidates]:
    """The search's name, and the plans worth finishing, best first.

    A concave objective with nothing to choose needs only an ascent. Otherwise few products allow a race of every
    assortment, and many need the local search. Coarse demand then adds a search among its kinks.
    """
    if engine.traits.concave and not choices.free.any():
        start = engine.starts(choices.pinned[None], choices.pinned[None], "Polishing")
        return "concave", engine.run(start, tuning.POLISH, "Polishing") if engine.feasible.has_packs else start
    local, varied = LocalSearch(engine, choices, rng, settings.effort), flippable(choices, engine.surrogate)
    if settings.search == "local" or (settings.search == "auto" and varied.sum() > engine.traits.enumerated_products):
        name, leaders, also_ran = "local", local.search(), []
    else:
        varied = varied if varied.sum() <= limits.EXHAUSTIVE_PRODUCTS else choices.free
        thrifty = _may_be_thrifty(engine, settings)
        raced = _race_every_assortment(engine, choices, varied, *_rungs(engine, thrifty))
        name, also_ran = "exhaustive", [raced]
        leaders = local.refine(raced) if _is_worth_refining(engine, local, raced, thrifty) else raced
    if engine.coarse and not engine.traits.pairwise:
        leaders = shake(engine, leaders, rng)
    if engine.feasible.has_packs:
        # Rounding costs some assortments more than others, so the best of them unrounded may not win.
        leaders = Candidates.joined(leaders, *also_ran, *local.runners_up[::-1]).one_for_each_assortment()
    return name, leaders


def _may_be_thrifty(engine: Engine, settings: Settings) -> bool:
    """One point of a study races with less to spare, if its surface is smooth and its starts are known to be good."""
    easy = not engine.coarse and not engine.surrogate.is_measured and settings.effort == 1
    return easy and engine.in_batch and (not engine.feasible.has_packs or engine.rounds_easily)


def _is_worth_refining(engine: Engine, local: LocalSearch, raced: Candidates, thrifty: bool) -> bool:
    """A race leaves each assortment in one optimum of its orders. Where steps are dear, a quick look comes first."""
    if not (thrifty or engine.traits.pairwise):
        return True
    return (thrifty or not engine.in_batch) and local.might_improve(raced[: tuning.LEADERS_IN_A_BATCH])


def _rungs(engine: Engine, thrifty: bool) -> tuple[Sequence[Rung], int]:
    """And how many leaders to keep."""
    if thrifty:
        return THRIFTY, tuning.LEADERS_IN_A_BATCH
    kept = tuning.LEADERS_FOR_PACKS if engine.feasible.has_packs else tuning.LEADERS
    if engine.traits.pairwise:
        return (*THRIFTY[:-1], FINE._replace(least=min(kept, tuning.LEADERS_IF_PAIRWISE))), kept
    rungs = (ROUGH, FAIR._replace(least=max(FAIR.least, kept)), FINE._replace(least=kept))
    return (rungs if engine.surrogate.is_measured else (GLANCE, *rungs)), kept


def _race_every_assortment(
    engine: Engine, choices: Choices, varied: np.ndarray, rungs: Sequence[Rung], kept: int
) -> Candidates:
    """The leaders among all subsets of `varied`. A pinned product outside the subset starts starved."""
    surrogate, block = engine.surrogate, tuning.BLOCK_CELLS // len(varied)
    blocks = -(-(2 ** int(varied.sum())) // block)
    leaders: list[Candidates] = []
    for number, served in enumerate(subsets(varied, choices.pinned, block), start=1):
        if leaders and engine.clock.expired():
            break
        served = served[engine.feasible.allows(served | choices.pinned, roughly=True)]
        # The leaders so far run again from scratch, to set a pace that is fair at every rung.
        pace = [group.stocked & (group.orders > 0) for group in leaders]
        served = np.vstack([served, *pace] if len(served) else [choices.fallback[None]])
        served = served[np.argsort(-surrogate.value(served), kind="stable")]  # in case time runs out
        stage = "Racing assortments" + (f", part {number} of {blocks}" if blocks > 1 else "")
        stocked = served | choices.pinned
        if surrogate.empty_shelf_may_pay:
            # Elsewhere a starved product is near a left-out one, which is in the race already.
            fewer = served & surrogate.worth_serving(stocked)
            differs = (fewer != served).any(axis=1)
            served, stocked = np.vstack([served, fewer[differs]]), np.vstack([stocked, stocked[differs]])
        survivors = race(engine, engine.starts(served, stocked, stage), rungs[:-1], stage)
        survivors = Candidates.joined(*leaders, survivors) if leaders else survivors
        leaders = [race(engine, survivors, rungs[-1:], stage)[:kept]]
    return leaders[0]
