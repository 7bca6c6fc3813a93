"""Choose the assortment and its orders."""

from collections.abc import Sequence

import jax
import numpy as np
import optax

from jaxnv import limits
from jaxnv.errors import InputError
from jaxnv.problem.season import Season
from jaxnv.problem.settings import Settings
from jaxnv.reference.feasible import Feasible
from jaxnv.reference.newsvendor import bounded_newsvendors, newsvendors
from jaxnv.reference.optimality import is_stationary
from jaxnv.reference.random_walk import random_walk
from jaxnv.reference.season import Shelf
from jaxnv.solver.batch import Batch
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.choices import Choices, subsets
from jaxnv.solver.clock import Clock
from jaxnv.solver.engine import Engine
from jaxnv.solver.finish import Found, finish
from jaxnv.solver.local import LocalSearch
from jaxnv.solver.moves import flippable
from jaxnv.solver.race import FAIR, FINE, GLANCE, POLISH, ROUGH, Rung, race
from jaxnv.solver.shake import one_for_each_assortment, shake
from jaxnv.solver.task import Schedule

# Products to decide on; past this the local search is as good, and far quicker.
_AUTO_EXHAUSTIVE = {"season": 14, "seller": 7, "review": 8}
_BLOCK_CELLS = 2**17  # assortments × products held at once
_LEADERS, _LEADERS_FOR_PACKS, _LEADERS_IN_A_BATCH = 4, 48, 3
# Under periodic review the best levels can lie far from where the race leaves them.
_ALONG_A_RIDGE = Schedule(48, 4, 0.5, 0.005, 0.2, 0.02, chunks_priced=1, delay=1.5)
# Alone, a search carries some laggards along in batches that would be half empty. Among many, they cost in full.
_THRIFTY = (
    Rung(ROUGH.schedule._replace(steps=4), ROUGH.slack, least=6),
    Rung(FAIR.schedule._replace(steps=10, chunks_priced=16), FAIR.slack / 2, least=2),
    Rung(FINE.schedule._replace(steps=10), FINE.slack),
)


def search(
    season: Season,
    feasible: Feasible,
    choices: Choices,
    settings: Settings,
    optimizer: optax.GradientTransformation | None,
    where: jax.Device | Batch,
    clock: Clock,
) -> Found:
    rng, plain = np.random.default_rng(settings.seed), not feasible.constrains and season.risk is None
    if settings.method == "random-walk":
        if not plain:
            cause = 'the random walk knows neither constraints nor risk; use method = "gradient"'
            raise InputError(cause, place="[solver] method")
        return _walk_every_assortment(season, feasible, choices, settings.acceptance, rng, clock)
    if plain and season.customers.never_substitute and optimizer is None:
        alone = newsvendors(season)
        stocked = choices.pinned | choices.free & (alone.worth > season.products["fixed_cost"])
        return Found(stocked, alone.orders * stocked, np.zeros(2), True, "closed-form")

    separable = season.customers.never_substitute and season.risk is None and season.review is None
    if separable and isinstance(where, Batch) and optimizer is None and not feasible.links_products:
        orders, worth = bounded_newsvendors(season, feasible)
        stocked = choices.pinned | choices.free & (worth > season.products["fixed_cost"])
        return Found(stocked, orders * stocked, np.zeros(2), True, "closed-form")

    if settings.search == "exhaustive":
        _check_enumerable(choices, limits.EXHAUSTIVE_PRODUCTS, "search", 'use search = "auto"')
    engine = Engine(season, feasible, optimizer, where, clock)
    name, field = _leaders(
        engine, choices.where_concave(feasible) if engine.kind == "seller" else choices, settings, rng
    )
    return finish(engine, choices, field, rng, settings.effort)._replace(search=name)


def _leaders(engine: Engine, choices: Choices, settings: Settings, rng: np.random.Generator) -> tuple[str, Candidates]:
    """The search's name, and the plans worth finishing, best first."""
    packs = engine.feasible.has_packs
    if engine.kind == "seller" and not choices.free.any():
        field = engine.fluid.starts(choices.pinned[None], choices.pinned[None])
        return "concave", engine.run(field, POLISH, "Polishing") if packs else field
    local, varied = LocalSearch(engine, choices, rng, settings.effort), flippable(choices, engine.fluid)
    if settings.search == "exhaustive" and varied.sum() > limits.EXHAUSTIVE_PRODUCTS:
        varied = choices.free
    if settings.search == "local" or (settings.search == "auto" and varied.sum() > _AUTO_EXHAUSTIVE[engine.kind]):
        name, field, raced = "local", local.search(), []
    else:
        thrifty = engine.in_batch and settings.effort == 1 and not engine.coarse and (not packs or engine.rounds_easily)
        name, field = "exhaustive", _race_every_assortment(engine, choices, varied, *_rungs(engine, thrifty))
        raced, thorough = [field], engine.kind == "season" and not thrifty
        if thorough or ((thrifty or not engine.in_batch) and local.might_improve(field[:_LEADERS_IN_A_BATCH])):
            field = local.refine(field)
    if engine.coarse and engine.kind == "season":
        field = shake(engine, field, rng)
    if engine.kind == "review":  # each of its whole-numbered trials is dear, so start them from the very top
        field = Candidates.joined(engine.run(field[:1], _ALONG_A_RIDGE, "Polishing"), field)
    if packs:
        # Rounding costs some assortments more than others, so the best of them unrounded may not win.
        field = one_for_each_assortment(Candidates.joined(field, *raced, *local.runners_up[::-1]))
    return name, field


def _rungs(engine: Engine, thrifty: bool) -> tuple[Sequence[Rung], int]:
    """And how many leaders to keep."""
    if thrifty:
        return _THRIFTY, _LEADERS_IN_A_BATCH
    kept = _LEADERS_FOR_PACKS if engine.feasible.has_packs else _LEADERS
    if engine.kind != "season":  # their steps cost far more
        return (*_THRIFTY[:-1], FINE._replace(least=min(kept, 8))), kept
    return (GLANCE, ROUGH, FAIR._replace(least=max(FAIR.least, kept)), FINE._replace(least=kept)), kept


def _race_every_assortment(
    engine: Engine, choices: Choices, varied: np.ndarray, rungs: Sequence[Rung], kept: int
) -> Candidates:
    """The leaders among all subsets of `varied`. A pinned product outside the subset starts starved."""
    block = _BLOCK_CELLS // len(varied)
    blocks = -(-(2 ** int(varied.sum())) // block)
    leaders: list[Candidates] = []
    for number, served in enumerate(subsets(varied, choices.pinned, block), start=1):
        if leaders and engine.clock.expired():
            break
        served = served[engine.feasible.allows(served | choices.pinned, roughly=True)]
        # The leaders so far run again from scratch, to set a pace that is fair at every rung.
        pace = [group.stocked & (group.orders > 0) for group in leaders]
        served = np.vstack([served, *pace] if len(served) else [choices.fallback[None]])
        served = served[np.argsort(-engine.fluid.value(served), kind="stable")]  # in case time runs out
        stage = "Racing assortments" + (f", part {number} of {blocks}" if blocks > 1 else "")
        stocked = served | choices.pinned
        if engine.fluid.empty_shelf_may_pay:
            # Elsewhere a starved product is near a left-out one, which is in the race already.
            fewer = served & engine.fluid.worth_serving(stocked)
            differs = (fewer != served).any(axis=1)
            served, stocked = np.vstack([served, fewer[differs]]), np.vstack([stocked, stocked[differs]])
        field = engine.fluid.starts(served, stocked)
        field = race(engine, field, rungs[:-1], stage)
        leaders = [race(engine, Candidates.joined(*leaders, field) if leaders else field, rungs[-1:], stage)[:kept]]
    return leaders[0]


def _walk_every_assortment(
    season: Season, feasible: Feasible, choices: Choices, acceptance: str, rng: np.random.Generator, clock: Clock
) -> Found:
    _check_enumerable(choices, limits.RANDOM_WALK_PRODUCTS, "method", 'use method = "gradient"')
    assortments = next(subsets(choices.free, choices.pinned, 2**limits.RANDOM_WALK_PRODUCTS))[::-1]
    best, stocked, orders = -np.inf, assortments[0], np.zeros(len(choices.free))
    for done, assortment in enumerate(assortments):
        if done and clock.expired():
            break
        clock.report("Walking", done, len(assortments))
        shelf = Shelf(season, assortment)
        walked = random_walk(shelf, acceptance, rng)
        if (profit := shelf.profit(walked)) >= best:
            best, stocked, orders = profit, assortment, np.zeros(len(assortment))
            orders[stocked] = walked
    floors = feasible.floors(stocked[None])[0]
    converged = is_stationary(
        season, stocked, orders, newsvendors(season).spread, 0 * floors, floors, feasible.ceilings
    )
    return Found(stocked, np.maximum(orders, floors), np.zeros(2), converged, "exhaustive")


def _check_enumerable(choices: Choices, limit: int, key: str, remedy: str) -> None:
    if choices.free.sum() > limit:
        cause = f"trying every assortment of {choices.free.sum()} products is past the limit of {limit}; {remedy}"
        raise InputError(cause, place=f"[solver] {key}")
