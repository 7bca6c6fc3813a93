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
    last = rungs[-1]
    rungs = [_for(engine, rung) for rung in rungs]
    if engine.layout.runs_races:
        run = engine.race(candidates, rungs, stage)
    else:
        for rung in rungs[:-1]:
            run = engine.run(candidates, rung.schedule, stage)
            candidates = _not_behind(run, rung) if np.isfinite(run.profit).any() else candidates
        run = engine.run(candidates, last.schedule, stage)
    return contenders(engine, run, last) if np.isfinite(run.profit).any() else candidates


def contenders(engine: Engine, run: Candidates, rung: Rung) -> Candidates:
    """Those not clearly behind their problem's leader on the same scenarios, best first and each once."""
    return distinct(engine, _not_behind(run, _for(engine, rung)._replace(most=len(run))), rung.most)


def _for(engine: Engine, rung: Rung) -> Rung:
    return rung._replace(slack=tuning.MEASURED_SLACK * rung.slack) if engine.surrogate.is_measured else rung


def _not_behind(run: Candidates, rung: Rung) -> Candidates:
    if len(run) <= 1 or not rung.prunes:
        return run
    run = run[np.argsort(run.problem, kind="stable")] if (np.diff(run.problem) < 0).any() else run
    everyone = np.ones(len(run), bool)
    order, goes_on = pruned(run, everyone, heats_of(run.problem, everyone), rung)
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
