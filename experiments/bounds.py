"""How near to the best plan `certify` proves a plan to be, as problems grow.

python -m experiments.bounds
"""

import numpy as np

import jaxnv
from experiments import cases

SEEDS = range(3)
SIZES = ((10, 1024), (30, 1024), (100, 1024))


def willing(seed: int, count: int, rule: str, scenarios: int) -> jaxnv.Problem:
    """Like products with widely spread demand, and nine customers in ten who will take another."""
    rng = np.random.default_rng([seed, count, 5])
    mean = rng.lognormal(3.5, 0.6, count)
    products = {"name": [f"p{number}" for number in range(count)], "price": rng.uniform(9, 11, count), "cost": 6}
    products |= {"mean": mean, "std": mean * rng.uniform(0.3, 0.9, count), "fixed_cost": rng.uniform(0, 40, count)}
    matrix = cases.random_matrix(rng, np.full(count, 0.1)) if rule == "matrix" else None
    demand = jaxnv.Distribution("gamma", scenarios=scenarios, seed=seed)
    return jaxnv.Problem(products, demand, jaxnv.Substitution(rule, matrix), defaults={"walk_away": 0.1})


def with_limits(seed: int, count: int, rule: str, scenarios: int) -> jaxnv.Problem:
    problem = cases.random_problem(seed, count, rule, scenarios)
    return cases.with_budget_and_packs(problem, 0.5 * problem.products["cost"] @ problem.scenarios.mean)


def main() -> None:
    print(
        "| products | rule | method | mild substitution | strong substitution | a budget and packs |\n"
        + "|---" * 6
        + "|"
    )
    for count, scenarios in SIZES:
        for rule in ("matrix", "market-share"):
            cells, methods = [], set()
            for build in (cases.random_problem, willing, with_limits):
                plans = [jaxnv.solve(build(seed, count, rule, scenarios), certify=True) for seed in SEEDS]
                excess = [plan.upper_bound / plan.objective - 1 for plan in plans]
                methods |= {plan.bound_method.partition(",")[0] for plan in plans}
                cells.append(f"{min(excess):.1%} to {max(excess):.1%}")
            print(f"| {count} | `{rule}` | {' or '.join(sorted(methods))} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
