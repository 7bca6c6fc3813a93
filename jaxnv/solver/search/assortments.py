"""Choose the assortment and its orders for each problem of a batch: find the leading plans, and then finish them.

Which stages a problem goes through depends on that problem alone, and never on what else is in its batch.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxnv import limits
from jaxnv.core.instance import Job
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Runtime
from jaxnv.solver import tuning
from jaxnv.solver.schedule import Round
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.doubts import beyond_doubt
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.exhaustive import after_restarts, search_every_assortment
from jaxnv.solver.search.finish import finished_alone, finished_by_slopes, finished_on_a_lattice
from jaxnv.solver.search.local import LocalSearch
from jaxnv.solver.search.measured import measured_for_a_batch
from jaxnv.solver.search.moves import flippable
from jaxnv.solver.search.stack import Stack
from jaxnv.solver.search.top_ups import with_top_ups
from jaxnv.solver.tuning import FAIR, FINE, FIRST_LOOK, QUICK_ROUNDS, ROUGH


class _Route(NamedTuple):
    """How a stack is searched. Stacks of one route and one kind are joined, and searched together."""

    name: str
    rounds: tuple[Round, ...] = ()
    screened: bool = False


def search(jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
    """A plan for each problem, whose orders are what to buy on top of any stock on hand."""
    has_gaps = [((job.feasible.on_hand > 0) & (job.feasible.least_order > job.feasible.packs)).any() for job in jobs]
    others, plans = iter(_best([job for job, gaps in zip(jobs, has_gaps, strict=True) if not gaps], runtime)), []
    for job, gaps in zip(jobs, has_gaps, strict=True):
        own = (
            [with_top_ups(lambda branch: _best([branch], runtime)[0][0], job, runtime.clock)] if gaps else next(others)
        )
        if job.instance.on_hand is not None:
            own = [found._replace(orders=job.feasible.bought(found.orders)) for found in own]
        plans += own
    return plans


def _best(jobs: Sequence[Job], runtime: Runtime) -> list[list[Found]]:
    """Each job's plans."""
    plans: dict[int, list[Found]] = {}
    stacks: dict[int, Stack] = {}
    for number, job in enumerate(jobs):
        if runtime.optimizer is None and (known := job.instance.model.hints.closed_form(job, runtime)):
            plans[number] = known
            continue
        if job.instance.settings.search == "exhaustive":
            job.choices.check_enumerable(limits.EXHAUSTIVE_PRODUCTS, "search", 'use search = "auto"')
        stacks[number] = Stack(job, runtime)
    for route, engine, numbers in _together(stacks, runtime):
        found = (each._replace(search=route.name) for each in _searched(engine, route))
        plans |= {number: list(itertools.islice(found, len(stacks[number]))) for number in numbers}
    return [plans[number] for number in range(len(jobs))]


def search_by_slopes(jobs: Sequence[Job], runtime: Runtime) -> dict[int, Found]:
    """By the job's number, the plans that need nothing but the stages that run as arrays.

    It is for a model of which nothing is known, and leaves out any problem where ascents may have missed something.
    """
    plans: dict[int, Found] = {}
    stacks = dict(enumerate(map(Stack, jobs, itertools.repeat(runtime), measured_for_a_batch(jobs))))
    for route, engine, numbers in _together(stacks, runtime):
        if route.name == "exhaustive" and (
            engine.stack.suits_a_lattice or not (engine.coarse or engine.feasible.has_packs)
        ):
            leaders = _improved(engine, search_every_assortment(engine, route.rounds, route.screened))
            found = beyond_doubt(engine, _finished_together(engine, route, leaders)[0])
            plans |= {numbers[at]: each._replace(search=route.name) for at, each in found.items()}
    return plans


def _together(stacks: dict[int, Stack], runtime: Runtime) -> Iterator[tuple[_Route, Engine, list[int]]]:
    alike: dict[tuple[_Route, Hashable], list[int]] = {}
    for number, stack in stacks.items():
        alike.setdefault((_route(stack), stack.kind), []).append(number)
    for (route, _), numbers in alike.items():
        yield route, Engine(Stack.joined([stacks[number] for number in numbers]), runtime), numbers


def _route(stack: Stack) -> _Route:
    """A concave objective with nothing to choose needs only an ascent.

    Otherwise few products allow successive halving over every assortment, and many need the local search.
    """
    instance, feasible = stack.instance, stack.feasible
    traits, settings = instance.model.traits, instance.settings
    if traits.concave and not stack.choices.free.any():
        return _Route("concave")
    varied = int(np.atleast_2d(flippable(stack.choices, stack.surrogate)).any(axis=0).sum())
    if settings.search == "local" or (settings.search == "auto" and varied > traits.enumerated_products):
        return _Route("local")
    kept = tuning.LEADERS_FOR_PACKS if feasible.has_packs and not stack.suits_a_lattice else tuning.LEADERS
    if traits.pairwise:
        rounds = (*QUICK_ROUNDS[:-1], FINE._replace(least=min(kept, tuning.LEADERS_IF_PAIRWISE), most=kept))
        return _Route("exhaustive", rounds)
    # Fewer candidates need to be kept if the surface is smooth and the starts are known to be good.
    is_usual = settings.effort == 1 and settings.search == "auto"
    if stack.suits_a_lattice and stack.coarse:
        return _Route("exhaustive", (FIRST_LOOK, *tuning.ROUNDS_BEFORE_A_LATTICE)[stack.surrogate.is_measured :])
    if stack.is_smooth and is_usual and (stack.suits_a_lattice or stack.rounds_easily):
        # Once constraints or risk have moved them, the surrogate's starts are too rough to be judged as they stand.
        if feasible.constrains or instance.risk is not None or stack.surrogate.is_measured:
            return _Route("exhaustive", QUICK_ROUNDS)
        first = tuning.QUICK_FIRST_LOOK
        first = first._replace(least=max(first.least, 2 ** int(stack.choices.free.sum()) // tuning.ONE_IN_A_FIRST_LOOK))
        return _Route("exhaustive", (first, *QUICK_ROUNDS), screened=True)
    rounds = (ROUGH, FAIR._replace(least=max(FAIR.least, kept)), FINE._replace(least=kept, most=kept))
    return _Route("exhaustive", rounds if stack.surrogate.is_measured else (FIRST_LOOK, *rounds))


def _searched(engine: Engine, route: _Route) -> list[Found]:
    if route.name == "exhaustive":
        survivors = search_every_assortment(engine, route.rounds, route.screened)
        found, rest = _finished_together(engine, route, _improved(engine, survivors))
        found |= finished_alone(engine, rest, survivors)
        return [found[at] for at in range(len(engine))]
    plans = []
    for one in map(engine.only, range(len(engine))):
        if route.name == "local":
            local = LocalSearch(one)
            leaders, also_ran = local.search(), local.runners_up[::-1]
        else:
            start, also_ran = one.starts(one.choices.pinned[None], one.choices.pinned[None], "Polishing"), []
            leaders = one.run(start, tuning.POLISH, "Polishing") if one.feasible.has_packs else start
        found, rest = finished_by_slopes(one, leaders)
        plans.append((found or finished_alone(one, rest, *also_ran))[0])
    return plans


def _finished_together(engine: Engine, route: _Route, leaders: Candidates) -> tuple[dict[int, Found], Candidates]:
    """The plans that can be finished as arrays, and the other problems' leaders."""
    if not engine.stack.suits_a_lattice or not np.isfinite(leaders.profit).all():
        return finished_by_slopes(engine, leaders)
    rounds = (*QUICK_ROUNDS[:-1], QUICK_ROUNDS[-1]._replace(most=tuning.LEADERS_FOR_PACKS))
    found = finished_on_a_lattice(engine, leaders, partial(search_every_assortment, engine, rounds, False))
    return found, leaders[~np.isin(leaders.problem, list(found))]


def _improved(engine: Engine, leaders: Candidates) -> Candidates:
    """Where a restart gains, the other assortments were compared in poor optima too, so the local search follows."""
    if not np.isfinite(leaders.profit).all():
        return leaders
    leaders, gained = after_restarts(engine, leaders)
    refined = (LocalSearch(engine.only(at)).refine(leaders.of(at)).renumbered(at) for at in gained.tolist())
    return Candidates.merged(leaders[~np.isin(leaders.problem, gained)], *refined)
