"""How well and how fast a model given as a plain function is solved.

python -m experiments.own_models [--cases N] [--seed S]
"""

import argparse
import runpy
import statistics
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxnv
from experiments import cases, peers
from experiments.benchmark.measure import timed

EXAMPLES = Path(__file__).parents[1] / "configs" / "own"
RULES = ("market-share", "matrix")


def example(name: str) -> Callable:
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["profit"]


def _profit_given(orders, stocked, demand, products, plus, first, wanted):
    """Of the customers who try each product first, and of all who want it."""
    left_over = plus(orders - wanted)
    own = (products["price"] - products["cost"]) * orders - (products["price"] - products["salvage"]) * left_over
    short = jnp.where(stocked > 0, plus(first - orders), demand)
    return (stocked * (own - products["fixed_cost"]) - products["shortage_cost"] * short).sum()


def market_share(orders, stocked, demand, products, plus):
    """The built-in model under the market-share rule, with the pooled transfer."""
    share, staying = stocked * products["share"], 1 - products["walk_away"]
    total = share.sum()
    first = stocked * demand + share / jnp.where(total > 0, total, 1) * ((1 - stocked) * staying * demand).sum()
    rivals = total - share
    leaving = stocked * staying * plus(first - orders) / jnp.where(rivals > 1e-6 * total, rivals, jnp.inf)
    return _profit_given(orders, stocked, demand, products, plus, first, first + share * (leaving.sum() - leaving))


def matrix(orders, stocked, demand, products, plus):
    """The built-in model under the matrix rule."""
    wanted = demand + plus(demand - orders) @ products["matrix"]
    return _profit_given(orders, stocked, demand, products, plus, demand, wanted)


def with_model(problem: jaxnv.Problem, model: object, **columns: object) -> jaxnv.Problem:
    """The same problem under a model of one's own, with any further columns."""
    products = problem.products
    table = {name: values for name, values in products.complete_columns().items() if np.isfinite(values).all()}
    table |= {name: np.where(np.isfinite(products[name]), products[name], np.nan) for name in ("pack", "max_order")}
    return jaxnv.Problem(
        table | {"name": problem.names, "required": products["required"], "min_fill_rate": 0} | columns,
        problem.demand,
        jaxnv.Substitution(problem.substitution.rule, problem.substitution.matrix),
        constraints=problem.constraints,
        risk=problem.risk,
        solver=problem.solver,
        model=model,
    )


def both_ways(problem: jaxnv.Problem) -> tuple[jaxnv.Problem, jaxnv.Problem]:
    """Under the built-in model, and under the same written as a function. Neither has fill rates."""
    problem = problem.changed({"substitution.transfer": "pooled", "products.min_fill_rate": 0})
    return problem, with_model(problem, matrix if problem.substitution.rule == "matrix" else market_share)


def second_attempt_by_loops(problem: jaxnv.Problem, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Each scenario's sales, with the stock drawn down attempt by attempt."""
    products, demand = problem.products, problem.scenarios.demand
    rivals = stocked * problem.scenarios.mean * (1 - np.eye(len(orders)))
    fractions = rivals / np.maximum(rivals.sum(axis=1, keepdims=True), 1e-300)
    left, asking = np.tile(orders[:, None], demand.shape[1]), demand
    for going_on in (1 - products["walk_away"], products["persistence"], 0 * orders):
        bought = np.minimum(left, asking)
        left, asking = left - bought, fractions.T @ (going_on[:, None] * (asking - bought))
    return orders[:, None] - left


def logit_by_events(problem: jaxnv.Problem, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Each scenario's sales, with visitors choosing until the next product sells out, and then again."""
    demand = problem.scenarios.demand
    leaving = problem.products["browsers"] @ demand + 1e-9
    left, visitors = np.tile(orders[:, None], demand.shape[1]), leaving + demand.sum(axis=0)
    for _ in range(len(orders) + 1):
        weights = demand * (left > 1e-12)
        chances = weights / (leaving + weights.sum(axis=0))
        until_out = np.divide(left, chances, out=np.full(left.shape, np.inf), where=chances > 0).min(axis=0)
        arriving = np.minimum(until_out, visitors)
        left, visitors = left - chances * arriving, visitors - arriving
    return orders[:, None] - left


SALES = {"second_attempt": second_attempt_by_loops, "logit": logit_by_events}


def example_problem(name: str, seed: int, count: int, scenarios: int) -> jaxnv.Problem:
    rng = np.random.default_rng([seed, 9])
    own = {"persistence": rng.uniform(0.3, 0.9, count)} if name == "second_attempt" else {}
    own = own or {"browsers": rng.uniform(0.3, 3, count)}
    products = cases.random_products(rng, count) | own
    demand = jaxnv.Distribution("gamma", correlation=0.2, scenarios=scenarios, seed=seed)
    return jaxnv.Problem(products, demand, model=example(name))


def expected_profit(problem: jaxnv.Problem, name: str, stocked: np.ndarray, orders: np.ndarray) -> float:
    products, sales = problem.products, SALES[name](problem, stocked, orders) @ problem.scenarios.weights
    revenue = products["price"] @ sales + products["salvage"] @ (orders - sales)
    return revenue - products["cost"] @ orders - products["fixed_cost"] @ stocked


def by_scipy(problem: jaxnv.Problem, name: str) -> float:
    """L-BFGS-B on every assortment from two starts, on a NumPy profit that shares nothing with the example."""
    mean, best = problem.scenarios.mean, 0.0
    for stocked in peers.assortments(problem)[1:]:

        def loss(multiples: np.ndarray, stocked: np.ndarray = stocked) -> float:
            orders = np.zeros(len(mean))
            orders[stocked] = multiples * mean[stocked]
            return -expected_profit(problem, name, stocked, orders)

        for start in (1.0, 2.0):
            found = optimize.minimize(loss, np.full(stocked.sum(), start), bounds=optimize.Bounds(0, np.inf))
            best = max(best, -found.fun)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1000)
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.cases)
    print("| problems | cases | worst shortfall | built-in | as a function | times as long |\n" + "|---" * 6 + "|")
    for title, build, count, scenarios, repeats in (
        ("any feature", cases.varied_problem, 6, 512, 3),
        ("a short history", cases.varied_problem, 6, 24, 2),
        ("constraints and risk", cases.constrained_problem, 6, 512, 2),
        ("the benchmark's", cases.random_problem, 12, 4096, 1),
        ("any feature", cases.varied_problem, 40, 512, 1),
    ):
        for rule in RULES:
            shortfalls, seconds = [], []
            for seed in range(arguments.seed, arguments.seed + repeats * arguments.cases):
                try:
                    pair = both_ways(build(seed, count, rule, scenarios))
                    (built_in, usual), (own, more) = (timed(jaxnv.solve, problem) for problem in pair)
                except jaxnv.InputError:  # Its required products may ask for too much.
                    continue
                shortfalls.append((built_in.objective - own.objective) / (abs(built_in.objective) or 1))
                seconds.append((usual, more))
            usual, more = map(statistics.median, zip(*seconds, strict=True))  # A median leaves compilation out.
            row = f"{len(shortfalls)} | {max(shortfalls):z.4%} | {usual:.2f} s | {more:.2f} s | {more / usual:.1f}×"
            print(f"| {count} × {scenarios:,}, {rule}, {title} | {row} |", flush=True)
    print("\n| example, 4 × 512 | cases | worst shortfall from SciPy on every assortment |\n|---|---|---|")
    for name in SALES:
        problems = [example_problem(name, seed, 4, 512) for seed in seeds]
        worst = max(1 - jaxnv.solve(problem).expected_profit / by_scipy(problem, name) for problem in problems)
        print(f"| {name} | {len(problems)} | {worst:z.4%} |", flush=True)


if __name__ == "__main__":
    main()
