"""Orders for orange juice, whose sales follow its price and its rivals': four weeks at a time, with prices known.

python -m experiments.forecasts.juice

The data are Dominick's (Kilts Center, University of Chicago), and are not part of jaxnv.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxnv
from experiments.findings import print_table
from experiments.forecasts.shops import DATA

RATIO, TOGETHER, WEEKS = 0.7, 4, 52
TUNED_ON = 6  # the first stores, by number. The forecast's constants for prices were chosen on these alone.
FEATURES = ["price", "deal", "feature"]
Method = Callable[[pd.DataFrame, pd.DataFrame], pd.Series]  # from the past's rows and the future's, to the orders


def every_week_alike(past: pd.DataFrame, future: pd.DataFrame) -> pd.Series:
    year = past[past["date"] > past["date"].max() - pd.Timedelta(weeks=52)]
    orders = year.groupby(["store", "brand"])["sold"].quantile(RATIO).rename("order")
    return future.join(orders, ["store", "brand"])["order"]


def ridge(past: pd.DataFrame, future: pd.DataFrame) -> pd.Series:
    """On logarithms, for each store: slopes that its brands share, and each brand's own departures from them.

    It knows each brand's price, its promotions, an index of its rivals' prices and its level in the latest weeks.
    """
    orders = []
    for _, rows in pd.concat([past, future.drop(columns="sold")]).groupby("store"):
        known, brand = rows["sold"].notna().to_numpy(), rows["brand"]
        price = np.log(rows["price"]) - np.log(rows["price"]).where(known).groupby(brand).transform("mean")
        share = rows["sold"].groupby(brand).transform("mean")
        totals = pd.DataFrame({"price": price * share, "share": share}).groupby(rows["date"]).transform("sum")
        rivals = (totals["price"] - price * share) / (totals["share"] - share)
        columns = np.column_stack([5 * price, 5 * rivals, rows["deal"], rows["feature"]])
        own = pd.get_dummies(brand).to_numpy(float)
        design = np.hstack([30 * own, 10 * columns, (own[:, :, None] * columns[:, None]).reshape(len(rows), -1)])
        target, penalty = np.log(rows["sold"].to_numpy()), 10 * np.eye(design.shape[1])
        fitted = design @ np.linalg.solve(design[known].T @ design[known] + penalty, design[known].T @ target[known])
        errors = pd.Series(target - fitted, rows.index).groupby(brand)
        level = errors.transform(lambda each: each.ewm(halflife=8).mean().shift(2).fillna(0))
        latest = errors.transform(lambda each: each.dropna().ewm(halflife=8).mean().iloc[-1])
        margin = (target - fitted - 0.7 * level).groupby(brand).transform(lambda each: each.quantile(RATIO))
        orders.append(np.exp(fitted + 0.7 * latest + margin)[~known])
    return pd.concat(orders)[future.index]


def with_jaxnv(past: pd.DataFrame, future: pd.DataFrame) -> pd.Series:
    """All of these stores together, as `--by` fits them."""
    columns = {"period": "date", "product": "brand", "quantity": "sold", "outlet": "store"}
    problem = jaxnv.Problem(
        {"name": past["brand"].unique(), "price": 3, "cost": 0.9},
        jaxnv.History(past, columns=columns),
        jaxnv.Substitution("none"),
        forecast=jaxnv.Forecast(features=FEATURES, future=future.drop(columns="sold")),
    )
    found = jaxnv.forecast(problem, "store").assign(date=lambda frame: pd.to_datetime(frame["period"]))
    return future.join(found.set_index(["store", "name", "date"]), ["store", "brand", "date"])["q70"]


def store_by_store(past: pd.DataFrame, future: pd.DataFrame) -> pd.Series:
    return pd.concat(with_jaxnv(past[past["store"] == store], rows) for store, rows in future.groupby("store"))


def cost(sales: pd.DataFrame, method: Method) -> float:
    """Of leftovers and lost sales, over the last year."""
    weeks, total = np.sort(sales["date"].unique()), 0.0
    for first in range(len(weeks) - WEEKS, len(weeks), TOGETHER):
        future = sales[sales["date"].isin(weeks[first : first + TOGETHER])]
        short = future["sold"] - method(sales[sales["date"] < weeks[first]], future)
        total += np.maximum(RATIO * short, (RATIO - 1) * short).sum(skipna=False)
    return total


def read_sales() -> dict[str, pd.DataFrame]:
    sales = pd.read_csv(DATA / "orange_juice_weekly.csv", parse_dates=["date"])
    is_tuned_on = sales["store"].isin(np.unique(sales["store"])[:TUNED_ON])
    sales = sales.astype({"store": str, "brand": str})
    return {"6 stores, tuned on": sales[is_tuned_on], "6 stores, kept out": sales[~is_tuned_on]}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    try:
        groups = read_sales()
    except FileNotFoundError as error:
        sys.exit(f"Skipped, as the real histories are not part of jaxnv: {error}")
    methods = {"ridge regression": ridge, "jaxnv, a store at a time": store_by_store, "jaxnv, `--by`": with_jaxnv}
    rows = []
    for title, sales in groups.items():
        alike = cost(sales, every_week_alike)
        rows.append((title, *(f"{1 - cost(sales, method) / alike:.1%}" for method in methods.values())))
    print_table(("stores", *methods), rows)
