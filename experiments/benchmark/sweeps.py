"""A thousand points of the paper's problem, in one batch and one at a time."""

import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxnv
from experiments import peers
from experiments.benchmark.measure import Comparison, Fact, in_new_process, timed, timed_peer
from experiments.cases import ma_sweep
from jaxnv.solver.runtime import dispatch

ROUNDS = 5  # each times the sweep and then a new sample for the peers, so that a slow spell hits them alike
SAMPLE = 24


def sweep(device: str) -> Iterator[Comparison | Fact]:
    for rule in ("market-share", "matrix"):
        (problem, grid), rng = ma_sweep(rule, 10, device=device), np.random.default_rng(0)
        jaxnv.solve(problem), jaxnv.sweep(problem, {"demand.std": [10]})
        seconds, leads = np.zeros(3), []
        for _ in range(ROUNDS):
            table, ours = timed(jaxnv.sweep, problem, grid)
            seconds[0] += ours / ROUNDS
            for row in table.iloc[rng.choice(len(table), SAMPLE, replace=False)].to_dict("records"):
                point = {key: row[key] for key in grid}
                best, scipy = timed_peer(peers.enumeration, problem.changed(point))
                plan, alone = timed(jaxnv.solve, problem.changed(point))
                seconds[1:] += np.array([scipy, alone]) * len(table) / (ROUNDS * SAMPLE)
                leads.append(row["expected_profit"] / np.array([best.profit, plan.expected_profit]) - 1)
        case, worst = f"sweep of {len(table):,} × 6 × 4,096, {rule}", np.min(leads, axis=0)
        yield Comparison(case, "SciPy enumeration at each point", seconds[0], seconds[1], worst[0])
        yield Comparison(case, "a loop over jaxnv.solve", seconds[0], seconds[2], worst[1])
        yield Fact(f"{case}: processor time outside compiled code", f"{part_outside_compiled_code(problem, grid):.0%}")
    for spreads in (10, 100):
        run = in_new_process("sweep", spreads, device)
        yield Fact(
            f"A sweep of {100 * spreads:,} points, with compilation",
            f"{run['seconds'][0]:.1f} s, {run['gigabytes']:.2f} GB",
        )


def part_outside_compiled_code(problem: jaxnv.Problem, grid: dict[str, np.ndarray]) -> float:
    """The processor time of a sweep whose compiled results are replayed from memory, over that of a real one."""
    ascend, remembered = dispatch.compiled_ascend, {}

    def replayed(task: Any, entrants: Any, rounds: np.ndarray, *rest: Any) -> Any:
        key = (entrants.starts.sum(axis=0).tobytes(), rounds.tobytes(), np.asarray(task.model.fixed_cost).tobytes())
        if key not in remembered:
            remembered[key] = jax.device_get(ascend(task, entrants, rounds, *rest))
        return remembered[key]

    def processor_seconds(function: Any) -> float:
        with mock.patch.object(dispatch, "compiled_ascend", function):
            began = time.process_time()
            jaxnv.sweep(problem, grid)
            return time.process_time() - began

    processor_seconds(replayed)
    return float(np.median([processor_seconds(replayed) / processor_seconds(ascend) for _ in range(ROUNDS)]))
