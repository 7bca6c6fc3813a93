"""Shops with suppliers, described without jaxnv. Demand is Poisson, and stock keeps for ever."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import jaxnv


@dataclass(frozen=True, eq=False)
class Case:
    """A unit short costs `penalty`: once if the sale is lost, and in each period if the customer `waits`.

    Each of `suppliers` has the keys of a `jaxnv.Supplier`, and `supplier` has each product's place among them.
    """

    mean: np.ndarray
    cost: np.ndarray
    holding_cost: np.ndarray
    penalty: np.ndarray
    supplier: np.ndarray
    pack: np.ndarray
    suppliers: list[dict[str, Any]] = field(default_factory=list)
    waits: bool = False
    min_fill_rate: float = 0.0

    @classmethod
    def of(cls, mean: Any, penalty: Any, *suppliers: dict[str, Any], **keys: Any) -> "Case":
        columns = (
            keys.pop("cost", 1.0),
            keys.pop("holding_cost", 1.0),
            penalty,
            keys.pop("supplier", 0),
            keys.pop("pack", 1),
        )
        return cls(*np.broadcast_arrays(*np.atleast_1d(mean, *columns)), list(suppliers), **keys)

    def terms(self, key: str, default: float = 0) -> np.ndarray:
        return np.array([each.get(key, default) for each in self.suppliers])

    def lead_times(self, supplier: int) -> dict[int, float]:
        given = self.suppliers[supplier].get("lead_time", 0)
        return given if isinstance(given, dict) else {given: 1.0}

    def problem(self, **solver: Any) -> jaxnv.Problem:
        products = {
            "name": [f"p{at}" for at in range(len(self.mean))],
            "supplier": [f"s{at}" for at in self.supplier],
            "price": self.cost + (1 if self.waits else self.penalty),
            "shortage_cost": self.penalty * self.waits,
            "min_fill_rate": self.min_fill_rate,
            "required": True,
        } | {name: getattr(self, name) for name in ("mean", "cost", "holding_cost", "pack")}
        return jaxnv.Problem(
            products,
            jaxnv.Distribution("poisson"),
            jaxnv.Substitution("none"),
            replenishment=jaxnv.Replenishment(unmet="backordered" if self.waits else "lost"),
            suppliers=[jaxnv.Supplier(f"s{at}", **{"lead_time": 0} | keys) for at, keys in enumerate(self.suppliers)],
            solver=jaxnv.Settings(**solver),
        )


# Each with its published least cost: Zheng and Federgruen (1991), and Bijvank et al.
ONE_PRODUCT = {
    "backorders, mean 10": (Case.of(10, 9, {"order_cost": 64}, waits=True), 35.022),
    "backorders, mean 21": (Case.of(21, 9, {"order_cost": 64}, waits=True), 50.406),
    "backorders, mean 40": (Case.of(40, 9, {"order_cost": 64}, waits=True), 64.512),
    "lost sales, lead time 2": (Case.of(5, 14, {"order_cost": 5, "lead_time": 2}), 11.463),
}
TWO_PRODUCTS = {
    "order cost 40": Case.of((5, 3), 9, {"order_cost": 40}, waits=True),
    "minimum 25": Case.of((5, 3), 9, {"min_value": 25}, waits=True),
    "minimum 90, unequal costs": Case.of((5, 3), 9, {"min_value": 90}, cost=(2, 5), waits=True),
    "order cost 20, lost sales": Case.of((4, 2), (6, 10), {"order_cost": 20, "lead_time": 1}, holding_cost=0.4),
    "minimum 60, lost sales": Case.of(
        (4, 2), (6, 10), {"min_value": 60, "lead_time": 1}, cost=(2, 4), holding_cost=0.4
    ),
    "free from 35": Case.of((5, 3), 9, {"order_cost": 25, "free_from": 35}, waits=True),
}


def random_pair(seed: int) -> Case:
    """For seeds that no tuning has seen. Even ones have an order cost, and odd ones a minimum."""
    rng = np.random.default_rng([seed, 28])
    mean, cost, waits = rng.uniform(1, 6, 2).round(1), rng.integers(1, 6, 2), bool(rng.integers(2))
    holding_cost, periods = cost * rng.uniform(0.05, 0.3), rng.uniform(1.5, 5)
    terms = (
        {"min_value": round(periods * mean @ cost)}
        if seed % 2
        else {"order_cost": round(periods**2 * holding_cost @ mean / 2)}
    )
    terms["lead_time"] = int(rng.integers(2))
    return Case.of(mean, holding_cost * rng.uniform(5, 25, 2), terms, cost=cost, holding_cost=holding_cost, waits=waits)


def wholesaler(products: int, suppliers: int, seed: int = 0) -> Case:
    """Unequal goods in cases. Each supplier has an order cost, and a minimum of some days' sales."""
    rng = np.random.default_rng([seed, 29])
    mean, cost = rng.lognormal(1, 0.9, products), rng.lognormal(1.2, 0.6, products).round(2)
    supplier, pack = np.arange(products) % suppliers, rng.choice([1, 1, 6, 12], products)
    daily = np.bincount(supplier, mean * cost)
    terms = [
        {
            "order_cost": round(value * rng.uniform(0.02, 0.15)),
            "min_value": round(value * rng.uniform(3, 9)),
            "lead_time": int(rng.integers(1, 5)),
        }
        for value in daily
    ]
    margin = cost * rng.uniform(0.3, 0.9, products)
    return Case.of(mean, margin, *terms, cost=cost, holding_cost=0.005 * cost, supplier=supplier, pack=pack)


def dated_shop(products: int, suppliers: int) -> jaxnv.Problem:
    """The wholesaler's goods, with a year of daily sales and a forecast. A fifth of them expire."""
    case, rng, days = (
        wholesaler(products, suppliers),
        np.random.default_rng(0),
        pd.date_range("2024-01-01", periods=364),
    )
    table = {name: case.problem().products[name] for name in ("price", "cost", "holding_cost", "pack")}
    table |= {"name": [f"p{at}" for at in range(products)], "supplier": [f"s{at}" for at in case.supplier]}
    table |= {
        "shelf_life": np.where(np.arange(products) // suppliers % 5, np.nan, 10),
        "on_hand": np.round(4 * case.mean),
    }
    means = np.outer(np.array([0.8, 0.8, 0.9, 1, 1.3, 1.5, 0.7])[days.day_of_week], case.mean)
    weekdays = (["Mon", "Thu"], ["Tue"], ["Mon-Fri"])
    return jaxnv.Problem(
        table,
        pd.DataFrame(rng.poisson(means), days.rename("date"), table["name"]),
        jaxnv.Substitution("none"),
        forecast=jaxnv.Forecast(),
        replenishment=jaxnv.Replenishment(),
        suppliers=[jaxnv.Supplier(f"s{at}", weekdays[at % 3], **keys) for at, keys in enumerate(case.suppliers)],
    )
