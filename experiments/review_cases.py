"""Problems of periodic review: the thesis's, and seeded synthetic ones."""

from typing import Any

import numpy as np

import jaxnv

HOLDING = 0.3 * 20 / 365  # of the cost, for a unit of mean stock in a period: 30% a year

# Table 5.1's rates, costs, unit profits and substitution costs, and Table 5.2's "real optimum".
TABLE_5_1 = (
    ((21, 14, 14), (1, 1, 1), (2, 2, 2), (0.05, 0.05, 0.05), (388, 258, 253)),
    ((14, 14, 14), (1, 1, 1), (4, 2, 2), (0.05, 0.05, 0.05), (400, 168, 200)),
    ((14, 14, 14), (1, 1, 1), (3, 4, 9), (0.05, 0.05, 0.05), (168, 180, 420)),
    ((11, 15, 19), (1, 1, 1), (2, 2, 2), (0.05, 0.05, 0.05), (200, 275, 349)),
    ((12, 7, 16), (2, 0.4, 1.6), (3, 4, 9), (0.06, 0.12, 0.24), (144, 178, 374)),
)


def thesis_problem(rates: Any, period: float = 20, cost: Any = 1, margin: Any = 2, **columns: Any) -> jaxnv.Problem:
    """Everyone substitutes, by equation 3.13, and every product is carried."""
    cost, names = np.asarray(cost, float), [f"P{number + 1}" for number in range(len(rates))]
    products = {"name": names, "rate": rates, "cost": cost, "price": cost + margin, "holding_cost": HOLDING * cost}
    products = {column: np.broadcast_to(values, len(names)) for column, values in (products | columns).items()}
    return jaxnv.Problem(products, defaults={"walk_away": 0, "required": True}, review=jaxnv.Review(period))


def thesis_case(number: int) -> tuple[jaxnv.Problem, np.ndarray]:
    """A case of Table 5.1, under the limits that its "real optimum" had, and that optimum."""
    rates, cost, margin, substitution_cost, levels = map(np.array, TABLE_5_1[number - 1])
    least = np.ceil(0.6 * 20 * rates - 1e-9)
    problem = thesis_problem(rates, 20, cost, margin, substitution_cost=substitution_cost, min_order=least)
    return problem.changed({"constraints.budget": round(float(cost @ levels), 6) + 1e-9}), levels


def outside_example() -> jaxnv.Problem:
    """Two perishables, whose best levels by an exact recursion are (31, 47), for 81.371."""
    return jaxnv.Problem(
        {"name": ["a", "b"], "price": 11.111, "cost": 10, "rate": [36, 54]},
        substitution=jaxnv.Substitution("matrix", [[0, 0.84375], [0.782609, 0]]),
        review=jaxnv.Review(1, "salvaged"),
    )


def review_problem(seed: int, count: int, rule: str, customers: float, **solver: Any) -> jaxnv.Problem:
    """With about so many `customers` for each product in a period. Odd seeds are of perishables."""
    rng = np.random.default_rng([seed, count, 5])
    rate, cost = customers * rng.uniform(0.4, 1.6, count), rng.uniform(3, 6, count)
    margin, walk_away = cost * rng.uniform(0.3, 1.2, count), rng.uniform(0.1, 0.8, count)
    liking = rng.gamma(min(4 / count, 1), size=(count, count)) * (1 - np.eye(count)) + 1e-9 * (1 - np.eye(count))
    products = {
        "name": [f"p{number}" for number in range(count)],
        "rate": rate,
        "cost": cost,
        "price": cost + margin,
        "salvage": cost * rng.uniform(0, 0.7, count),
        "holding_cost": cost * rng.uniform(0.02, 0.2, count),
        "substitution_cost": margin * rng.uniform(0, 0.3, count),
        "fixed_cost": rate * margin * rng.uniform(0, 0.3, count) * (rng.random() < 0.6),
        "walk_away": walk_away,
    }
    matrix = (1 - walk_away[:, None]) * liking / liking.sum(axis=1, keepdims=True) if rule == "matrix" else None
    review = jaxnv.Review(1, "salvaged" if seed % 2 else "kept")
    return jaxnv.Problem(
        products, None, jaxnv.Substitution(rule, matrix), review=review, solver=jaxnv.Settings(**solver)
    )
