"""Made-up shops whose demand and customers are known. This shares no code with the fit, or with the solver."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats


class Shop(NamedTuple):
    means: np.ndarray
    spreads: np.ndarray  # over the means
    correlation: float
    walk_away: float
    prices: np.ndarray
    costs: np.ndarray
    family: str = "lognormal"
    one_by_one: bool = False  # customers arrive in turn, and a substitute can take a later first choice's unit

    @classmethod
    def made_up(cls, seed: int, walk_away: float, products: int = 5, unlike: bool = False, **keys: object) -> "Shop":
        """Prices lie within a tenth of 4.50, or if the products are `unlike`, anywhere from 3 to 6."""
        rng = np.random.default_rng(seed)
        prices = rng.uniform(*((3, 6) if unlike else (4.05, 4.95)), products)
        means, spreads, correlation = (
            rng.uniform(15, 90, products),
            rng.uniform(0.25, 0.45, products),
            rng.uniform(0, 0.5),
        )
        costs = prices * rng.uniform(*((0.25, 0.5) if unlike else (0.3, 0.45)), products)
        return cls(means, spreads, correlation, walk_away, prices, costs, **keys)

    @property
    def names(self) -> list[str]:
        return [f"p{number}" for number in range(len(self.means))]

    @property
    def fractions(self) -> np.ndarray:
        return by_market_share(self.means, self.walk_away)

    def demand(self, days: int, rng: np.random.Generator) -> np.ndarray:
        common, own = rng.standard_normal((days, 1)), rng.standard_normal((days, len(self.means)))
        levels = stats.norm.cdf(self.correlation**0.5 * common + (1 - self.correlation) ** 0.5 * own)
        squares = self.spreads**2
        if self.family == "lognormal":
            demand = stats.lognorm.ppf(levels, np.log1p(squares) ** 0.5, scale=self.means / (1 + squares) ** 0.5)
        elif self.family == "gamma":
            demand = stats.gamma.ppf(levels, 1 / squares, scale=self.means * squares)
        elif self.family == "uniform":
            demand = self.means * (1 + self.spreads * 12**0.5 * (levels - 0.5))
        else:
            demand = stats.poisson.ppf(levels, self.means)
        return demand.round() if self.one_by_one else demand

    def sell(self, demand: np.ndarray, stock: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self.one_by_one:
            return sales_of(demand, stock, self.fractions)
        left, choices = np.array(np.broadcast_to(stock, demand.shape)), np.cumsum(self.fractions, axis=1)
        for day, wanted in zip(left, demand.astype(int), strict=True):
            for first in rng.permutation(np.repeat(np.arange(len(wanted)), wanted)):
                bought = first if day[first] else np.searchsorted(choices[first], rng.random())
                if bought < len(day) and day[bought]:
                    day[bought] -= 1
        return stock - left

    def history(self, days: int, rng: np.random.Generator, level: float = 0.68) -> pd.DataFrame:
        """The shop stocks about that quantile of each product's own demand, give or take a tenth from day to day."""
        demand, usual = self.demand(days, rng), np.quantile(self.demand(20_000, rng), level, axis=0)
        stock = usual * rng.lognormal(0, 0.1, demand.shape)
        stock = stock.round() if self.one_by_one or self.family == "Poisson" else stock
        return as_history(pd.date_range("2023-01-02", periods=days), self.names, self.sell(demand, stock, rng), stock)

    def profit(self, orders: np.ndarray, demand: np.ndarray) -> float:
        return float(sales_of(demand, orders, self.fractions).mean(axis=0) @ self.prices - orders @ self.costs)


def by_market_share(means: np.ndarray, walk_away: float) -> np.ndarray:
    return (1 - walk_away) * means * (1 - np.eye(len(means))) / (means.sum() - means)[:, None]


def sales_of(demand: np.ndarray, stock: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    return np.minimum(stock, demand + np.maximum(demand - stock, 0) @ fractions)


def as_history(days: pd.DatetimeIndex, names: list[str], sales: np.ndarray, stock: np.ndarray) -> pd.DataFrame:
    """Long, with each way of saying when a product ran out."""
    columns = {"demand": sales, "stock": stock, "left_over": stock - sales, "sold_out": sales >= stock}
    frame = pd.DataFrame({"date": days.repeat(len(names)), "product": names * len(days)})
    return frame.assign(**{name: np.broadcast_to(values, sales.shape).ravel() for name, values in columns.items()})
