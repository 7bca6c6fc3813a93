"""How far default plans fall short of slower, independent searches, on random cases with every feature.

python -m experiments.quality [--cases N] [--seed S] [--tight]
"""

import argparse
from collections.abc import Callable, Iterable

import numpy as np
from threadpoolctl import threadpool_limits

import jaxnv
from experiments import cases, peers
from experiments.benchmark.measure import timed
from jaxnv.models.customer.network import Network
from jaxnv.models.customer.program import solve_program
from jaxnv.problem.instances import instance_of


def network(problem: jaxnv.Problem) -> Network:
    return Network.of(instance_of(problem))


def by_highs(problem: jaxnv.Problem) -> float:
    return jaxnv.evaluate(problem, solve_program(network(problem)).orders).objective


def is_feasible(problem: jaxnv.Problem) -> bool:
    return solve_program(network(problem), gap=1e9).orders is not None


def by_scipy(problem: jaxnv.Problem) -> float:
    return peers.many_start_enumeration(problem).profit


def report(title: str, problems: Iterable[jaxnv.Problem], optimum: Callable[[jaxnv.Problem], float]) -> None:
    shortfalls, partial = [], 0
    for problem in problems:
        plan, best = jaxnv.solve(problem), optimum(problem)
        shortfalls.append((best - plan.objective) / (abs(best) or 1))
        partial += 0 < plan.assortment_size < len(plan.names)
    print(
        f"| {title} | {len(shortfalls)} | {partial} | {np.median(shortfalls):z.4%} | {max(shortfalls):z.4%} |",
        flush=True,
    )


def by_a_longer_search(problem: jaxnv.Problem) -> float:
    """One search may run out of things to try, so new seeds follow until it has had fifty times as long."""
    plan, seconds = timed(jaxnv.solve, problem)
    best, spent, seed = plan.objective, 0.0, 0
    while spent < 50 * seconds:
        seed += 1
        longer, more = timed(jaxnv.solve, problem.changed({"solver.effort": 5, "solver.seed": seed}))
        best, spent = max(best, longer.objective), spent + more
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", type=int, default=10, help="for each rule against SciPy; HiGHS gets ten times as many"
    )
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--tight", action="store_true", help="only tight limits and packs: a minute for each case")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.cases)
    small_seeds = range(arguments.seed, arguments.seed + 10 * arguments.cases)
    print("| against | cases | stock some, not all | median shortfall | worst |\n|---|---|---|---|---|")
    with threadpool_limits(1):
        if arguments.tight:
            title = "a search 50 times as long, 40 to 60 products in large packs under a tight budget and space"
            report(title, map(cases.tight_problem, seeds), by_a_longer_search)
            return
        small = (cases.varied_problem(seed, 2 + seed % 5, "matrix", (2, 8, 20, 32)[seed % 4]) for seed in small_seeds)
        report("HiGHS, matrix, 2 to 6 products × 2 to 32 scenarios", small, by_highs)
        mixed = (
            cases.constrained_problem(seed, (4, 6)[seed % 2], "matrix", (6, 12, 24)[seed % 3]) for seed in small_seeds
        )
        feasible = (problem for problem in mixed if is_feasible(problem))
        report(
            "HiGHS, matrix, with mixed constraints and risk, 4 or 6 products × 6 to 24 scenarios", feasible, by_highs
        )
        for rule in ("market-share", "matrix"):
            problems = (cases.varied_problem(seed, (6, 8, 8, 10, 12)[seed % 5], rule, 512) for seed in seeds)
            report(f"many-start SciPy, {rule}, 6 to 12 products × 512 scenarios", problems, by_scipy)


if __name__ == "__main__":
    main()
