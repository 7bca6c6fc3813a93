"""Real shops' whole ranges, planned from what `jaxnv init` writes. Costs and substitution rates are assumed.

python -m experiments.whole_range [EXPORT ...]

The French bakery, which is not part of jaxnv, always comes first. Each further export needs prices.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxnv
from experiments.findings import print_table
from experiments.forecasts.shops import DATA

_COST = 0.35  # of the price
_BEST_SELLERS = 20
_NOBODY = {"substitution.rule": "none"}


def from_init(export: Path, folder: Path) -> Path:
    """The problem file, with only the costs filled in."""
    command = [sys.executable, "-m", "jaxnv", "init", str(folder), "--from", str(export)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    products = pd.read_csv(folder / "products.csv", dtype=str, keep_default_na=False)
    products.assign(cost=_COST * products["price"].astype(float)).to_csv(folder / "products.csv", index=False)
    return folder / "problem.toml"


def with_the_defaults(file: Path) -> tuple[str, ...]:
    problem = jaxnv.load(file)
    plan, plain = jaxnv.solve(problem), jaxnv.solve(problem.changed(_NOBODY))
    # With empty shelves and a lead time, every product that is worth carrying needs an order today.
    keeping = jaxnv.solve(
        jaxnv.load(file, {"replenishment.every": 1, "defaults.lead_time": 1, "defaults.shelf_life": 3})
    )
    best_sellers = np.argsort(-problem.periods.demand[:, -90:].sum(axis=1), kind="stable")[:_BEST_SELLERS]
    return (
        f"{plan.assortment_size} of {len(plan.names)}",
        f"{plan.expected_profit:.2f}",
        f"{plan.expected_profit - jaxnv.evaluate(problem, plain).expected_profit:+.2f}",
        f"{plan.profit_if_nobody_substitutes / plain.expected_profit:.2%}",
        f"{np.count_nonzero(keeping.orders[best_sellers])} of {len(best_sellers)}",
    )


def under_each_rule(file: Path) -> Iterator[tuple[str, ...]]:
    similar = _last_days(file)
    for rule in ("none", "market-share", "similar"):
        plan = jaxnv.solve(similar.changed({"substitution.rule": rule, "substitution.most_at_stake": None}))
        profits = plan.expected_profit, plan.profit_if_nobody_substitutes, jaxnv.evaluate(similar, plan).expected_profit
        yield f"`{rule}`", str(plan.assortment_size), *(f"{profit:,.1f}" for profit in profits)


def where_it_pays(file: Path) -> Iterator[tuple[str, ...]]:
    cases = {
        "as `init` writes it": {},
        "a fixed cost of 2 a day for each product": {"products.fixed_cost": 2},
        "room for 15 products": {"constraints.max_products": 15},
        "`walk_away` 0.2": {"defaults.walk_away": 0.2},
        "`walk_away` 0.2, and that fixed cost": {"defaults.walk_away": 0.2, "products.fixed_cost": 2},
        "`walk_away` 0.2, and room for 15": {"defaults.walk_away": 0.2, "constraints.max_products": 15},
    }
    for case, keys in cases.items():
        problem = _last_days(file).changed(keys)
        plain = jaxnv.solve(problem.changed(_NOBODY))
        ignoring, cells = jaxnv.evaluate(problem, plain).expected_profit, []
        for plan in (jaxnv.solve(problem), jaxnv.solve(problem.changed({"substitution.most_at_stake": None}))):
            gain, loss = plan.expected_profit / ignoring, plan.profit_if_nobody_substitutes / plain.expected_profit
            cells += [f"{gain - 1:+z.1%}", f"{loss - 1:+z.1%}"]
        yield case, *cells


def _last_days(file: Path) -> jaxnv.Problem:
    """The bakery's last 90 days as they are, with no forecast."""
    problem = jaxnv.load(file, {"demand.since": "2022-07-01"})
    columns = {"name": problem.names, "price": problem.products["price"], "cost": problem.products["cost"]}
    sales = pd.read_csv(DATA / "french_bakery_daily.csv").query("date >= '2022-07-01'")
    demand = sales.pivot_table("qty", "date", "item", "sum", fill_value=0).clip(lower=0)
    return jaxnv.Problem(
        pd.DataFrame(columns).query("name in @demand.columns"),
        demand.reset_index(drop=True),
        jaxnv.Substitution("similar", most_at_stake=0.02),
        defaults={"walk_away": 0.7},
        constraints=jaxnv.Constraints(integer=True),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("exports", nargs="*", type=Path)
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    exports = [DATA / "french_bakery_daily.csv", *parser.parse_args().exports]
    with tempfile.TemporaryDirectory() as folder:
        files = [from_init(export, Path(folder) / str(number)) for number, export in enumerate(exports)]
        headers = (
            "export",
            "stocks",
            "profit",
            "over ignoring substitution",
            "kept if nobody substitutes",
            "best sellers replenished",
        )
        print_table(
            headers, [(export.name, *with_the_defaults(file)) for export, file in zip(exports, files, strict=True)]
        )
        print_table(
            ("plan made under", "stocks", "claims", "if nobody substitutes", "under `similar`"),
            under_each_rule(files[0]),
        )
        print_table(
            (
                "the bakery with",
                "gain",
                "if nobody substitutes",
                "gain without `most_at_stake`",
                "if nobody substitutes",
            ),
            where_it_pays(files[0]),
        )


if __name__ == "__main__":
    main()
