"""Print the tables of the manual's experiments on models of many periods.

python -m experiments.simulations [zipkin] [optima] [depot]
"""

import itertools
import sys

import numpy as np

import jaxnv
from experiments.benchmark.measure import timed
from experiments.findings import print_table
from experiments.simulations import cases, judges
from experiments.simulations.depot import NETWORKS, best_echelon_rule, relaxation


def zipkin() -> None:
    rows, gaps = [], []
    for family, table in cases.ZIPKIN.items():
        for penalty in table:
            each_lead_time = (cases.zipkin(family, penalty, lead_time) for lead_time in range(1, 5))
            gaps.append([case.gap(jaxnv.solve(case.problem).rule) for case in each_lead_time])
            rows.append((family, penalty, *(f"{gap:+z.2%}" for gap in gaps[-1])))
    print_table(("demand", "penalty", "lead time 1", 2, 3, 4), rows)
    print(f"The mean gap is {np.mean(gaps):.2%}, and the worst {np.max(gaps):.2%}.\n")


def optima() -> None:
    rows = []
    for case in itertools.chain(cases.backorders(), cases.series(), cases.dual_sourcing(), cases.order_costs()):
        plan, seconds = timed(jaxnv.solve, case.problem)
        rows.append((case.name, case.optimum, f"{case.gap(plan.rule, periods=4000):+z.2%}", f"{seconds:.0f}"))
    print_table(("case", "least cost", "jaxnv's gap", "seconds"), rows)


def depot() -> None:
    """The bound is simulated on the same demand as the rules, so that the gaps have little noise."""
    rows = []
    for network in NETWORKS:
        rules = [best_echelon_rule(network, sharing) for sharing in ("relaxed", "in proportion", "balanced")]
        demand = judges.demands(network.laws)
        bound, *costs = (network.cost(rule, demand) for rule in (*rules, jaxnv.solve(network.problem()).rule))
        cells = f"{bound:.3f} ({relaxation(network)[0]:.3f})", *(f"{cost / bound - 1:+z.2%}" for cost in costs)
        rows.append((network.means, network.lead_time, network.penalty, *cells))
    headers = "mean demands", "lead time", "penalty", "lower bound (by formula)"
    print_table((*headers, "echelon levels", "with balanced sharing", "jaxnv"), rows)


if __name__ == "__main__":
    parts = {"zipkin": zipkin, "optima": optima, "depot": depot}
    for name in sys.argv[1:] or parts:
        parts[name]()
