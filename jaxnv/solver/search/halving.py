"""Successive halving (Jamieson and Talwalkar, 2016): all candidates on a small budget, and the survivors on more."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.schedule import Round
from jaxnv.solver.search.candidates import Candidates, margins_of_error
from jaxnv.solver.search.engine import Engine


def successive_halving(
    engine: Engine, candidates: Candidates, rounds: Sequence[Round], stage: str, allowance: np.ndarray | None = None
) -> Candidates:
    """The survivors of every round, problem after problem, and best first.

    An `allowance` is a further profit, for each problem, by which a candidate may trail and still go on.
    """
    *earlier, last = rounds
    for round_ in earlier:
        run = engine.run(candidates, round_.schedule, stage)
        candidates = _not_behind(run, _for(engine, round_), allowance) if np.isfinite(run.profit).any() else candidates
    run = engine.run(candidates, last.schedule, stage)
    return contenders(engine, run, last, allowance) if np.isfinite(run.profit).any() else candidates


def contenders(engine: Engine, run: Candidates, round_: Round, allowance: np.ndarray | None = None) -> Candidates:
    """Those not clearly behind their problem's leader on the same scenarios, best first and each once."""
    return distinct(engine, _not_behind(run, _for(engine, round_)._replace(most=len(run)), allowance), round_.most)


def _for(engine: Engine, round_: Round) -> Round:
    return round_._replace(slack=tuning.MEASURED_SLACK * round_.slack) if engine.surrogate.is_measured else round_


def _not_behind(run: Candidates, round_: Round, allowance: np.ndarray | None) -> Candidates:
    """In order of problem and then of profit. One is dropped only if it clearly trails on the same scenarios."""
    if len(run) <= 1 or not round_.prunes:
        return run
    order = np.lexsort((-run.profit, run.problem))
    problem, profit, scale = run.problem[order], run.profit[order], run.profit_scale[order]
    leader = np.searchsorted(problem, problem)
    reach = profit + round_.slack * np.maximum(scale, scale[leader]) + (0 if allowance is None else allowance[problem])
    reach += margins_of_error(run.deviations[order], run.deviations[order[leader]])
    is_near, rank = (profit > -np.inf) & (reach >= profit[leader]), np.arange(len(run)) - leader
    return run[order[(is_near | (rank < round_.least)) & (rank < round_.most)]]


def distinct(engine: Engine, candidates: Candidates, most: int | None = None) -> Candidates:
    """Without those that have all but reached an earlier one's plan. Each problem keeps its first `most`."""
    assortments = list(
        zip(candidates.problem.tolist(), map(bytes, np.packbits(candidates.stocked, axis=1)), strict=True)
    )
    if len(set(assortments)) < len(candidates):
        orders, near = candidates.orders, tuning.SAME_ORDERS * engine.demand_scale(candidates)
        by_assortment: dict[tuple[int, bytes], list[int]] = {}
        for row, assortment in enumerate(assortments):
            twins = by_assortment.setdefault(assortment, [])
            if not twins or not (np.abs(orders[twins] - orders[row]) <= near[row]).all(axis=1).any():
                twins.append(row)
        candidates = candidates[sorted(itertools.chain.from_iterable(by_assortment.values()))]
    return candidates if most is None or most >= len(candidates) else candidates[candidates.ranks() < most]
