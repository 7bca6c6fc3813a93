"""The model written out in loops, straight from its definition, and ways to make small problems."""

from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import jaxnv

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"


def _seasons(problem, orders, stocked=None):
    """For each scenario: its weight, its profit, and who tries each product first."""
    p, customers, n = problem.products, problem.customers, len(orders)
    stocked = [orders[i] > 0 or p["required"][i] for i in range(n)] if stocked is None else stocked
    kept, dropped = [i for i in range(n) if stocked[i]], [i for i in range(n) if not stocked[i]]
    share, stays = customers.share, 1 - customers.walk_away
    kept_share = sum(share[j] for j in kept)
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
        yield weight, profit, first


def profit_by_loops(problem, orders, stocked=None):
    return sum(weight * profit for weight, profit, _ in _seasons(problem, orders, stocked))


def objective_by_loops(problem, orders):
    mean, risk = profit_by_loops(problem, orders), problem.risk
    if risk is None:
        return mean
    seasons = list(_seasons(problem, orders))
    cvar = max(edge - sum(w * max(edge - profit, 0) for w, profit, _ in seasons) / risk.tail for _, edge, _ in seasons)
    return (1 - risk.weight) * mean + risk.weight * cvar


def breaches(problem, orders):
    """The names of the constraints that the orders break. Only a fill rate is allowed any rounding."""
    p, limits, orders = problem.products, problem.constraints, np.asarray(orders, float)
    stocked = (orders > 0) | p["required"]
    holds = {
        "budget": limits.budget is None or max(p["cost"] @ orders, sum(p["cost"] * orders)) <= limits.budget,
        "space": limits.space is None or sum(p["space"] * orders) <= limits.space,
        "max_products": limits.max_products is None or stocked.sum() <= limits.max_products,
        "integer": not limits.integer or not (orders % 1).any(),
        "pack": not (orders % p["pack"] > 0).any(),
        "min_order": (orders >= p["min_order"] * stocked).all(),
        "max_order": (orders <= p["max_order"]).all(),
    }
    if all(holds.values()):
        unmet = sum(
            w * (p["min_fill_rate"] * first - np.minimum(orders, first)) for w, _, first in _seasons(problem, orders)
        )
        holds["min_fill_rate"] = (unmet[stocked] <= 1e-9).all()
    return [name for name, held in holds.items() if not held]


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


def similar_by_loops(group, price, share, walk_away):
    group, price, share, walk_away = (list(each) for each in (group, price, share, walk_away))
    alpha = np.zeros((len(price), len(price)))
    for i in range(len(price)):
        others = [k for k in range(len(price)) if k != i and group[k] == group[i] and share[k]]
        rivals = sum(share[k] for k in others)
        for j in others:
            alpha[i, j] = (
                (1 - walk_away[i]) * share[j] / rivals * (price[i] / price[j] if price[j] > price[i] else 1) ** 2
            )
    return alpha
