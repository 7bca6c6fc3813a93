"""Suppliers, fill rates and backorders against optima and tuned peers, and eight weeks of a real shop."""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxnv
from experiments.findings import print_table
from experiments.forecasts.shops import DATA
from experiments.purchasing import bakery, cases, peers
from experiments.purchasing.simulator import demands, play
from experiments.purchasing.value_iteration import Process

HELD_OUT = range(200, 220)  # Seeds below 120 were looked at while tuning.
FILL_RATES = (
    (5, 0, False),
    (5, 2, False),
    (20, 1, False),
    (0.7, 3, False),
    (8, 2, True),
)  # mean, lead time, backorders


def one_product() -> None:
    rows = []
    for name, (case, least) in cases.ONE_PRODUCT.items():
        cost = play(case, jaxnv.solve(case.problem()).rule, demands(case, 600, 4096)).cost
        rows.append([name, f"{least:.3f}", f"{cost / least - 1:+z.2%}"])
    print_table(["one product", "published least cost", "jaxnv"], rows)


def two_products() -> None:
    def gap(case: cases.Case) -> tuple[float, float]:
        least = (process := Process(case)).least_cost()
        return least, process.cost(jaxnv.solve(case.problem()).rule) / least - 1

    rows = [[name, *map(format, gap(case), (".4f", "+z.2%"))] for name, case in cases.TWO_PRODUCTS.items()]
    for name, seeds in (("order costs", HELD_OUT[::2]), ("minimums", HELD_OUT[1::2])):
        gaps = [gap(cases.random_pair(seed))[1] for seed in seeds]
        rows.append([f"{len(gaps)} random {name}", "", f"{np.mean(gaps):+.2%} (at worst {max(gaps):+.2%})"])
    print_table(["two products", "least cost", "jaxnv"], rows)


def thirty_products() -> None:
    rows = []
    for seed in (0, 1, *HELD_OUT[:3]):
        case = cases.wholesaler(30, 3, seed)
        plan, tuning, judging = jaxnv.solve(case.problem()), demands(case, 200, 48, 1), demands(case, 300, 256, 2)
        ours = play(case, plan.rule, judging)
        assert (ours.least_orders >= case.terms("min_value") - 1e-9).all()
        others = (
            play(case, tuned(case, tuning), judging).cost for tuned in (peers.best_periodic, peers.best_reorder_points)
        )
        rows.append([seed, f"{ours.cost:.2f}", *(f"{cost / ours.cost - 1:+.1%}" for cost in others)])
    print_table(["seed", "jaxnv's cost", "periodic levels", "reorder points"], rows)


def fill_rates() -> None:
    rows = []
    for mean, lead_time, waits in FILL_RATES:
        case = cases.Case.of(mean, 3 * (not waits), {"lead_time": lead_time}, min_fill_rate=0.98, waits=waits)
        demand = demands(case, 200, 4096)
        ours, (level, theirs) = play(case, jaxnv.solve(case.problem()).rule, demand), peers.least_level(case, demand)
        figures = (f"{each.fill_rate[0]:.2%}, {each.stock[0]:.3f}" for each in (ours, theirs))
        rows.append([f"mean {mean}, lead time {lead_time}" + ", backorders" * waits, *figures, level])
    print_table(["case", "jaxnv: fill rate, stock", "least level: fill rate, stock", "that level"], rows)


def varying_lead_times() -> None:
    case = cases.Case.of(5, 9, {"lead_time": dict.fromkeys((1, 2, 3), 1 / 3)}, waits=True)
    demand = demands(case, 600, 4096)
    costs = [f"{play(case, rule, demand).cost:.3f}" for rule in (jaxnv.solve(case.problem()).rule, peers.up_to(22))]
    print_table(["lead times of 1, 2 or 3: jaxnv", "the best level, 22"], [costs])


def eight_weeks() -> None:
    if not DATA.exists():
        print(f"Skipping the bakery, as its sales are not in {DATA}.")
        return
    with tempfile.TemporaryDirectory() as folder:
        print_table(["the bakery", "measured"], list(map(list, bakery.run(Path(folder)).items())))


if __name__ == "__main__":
    parts = (one_product, two_products, thirty_products, fill_rates, varying_lead_times, eight_weeks)
    by_name = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=by_name, default=by_name)
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    for name in parser.parse_args().only:
        by_name[name]()
