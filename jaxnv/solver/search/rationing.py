"""Rough orders when the resources have a multiplier, which acts as a further cost on every unit."""

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from jaxnv.core.by_problem import ByProblem
from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance
from jaxnv.solver import tuning


class Rationing(ByProblem):
    AXES: ClassVar = {"feasible": 0, "underage": 1, "overage": 1, "_rows": 1}

    def __init__(self, instance: Instance, feasible: Feasible) -> None:
        products, scenarios = instance.products, instance.scenarios
        self.feasible = feasible
        self.underage = products["price"] + products["shortage_cost"] - products["cost"]
        self.overage = products["cost"] - products["salvage"]
        levels = (np.arange(tuning.RATIONING_LEVELS) + 0.5) / tuning.RATIONING_LEVELS
        # Each product has a row of one table of quantiles, which is too large to copy for every candidate.
        self._demand, self._rows = scenarios.quantiles(np.tile(levels, (len(products), 1))), np.arange(len(products))

    @classmethod
    def joined(cls, parts: Sequence[Self], counts: Sequence[int]) -> Self:
        rows = np.arange(len(parts) * len(parts[0]._rows)).reshape(len(parts), -1).repeat(counts, axis=0)
        return super().joined(parts, counts)._with({"_demand": np.vstack([x._demand for x in parts]), "_rows": rows})

    def orders(self, charge: np.ndarray) -> np.ndarray:
        """Newsvendor orders when each unit costs `charge` more. Any leading axes are kept."""
        ratio = (self.underage - charge) / np.maximum(self.underage + self.overage, 1e-300)
        level = (np.clip(ratio, 0, 1 - 1e-9) * tuning.RATIONING_LEVELS).astype(int)
        return (ratio > 0) * self._demand.take(self._rows * tuning.RATIONING_LEVELS + level)

    def unserved(self, orders: np.ndarray) -> np.ndarray:
        return np.maximum(self._demand[self._rows] - orders[..., None], 0).mean(axis=-1)

    def highest_multipliers(self, orders: np.ndarray) -> np.ndarray:
        """For each row, multipliers on the resources that it overspends, at which nothing that uses them would pay."""
        used = self.feasible.uses(orders)
        direction = np.maximum(used - self.feasible.caps, 0) / np.maximum(used, 1e-150) ** 2
        charge = self.feasible.charge(direction)
        highest = np.maximum(self.underage, 0) / np.where(charge > 0, charge, np.inf)
        return direction * highest.max(axis=-1, keepdims=True)

    def within_resources(
        self, served: np.ndarray, sent: np.ndarray, floors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Orders for each row's own and `sent` demand that just fit, and the multipliers at which they do."""
        feasible, caps = self.feasible, self.feasible.caps

        def at(multipliers: np.ndarray) -> np.ndarray:
            charge = feasible.charge(multipliers)
            wanted = served * self.orders(charge) + sent * (self.underage > charge)
            return np.maximum(np.minimum(wanted, feasible.ceilings), floors)

        low = np.zeros((len(served), len(feasible.resources)))
        high = 1.001 * self.highest_multipliers(at(low))
        for _ in range(tuning.MULTIPLIER_HALVINGS):
            middle = (low + high) / 2
            over = (feasible.uses(at(middle)) > caps).any(axis=1, keepdims=True)
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        # An order jumps to zero at the multiplier where it stops paying, so the last product in gets what is left.
        fewer, more = at(high), at(low)
        room, wanted = caps - feasible.uses(fewer), feasible.uses(more - fewer)
        part = np.divide(room, wanted, out=np.ones_like(wanted), where=wanted > 0).min(axis=1, keepdims=True)
        return fewer + part.clip(0, 1) * (more - fewer), (low + high) / 2
