"""A thousand points of the paper's problem, in one batch and one at a time."""

from collections.abc import Iterator

import numpy as np

import jaxnv
from experiments import peers
from experiments.benchmark.measure import Comparison, Fact, in_new_process, timed, timed_peer
from experiments.cases import ma_sweep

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
    for spreads in (10, 100):
        run = in_new_process("sweep", spreads, device)
        yield Fact(
            f"A sweep of {100 * spreads:,} points, with compilation",
            f"{run['seconds'][0]:.1f} s, {run['gigabytes']:.2f} GB",
        )
