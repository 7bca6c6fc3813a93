"""Print the tables of the manual's experiments on stock that keeps.

python -m experiments.replenishment [zipkin] [small] [perishables] [season] [budgets] [vn2]
"""

import sys
from functools import partial

import numpy as np

import jaxnv
from experiments.findings import print_table
from experiments.replenishment import budgets, cases, simulator, vn2
from experiments.replenishment.value_iteration import Process


def zipkin() -> None:
    rows, gaps = [], []
    for family, table in cases.ZIPKIN.items():
        demand = simulator.demands(cases.zipkin(family, 4, 1), periods=500, runs=8192)
        for margin, optima in table.items():
            cells = []
            for lead_time, optimum in enumerate(optima, 1):
                case = cases.zipkin(family, margin, lead_time)
                levels, _ = simulator.best_up_to(case, partial(simulator.profit, case, demand=demand[:200]))
                rules = jaxnv.solve(case.problem()).rule, simulator.up_to(levels)
                # The margin on the demand that was drawn, less the profit, is the cost without that draw's luck.
                costs = [margin * demand[-500:].mean() - simulator.profit(case, rule, demand) for rule in rules]
                gaps.append(np.array(costs) / optimum - 1)
                cells.append(f"{gaps[-1][0]:+z.2%} ({gaps[-1][1]:+z.1%})")
            rows.append((family, margin, *cells))
    print_table(("demand", "margin", "lead time 1", 2, 3, 4), rows)
    for name, each in zip(("jaxnv", "The best order-up-to level"), np.transpose(gaps), strict=True):
        print(f"{name} costs {each.mean():.2%} more than the optimum on average, and {each.max():.2%} at worst.")
    print()


def small() -> None:
    rows = []
    for name, (case, *largest) in cases.SMALL.items():
        process = Process(case, *largest)
        best = process.best_profit()
        profits = process.profit(jaxnv.solve(case.problem()).rule), simulator.best_up_to(case, process.profit)[1]
        cells = (f"{1 - each / best:z.2%} ({(best - each) / (case.margin_on_demand - best):z.2%})" for each in profits)
        rows.append((name, f"{len(process):,}", f"{best:.4f}", *cells))
    print_table(("case", "states", "best profit", "jaxnv's shortfall (extra cost)", "best order-up-to"), rows)


def perishables() -> None:
    rows = []
    for means, published in cases.HENDRIX.items():
        case = cases.hendrix(means)
        process = Process(case, largest_order=13)
        best = process.best_profit()
        profits = process.profit(jaxnv.solve(case.problem()).rule), simulator.best_up_to(case, process.profit)[1]
        rows.append((means, published, f"{best:.4f}", *(f"{each:.4f} ({each / best - 1:+.2%})" for each in profits)))
    print_table(("mean demands", "published", "value iteration", "jaxnv", "best order-up-to"), rows)


def season() -> None:
    """Such a problem is handed to the season's solver. A lead time for one product and ample space prevent that."""
    rows = []
    for rule in ("none", "market-share", "matrix"):
        rng = np.random.default_rng(0)
        products = {"name": list("abcdef"), "price": rng.uniform(5, 9, 6), "cost": 4, "salvage": 1, "walk_away": 0.4}
        products |= {"mean": rng.uniform(20, 80, 6), "std": 12, "required": True}
        substitution = jaxnv.Substitution(rule, matrix=0.1 if rule == "matrix" else None)
        problem = partial(jaxnv.Problem, demand=jaxnv.Distribution("gamma"), substitution=substitution)
        one_season, keeping = problem(products), partial(problem, replenishment=jaxnv.Replenishment())
        late = {"shelf_life": 1, "lead_time": [1, 0, 0, 0, 0, 0], "space": 1}
        plans = (
            jaxnv.solve(keeping(products | {"shelf_life": 1})),
            jaxnv.solve(keeping(products | late, constraints=jaxnv.Constraints(space=1e6))),
        )
        best = jaxnv.solve(one_season).expected_profit
        profits = (jaxnv.evaluate(one_season, plan.orders).expected_profit for plan in plans)
        rows.append((rule, f"{best:.2f}", *(f"{each / best - 1:+z.4%}" for each in profits)))
    print_table(("substitution", "one season's profit", "with [replenishment]", "with a trained rule"), rows)


if __name__ == "__main__":
    parts = {"zipkin": zipkin, "small": small, "perishables": perishables, "season": season}
    parts |= {"budgets": budgets.run, "vn2": vn2.run}
    for name in sys.argv[1:] or parts:
        parts[name]()
