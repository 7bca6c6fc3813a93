"""Race candidates: all of them on few scenarios and steps, the survivors on more."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxnv.solver.candidates import Candidates
from jaxnv.solver.engine import Engine
from jaxnv.solver.task import Schedule


class Rung(NamedTuple):
    schedule: Schedule
    slack: float  # the part of its stake that a candidate may still gain on the leader by further ascent
    least: int = 1  # so many go on in any case: they cost little, and a slow starter may be among them


GLANCE = Rung(Schedule(0, 1, 1.0, 1.0, 1.0, 1.0, chunks_priced=1), slack=0.12, least=512)
ROUGH = Rung(Schedule(6, 1, 0.3, 0.08, 0.25, 0.1, chunks_priced=2), slack=0.02, least=96)
FAIR = Rung(Schedule(12, 2, 0.3, 0.03, 0.1, 0.04, chunks_priced=8), slack=0.004, least=16)
FINE = Rung(Schedule(16, 4, 0.1, 0.01, 0.04, 0.015, chunks_priced=32), slack=0.002)
# The reference prices what these two reach.
POLISH = Schedule(10, 32, 0.012, 0.001, 0.008, 0.002, chunks_priced=1)
POLISH_COLD = Schedule(32, 32, 0.01, 0.0002, 0.003, 0.0002, chunks_priced=1)

APPRAISE = Schedule(0, 32, 1.0, 1.0, 1.0, 1.0, chunks_priced=32)  # prices the orders as they are

_SAME_ORDERS = 0.15  # in spreads


def race(engine: Engine, field: Candidates, rungs: Sequence[Rung], stage: str, most: int | None = None) -> Candidates:
    """The survivors of every rung, best first. `most` caps how many go on from each."""
    for rung in rungs:
        run = engine.run(field, rung.schedule, stage)
        if not np.isfinite(run.profit).any():
            break
        field = contenders(engine, run, rung, most)
    return field


def contenders(engine: Engine, run: Candidates, rung: Rung, most: int | None = None) -> Candidates:
    """Those not clearly behind the leader on the same scenarios, best first and each once. Rank alone drops none."""
    if len(run) == 1:
        return run
    order = np.argsort(-run.profit, kind="stable")
    leader = int(order[0])
    allowance = run.margins_of_error(leader) + rung.slack * np.maximum(run.stake, run.stake[leader])
    kept = (run.gains_over(leader) + allowance >= 0)[order] | (np.arange(len(run)) < rung.least)
    return distinct(engine, run[order[kept]], most)


def distinct(engine: Engine, field: Candidates, most: int | None = None) -> Candidates:
    """Without the candidates that have all but reached an earlier one's plan."""
    assortments = [stocked.tobytes() for stocked in field.stocked]
    if len(set(assortments)) == len(field):
        return field if most is None else field[:most]
    near = _SAME_ORDERS * engine.fluid.spread(field.stocked, field.orders)
    kept: list[int] = []
    by_assortment: dict[bytes, list[int]] = {}
    for row, assortment in enumerate(assortments):
        twins = by_assortment.setdefault(assortment, [])
        if twins and (np.abs(field.orders[twins] - field.orders[row]) <= near[row]).all(axis=1).any():
            continue
        twins.append(row)
        kept.append(row)
        if len(kept) == most:
            break
    return field[kept]
