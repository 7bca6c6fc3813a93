"""The race of every assortment, for one problem or a stack, and the restarts that follow it."""

from collections.abc import Sequence

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.ascent.pruning import margins_of_error
from jaxnv.solver.schedule import Rung
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.choices import Choices, subsets
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.moves import Neighbourhood
from jaxnv.solver.search.race import race
from jaxnv.solver.tuning import THRIFTY


def race_every_assortment(
    engine: Engine, choices: Choices, varied: np.ndarray, rungs: Sequence[Rung], screened: bool
) -> Candidates:
    """The leaders among all subsets of `varied`. A pinned product outside the subset starts starved.

    If `screened`, those that the surrogate finds far behind do not enter.
    """
    block = tuning.BLOCK_CELLS // len(varied)
    blocks = -(-(2 ** int(varied.sum())) // block)
    leaders: list[Candidates] = []
    for number, served in enumerate(subsets(varied, choices.pinned, block), start=1):
        if leaders and engine.clock.expired():
            break
        served = served[engine.feasible.allows(served | choices.pinned, roughly=True)]
        # The leaders so far run again from scratch, to set a pace that is fair at every rung.
        pace = [group.stocked & (group.orders > 0) for group in leaders]
        served = np.vstack([served, *pace] if len(served) else [choices.fallback[None]])
        served = _best_first(engine, served, screened and not (varied & choices.pinned).any())
        stage = "Racing assortments" + (f", part {number} of {blocks}" if blocks > 1 else "")
        starts = entrants(engine, choices, served, np.zeros(len(served), int), stage)
        if leaders:
            starts = Candidates.joined(*leaders, race(engine, starts, rungs[:-1], stage))
        leaders = [race(engine, starts, rungs[-1:] if leaders else rungs, stage)[: rungs[-1].most]]
    return leaders[0]


def _best_first(engine: Engine, served: np.ndarray, screened: bool) -> np.ndarray:
    """The surrogate knows little of a product that is stocked but starved, so it screens no race that has those."""
    surrogate, values = engine.surrogate, engine.surrogate.value(served)
    order = np.argsort(-values, kind="stable")
    if not screened:
        return served[order]
    best = served[order[:1]]
    near = values >= values.max() - tuning.SURROGATE_SLACK * surrogate.profit_scale(best, surrogate.orders(best))
    return served[order[: max(int(near.sum()), len(served) // tuning.ONE_IN_A_SCREEN, tuning.LEAST_SCREENED)]]


def entrants(engine: Engine, choices: Choices, served: np.ndarray, problem: np.ndarray, stage: str) -> Candidates:
    stocked = served | choices.pinned
    if engine.surrogate.empty_shelf_may_pay:
        # Elsewhere a starved product is near a left-out one, which is in the race already.
        fewer = served & engine.surrogate.of(problem).worth_serving(stocked)
        differs = (fewer != served).any(axis=1)
        served, stocked = np.vstack([served, fewer[differs]]), np.vstack([stocked, stocked[differs]])
        problem = np.append(problem, problem[differs])
    return engine.starts(served, stocked, stage, problem)


def thrifty_rungs(assortments: int) -> tuple[Rung, ...]:
    glance = tuning.THRIFTY_GLANCE
    return glance._replace(least=max(glance.least, assortments // tuning.ONE_IN_A_GLANCE)), *THRIFTY


def after_restarts(engine: Engine, choices: Choices, leaders: Candidates) -> tuple[Candidates, np.ndarray]:
    """A race leaves each assortment in one optimum of its orders, so its leaders are restarted towards the others.

    This gives the leaders afterwards, and the problems whose best plan that changed.
    """
    surrogate, feasible, stage = engine.surrogate, engine.feasible, "Improving"
    tried = leaders[np.atleast_2d(surrogate.starvable)[leaders.problem].any(axis=1)]
    tried = tried[tried.ranks() < tuning.LEADERS_RESTARTED]
    if not len(tried):
        return leaders, tried.problem
    moves, plans = Neighbourhood(tried, choices, surrogate, feasible, paired=True).restarts(with_pinned=True)
    if not len(moves):
        return leaders, plans
    around, best = Neighbourhood(tried[plans], choices, surrogate, feasible, paired=True), tried[tried.ranks() == 0]
    run = engine.run(Candidates.joined(best, around.after(moves)[around.allows(moves)]), tuning.TRIAL, stage)
    restarts = run[len(best) :]
    pace = run[np.searchsorted(best.problem, restarts.problem)]
    allowance = margins_of_error(restarts.deviations, pace.deviations) + tuning.RESTART_SLACK * pace.profit_scale
    near = restarts[np.isfinite(restarts.profit) & (restarts.profit + allowance >= pace.profit)]
    if not len(near):
        return leaders, near.problem

    again = np.isin(leaders.problem, near.problem)
    raced = race(engine, Candidates.joined(leaders[again], near), THRIFTY[1:], stage)
    if engine.clock.cut_short:
        return leaders, near.problem[:0]
    then, now = best[np.isin(best.problem, near.problem)], raced[raced.ranks() == 0]
    gained = now.problem[now.profit > then.profit + tuning.POLISH_GAIN * then.profit_scale]
    # Where a restart won by less than polishing might gain, both go on to be polished.
    return leaders[~again].merged(raced), gained
