"""Print the tables of the manual's experiments on sell-outs.

python -m experiments.sell_outs [profit] [bakeries] [intervals] [loop] [real] [speed]
"""

import sys
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

import jaxnv
from experiments.benchmark.measure import in_new_process
from experiments.findings import print_table
from experiments.forecasts.shops import DATA, shops
from experiments.sell_outs.peers import best_orders, tobit
from experiments.sell_outs.shops import Shop, as_history, by_market_share, sales_of

DAYS, SHOPS = 730, 10


def problem_of(shop: Shop, history: object, column: str | None = None) -> jaxnv.Problem:
    """With a `column`, the rates are learnt with no hint of the truth. The other methods are given the true ones."""
    products = {"name": shop.names, "price": shop.prices, "cost": shop.costs, "required": True}
    if column is None:
        return jaxnv.Problem(products | {"walk_away": shop.walk_away}, history)
    return jaxnv.Problem(products, jaxnv.History(history, columns={column: column}), jaxnv.Substitution(estimate=True))


def held(found: pd.DataFrame, shop: Shop) -> list[float]:
    """The part of the intervals that hold the true mean and the true rate, and the mean errors of the two."""
    truths = {"mean_demand": shop.means, "walk_away": shop.walk_away}
    within = [((found[f"{key}_low"] <= true) & (true <= found[f"{key}_high"])).mean() for key, true in truths.items()]
    return [*within, (found["mean_demand"] / shop.means - 1).mean(), (found["walk_away"] - shop.walk_away).abs().mean()]


def print_held(rows: Iterable[tuple[str, list[list[float]]]]) -> None:
    formats = ("{:.0%}", "{:.0%}", "{:+.1%}", "{:.2f}")
    print_table(
        ("shops", "mean in its interval", "walk_away in its", "bias of the mean", "error in walk_away"),
        [(f"{len(each)} {title}", *map(str.format, formats, np.mean(each, axis=0))) for title, each in rows],
    )


def profit() -> None:
    """The sales do not depend on the prices, so each fit serves a shop of like products and one of unlike ones."""
    rows, intervals = [], []
    for walk_away in (0.3, 0.7):
        forgone, share = np.zeros((SHOPS, 2, 5)), []
        for number, seed in enumerate(range(round(1000 * walk_away), round(1000 * walk_away) + SHOPS)):
            shop, rng = Shop.made_up(seed, walk_away), np.random.default_rng([seed, 1])
            history, truth = shop.history(DAYS, rng), shop.demand(50_000, rng)
            sales, cut = (history[column].to_numpy().reshape(DAYS, -1) for column in ("demand", "sold_out"))
            censored = tobit(sales, cut, np.ones((DAYS, 1)), rng)
            for unlike, priced in enumerate((shop, Shop.made_up(seed, walk_away, unlike=True))):
                problems = [problem_of(priced, history, column) for column in ("stock", "left_over", "sold_out")]
                problems += [problem_of(priced, sales), problem_of(priced, censored)]
                profits = np.array([priced.profit(jaxnv.solve(each).orders, truth) for each in problems])
                forgone[number, unlike] = 1 - profits / max(priced.profit(best_orders(priced, truth), truth), *profits)
            intervals.append(held(jaxnv.estimate(problems[0]).products, shop))
            share.append(cut.mean())
        for prices, parts in zip(("alike", "3 to 6"), forgone.mean(axis=0), strict=True):
            rows.append((prices, f"{walk_away}", f"{np.mean(share):.0%}", *(f"{each:.2%}" for each in parts)))
    headers = ("prices", "walk_away", "sold out", "`stock`", "`left_over`", "`sold_out`", "sales as demand", "Tobit")
    print_table(headers, sorted(rows, key=lambda row: row[0], reverse=True))
    print_held([("lognormal", intervals)])


def intervals() -> None:
    rows = []
    for keys in ({"family": "gamma"}, {"family": "uniform"}, {"family": "Poisson"}, {"one_by_one": True}):
        made = [Shop.made_up(200 + seed, (0.3, 0.7)[seed % 2], **keys) for seed in range(8)]
        histories = (shop.history(DAYS, np.random.default_rng([seed, 2])) for seed, shop in enumerate(made))
        found = [
            held(jaxnv.estimate(problem_of(shop, each, "stock")).products, shop)
            for shop, each in zip(made, histories, strict=True)
        ]
        rows.append((str(keys.get("family", "lognormal, with customers one by one")), found))
    print_held(rows)


def bakeries() -> None:
    """Each stocks, for a day, a little over the median of its last eight such weekdays' true demand."""
    rows, rng = [], np.random.default_rng(0)
    for walk_away in (0.3, 0.7):
        errors, shares, rates = [], [], []
        for name, (demand, _) in shops().items():
            demand = demand.dropna()
            stock = demand.groupby(demand.index.day_of_week).transform(lambda days: days.shift().rolling(8).median())
            stock = np.ceil(1.06 * stock).dropna().tail(DAYS)
            if name == "restaurant" or len(stock) < DAYS:
                continue
            days, demand, stock = stock.index, demand.loc[stock.index].to_numpy(), stock.to_numpy()
            shop = Shop.made_up(0, walk_away, demand.shape[1])
            sales = sales_of(demand, stock, by_market_share(demand.mean(axis=0), walk_away))
            found = jaxnv.estimate(problem_of(shop, as_history(days, shop.names, sales, stock), "stock")).products
            design = np.column_stack([np.eye(7)[days.day_of_week], np.linspace(-1, 1, len(days))])
            means = (found["mean_demand"], sales.mean(axis=0), tobit(sales, sales >= stock, design, rng).mean(axis=0))
            errors.append(np.array(means) / demand.mean(axis=0) - 1)
            shares.append((sales >= stock).mean())
            rates.append(found["walk_away"])
        cells = (f"{np.abs(each).mean():.1%} ({each.mean():+.1%})" for each in np.transpose(errors, (1, 0, 2)))
        rows.append((f"{walk_away}", f"{np.mean(shares):.0%}", *cells, f"{np.mean(rates):.2f}"))
    print_table(("walk_away", "sold out", "jaxnv", "sales as demand", "Tobit", "walk_away as estimated"), rows)


def loop() -> None:
    """A shop starts at seven tenths of its best orders, and plans again every thirty days."""
    shop, rows = Shop.made_up(300, 0.5), []
    truth = shop.demand(50_000, np.random.default_rng(0))
    best = best_orders(shop, truth)
    for column in ("stock", None):
        rng, orders, months, path = np.random.default_rng(1), 0.7 * best, [], []
        for month in range(12):
            days = pd.date_range("2023-01-02", periods=30) + pd.Timedelta(days=30 * month)
            months.append(as_history(days, shop.names, shop.sell(shop.demand(30, rng), orders, rng), orders))
            orders = jaxnv.solve(problem_of(shop, pd.concat(months), column)).orders
            path.append(
                f"{orders.sum() / best.sum():.0%} ({shop.profit(orders, truth) / shop.profit(best, truth):.1%})"
            )
        rows.append(("the estimate" if column else "sales", *(path[month - 1] for month in (1, 2, 3, 6, 12))))
    print_table(("planning on", "after 1 month", "2", "3", "6", "12"), rows)


def real() -> None:
    produce = pd.read_csv(DATA / "fresh_produce_daily.csv", dtype={"product_id": str})
    produce["in_stock"] = 1 - produce["sold_out_hours"] / 16
    weekly, in_stock = (
        pd.read_csv(DATA / f"vn2_{name}.csv", dtype={"Product": str}) for name in ("weekly_sales", "in_stock")
    )
    histories = {
        "fresh produce, `in_stock`": (produce["product_id"], jaxnv.History(produce, columns={"in_stock": "in_stock"})),
        "fresh produce, `sold_out`": (
            produce["product_id"],
            jaxnv.History(produce, columns={"sold_out": "sold_out_hours"}),
        ),
        "VN2": (weekly["Product"], jaxnv.History(weekly, in_stock=in_stock, late_launch="own")),
    }
    rows = []
    for title, (names, history) in histories.items():
        products = {"name": names.unique(), "price": 2, "cost": 1}
        result = jaxnv.estimate(jaxnv.Problem(products, history, jaxnv.Substitution(estimate=True)))
        found = result.products
        rate = found[["walk_away_low", "walk_away", "walk_away_high"]].median().tolist()
        more = found["mean_demand"].sum() / found["mean_sales"].sum() - 1
        converged = "no" if any("converge" in note for note in result.notes) else "yes"
        rows.append(
            (
                title,
                f"{found['sold_out_share'].mean():.0%}",
                f"{more:+.1%}",
                "{1:.2f} ({0:.2f} to {2:.2f})".format(*rate),
                converged,
            )
        )
    print_table(("history", "sold out", "demand over sales", "the median walk_away", "converged"), rows)


def speed() -> None:
    rows = []
    for products, days in ((5, DAYS), (5, 2 * DAYS), (50, DAYS)):
        run = in_new_process("estimate", products, days)
        rows.append(
            (f"{products} × {days:,}", *(f"{each:.1f} s" for each in run["seconds"]), f"{run['gigabytes']:.2f} GB")
        )
    print_table(("products × days", "with compilation", "compiled", "memory"), rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    for part in (bakeries, profit, intervals, loop, real, speed):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            try:
                part()
            except FileNotFoundError as error:
                print(f"Skipped, as the real histories are not part of jaxnv: {error}\n")
            sys.stdout.flush()
