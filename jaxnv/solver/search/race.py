"""Race candidates: all of them on few scenarios and steps, the survivors on more."""

from collections.abc import Sequence

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.schedule import Rung
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine


def race(
    engine: Engine, candidates: Candidates, rungs: Sequence[Rung], stage: str, most: int | None = None
) -> Candidates:
    """The survivors of every rung, best first. `most` caps how many go on from each."""
    for rung in rungs:
        run = engine.run(candidates, rung.schedule, stage)
        if not np.isfinite(run.profit).any():
            break
        candidates = contenders(engine, run, rung, most)
    return candidates


def contenders(engine: Engine, run: Candidates, rung: Rung, most: int | None = None) -> Candidates:
    """Those not clearly behind the leader on the same scenarios, best first and each once. Rank alone drops none."""
    if len(run) == 1:
        return run
    order = np.argsort(-run.profit, kind="stable")
    leader = int(order[0])
    slack = rung.slack * (tuning.MEASURED_SLACK if engine.surrogate.is_measured else 1)
    allowance = run.margins_of_error(leader) + slack * np.maximum(run.profit_scale, run.profit_scale[leader])
    kept = (run.gains_over(leader) + allowance >= 0)[order] | (np.arange(len(run)) < rung.least)
    return distinct(engine, run[order[kept]], most)


def distinct(engine: Engine, candidates: Candidates, most: int | None = None) -> Candidates:
    """Without the candidates that have all but reached an earlier one's plan."""
    assortments = [stocked.tobytes() for stocked in candidates.stocked]
    if len(set(assortments)) == len(candidates):
        return candidates if most is None else candidates[:most]
    near = tuning.SAME_ORDERS * engine.surrogate.demand_scale(candidates.stocked, candidates.orders)
    kept: list[int] = []
    by_assortment: dict[bytes, list[int]] = {}
    for row, assortment in enumerate(assortments):
        twins = by_assortment.setdefault(assortment, [])
        if twins and (np.abs(candidates.orders[twins] - candidates.orders[row]) <= near[row]).all(axis=1).any():
            continue
        twins.append(row)
        kept.append(row)
        if len(kept) == most:
            break
    return candidates[kept]
