"""Successive halving (Jamieson and Talwalkar, 2016): all candidates on a small budget, and the survivors on more."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.ascent.pruning import brackets_of, pruned
from jaxnv.solver.schedule import Round
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine


def successive_halving(
    engine: Engine, candidates: Candidates, rounds: Sequence[Round], stage: str, allowance: np.ndarray | None = None
) -> Candidates:
    """The survivors of every round, problem after problem, and best first.

    An `allowance` is a further profit, for each problem, by which a candidate may trail and still go on.
    """
    last = rounds[-1]
    rounds = [_for(engine, round_) for round_ in rounds]
    if engine.layout.prunes_on_device and allowance is None:
        run = engine.halve_on_device(candidates, rounds, stage)
    else:
        for round_ in rounds[:-1]:
            run = engine.run(candidates, round_.schedule, stage)
            candidates = _not_behind(run, round_, allowance) if np.isfinite(run.profit).any() else candidates
        run = engine.run(candidates, last.schedule, stage)
    return contenders(engine, run, last, allowance) if np.isfinite(run.profit).any() else candidates


def contenders(engine: Engine, run: Candidates, round_: Round, allowance: np.ndarray | None = None) -> Candidates:
    """Those not clearly behind their problem's leader on the same scenarios, best first and each once."""
    return distinct(engine, _not_behind(run, _for(engine, round_)._replace(most=len(run)), allowance), round_.most)


def _for(engine: Engine, round_: Round) -> Round:
    return round_._replace(slack=tuning.MEASURED_SLACK * round_.slack) if engine.surrogate.is_measured else round_


def _not_behind(run: Candidates, round_: Round, allowance: np.ndarray | None) -> Candidates:
    if len(run) <= 1 or not round_.prunes:
        return run
    run = run[np.argsort(run.problem, kind="stable")] if (np.diff(run.problem) < 0).any() else run
    everyone = np.ones(len(run), bool)
    order, goes_on = pruned(
        run, everyone, brackets_of(run.problem, everyone), round_, 0.0 if allowance is None else allowance[run.problem]
    )
    return run[order[goes_on]]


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
