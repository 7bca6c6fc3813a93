"""Rough orders when the resources have a multiplier, which acts as a further cost on every unit."""

import numpy as np

from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance
from jaxnv.solver import tuning


class Rationing:
    def __init__(self, instance: Instance, feasible: Feasible) -> None:
        products, scenarios = instance.products, instance.scenarios
        self._feasible = feasible
        self.underage = products["price"] + products["shortage_cost"] - products["cost"]
        self._overage = products["cost"] - products["salvage"]
        levels = (np.arange(tuning.RATIONING_LEVELS) + 0.5) / tuning.RATIONING_LEVELS
        self._demand = scenarios.quantiles(np.tile(levels, (len(products), 1)))

    def orders(self, charge: np.ndarray) -> np.ndarray:
        """Newsvendor orders when each unit costs `charge` more. Any leading axes are kept."""
        ratio = (self.underage - charge) / np.maximum(self.underage + self._overage, 1e-300)
        level = (np.clip(ratio, 0, 1 - 1e-9) * tuning.RATIONING_LEVELS).astype(int)
        return (ratio > 0) * self._demand[np.arange(len(self._demand)), level]

    def unserved(self, orders: np.ndarray) -> np.ndarray:
        return np.maximum(self._demand - orders[:, None], 0).mean(axis=1)

    def highest_multipliers(self, orders: np.ndarray) -> np.ndarray:
        """For each row, multipliers on the resources that it overspends, at which nothing that uses them would pay."""
        usage, caps = self._feasible.usage, self._feasible.caps
        used = orders @ usage.T
        direction = np.maximum(used - caps, 0) / np.maximum(used, 1e-150) ** 2
        charge = direction @ usage
        return direction * (np.maximum(self.underage, 0) / np.where(charge > 0, charge, np.inf)).max(
            axis=-1, keepdims=True
        )

    def within_resources(
        self, served: np.ndarray, sent: np.ndarray, floors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Orders for each row's own and `sent` demand that just fit, and the multipliers at which they do."""
        usage, caps, ceilings = self._feasible.usage, self._feasible.caps, self._feasible.ceilings

        def at(multipliers: np.ndarray) -> np.ndarray:
            charge = multipliers @ usage
            return np.maximum(
                np.minimum(served * self.orders(charge) + sent * (self.underage > charge), ceilings), floors
            )

        low = np.zeros((len(served), len(caps)))
        high = 1.001 * self.highest_multipliers(at(low))
        for _ in range(tuning.MULTIPLIER_HALVINGS):
            middle = (low + high) / 2
            over = (at(middle) @ usage.T > caps).any(axis=1, keepdims=True)
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        # An order jumps to zero at the multiplier where it stops paying, so the last product in gets what is left.
        fewer, more = at(high), at(low)
        room, wanted = caps - fewer @ usage.T, (more - fewer) @ usage.T
        part = np.divide(room, wanted, out=np.ones_like(wanted), where=wanted > 0).min(axis=1, keepdims=True)
        return fewer + part.clip(0, 1) * (more - fewer), (low + high) / 2
