"""Stock that keeps, against value iteration and against a search over levels to order up to."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from experiments.benchmark.measure import Comparison, Fact, in_new_process, timed_peer, timed_solve, timed_until
from experiments.forecasts.shops import DATA
from experiments.replenishment import cases, simulator
from experiments.replenishment.value_iteration import Process
from experiments.replenishment.vn2 import write_stores

BY_VALUE_ITERATION = {
    "life 2, lead time 1": cases.SMALL["life 2, lead time 1"],
    "life 3, lead time 2": cases.SMALL["life 3, lead time 2"],
    "two perishables": (cases.hendrix((5, 5)), 11, 0),
    "life 4, lead time 2": (cases.Case.of(4, 2, 1, lead_time=2, shelf_life=4, holding_cost=0.05), 12, 0),
}
RUNS = (4, 16, 64)  # of 100 periods. The peer gets the fewest that bring it within NEAR of its own best.
NEAR = 5e-4


def replenishment(device: str) -> Iterator[Comparison | Fact]:
    for name, (case, *largest) in BY_VALUE_ITERATION.items():
        plan, seconds, _ = timed_until("Evaluating", partial(case.problem, device=device))
        process, building = timed_peer(Process, case, *largest)
        best, iterating = timed_peer(process.best_profit)
        peer = f"value iteration on {len(process):,} states"
        yield Comparison(
            f"Replenishment, {name}", peer, seconds, building + iterating, process.profit(plan.rule) / best - 1
        )
    yield from _fifty_products(device)
    few, many = (
        timed_solve(partial(cases.grocer(count).problem, "market-share", device=device))[1] for count in (400, 1600)
    )
    yield Fact("Stock keeps, market-share: 1,600 products, over the time for 400", f"{many / few:.1f}×")
    for count in (1, 50, 1600):
        run = in_new_process("replenishment", count, device)
        yield Fact(f"Stock keeps, {count:,} with compilation", f"{run['seconds'][0]:.0f} s, {run['gigabytes']:.2f} GB")


def _fifty_products(device: str) -> Iterator[Comparison]:
    case = cases.grocer(50)
    plan, found, evaluated = timed_until("Evaluating", partial(case.problem, "market-share", device=device))
    judged = partial(simulator.profit, case, demand=simulator.demands(case, periods=200, runs=256, seed=5))
    ours = judged(plan.rule)
    for title, search in (("one at a time", simulator.coordinate_search), ("in batches", simulator.batched_search)):
        runs = [timed_peer(search, case, simulator.demands(case, 100, count)) for count in RUNS]
        profits = [judged(simulator.up_to(levels)) for levels, _ in runs]
        at = next(at for at, profit in enumerate(profits) if profit >= (1 - NEAR) * max(profits))
        peer = f"NumPy search over levels, {title}"
        yield Comparison("Replenishment, 50 products", peer, found, runs[at][1], ours / profits[at] - 1)
        yield Comparison(
            "Replenishment, 50 products, with evaluation", peer, evaluated, runs[at][1], ours / profits[at] - 1
        )


def purchasing(device: str) -> Iterator[Fact]:
    """Each is the whole job in a new process, with compilation."""
    runs = {f"2,000 products from 50 suppliers, {kind}": ("purchasing", kind, device) for kind in ("steady", "dated")}
    with tempfile.TemporaryDirectory() as folder:
        if DATA.exists():
            options = (
                "--by",
                "Store",
                "--device",
                device,
                "--out",
                f"{folder}/plan.xlsx",
                "--report",
                f"{folder}/plan.html",
            )
            runs["VN2 by store"] = "command", "solve", write_stores(Path(folder)), *options
            runs["VN2 by store, with suppliers"] = "command", "solve", f"{folder}/with_suppliers.toml", *options
        for name, job in runs.items():
            run = in_new_process(*job)
            yield Fact(name, f"{run['seconds'][0]:.0f} s, {run['gigabytes']:.2f} GB")
