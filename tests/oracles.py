"""The model written out in loops, straight from its definition, and ways to make small problems."""

from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import jaxnv

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"


def profit_by_loops(problem, orders, stocked=None):
    p, customers, n = problem.products, problem.customers, len(orders)
    stocked = [orders[i] > 0 or p["required"][i] for i in range(n)] if stocked is None else stocked
    kept, dropped = [i for i in range(n) if stocked[i]], [i for i in range(n) if not stocked[i]]
    share, stays = customers.share, 1 - customers.walk_away
    kept_share, total = sum(share[j] for j in kept), 0.0
    for demand, weight in zip(problem.scenarios.demand.T, problem.scenarios.weights, strict=True):
        first, alpha = list(demand), customers.matrix
        if alpha is None:
            alpha = np.zeros((n, n))
            for j in kept if kept_share else []:
                if customers.scaled:
                    first[j] *= 1 + sum(share[r] * stays[r] for r in dropped) / kept_share
                else:
                    first[j] += share[j] / kept_share * sum(stays[r] * demand[r] for r in dropped)
                for i in kept:
                    if i != j and share[j]:
                        alpha[i, j] = stays[i] * share[j] / sum(share[k] for k in kept if k != i)
        profit = -sum(p["shortage_cost"][r] * demand[r] for r in dropped)
        for j in kept:
            sold = min(orders[j], first[j] + sum(alpha[i, j] * max(first[i] - orders[i], 0) for i in range(n)))
            profit += p["price"][j] * sold + p["salvage"][j] * (orders[j] - sold) - p["cost"][j] * orders[j]
            profit -= p["fixed_cost"][j] + p["shortage_cost"][j] * max(first[j] - orders[j], 0)
        total += weight * profit
    return total


def small_problem(seed, count, rule, periods=5, weighted=False, most=20, **more):
    """Whole-numbered demand, and every cost in play. `rule` may also be "scaled"."""
    rng = np.random.default_rng(seed)
    cost = rng.uniform(2, 6, count)
    products = {
        "name": [f"p{i}" for i in range(count)],
        "price": cost * rng.uniform(0.9, 2.5, count),
        "cost": cost,
        "salvage": cost * rng.uniform(-0.2, 0.8, count),
        "fixed_cost": rng.uniform(0, 0.3 * most, count),
        "shortage_cost": rng.uniform(0, 2, count) * (rng.random() < 0.5),
        "walk_away": rng.uniform(0, 1, count),
        "required": rng.random(count) < 0.15,
    } | more.pop("columns", {})
    matrix = rng.random((count, count)) * (1 - np.eye(count)) / max(count - 1, 1)
    history = dict(zip(products["name"], rng.integers(0, most + 1, (count, periods)), strict=True))
    demand = jaxnv.History(history | {"w": rng.uniform(0.1, 1, periods)}, weight="w" if weighted else None)
    if rule == "scaled":
        return jaxnv.Problem(products, demand, jaxnv.Substitution(transfer="scaled"), **more)
    return jaxnv.Problem(products, demand, jaxnv.Substitution(rule, matrix if rule == "matrix" else None), **more)


@st.composite
def problems_and_orders(draw, counts=st.integers(1, 5)):  # noqa: B008
    count, rule = draw(counts), draw(st.sampled_from(["market-share", "scaled", "matrix", "none"]))
    problem = small_problem(draw(st.integers(0, 10**6)), count, rule, weighted=draw(st.booleans()))
    orders = draw(st.lists(st.just(0.0) | st.floats(0.1, 30), min_size=count, max_size=count))
    return problem, np.array(orders)
