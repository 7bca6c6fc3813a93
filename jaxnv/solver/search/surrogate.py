"""The mean-value surrogate: the model's nearest season, with displaced customers arriving at their mean rate.

It gives the search its starts, its scales and the moves worth trying. It only proposes, and the scenarios decide.
"""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from jaxnv.core.by_problem import ByProblem
from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance
from jaxnv.core.newsvendor import Newsvendors, newsvendors
from jaxnv.matrices import Matrix, ratio
from jaxnv.solver import tuning
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.measured import measured_season
from jaxnv.solver.search.rationing import Rationing


class Surrogate(ByProblem):
    """Methods take `served`, candidates × products: whether each product's own customers are catered for."""

    AXES: ClassVar = {"alone": 0, "rationing": 0, "_matrix": 2} | dict.fromkeys(
        (
            *("unit_profit", "margin", "may_understock", "_share", "_staying", "_mean", "_moved", "_overflow"),
            *("_pays", "worth", "_fixed_cost", "_least_scale"),
        ),
        1,
    )

    def __init__(self, instance: Instance, feasible: Feasible, measured: Instance | None = None) -> None:
        concave, nearest = instance.model.traits.concave, instance.model.hints.nearest_season(instance)
        # A season that was only measured says nothing of where customers go, so no shortcut may rest on that.
        self.is_measured = nearest is None
        instance = _on_a_sample(nearest) if nearest else measured or measured_season(instance, feasible)
        products, customers = instance.products, instance.customers
        self.alone, self._fixed_cost = newsvendors(instance), products["fixed_cost"]
        self.rationing = Rationing(instance, feasible) if feasible.bounds_orders else None
        # The most that one unit more or less of a product can change its own profit by.
        self.unit_profit = (
            np.maximum(products["price"], products["cost"]) + products["shortage_cost"] - products["salvage"]
        )
        self._matrix, self._share, self._staying = customers.matrix, customers.share, 1 - customers.walk_away
        self._mean, self._totals = instance.scenarios.mean, customers.group_totals
        self._groups = None if customers.group is None or self._matrix is not None else customers.group.tobytes()
        self._moved = self.alone.orders if customers.scaled and self._matrix is None else self._mean
        self._overflows = float(customers.after_stock_out)
        self._overflow = tuning.STOCK_OUT_YIELD * self._overflows * self.alone.unserved
        self.margin = _margin_on_displaced_demand(instance, self.alone)
        self._pays = products["price"] > products["cost"]
        self.worth = self.alone.worth - products["fixed_cost"]
        self.typical_quantity = self.alone.spread.mean() or 1.0
        self._least_scale = 1e-6 * self.alone.demand_scale.max(axis=-1, keepdims=True)
        self._least_scale[self._least_scale == 0] = 1.0

        # An empty shelf passes its customers on as substitutes, who are pooled and incur no shortage cost.
        self.empty_shelf_may_pay = self._matrix is None and (customers.scaled or products["shortage_cost"].any())

        # It can pay to under-stock a product only if its customers may be worth more to its rivals than its margin.
        sale = products["price"] - products["salvage"]
        own = products["price"] - products["cost"] + products["shortage_cost"]
        if self._matrix is None:
            elsewhere = self._staying * np.maximum(sale, 0).max(axis=-1, keepdims=True)
        else:
            elsewhere = (self._matrix @ np.maximum(sale, 0)[..., None])[..., 0]
        if feasible.has_resources or instance.risk is not None:
            own = 0 * own  # the price of resources, or of risk, may take all of the margin
        self.may_understock = (self._overflows * elsewhere > np.maximum(own, 0)) & (self._mean > 0)
        if self.is_measured:
            self.may_understock, self.empty_shelf_may_pay = np.ones(len(products), bool), not concave
        self.may_understock &= not concave  # There is then no second optimum to look for.

    @property
    def kind(self) -> Hashable:
        """All that its methods branch on. Surrogates of one kind can be joined."""
        return self.is_measured, bool(self.empty_shelf_may_pay), self._overflows, self._matrix is None, self._groups

    def at(self, multipliers: np.ndarray) -> "Surrogate":
        """The model with each order within its own bounds, and charged these multipliers for the resources."""
        if self.rationing is None:
            return self
        feasible, underage, overage = self.rationing.feasible, self.rationing.underage, self.rationing.overage
        charge = feasible.charge(multipliers)
        orders = np.minimum(np.maximum(self.rationing.orders(charge), feasible.least_floors), feasible.ceilings)
        unserved = self.rationing.unserved(orders)
        worth = (underage + overage) * (self.rationing.unserved(0 * orders) - unserved) - (overage + charge) * orders
        charged = copy.copy(self)
        charged.alone = replace(self.alone, orders=orders, unserved=unserved, worth=worth)
        charged.worth = worth - self._fixed_cost
        charged._overflow = tuning.STOCK_OUT_YIELD * self._overflows * unserved
        charged._pays = (underage > charge) & (orders < feasible.ceilings)
        charged.margin = np.maximum(self.margin - charge, 0) * charged._pays
        return charged

    def starts(self, served: np.ndarray, stocked: np.ndarray) -> Candidates:
        """Orders to ascend from, which fit the resources if their floors do."""
        if self.rationing is None or not self.rationing.feasible.has_resources:
            return Candidates.unevaluated(stocked, self.orders(served, stocked), np.zeros(0))
        sent, floors = self._sent(served, stocked), self.rationing.feasible.floors(stocked, roughly=True)
        return Candidates.unevaluated(stocked, *self.rationing.within_resources(served, sent, floors))

    def _arrivals(self, served: np.ndarray, displaced: np.ndarray) -> np.ndarray:
        if self._matrix is not None:
            return served * _through(displaced, self._matrix)
        share = served * self._share
        return share * ratio(self._totals(displaced, self._staying), self._totals(served, self._share))

    def _sent(self, served: np.ndarray, stocked: np.ndarray) -> np.ndarray:
        """The demand that reaches each served product from those left out, and from those stocked but under-stocked."""
        if self._matrix is not None or not (stocked & ~served).any():
            return self._arrivals(served, ~served * self._moved)
        transferred = self._arrivals(stocked, ~stocked * self._moved)
        rivals = self._totals(stocked, self._share) - self._share
        overflow = self._totals(ratio((stocked & ~served) * (self._moved + transferred), rivals), self._staying)
        return served * (transferred + self._overflows * self._share * overflow)

    def orders(self, served: np.ndarray, stocked: np.ndarray | None = None) -> np.ndarray:
        """Newsvendor orders, plus the demand of the products that are not served."""
        return served * self.alone.orders + self._pays * self._sent(served, served if stocked is None else stocked)

    def worth_serving(self, stocked: np.ndarray) -> np.ndarray:
        """Under the market-share rule: the best product, and those whose customers are worth clearly less elsewhere."""
        if self.is_measured:
            return stocked
        earning = self._share * self.margin
        elsewhere = ratio(self._totals(stocked, earning) - earning, self._totals(stocked, self._share) - self._share)
        best = np.where(stocked, self.margin, -1).argmax(axis=1)[:, None] == np.arange(stocked.shape[1])
        return stocked & (best | ~self.may_understock | (tuning.CLEARLY * self.margin > self._staying * elsewhere))

    def demand_scale(self, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """The unit of each order's steps: its own spread, and that of the demand that may be sent its way."""
        own = self.alone.demand_scale
        if self.is_measured:  # An order that has grown has gained customers, and their spread with them.
            return own * np.maximum(orders / np.maximum(self.alone.orders, self._mean), 1)
        sent = self._arrivals(stocked, own * np.where(stocked, tuning.SPILL * self._overflows, 1))
        return np.maximum(np.maximum(np.sqrt(own**2 + sent**2), 0.1 * orders), self._least_scale)

    def profit_scale(self, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """The profit that rides on a move of one demand scale in every order of each row."""
        return (stocked * self.demand_scale(stocked, orders) * self.unit_profit).sum(axis=-1)

    def value(self, served: np.ndarray) -> np.ndarray:
        return served @ self.worth + self._arrivals(served, np.where(served, self._overflow, self._mean)) @ self.margin

    def flip_gains(self, served: np.ndarray) -> np.ndarray:
        """The change in `value` from flipping each product alone, for all of them in one pass."""
        sign = 1.0 - 2 * served
        displaced, relief = np.where(served, self._overflow, self._mean), self._mean - self._overflow
        if self._matrix is not None:
            received, sent = displaced @ self._matrix, (served * self.margin) @ self._matrix.T
            return sign * (self.worth + received * self.margin - relief * sent)
        pool, share = self._totals(displaced, self._staying), self._totals(served, self._share)
        earning = self._totals(served, self._share * self.margin)
        flipped_share = share + sign * self._share
        flipped_share[flipped_share < 1e-9 * share] = 0
        flipped = (pool - sign * relief * self._staying) * ratio(
            earning + sign * self._share * self.margin, flipped_share
        )
        return sign * self.worth + flipped - pool * ratio(earning, share)


def _on_a_sample(instance: Instance) -> Instance:
    scenarios = instance.scenarios
    if len(scenarios) <= 2 * tuning.SURROGATE_SCENARIOS:
        return instance
    sample = scenarios.sample(tuning.SURROGATE_SCENARIOS)
    fair = np.allclose(sample.mean, scenarios.mean, rtol=tuning.SURROGATE_MEAN_ERROR, atol=0)
    return replace(instance, scenarios=sample) if fair else instance


def _margin_on_displaced_demand(instance: Instance, alone: Newsvendors) -> np.ndarray:
    """The margin, less what the uncertainty of that demand costs: as much as the whole category's, if pooled."""
    products, scenarios = instance.products, instance.scenarios
    margin = np.maximum(products["price"] - products["cost"], 0)
    own_risk = np.maximum((margin + products["shortage_cost"]) * scenarios.mean - alone.worth, 0)
    if instance.customers.scaled and instance.customers.matrix is None:
        return np.maximum(margin - ratio(own_risk, scenarios.mean), 0)
    total, mean = scenarios.demand.sum(axis=0), scenarios.mean.sum()
    variation = ratio(np.sqrt((total - mean) ** 2 @ scenarios.weights), mean)
    return np.maximum(margin - ratio(own_risk, scenarios.std) * variation, 0)


def _through(rows: np.ndarray, matrix: Matrix) -> np.ndarray:
    """In a stack, the matrix is each row's own."""
    is_stack = isinstance(matrix, np.ndarray) and matrix.ndim == 3
    return np.einsum("ij,ijk->ik", rows, matrix) if is_stack else rows @ matrix
