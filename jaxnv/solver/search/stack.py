"""The search of many problems at once, as arrays: a race, its restarts and a polish, with no Python for each problem.

A stack's problems share their scenarios, and differ only in the numbers of their products and customers. It serves the
plain case, in which demand is smooth and nothing limits the orders. A problem that turns out to need more is left for
the search of one problem.
"""

from typing import NamedTuple

import numpy as np

from jaxnv.exact.evaluator import BLUR, TOLERANCE
from jaxnv.exact.feasible import Feasible
from jaxnv.problem.instance import Instance
from jaxnv.problem.settings import Settings
from jaxnv.solver import tuning
from jaxnv.solver.runtime.batch import Batch
from jaxnv.solver.runtime.clock import Clock
from jaxnv.solver.schedule import Rung
from jaxnv.solver.search.choices import Choices, subsets
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.exhaustive import after_restarts, entrants, thrifty_rungs
from jaxnv.solver.search.moves import flippable
from jaxnv.solver.search.race import contenders, race


class Orders(NamedTuple):
    """A row for each problem of a stack."""

    orders: np.ndarray
    converged: np.ndarray  # If not, the problem needs a search of its own.
    search: str


def is_plain(feasible: Feasible, settings: Settings) -> bool:
    """Whether problems like this one can be searched as a stack."""
    instance = feasible.instance
    return (
        instance.model.defines("profits_of_a_stack")
        and len(instance.products) <= instance.model.traits.enumerated_products
        and (settings.method, settings.effort, settings.time_limit) == ("gradient", 1, None)
        and settings.search == "auto"
        and not (feasible.constrains or instance.risk or instance.is_coarse)
    )


def most_in_a_stack(products: int) -> int:
    return max(tuning.BLOCK_CELLS // (products * 2**products), 1)


def search_stack(stack: Instance, feasible: Feasible, settings: Settings, batch: Batch) -> Orders:
    """`feasible` is that of any one of its problems."""
    choices, clock, stage = Choices.any_feasible(feasible), Clock(None), "Racing assortments"
    if found := stack.model.solve_directly(stack, feasible, choices, settings, clock):
        return Orders(found.orders, np.ones(len(found.orders), bool), found.search)
    engine = Engine(stack, feasible, None, batch, clock)
    varied = flippable(choices, engine.surrogate)
    every = next(subsets(varied.max(axis=0), choices.pinned, 2 ** len(choices.free)))
    problem, assortment = np.nonzero(~varied @ (every != choices.pinned).T == 0)
    rungs = thrifty_rungs(2 ** int(choices.free.sum()))
    leaders = race(engine, entrants(engine, choices, every[assortment], problem, stage), rungs, stage)
    leaders, unsettled = after_restarts(engine, choices, leaders)
    for _ in range(tuning.RESTARTS_OF_A_STACK):
        if len(unsettled):
            again = np.isin(leaders.problem, unsettled)
            restarted, unsettled = after_restarts(engine, choices, leaders[again])
            leaders = leaders[~again].merged(restarted)

    finalists = contenders(engine, leaders, tuning.FINE._replace(slack=tuning.POLISH_GAIN))
    polish = [Rung(tuning.BRIEF_POLISH), Rung(tuning.LAST_LOOK, 0.0, most=1)]
    best = race(engine, finalists, polish, "Polishing")
    if (sliding := best.residual > tuning.STILL_SLIDING).any():
        best = best[~sliding].merged(race(engine, best[sliding], [Rung(tuning.ALONG_A_RIDGE), *polish], "Polishing"))
    # An empty shelf, or one that nearly is, is a matter for the exact evaluator.
    scale = engine.surrogate.of(best.problem).demand_scale(best.stocked, best.orders)
    is_empty = best.stocked & (best.orders <= 2 * BLUR * scale) & ~(choices.pinned & (best.orders == 0))
    converged = (best.residual <= TOLERANCE / 2) & ~is_empty.any(axis=1) & ~np.isin(best.problem, unsettled)
    return Orders(best.orders, converged, "exhaustive")
