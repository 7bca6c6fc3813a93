"""A sweep of each kind that people run. It uses only names that the last release has, so that can run it too.

python experiments/benchmark/kinds.py KIND prints the seconds of a first sweep and of a compiled one, and the profits.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxnv

Sweep = tuple[jaxnv.Problem, dict[str, np.ndarray]]
MEAN = np.array([62.0, 48, 35, 27, 19, 12])
PRODUCTS = {
    "name": list("abcdef"),
    "price": [10.0, 11, 9, 12, 10.5, 13],
    "cost": [6.0, 6.5, 5, 7.5, 5.5, 8],
    "salvage": [2.0, 1, 2, 3, 1.5, 2],
    "fixed_cost": [30.0, 35, 20, 25, 20, 15],
    "walk_away": 0.5,
}
SPREAD = {"mean": MEAN, "std": MEAN * [0.25, 0.3, 0.35, 0.3, 0.4, 0.45]}


def prices(count: int) -> dict[str, np.ndarray]:
    return {"products.a.price": np.linspace(8, 14, count // 8), "products.walk_away": np.linspace(0.2, 0.9, 8)}


def scenarios(count: int) -> np.ndarray:
    shape = (MEAN / SPREAD["std"]) ** 2
    return np.random.default_rng(0).gamma(shape, MEAN / shape, (count, len(MEAN)))


def with_substitution(orders: Any, stocked: Any, demand: Any, products: Any, plus: Any) -> Any:
    """Those who miss their choice try the other stocked products, by market share."""
    short, share = plus(demand - orders), stocked * products["share"]
    moving = (1 - products["walk_away"]) * short / (share.sum() - share + 1e-9)
    left = plus(orders - demand - share * (moving.sum() - moving))
    margin, loss = products["price"] - products["cost"], products["price"] - products["salvage"]
    return (stocked * (margin * orders - loss * left - products["fixed_cost"])).sum()


def given(demand: np.ndarray, columns: dict[str, Any] | None = None, **keys: Any) -> jaxnv.Problem:
    return jaxnv.Problem(PRODUCTS | (columns or {}), demand, **keys)


def keeping() -> jaxnv.Problem:
    columns = SPREAD | {"lead_time": 2, "shelf_life": 3, "required": True}
    return given(jaxnv.Distribution("gamma"), columns, replenishment=jaxnv.Replenishment())


BUDGET, PACKS = jaxnv.Constraints(budget=800), {"pack": [12, 6, 6, 6, 4, 3]}
KINDS: dict[str, Callable[[], Sweep]] = {
    "plain": lambda: (given(scenarios(4096)), prices(1024)),
    "a budget": lambda: (given(scenarios(4096), constraints=BUDGET), prices(384)),
    "the budget varied": lambda: (
        given(scenarios(4096), constraints=BUDGET),
        {"constraints.budget": np.linspace(400, 1400, 384)},
    ),
    "the spread varied": lambda: (
        given(jaxnv.Distribution("gamma", mean=200, std=25), {"share": MEAN / MEAN.sum()}),
        {"demand.std": np.linspace(10, 40, 192)},
    ),
    "a history": lambda: (given(scenarios(365).round()), prices(192)),
    "a history and a budget": lambda: (given(scenarios(365).round(), constraints=BUDGET), prices(96)),
    "Poisson, whole units": lambda: (
        given(jaxnv.Distribution("poisson"), {"mean": MEAN}, constraints=jaxnv.Constraints(integer=True)),
        prices(96),
    ),
    "a budget and packs": lambda: (given(scenarios(4096), PACKS, constraints=BUDGET), prices(96)),
    "a user's function": lambda: (given(scenarios(4096), model=with_substitution), prices(96)),
    "stock that keeps": lambda: (keeping(), prices(16)),
}


LARGE_RANGE = "1,000 market-share products"


def first_solve_of_a_large_range() -> dict[str, Any]:
    from experiments.cases import random_problem

    solve, problem, began = jaxnv.solve, random_problem(0, 1000, "market-share", 1024), time.perf_counter()
    profit = solve(problem).expected_profit
    return {"first": time.perf_counter() - began, "profits": [profit]}


def measured(kind: str) -> dict[str, Any]:
    """A quick sweep is repeated more, as its time is the noisier."""
    if kind == LARGE_RANGE:
        return first_solve_of_a_large_range()
    problem, grid, seconds = *KINDS[kind](), []
    while len(seconds) < 2 or (len(seconds) < 6 and sum(seconds[1:]) < 3):
        began = time.perf_counter()
        table = jaxnv.sweep(problem, grid)
        seconds.append(time.perf_counter() - began)
    return {"first": seconds[0], "compiled": min(seconds[1:]), "profits": table["expected_profit"].tolist()}


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[2]))  # It is last, so that another version of jaxnv can come before.
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    print(json.dumps(measured(sys.argv[1])))
