"""Problems small enough to enumerate or to prove."""

import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxnv
from experiments import peers
from experiments.benchmark.measure import Comparison, Fact, in_new_process, timed_peer, timed_solve
from experiments.cases import random_problem, varied_problem
from experiments.quality import network
from jaxnv.models.customer.assortment import Assortment
from jaxnv.models.customer.program import solve_program
from jaxnv.models.customer.random_walk import random_walk
from jaxnv.problem.instances import instance_of

SEEDS = (1, 2, 3)
WALKED = 48  # assortments of each problem, drawn at random; the walk's time is scaled up to all 4,096
HARD_FOR_HIGHS = (2, 12, "matrix", 128)


def twelve_products(device: str) -> Iterator[Comparison | Fact]:
    for rule in ("market-share", "matrix"):
        jaxnv.solve(random_problem(0, 12, rule, 4096, device=device))
        ours, scipy, walk, quick, leads, walk_leads, quick_leads = 0.0, 0.0, 0.0, 0.0, [], [], []
        for seed in SEEDS:
            build = partial(random_problem, seed, 12, rule, 4096, device=device)
            plan, seconds = timed_solve(build, repeats=5)
            runs = [timed_peer(peers.add_drop, build()) for _ in range(5)]
            quick += statistics.median(each for _, each in runs)
            quick_leads.append(plan.expected_profit / runs[0][0].profit - 1)
            problem, rng = build(), np.random.default_rng(seed)
            best, scipy_seconds = timed_peer(peers.enumeration, problem)
            every, instance = peers.assortments(problem), instance_of(problem)
            sample = rng.choice(every, WALKED, replace=False)
            walk_seconds = sum(timed_peer(random_walk, Assortment(instance, row), "profit", rng)[1] for row in sample)
            assortment = Assortment(instance, best.stocked)
            ours, scipy, walk = ours + seconds, scipy + scipy_seconds, walk + walk_seconds * len(every) / WALKED
            leads.append(plan.expected_profit / best.profit - 1)
            walk_leads.append(plan.expected_profit / assortment.profit(random_walk(assortment, "profit", rng)) - 1)
        case, count = f"12 × 4,096, {rule}", len(SEEDS)
        yield Comparison(case, "random walk", ours / count, walk / count, min(walk_leads))
        yield Comparison(case, "SciPy enumeration", ours / count, scipy / count, min(leads))
        yield Comparison(case, "SciPy add/drop", ours / count, quick / count, min(quick_leads))
        first = in_new_process("solves", 12, rule, 4096, device, 1)
        measured = f"{first['seconds'][0]:.1f} s, {first['gigabytes']:.2f} GB"
        yield Fact(f"{case}: first solve, with compilation", measured)


def integer_program(device: str) -> Iterator[Comparison]:
    build = partial(varied_problem, *HARD_FOR_HIGHS, device=device)
    jaxnv.solve(varied_problem(0, *HARD_FOR_HIGHS[1:], device=device))
    plan, seconds = timed_solve(build, repeats=5)
    # HiGHS need only prove the 0.02% that jaxnv is held to.
    solution, peer_seconds = timed_peer(solve_program, network(build()), gap=2e-4)
    lead = plan.expected_profit / jaxnv.evaluate(build(), solution.orders).expected_profit - 1
    yield Comparison(
        f"{HARD_FOR_HIGHS[1]} × {HARD_FOR_HIGHS[3]}, matrix", "HiGHS integer program", seconds, peer_seconds, lead
    )
