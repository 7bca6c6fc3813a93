"""Seller-directed substitution against HiGHS on the whole linear program."""

from collections.abc import Iterator
from functools import partial

import jaxnv
from experiments import peers
from experiments.benchmark.measure import Comparison, Fact, in_new_process, timed_peer, timed_until
from experiments.cases import seller_problem


def seller(device: str) -> Iterator[Comparison | Fact]:
    jaxnv.solve(seller_problem(2, 15, 500, 1, device=device))
    for seed, row_sum in ((0, 0.7), (1, 2.5)):
        plan, found, evaluated = timed_until(
            "Checking exactly", partial(seller_problem, seed, 15, 500, row_sum, device=device)
        )
        problem, fastest = seller_problem(seed, 15, 500, row_sum), float("inf")
        for method, name in (("highs-ipm", "interior point"), ("highs-ds", "simplex")):
            result, seconds = timed_peer(peers.two_stage_program, problem, method, fastest)  # no longer than the other
            if result and seconds < fastest:
                best, fastest, peer = result, seconds, f"HiGHS {name}"
        case, lead = f"15 × 500, seller, rows of {row_sum}", plan.expected_profit / best.profit - 1
        yield Comparison(case, peer, found, fastest, lead)
        yield Comparison(f"{case}, with evaluation", peer, evaluated, fastest, lead)
    first = in_new_process("seller", 2.5, device)
    yield Fact(
        "15 × 500, seller: first solve, with compilation", f"{first['seconds'][0]:.1f} s, {first['gigabytes']:.2f} GB"
    )
