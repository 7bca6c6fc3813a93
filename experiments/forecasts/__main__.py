"""A year of rolling orders on the real histories, and the time that a week's orders take.

python -m experiments.forecasts [cost] [speed]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxnv
from experiments.benchmark.measure import in_new_process, timed
from experiments.findings import print_table
from experiments.forecasts import peers
from experiments.forecasts.peers import RATIOS
from experiments.forecasts.shops import TUNED_ON, Shop, shops

YEAR, REFIT = 364, 28
PEERS = {
    "by weekday": peers.by_weekday,
    "quantile LightGBM": peers.quantile_lightgbm,
    "forest weights": peers.forest_weights,
}


def problem_of(shop: Shop, days: int, future: pd.DataFrame | None = None) -> jaxnv.Problem:
    sales = shop.demand.fillna(0).join(shop.features)[:days].rename_axis(index="date", columns=None)
    products = {"name": shop.demand.columns, "price": 3, "cost": 1, "walk_away": 0.5}
    forecast = jaxnv.Forecast(features=list(shop.features), future=future)
    return jaxnv.Problem(products, jaxnv.History(sales, closed="drop"), forecast=forecast)


def with_jaxnv(shop: Shop, cut: int, days: range, ahead: np.ndarray) -> np.ndarray:
    """As a backtest makes them. With no substitution, the best order is the scenarios' quantile."""
    forecaster = problem_of(shop, len(shop.demand)).forecaster
    targets = forecaster.calendar.numbers(shop.demand.index[days].to_numpy().astype("datetime64[D]"))
    ((_, predictions),) = forecaster.predict({"": (targets, targets - ahead[days])}, 0, targets[0])
    levels = np.broadcast_to(RATIOS, (shop.demand.shape[1], len(RATIOS)))
    return np.array([prediction.scenarios.quantiles(levels) for prediction in predictions])


def costs(shop: Shop, together: int) -> dict[str, np.ndarray]:
    """For each method and ratio: the cost; and under "covered" and "days", what gives jaxnv's coverage."""
    count = len(shop.demand)
    ahead, demand = (np.arange(count) - (count - YEAR)) % together + 1, shop.demand.to_numpy()[-YEAR:, :, None]
    found = {}
    for name, method in {"alike": peers.every_day_alike, **PEERS, "jaxnv": with_jaxnv}.items():
        cuts = range(count - YEAR, count, REFIT)
        short = demand - np.nan_to_num(
            np.concatenate([method(shop, cut, range(cut, cut + REFIT), ahead) for cut in cuts])
        )
        found[name] = np.nansum(np.maximum(short * RATIOS, short * (np.array(RATIOS) - 1)), axis=(0, 1))
    # A slow seller's order is whole, and a tie with its demand counts half.
    return found | {
        "covered": ((short < 0) + (short == 0) / 2).sum(axis=(0, 1)),
        "days": (~np.isnan(short)).sum(axis=(0, 1)),
    }


def print_costs(every: dict[str, Shop]) -> None:
    # The two stores that opened in the last year have no earlier year for any method to learn from.
    seasoned = [name for name, shop in every.items() if shop.demand[:-YEAR].notna().any(axis=1).sum() > YEAR]
    groups = {
        "restaurant": TUNED_ON[:1],
        "4 bakeries, tuned on": TUNED_ON[1:],
        "6 bakeries, kept out": [name for name in seasoned if name not in TUNED_ON],
    }
    rows = []
    for title, names in groups.items():
        for orders, together in (("tomorrow", 1), ("a week", 7)):
            each = [costs(every[name], together) for name in names]
            total = {key: sum(found[key] for found in each) for key in each[0]}
            saved = [f"{1 - total[name].sum() / total['alike'].sum():.1%}" for name in (*PEERS, "jaxnv")]
            lead = 1 - total["jaxnv"] / np.minimum(total["quantile LightGBM"], total["forest weights"])
            coverage = total["covered"] / total["days"]
            rows.append(
                (
                    title,
                    orders,
                    *saved,
                    *(", ".join(map(f"{{:{sign}.1%}}".format, part)) for sign, part in (("+", lead), ("", coverage))),
                )
            )
    print_table(("shops", "orders for", *PEERS, "jaxnv", "lead at 0.5, 0.7, 0.9", "coverage"), rows)


def print_speed(every: dict[str, Shop]) -> None:
    rows = []
    for name in ("restaurant", "2"):
        shop = every[name]
        cut = len(shop.demand) - 7
        future, ahead = shop.features[cut:].reset_index(), (np.arange(cut + 7) - cut) % 7 + 1

        def plan(shop: Shop = shop, cut: int = cut, future: pd.DataFrame = future) -> None:
            jaxnv.solve_each(problem_of(shop, cut, future), "period")

        first, seconds = timed(plan)[1], min(timed(plan)[1] for _ in range(3))
        others = [min(timed(PEERS[peer], shop, cut, range(cut, cut + 7), ahead)[1] for _ in range(3)) for peer in PEERS]
        rows.append((name, f"{seconds:.2f} s", f"{first:.1f} s", *(f"{other / seconds:.2g}×" for other in others)))
    print_table(("shop", "jaxnv", "with compilation", *PEERS), rows)
    runs = {products: in_new_process("forecast", products) for products in (100, 1000)}
    rows = [
        (f"{count:,}", *(f"{each:.1f} s" for each in run["seconds"]), f"{run['gigabytes']:.2f} GB")
        for count, run in runs.items()
    ]
    print_table(("products", "reading and fitting", "a week's plans, with compilation", "memory"), rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    try:
        found = shops()
    except FileNotFoundError as error:
        sys.exit(f"Skipped, as the real histories are not part of jaxnv: {error}")
    for part, run in (("cost", print_costs), ("speed", print_speed)):
        if part in (sys.argv[1:] or [part]):
            run(found)
