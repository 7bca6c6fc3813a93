"""The VN2 inventory competition's setting, on the history that its entrants were given.

A window is eight weeks. An order is placed at the start of each of the first six, and can be sold two weeks later.
Each unit left at the end of a week costs 0.2, and each lost sale 1. The recorded sales are taken as demand. Every
method starts from the stock that the benchmark had built up, so the first two weeks cost them all the same, and the
costs compared are those of the six weeks that the orders reach.
"""

import functools
import json
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmark.measure import timed
from experiments.findings import print_table
from experiments.forecasts.shops import DATA

WEEKS, LEAD_TIME, HOLDING_COST = 8, 2, 0.2
TUNED_ON, HELD_OUT = (93, 101, 109, 117, 125, 133, 141), 149  # each window's first week, of 157
_WARM_UP = 8  # weeks

PROBLEM = """\
format = 1
products = "products.csv"

[defaults]
price = 2
cost = 1
holding_cost = 0.2
lead_time = 2

[demand]
history = "sales.csv"
in_stock = "in_stock.csv"

[substitution]
rule = "none"

[constraints]
integer = true

[forecast]

[replenishment]
stock = "stock.csv"
"""

Method = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # from the week, the shelf, and what arrives next week


@functools.cache
def tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Sales, and whether it was in stock, with a row for each pair of a store and a product."""
    sales, in_stock = (pd.read_csv(DATA / f"vn2_{name}.csv", index_col=[0, 1]) for name in ("weekly_sales", "in_stock"))
    names = pd.Index([f"store {store} item {product}" for store, product in sales.index], name="product")
    return sales.set_axis(names), in_stock.loc[sales.index, sales.columns].set_axis(names)


def benchmark(week: int, shelf: np.ndarray, due: np.ndarray, cover: float = 4) -> np.ndarray:
    """Order up to so many weeks of the last 13 weeks' mean, with one factor for each week of the year."""
    sales, in_stock = tables()
    seen = sales.where(in_stock).iloc[:, :week]
    number = pd.date_range(sales.columns[0], periods=week + 4, freq="7D").isocalendar().week.to_numpy()
    factors = seen.mean().groupby(number[:week]).mean()
    factors = (factors / factors.mean()).reindex(number).fillna(1).to_numpy()
    level = (seen / factors[:week]).iloc[:, -13:].mean(axis=1).fillna(0).to_numpy()
    weeks_covered = np.clip(cover - np.arange(4), 0, 1)
    return np.maximum(level * (factors[week:] @ weeks_covered) - shelf - due, 0).round()


def write_problem(folder: Path, week: int, shelf: np.ndarray, due: np.ndarray) -> Path:
    """What a planner would have at the start of that week."""
    sales, in_stock = tables()
    sales.iloc[:, :week].to_csv(folder / "sales.csv")
    in_stock.iloc[:, :week].to_csv(folder / "in_stock.csv")
    sales.index.to_frame(name="name").to_csv(folder / "products.csv", index=False)
    rows = [pd.DataFrame({"name": sales.index, "quantity": q, "arrives_in": at}) for at, q in enumerate((shelf, due))]
    pd.concat(rows).to_csv(folder / "stock.csv", index=False)
    (folder / "problem.toml").write_text(PROBLEM)
    return folder / "problem.toml"


def write_stores(folder: Path) -> Path:
    """The tables as entrants were given them, with two weeks' sales on each shelf and ten assumed suppliers."""
    sales = pd.read_csv(DATA / "vn2_weekly_sales.csv", index_col=[0, 1])
    for name, copy in (("weekly_sales", "sales"), ("in_stock", "in_stock")):
        (folder / f"{copy}.csv").write_bytes((DATA / f"vn2_{name}.csv").read_bytes())
    names = sales.index.unique("Product")
    pd.DataFrame({"name": names, "supplier": [f"s{name % 10}" for name in names]}).to_csv(
        folder / "products.csv", index=False
    )
    (2 * sales.iloc[:, -13:].mean(axis=1)).round().rename("quantity").to_csv(folder / "stock.csv")
    suppliers = "".join(f'\n[[suppliers]]\nname = "s{number}"\norder_cost = 2\nmin_value = 5\n' for number in range(10))
    (folder / "problem.toml").write_text(PROBLEM)
    (folder / "with_suppliers.toml").write_text(PROBLEM + suppliers)
    return folder / "problem.toml"


def with_jaxnv(week: int, shelf: np.ndarray, due: np.ndarray, seconds: list[float]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxnv", "solve", write_problem(Path(folder), week, shelf, due), "--json"]
        run, took = timed(subprocess.run, command, check=True, capture_output=True)
    seconds.append(took)
    return np.array([product["order"] for product in json.loads(run.stdout)["products"]])


def play(
    method: Method, weeks: range, ordering: range, shelf: np.ndarray, due: np.ndarray
) -> tuple[list[float], np.ndarray, np.ndarray]:
    """Each week's cost, and the shelf and next week's delivery at the end."""
    costs = []
    for week in weeks:
        ordered, demand = (
            method(week, shelf, due) if week in ordering else 0 * due,
            tables()[0].iloc[:, week].to_numpy(),
        )
        left = np.maximum(shelf - demand, 0)
        costs.append(HOLDING_COST * left.sum() + np.maximum(demand - shelf, 0).sum())
        shelf, due = left + due, ordered
    return costs, shelf, due


def window_costs(method: Method, first: int) -> list[float]:
    before, empty = range(first - _WARM_UP, first), np.zeros(len(tables()[0]))
    _, shelf, due = play(benchmark, before, before, empty, empty)
    return play(method, range(first, first + WEEKS), range(first, first + WEEKS - LEAD_TIME), shelf, due)[0]


def run() -> None:
    if not DATA.exists():
        print(f"Skipping VN2, as its tables are not in {DATA}.\n")
        return
    rows, seconds = [], list[float]()
    methods = benchmark, functools.partial(benchmark, cover=3.5), functools.partial(with_jaxnv, seconds=seconds)
    firsts = (*TUNED_ON, HELD_OUT)
    weekly = np.array([[window_costs(method, first) for method in methods] for first in firsts])
    labels = [tables()[0].columns[first] + " (held out)" * (first == HELD_OUT) for first in firsts]
    for label, costs in zip([*labels, "all"], [*weekly, weekly.sum(axis=0)], strict=True):
        (given, *others), in_all = costs[:, LEAD_TIME:].sum(axis=1), costs.sum(axis=1)
        changes = (f"{each / given - 1:+.1%}" for each in others)
        rows.append([label, f"{given:,.0f}", *changes, f"{in_all[2] / in_all[0] - 1:+.1%}"])
    print_table(["window", "benchmark's cost", "3.5 weeks of cover", "jaxnv", "jaxnv, over all eight weeks"], rows)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(f"One `jaxnv solve` took {np.median(seconds):.0f} s (median), and at most {peak:.1f} GB.\n")
