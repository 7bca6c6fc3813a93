"""Dutta and Chakraborty (2007): Tables II and III, their true expectations, and what joint orders add.

python -m experiments.dutta2007
"""

import sys

import numpy as np

import jaxnv
from experiments.findings import print_table

# The paper's Table II: each product's order and profit. Its Table III: product 2's profit, by τ.
ORDERS, PROFITS = (466.66, 680.00), (2166.67, 2560.00)
WITH_SUBSTITUTION = (2560.00, 2577.29, 2593.58, 2608.89, 2623.21, 2636.55, 2648.89, 2660.25, 2670.62, 2680.01, 2688.40)


def example(fraction: float, scenarios: int = 2**16) -> jaxnv.Problem:
    products = {
        "name": ["I", "II"],
        "price": [15, 10],
        "cost": [10, 6],
        "low": [400, 600],
        "mode": [500, 700],
        "high": [600, 800],
    }
    substitution = jaxnv.Substitution("matrix", [[0, fraction], [0, 0]])
    return jaxnv.Problem(products, jaxnv.Distribution("fuzzy", scenarios=scenarios), substitution)


def main() -> int:
    alone, rows = jaxnv.fuzzy_pair(example(0)), []
    misses = [*(alone.orders - ORDERS), *(alone.profits_alone - PROFITS)]
    print(f"Table II: orders {alone.orders.round(2)}, profits {alone.profits_alone.round(2)}\n")
    for tenths, printed in enumerate(WITH_SUBSTITUTION):
        problem = example(tenths / 10)
        forms, best = jaxnv.fuzzy_pair(problem), jaxnv.solve(problem)
        true = jaxnv.evaluate(problem, forms.orders)
        misses.append(forms.profits[1] - printed)
        figures = (
            printed,
            forms.profits[1],
            forms.gain_percent,
            true.profit[1],
            best.expected_profit - true.expected_profit,
        )
        rows.append((tenths / 10, *(f"{each:z.2f}" for each in figures), "{:.1f}, {:.1f}".format(*best.orders)))
    print_table(
        ("τ", "Table III", "closed form", "its gain, %", "true expectation", "joint orders add", "joint orders"), rows
    )
    print(f"Largest difference from Tables II and III: {np.abs(misses).max():.3f}.")
    return int(np.abs(misses).max() > 0.02)


if __name__ == "__main__":
    sys.exit(main())
