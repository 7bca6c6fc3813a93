"""The real histories, as one table of demand and one of features for each shop."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

DATA = Path(__file__).parents[3] / "shared" / "data"
TUNED_ON = ("restaurant", "2", "3", "17", "19")  # the forecast's constants were chosen on these alone

_DISHES = ["calamari", "fish", "shrimp", "chicken", "koefte", "lamb", "steak"]
_RESTAURANT = ["is_holiday", "wind", "clouds", "rain", "sunshine", "temperature"]
_BAKERY = [
    "is_schoolholiday", "is_holiday", "is_holiday_next2days", "rain", "temperature", "promotion_currentweek",
    "promotion_lastweek",
]  # fmt: skip


class Shop(NamedTuple):
    demand: pd.DataFrame  # a row for every day and a column for each product; a closed day is NaN
    features: pd.DataFrame


def shops() -> dict[str, Shop]:
    restaurant = pd.read_csv(DATA / "restaurant_daily.csv", parse_dates=["date"], index_col="date")
    found = {"restaurant": Shop(restaurant[_DISHES].astype(float), restaurant[_RESTAURANT])}
    for store, rows in pd.read_csv(DATA / "bakery_12_stores_daily.csv", parse_dates=["date"]).groupby("store"):
        demand = rows.pivot_table(index="date", columns="product", values="demand").rename(columns=str)
        found[str(store)] = Shop(demand, rows.groupby("date")[_BAKERY].first())
    return {
        name: shop._replace(demand=shop.demand.where(shop.demand.sum(axis=1) > 0, axis=0))
        for name, shop in found.items()
    }
