"""Successive halving over every assortment, and the restarts that follow it, for a whole batch at once."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxnv import limits
from jaxnv.core.choices import subsets
from jaxnv.solver import tuning
from jaxnv.solver.schedule import Round
from jaxnv.solver.search.candidates import Candidates, margins_of_error
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.halving import successive_halving
from jaxnv.solver.search.moves import Neighbourhood, flippable
from jaxnv.solver.search.stack import Stack
from jaxnv.solver.search.surrogate import Surrogate
from jaxnv.solver.tuning import QUICK_ROUNDS


def search_every_assortment(
    engine: Engine, rounds: Sequence[Round], screened: bool, allowance: np.ndarray | None = None
) -> Candidates:
    """Each problem's leaders among all the subsets of its varied products, taken a block of subsets at a time.

    If `screened`, those that the surrogate finds far behind do not enter. With an `allowance` for each problem, those
    that trail its leader by less go on too, and a problem that has none is left out.
    """
    products, assortments = len(engine.instance.products), 2 ** int(varied_in(engine.stack).any(axis=0).sum())
    wanted = np.ones(len(engine), bool) if allowance is None else allowance > 0
    at_once = max(tuning.CELLS_OF_ALL_PROBLEMS // min(assortments * products, tuning.BLOCK_CELLS), 1)
    turn = (wanted.cumsum() - 1) // at_once
    groups = [wanted & (turn == each) for each in range(max(turn.max(), 0) + 1)]
    return Candidates.merged(*(_leaders(engine, some, assortments, rounds, screened, allowance) for some in groups))


def _leaders(
    engine: Engine,
    wanted: np.ndarray,
    assortments: int,
    rounds: Sequence[Round],
    screened: bool,
    allowance: np.ndarray | None,
) -> Candidates:
    block = tuning.BLOCK_CELLS // len(engine.instance.products)
    blocks, leaders = -(-assortments // block), engine.no_candidates()
    halved = partial(successive_halving, engine, allowance=allowance)
    for number in range(blocks):
        if number and engine.clock.expired():
            break
        stage = "Comparing assortments" + (f", part {number + 1} of {blocks}" if blocks > 1 else "")
        starts = _entrants(engine, wanted, leaders, np.arange(number * block, (number + 1) * block), screened, stage)
        if number:
            starts = Candidates.joined(leaders, halved(starts, rounds[:-1], stage))
        leaders = halved(starts, rounds[-1:] if number else rounds, stage)
        if not np.isfinite(leaders.profit).any():  # Time ran out first, so only the surrogate can rank them.
            values = [engine.surrogate.of(at).value(leaders.of(at).stocked) for at in np.unique(leaders.problem)]
            leaders = leaders[np.argsort(leaders.problem, kind="stable")]
            leaders = leaders[np.lexsort((-np.concatenate(values), leaders.problem))]
        leaders = leaders[leaders.ranks() < rounds[-1].most]
    return leaders


def varied_in(stack: Stack) -> np.ndarray:
    """Problems × products: the free ones, and the pinned ones that it may pay to under-stock."""
    varied = np.broadcast_to(flippable(stack.choices, stack.surrogate), (len(stack), len(stack.instance.products)))
    return varied if varied.any(axis=0).sum() <= limits.EXHAUSTIVE_PRODUCTS else varied & stack.choices.free


def _entrants(
    engine: Engine, wanted: np.ndarray, leaders: Candidates, codes: np.ndarray, screened: bool, stage: str
) -> Candidates:
    """The `wanted` problems' starts for the subsets with these numbers. A pinned product outside one has no order."""
    varied = varied_in(engine.stack)
    pinned, fallback = (
        np.broadcast_to(each, varied.shape) for each in (engine.choices.pinned, engine.choices.fallback)
    )
    every = subsets(np.asarray(varied.any(axis=0)), np.zeros(varied.shape[1], bool), codes)
    problem, subset = np.nonzero(wanted[:, None] & ~(~varied @ every.T))
    served = every[subset] | (pinned & ~varied)[problem]
    if engine.feasible.constrains:
        allowed = engine.feasible.of(problem).allows(served | pinned[problem], roughly=True)
        served, problem = served[allowed], problem[allowed]
    if len(every) > tuning.LEAST_SCREENED and len(problem):
        # The surrogate knows little of an under-stocked product, so it screens no problem that has those.
        may_screen, parts = screened & ~(varied & pinned).any(axis=1), np.searchsorted(problem, np.arange(len(engine)))
        ranked = [
            _best_first(engine.surrogate.of(at), own, may_screen[at])
            for at, own in enumerate(np.split(served, parts[1:]))
        ]
        served, problem = np.vstack(ranked), np.repeat(np.arange(len(engine)), list(map(len, ranked)))
    lacking = np.flatnonzero(wanted & (np.bincount(problem, minlength=len(engine)) == 0))
    # The leaders so far run again from scratch, to set a pace that is fair at every round.
    served = np.vstack([served, fallback[lacking], leaders.stocked & (leaders.orders > 0)])
    problem = np.concatenate([problem, lacking, leaders.problem])
    stocked = served | pinned[problem]
    if engine.surrogate.empty_shelf_may_pay:
        # Elsewhere an under-stocked product is near a left-out one, which is a candidate already.
        fewer = served & engine.surrogate.of(problem).worth_serving(stocked)
        differs = (fewer != served).any(axis=1)
        served, stocked = np.vstack([served, fewer[differs]]), np.vstack([stocked, stocked[differs]])
        problem = np.append(problem, problem[differs])
    return engine.starts(served, stocked, stage, problem)


def _best_first(surrogate: Surrogate, served: np.ndarray, screened: bool) -> np.ndarray:
    kept = max(len(served) // tuning.ONE_IN_A_SCREEN, tuning.LEAST_SCREENED) if screened else None
    return served[np.argsort(-surrogate.value(served), kind="stable")[:kept]]


def after_restarts(engine: Engine, leaders: Candidates) -> tuple[Candidates, np.ndarray]:
    """Each assortment has so far reached one optimum of its orders, so the leaders are restarted towards others.

    This gives the leaders afterwards, and the problems whose best plan that changed.
    """
    stage, trials = "Improving", _restarts(engine, leaders)
    if not len(trials):
        return leaders, trials.problem
    best = leaders[np.isin(leaders.problem, trials.problem) & (leaders.ranks() == 0)]
    run = engine.run(Candidates.joined(best, trials), tuning.TRIAL, stage)
    restarts = run[len(best) :]
    pace = run[np.searchsorted(best.problem, restarts.problem)]
    allowance = margins_of_error(restarts.deviations, pace.deviations) + tuning.RESTART_SLACK * pace.profit_scale
    near = restarts[np.isfinite(restarts.profit) & (restarts.profit + allowance >= pace.profit)]
    if not len(near):
        return leaders, near.problem

    again = np.isin(leaders.problem, near.problem)
    survivors = successive_halving(engine, Candidates.joined(leaders[again], near), QUICK_ROUNDS[1:], stage)
    if engine.clock.cut_short:
        return leaders, near.problem[:0]
    then, now = best[np.isin(best.problem, near.problem)], survivors[survivors.ranks() == 0]
    gained = now.problem[now.profit > then.profit + tuning.POLISH_GAIN * then.profit_scale]
    # Where a restart won by less than polishing might gain, both go on to be polished.
    return Candidates.merged(leaders[~again], survivors), gained


def _restarts(engine: Engine, leaders: Candidates) -> Candidates:
    def around(plans: Candidates) -> Neighbourhood:
        return Neighbourhood(plans, engine.choices, engine.surrogate, engine.feasible, paired=True)

    may_understock = np.broadcast_to(engine.surrogate.may_understock.any(axis=-1), len(engine))
    tried = leaders[may_understock[leaders.problem]]
    if not len(tried := tried[tried.ranks() < tuning.LEADERS_RESTARTED]):
        return tried
    moves, plans = around(tried).restarts(with_pinned=True)
    if not len(moves):
        return tried[:0]
    paired = around(tried[plans])
    return engine.within_reach(paired.after(moves)[paired.allows(moves)], "Improving")
