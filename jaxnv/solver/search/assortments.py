"""Choose the assortment and its orders for each problem of a batch: find the leading plans, and then finish them.

Which stages a problem goes through depends on that problem alone, and never on what else is in its batch.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxnv import limits
from jaxnv.core.instance import Job
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Runtime
from jaxnv.solver import tuning
from jaxnv.solver.schedule import Round
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.exhaustive import after_restarts, search_every_assortment, varied_in
from jaxnv.solver.search.finish import finish
from jaxnv.solver.search.local import LocalSearch
from jaxnv.solver.search.moves import flippable
from jaxnv.solver.search.stack import Stack
from jaxnv.solver.search.top_ups import with_top_ups
from jaxnv.solver.tuning import FAIR, FINE, FIRST_LOOK, QUICK_ROUNDS, ROUGH


class _Route(NamedTuple):
    """How a stack is searched. Stacks of one route and one shape go through the compiled ascent together."""

    name: str
    rounds: tuple[Round, ...] = ()
    screened: bool = False
    subsets: int = 0
    traits: Hashable = None  # whatever else the stages branch on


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
    alike: dict[tuple[_Route, Hashable], dict[int, Stack]] = {}
    for number, job in enumerate(jobs):
        if runtime.optimizer is None and (known := job.instance.model.hints.closed_form(job, runtime)):
            plans[number] = known
            continue
        if job.instance.settings.search == "exhaustive":
            job.choices.check_enumerable(limits.EXHAUSTIVE_PRODUCTS, "search", 'use search = "auto"')
        stack = Stack(job, runtime)
        alike.setdefault((_route(stack), stack.shape), {})[number] = stack
    for (route, _), stacks in alike.items():
        found = (each._replace(search=route.name) for each in _searched(Engine([*stacks.values()], runtime), route))
        plans |= {number: list(itertools.islice(found, len(stack))) for number, stack in stacks.items()}
    return [plans[number] for number in range(len(jobs))]


def _route(stack: Stack) -> _Route:
    """A concave objective with nothing to choose needs only an ascent.

    Otherwise few products allow successive halving over every assortment, and many need the local search.
    """
    instance, feasible, traits, settings = (
        stack.instance,
        stack.feasible,
        stack.instance.model.traits,
        stack.instance.settings,
    )
    shared = (stack.coarse, stack.surrogate.is_measured, feasible.has_packs, feasible.bounds_orders)
    if traits.concave and not stack.choices.free.any():
        return _Route("concave", traits=shared)
    varied = int(np.atleast_2d(flippable(stack.choices, stack.surrogate)).any(axis=0).sum())
    if settings.search == "local" or (settings.search == "auto" and varied > traits.enumerated_products):
        return _Route("local", traits=shared)
    subsets, kept = (
        2 ** int(varied_in(stack).any(axis=0).sum()),
        tuning.LEADERS_FOR_PACKS if feasible.has_packs else tuning.LEADERS,
    )
    if traits.pairwise:
        rounds = (*QUICK_ROUNDS[:-1], FINE._replace(least=min(kept, tuning.LEADERS_IF_PAIRWISE), most=kept))
        return _Route("exhaustive", rounds, False, subsets, shared)
    # Fewer candidates need to be kept if the surface is smooth and the starts are known to be good.
    if stack.is_smooth and settings.effort == 1 and settings.search == "auto" and stack.rounds_easily:
        # Once constraints or risk have moved them, the surrogate's starts are too rough to be judged as they stand.
        if feasible.constrains or instance.risk is not None:
            return _Route("exhaustive", QUICK_ROUNDS, False, subsets, shared)
        first = tuning.QUICK_FIRST_LOOK
        first = first._replace(least=max(first.least, 2 ** int(stack.choices.free.sum()) // tuning.ONE_IN_A_FIRST_LOOK))
        return _Route("exhaustive", (first, *QUICK_ROUNDS), True, subsets, shared)
    rounds = (ROUGH, FAIR._replace(least=max(FAIR.least, kept)), FINE._replace(least=kept, most=kept))
    return _Route(
        "exhaustive", rounds if stack.surrogate.is_measured else (FIRST_LOOK, *rounds), False, subsets, shared
    )


def _searched(engine: Engine, route: _Route) -> list[Found]:
    if route.name == "exhaustive":
        survivors = search_every_assortment(engine, route.rounds, route.screened)
        return finish(engine, _improved(engine, survivors), survivors)
    plans = []
    for one in map(engine.only, range(len(engine))):
        if route.name == "local":
            local = LocalSearch(one)
            plans += finish(one, local.search(), *local.runners_up[::-1])
        else:
            start = one.starts(one.choices.pinned[None], one.choices.pinned[None], "Polishing")
            plans += finish(one, one.run(start, tuning.POLISH, "Polishing") if one.feasible.has_packs else start)
    return plans


def _improved(engine: Engine, leaders: Candidates) -> Candidates:
    """Where a restart gains, the other assortments were compared in poor optima too, so the local search follows."""
    if not np.isfinite(leaders.profit).all():
        return leaders
    leaders, gained = after_restarts(engine, leaders)
    refined = (LocalSearch(engine.only(at)).refine(leaders.of(at)).renumbered(at) for at in gained.tolist())
    return Candidates.merged(leaders[~np.isin(leaders.problem, gained)], *refined)
