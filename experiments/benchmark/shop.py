"""A whole shop of thousands of products, in categories."""

from collections.abc import Iterator

import jaxnv
from experiments.benchmark.measure import Fact, in_new_process
from experiments.cases import categories_of, whole_shop


def categories(device: str) -> Iterator[Fact]:
    for count, kind in ((5000, "equal"), (5000, "unequal"), (5000, "budget"), (50_000, "equal")):
        run = in_new_process("shop", count, kind, device)
        what = {"equal": "of ten", "unequal": "of unequal sizes", "budget": "of ten, sharing a budget"}[kind]
        yield Fact(
            f"{count:,} products × 365 days, in categories {what}, with compilation",
            f"{run['seconds'][0]:.0f} s, {run['gigabytes']:.2f} GB",
        )
    problem = whole_shop(0, 5000, solver=jaxnv.Settings(device=device))
    alone = sum(jaxnv.solve(each).expected_profit for each in categories_of(problem))
    lead = jaxnv.solve(problem).expected_profit / alone - 1
    yield Fact("5,000 products: lead in profit over its 500 categories solved alone", f"{lead:+z.4%}")
