"""Race candidates: all of them on few scenarios and steps, the survivors on more."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.ascent.pruning import heats_of, pruned
from jaxnv.solver.schedule import Rung
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine


def race(engine: Engine, candidates: Candidates, rungs: Sequence[Rung], stage: str) -> Candidates:
    """The survivors of every rung, problem after problem, and best first."""
    if engine.surrogate.is_measured:
        rungs = [rung._replace(slack=tuning.MEASURED_SLACK * rung.slack) for rung in rungs]
    while rungs:
        # Each heat has had only its own leader to keep up with, so the survivors are pruned once more together.
        if engine.layout.runs_races:
            run, last, rungs = engine.race(candidates, rungs, stage), rungs[-1], []
        else:
            run, (last, *rungs) = engine.run(candidates, rungs[0].schedule, stage), rungs
        if not np.isfinite(run.profit).any():
            break
        candidates = _not_behind(engine, run, last)
    return candidates


def contenders(engine: Engine, run: Candidates, rung: Rung) -> Candidates:
    """Those not clearly behind their problem's leader on the same scenarios, best first and each once."""
    slack = rung.slack * (tuning.MEASURED_SLACK if engine.surrogate.is_measured else 1)
    return _not_behind(engine, run, rung._replace(slack=slack))


def _not_behind(engine: Engine, run: Candidates, rung: Rung) -> Candidates:
    if len(run) == 1 or not rung.prunes:
        return run
    everyone = np.ones(len(run), bool)
    order, goes_on = pruned(run.stocked, run, everyone, heats_of(run.problem, everyone), rung._replace(most=len(run)))
    return distinct(engine, run[order[goes_on]], rung.most)


def distinct(engine: Engine, candidates: Candidates, most: int | None = None) -> Candidates:
    """Without those that have all but reached an earlier one's plan. Each problem keeps its first `most`."""
    assortments = list(
        zip(candidates.problem.tolist(), map(bytes, np.packbits(candidates.stocked, axis=1)), strict=True)
    )
    if len(set(assortments)) < len(candidates):
        surrogate, orders = engine.surrogate.of(candidates.problem), candidates.orders
        near = tuning.SAME_ORDERS * surrogate.demand_scale(candidates.stocked, orders)
        by_assortment: dict[tuple[int, bytes], list[int]] = {}
        for row, assortment in enumerate(assortments):
            twins = by_assortment.setdefault(assortment, [])
            if not twins or not (np.abs(orders[twins] - orders[row]) <= near[row]).all(axis=1).any():
                twins.append(row)
        candidates = candidates[sorted(itertools.chain.from_iterable(by_assortment.values()))]
    return candidates if most is None or most >= len(candidates) else candidates[candidates.ranks() < most]
