"""The exact evaluator when the seller allocates: Vaagen, Wallace and Kaut's second stage, solved by HiGHS."""

import numpy as np

from jaxnv.core.evaluator import PROBE, TOLERANCE, Evaluator, Outcome, Surroundings
from jaxnv.core.risk import objective_weights
from jaxnv.models.seller.allocation import Allocation, allocate


class SellerEvaluator(Evaluator):
    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        return self._profits(orders).sum(axis=0)

    def is_stationary(self, orders: np.ndarray, around: Surroundings) -> bool:
        """The objective is concave, so a slope that looks open must have closed a little further on."""
        products = self.instance.products
        scale = np.maximum(products["price"], products["cost"]) - products["salvage"]
        slopes = (self._slopes(orders) - around.charge) / scale
        blocked = np.where(slopes < 0, orders - around.blur <= around.floors, orders + around.blur >= around.ceilings)
        move = np.sign(slopes) * PROBE * around.blur * (self.stocked & ~blocked & (np.abs(slopes) > TOLERANCE))
        return not self.gains_from(move[None], orders, around._replace(unit_profits=scale))

    def _slopes(self, orders: np.ndarray) -> np.ndarray:
        """A supergradient of the objective, from the programs' dual values."""
        instance, products = self.instance, self.instance.products
        weights = objective_weights(self.scenario_profits(orders), instance.scenarios.weights, instance.risk)
        return self._allocated(orders).worth @ weights - products["cost"] + products["salvage"]

    def outcome(self, orders: np.ndarray) -> Outcome:
        scenarios, matrix = self.instance.scenarios, self._allocated(orders).sales_matrix
        direct, sold, mean = matrix.diagonal(), matrix.sum(axis=0), scenarios.mean
        return Outcome(
            direct_sales=direct,
            substitute_sales=sold - direct,
            leftovers=np.maximum(orders - sold, 0),
            lost_demand=np.maximum(mean - matrix.sum(axis=1), 0),
            fill_rate=np.divide(direct, mean, out=np.ones(len(mean)), where=mean > 0).clip(max=1),
            profit=self._profits(orders) @ scenarios.weights,
            sales_matrix=matrix,
            priced_by="linear-programs",
        )

    def _allocated(self, orders: np.ndarray) -> Allocation:
        instance = self.instance
        return allocate(instance.products, instance.customers, instance.scenarios, tuple(orders))

    def _profits(self, orders: np.ndarray) -> np.ndarray:
        products, allocation = self.instance.products, self._allocated(orders)
        spent = (products["cost"] - products["salvage"]) * orders + products["fixed_cost"] * self.stocked
        return (
            (products["price"] - products["salvage"])[:, None] * allocation.sold
            - products["shortage_cost"][:, None] * (self.instance.scenarios.demand - allocation.direct)
            - spent[:, None]
        )
