"""Catalogues too large to enumerate, many scenarios, and the command's start."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jaxnv
from experiments import peers
from experiments.benchmark.measure import Comparison, Fact, in_new_process, timed, timed_peer, timed_solve
from experiments.cases import categories_of, mixed_range, random_problem, shuffled_blocks, with_budget_and_packs
from experiments.quality import by_a_longer_search

RULES = ("market-share", "matrix")
SIZES = (100, 200)


def add_drop(device: str) -> Iterator[Comparison]:
    for count in SIZES:
        for rule in RULES:
            jaxnv.solve(random_problem(0, count, rule, 1024, device=device))
            build = partial(random_problem, 1, count, rule, 1024, device=device)
            plan, seconds = timed_solve(build)
            first_move = partial(peers.Assortment(build(), plan.stocked).solve)
            threads = min(
                (1, os.cpu_count() or 1),
                key=lambda t, work=first_move: sum(timed_peer(work, threads=t)[1] for _ in range(9)),
            )
            result, peer_seconds = timed_peer(peers.add_drop, build(), threads=threads)
            lead = plan.expected_profit / result.profit - 1
            yield Comparison(f"{count} × 1,024, {rule}", "SciPy add/drop", seconds, peer_seconds, lead)


def at_stake(device: str) -> Iterator[Comparison | Fact]:
    """With the keys that `init` writes the limit is slack. With more willing customers and a tighter one, it binds."""
    yield Fact(
        "200 × 1,024, similar: first solve, with compilation",
        f"{timed(jaxnv.solve, mixed_range(0, 200, 1024, device=device))[1]:.1f} s",
    )
    for group, (walk_away, most) in itertools.product((None, 20), ((0.7, 0.02), (0.3, 0.005))):
        build = partial(mixed_range, 1, 200, 1024, group, walk_away, most, device=device)
        (plan, seconds), categories = timed_solve(build), categories_of(build())
        runs = [timed_peer(peers.add_drop_at_stake, categories, most, threads=t) for t in (1, os.cpu_count() or 1)]
        result, peer_seconds = min(runs, key=lambda run: run[1])
        binds = any(limit.constraint == "most_at_stake" for limit in plan.binding)
        case = f"200 × 1,024, similar{', in 10 categories' * bool(group)}{', limit binds' * binds}"
        yield Comparison(case, "SciPy add/drop", seconds, peer_seconds, plan.expected_profit / result.profit - 1)
    quarter, whole = (timed_solve(partial(mixed_range, 1, count, 1024, 20, device=device))[1] for count in (500, 2000))
    yield Fact(
        "2,000 × 1,024, similar, over the time for 500, compiled",
        f"{whole:.2f} s over {quarter:.2f} s: {whole / quarter:.1f}×",
    )


def search_quality(device: str) -> Iterator[Fact]:
    for count in SIZES:
        shortfalls = []
        for seed in range(3):
            whole, blocks = shuffled_blocks(seed, count // 10, 1024, device=device)
            optimum = sum(jaxnv.solve(block).expected_profit for block in blocks)
            shortfalls.append(1 - jaxnv.solve(whole).expected_profit / optimum)
        yield Fact(f"{count} products in shuffled blocks: worst shortfall of 3", f"{max(shortfalls):z.4%}")
        for rule in RULES:
            problem = random_problem(1, count, rule, 1024, device=device)
            shortfall = 1 - jaxnv.solve(problem).objective / by_a_longer_search(problem)
            yield Fact(f"{count} × 1,024, {rule}: shortfall from a search 50 times as long", f"{shortfall:z.4%}")


def scale(device: str) -> Iterator[Fact]:
    for rule in RULES:
        run = in_new_process("solves", 1000, rule, 1024, device, 1)
        measured = f"{run['seconds'][0]:.1f} s, {run['gigabytes']:.2f} GB"
        yield Fact(f"1,000 × 1,024, {rule}, with compilation", measured)
    tenth, whole = (in_new_process("solves", 12, "market-share", count, device, 2) for count in (100_000, 1_000_000))
    measured = f"{whole['seconds'][0]:.1f} s, {whole['gigabytes']:.2f} GB"
    yield Fact("12 × 1,000,000, market-share, with compilation", measured)
    growth = whole["seconds"][1] / tenth["seconds"][1]
    yield Fact("Time for 1,000,000 scenarios over that for 100,000, compiled", f"{growth:.1f}×")


def start_up(device: str) -> Iterator[Fact]:
    example = Path(__file__).parents[2] / "configs" / "ma2015.toml"
    with tempfile.TemporaryDirectory() as cache:

        def seconds(*arguments: str) -> float:
            environment = os.environ | {"JAXNV_CACHE_DIR": cache}
            return timed(
                subprocess.run, [sys.executable, *arguments], env=environment, check=True, capture_output=True
            )[1]

        command = ("-m", "jaxnv", "solve", str(example), "--device", device)
        cold = seconds(*command)
        runs = [(seconds(*command), seconds("-c", "import jax, optax, pandas")) for _ in range(5)]
    warm, imports = map(statistics.median, zip(*runs, strict=True))
    yield Fact("`jaxnv solve` on the paper's example, empty cache", f"{cold:.1f} s")
    measured = f"{warm:.1f} s over {imports:.1f} s: {warm / imports:.2f}×"
    yield Fact("The same with a warm cache, over importing jax, optax and pandas", measured)


def constraints(device: str) -> Iterator[Fact]:
    for count, scenarios in ((12, 4096), (200, 1024)):
        for rule in RULES:
            free, held = 0.0, 0.0
            for seed in range(4):
                build = partial(random_problem, seed, count, rule, scenarios, device=device)
                plan, seconds = timed_solve(build)
                budget = 0.7 * build().products["cost"] @ plan.orders
                _, more = timed_solve(lambda build=build, budget=budget: with_budget_and_packs(build(), budget))
                free, held = free + seconds, held + more  # a median of three leaves the compilation out
            what = f"{count} × {scenarios:,}, {rule}: with a budget and packs, over without"
            yield Fact(what, f"{held / 4:.2f} s over {free / 4:.2f} s: {held / free:.1f}×")
