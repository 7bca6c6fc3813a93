"""The profit of a plan that differs from a given one in only a *patch* of a few products, at the cost of those alone.

Within the patch it is the model's own. The products outside it keep their orders, and to first order each customer
whom the patch sends them, or takes from them, is worth what one more would be under the given plan. As the orders were
the best, adjusting them would add nothing to that (the envelope theorem). Under a matrix that worth is a number for
each product and scenario. Under the market-share rule, it is a few sums for each scenario.

It is NumPy, as it takes far less time to run than it would to compile.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxnv.matrices import entries, ratio

if TYPE_CHECKING:
    from jaxnv.core.pytree import SmoothModel


class Patches(NamedTuple):
    """Arrays are patches × products, and those of customers have scenarios too."""

    sale: np.ndarray
    overage: np.ndarray
    weights: np.ndarray
    first: np.ndarray  # the customers who try each product first
    certain: np.ndarray  # and with them, the substitutes from outside the patch
    alpha: np.ndarray  # from one of its products to another
    turning_away: np.ndarray  # what a customer who is turned away earns outside the patch, less any shortage cost
    constant: np.ndarray  # the profit that the orders do not change, less that of the given plan

    def gains(self, orders: np.ndarray) -> np.ndarray:
        """Over the given plan."""
        short = np.maximum(self.first - orders[..., None], 0)
        sold = np.minimum(self.certain + self.alpha.mT @ short, orders[..., None]) @ self.weights
        short *= self.turning_away
        return (self.sale * sold - self.overage * orders + short @ self.weights).sum(axis=1) + self.constant

    def slopes(self, orders: np.ndarray, blur: np.ndarray, scenarios: int) -> np.ndarray:
        """On the first `scenarios` scenarios, with each kink spread over a ramp that is `blur` long."""
        first, certain, turning_away = (part[..., :scenarios] for part in (self.first, self.certain, self.turning_away))
        weights, orders, steepness = self.weights[:scenarios], orders[..., None], 1 / blur[..., None]
        excess = first - orders
        is_short = np.clip(0.5 + excess * steepness, 0, 1)
        has_stock = np.clip(0.5 + (orders - certain - self.alpha.mT @ np.maximum(excess, 0)) * steepness, 0, 1)
        is_short *= turning_away + self.alpha * self.sale[:, None] @ has_stock
        return self.sale - self.overage - (self.sale * (has_stock @ weights) + is_short @ weights) / weights.sum()


class AroundAPlan:
    def __init__(self, model: SmoothModel, orders: np.ndarray, stocked: np.ndarray) -> None:
        numbers: Any = model
        self._model, self._stocked = numbers, stocked
        self._sale: np.ndarray = numbers.price - numbers.salvage
        self._overage: np.ndarray = numbers.cost - numbers.salvage
        demand, column, staying = numbers.demand, orders[:, None], 1 - numbers.walk_away
        self._peers = numbers.columns.get("peers")
        if numbers.matrix is None:
            share, moving = stocked * numbers.share, (1 - stocked) * staying
            self._total, self._moved = self._in_group(share), self._in_group(moving * numbers.share)
            self._pool = self._in_group(moving[:, None] * demand)
            self._growth, self._pooled = self._transfers(self._moved, self._pool, self._total)
            first = (1 + self._growth[:, None]) * demand + share[:, None] * self._pooled
            sources = ratio(numbers.after_stock_out * stocked * staying, self._total - numbers.share)[:, None]
        else:
            first, sources = demand, (1 - stocked * (1 - numbers.after_stock_out))[:, None]
        short = np.maximum(first - column, 0)
        self._leaving = sources * short
        if numbers.matrix is None:
            self._spilt = self._in_group(self._leaving)  # for each unit of share
            self._substitutes = numbers.share[:, None] * (self._spilt - self._leaving)
        else:
            self._substitutes = numbers.matrix.T @ self._leaving
        wanted = first + self._substitutes
        self._worth = (stocked * self._sale)[:, None] * (wanted < column)  # of one more substitute
        unserved = np.where(stocked, short @ numbers.weights, demand @ numbers.weights)
        self._profits = self._sale * (np.minimum(wanted, column) @ numbers.weights) - self._overage * orders
        self._profits -= stocked * numbers.fixed_cost + numbers.shortage_cost * unserved
        if numbers.matrix is None:
            recovered = sources * self._in_group(share[:, None] * self._worth) - numbers.shortage_cost[:, None]
            first_worth = self._worth + stocked[:, None] * (short > 0) * recovered  # of one more who tries it first
            # Its overflow, and the worth to it of more substitutes, of a larger pool and of growth in its demand.
            parts = (self._leaving, share[:, None] * self._worth, share[:, None] * first_worth, demand * first_worth)
            self._parts = np.stack(parts, axis=1)
            self._sums = np.stack([self._in_group(part) for part in parts], axis=1)
        else:
            self._recovered = numbers.matrix @ self._worth

    def patches(self, products: np.ndarray, stocked: np.ndarray) -> Patches:
        numbers = self._model
        flows = self._by_shares if numbers.matrix is None else self._by_matrix
        first, certain, alpha, recovered, constant = flows(products, stocked)
        shortage_cost, mean = numbers.shortage_cost[products], numbers.demand[products] @ numbers.weights
        outlay = stocked * numbers.fixed_cost[products] + (1 - stocked) * shortage_cost * mean + self._profits[products]
        recovered -= (stocked * shortage_cost)[..., None]
        sale, overage = stocked * self._sale[products], self._overage[products]
        return Patches(sale, overage, numbers.weights, first, certain, alpha, recovered, constant - outlay.sum(axis=1))

    def _by_matrix(self, products: np.ndarray, stocked: np.ndarray) -> tuple[np.ndarray, ...]:
        numbers = self._model
        alpha, moving = (
            entries(numbers.matrix, products[..., None], products[:, None]),
            1 - stocked * (1 - numbers.after_stock_out),
        )
        first, leaving = numbers.demand[products], self._leaving[products]
        certain = first + self._substitutes[products] - alpha.mT @ leaving
        recovered = self._recovered[products] - alpha @ self._worth[products]
        before = (recovered * leaving @ numbers.weights).sum(axis=1)
        return first, certain, moving[..., None] * alpha, moving[..., None] * recovered, -before

    def _by_shares(self, products: np.ndarray, stocked: np.ndarray) -> tuple[np.ndarray, ...]:
        """The sums over groups are patches × products. With one group, that second axis has a single entry."""
        numbers, added, size = self._model, stocked - self._stocked[products], products.shape[1]
        share, staying, demand = numbers.share[products], 1 - numbers.walk_away[products], numbers.demand[products]
        others = 1 - np.eye(size, dtype=share.dtype)
        if self._peers is None:
            own, together = np.zeros((1, 1), int), np.ones((1, 1, size), share.dtype)
        else:
            others = entries(self._peers, products[..., None], products[:, None])
            own, together = products, others + np.eye(size, dtype=share.dtype)
        total = self._total[own] + (together * (added * share)[:, None]).sum(axis=2)
        moved = self._moved[own] - (together * (added * staying * share)[:, None]).sum(axis=2)
        growth, pooled = self._transfers(moved, self._pool[own] - together * (added * staying)[:, None] @ demand, total)
        first = (1 + growth[..., None]) * demand + (stocked * share)[..., None] * pooled
        inside = together @ self._parts[products].reshape(len(products), size, -1)
        spilt, worth, first_worth, growth_worth = np.moveaxis(
            self._sums[own] - inside.reshape(*inside.shape[:2], 4, -1), 2, 0
        )
        spilt = spilt * ratio(self._total[own], total)[..., None]
        sources = ratio(numbers.after_stock_out * stocked * staying, total - share)[..., None]
        outside = (
            worth * (spilt - self._spilt[own])
            + first_worth * (pooled - self._pooled[own])
            + growth_worth * (growth - self._growth[own])[..., None]
        )
        times_counted = 1 if self._peers is None else together.sum(axis=2)
        constant = (outside @ numbers.weights / times_counted).sum(axis=1)
        return first, first + share[..., None] * spilt, sources * share[:, None] * others, sources * worth, constant

    def _in_group(self, values: np.ndarray) -> np.ndarray:
        """For each product on the first axis, its group's total. With one group, that axis has a single entry."""
        return values.sum(axis=0, keepdims=True) if self._peers is None else values + self._peers @ values

    def _transfers(self, moved: np.ndarray, pool: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the left-out products add to each stocked one's demand: as a part of it, and for each unit of share."""
        return self._model.scaled * ratio(moved, total), (1 - self._model.scaled) * ratio(pool, total[..., None])
