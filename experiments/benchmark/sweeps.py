"""A thousand points of the paper's problem, in one batch and one at a time."""

from collections.abc import Iterator

import numpy as np

import jaxnv
from experiments import peers
from experiments.benchmark.measure import Fact, Race, in_new_process, timed, timed_peer
from experiments.cases import ma_example, ma_grid

ROUNDS = 5  # each times the sweep and then a new sample for the peers, so that a slow spell hits them alike
SAMPLE = 40


def sweep(device: str) -> Iterator[Race | Fact]:
    problem, grid, rng = ma_example(25, device=device), ma_grid(10), np.random.default_rng(0)
    jaxnv.solve(problem), jaxnv.sweep(problem, {"demand.std": [10]})
    seconds, leads, other_assortments = np.zeros(3), [], 0
    for _ in range(ROUNDS):
        table, ours = timed(jaxnv.sweep, problem, grid)
        seconds[0] += ours / ROUNDS
        for row in table.iloc[rng.choice(len(table), SAMPLE, replace=False)].to_dict("records"):
            point = {key: row[key] for key in grid}
            best, scipy = timed_peer(peers.enumeration, problem.changed(point))
            plan, alone = timed(jaxnv.solve, problem.changed(point))
            seconds[1:] += np.array([scipy, alone]) * len(table) / (ROUNDS * SAMPLE)
            leads.append(row["expected_profit"] / np.array([best.profit, plan.expected_profit]) - 1)
            stocked = [row[f"order_{name}"] > 0 for name in problem.names]
            other_assortments += (stocked != plan.stocked).any() and abs(leads[-1][1]) > 1e-5
    case, worst = f"sweep of {len(table):,} × 6 × 4,096", np.min(leads, axis=0)
    yield Race(case, "SciPy enumeration at each point", seconds[0], seconds[1], worst[0])
    yield Race(case, "a loop over jaxnv.solve", seconds[0], seconds[2], worst[1])
    yield Fact(f"{case}: other assortments than `solve`'s, ties apart", f"{other_assortments} of {len(leads)}")
    small, large = (in_new_process("sweep", spreads, device) for spreads in (10, 100))
    yield Fact(f"{case}: with compilation", f"{small['seconds'][0]:.1f} s, {small['gigabytes']:.2f} GB")
    yield Fact("The same at 10,000 points", f"{large['seconds'][0]:.0f} s, {large['gigabytes']:.2f} GB")
