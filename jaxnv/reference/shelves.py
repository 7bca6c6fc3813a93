"""Each model's exact evaluator, behind one set of methods."""

from typing import Protocol

import numpy as np

from jaxnv.problem.season import Season
from jaxnv.reference.review import ReviewShelf
from jaxnv.reference.season import Outcome, Shelf


class Evaluator(Protocol):
    """An assortment, ready to price the `orders` of its stocked products."""

    def profit(self, orders: np.ndarray) -> float: ...

    def objective(self, orders: np.ndarray) -> np.ndarray: ...

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray: ...

    def outcome(self, orders: np.ndarray) -> Outcome: ...


def shelf_of(season: Season, stocked: np.ndarray) -> Evaluator:
    if season.review is not None:
        return ReviewShelf(season, stocked)
    if season.customers.seller:
        from jaxnv.reference.seller import SellerShelf  # HiGHS is slow to import

        return SellerShelf(season, stocked)
    return Shelf(season, stocked)


def objective_of(season: Season, stocked: np.ndarray, orders: np.ndarray) -> float:
    return float(shelf_of(season, stocked).objective(orders[stocked]))


def expected_profit(season: Season, stocked: np.ndarray, orders: np.ndarray) -> float:
    return shelf_of(season, stocked).profit(orders[stocked])
