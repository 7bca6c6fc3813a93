"""The exact evaluator of one season in which customers substitute once."""

from dataclasses import replace

import numpy as np

from jaxnv.exact.evaluator import PROBE, TOLERANCE, Evaluator, Outcome, Surroundings
from jaxnv.models.customer.assortment import Assortment
from jaxnv.models.customer.optimality import residuals
from jaxnv.problem.instance import Instance

_REPORTED_BLUR = 1e-3  # Of each order. A kink this near counts as met, in the residual that a plan reports.
_MOST_PROBES = 32


class CustomerEvaluator(Evaluator):
    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        super().__init__(instance, stocked)
        self._assortment = Assortment(instance, stocked)

    def profit(self, orders: np.ndarray) -> float:
        return self._assortment.profit(orders[self.stocked])

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        return self._assortment.scenario_profits(orders[self.stocked])

    def objectives(self, orders: np.ndarray) -> np.ndarray:
        return self._assortment.objective(orders[:, self.stocked])

    def outcome(self, orders: np.ndarray) -> Outcome:
        own = orders[self.stocked]
        residual = np.abs(residuals(self._assortment, own, _REPORTED_BLUR * own)).max(initial=0.0)
        return replace(self._assortment.outcome(own), optimality_residual=float(residual))

    def gains_alone(self, orders: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._assortment.gains_alone(orders[self.stocked], levels)

    def nearest_kinks(self, orders: np.ndarray, moving: bool) -> np.ndarray:
        """Profit bends where an order meets its first-choice customers in a scenario, or all who want it there."""
        own, nearest = orders[self.stocked], np.full(len(orders), np.inf)
        for arrivals in self._assortment.arrivals():
            wanted = [self._assortment.customers(own, arrivals)[1]] if moving else []
            kinks = np.hstack([nearest[self.stocked, None], arrivals.first, *wanted])
            nearest[self.stocked] = kinks[np.arange(len(own)), np.abs(kinks - own[:, None]).argmin(axis=1)]
        return nearest

    def is_stationary(self, orders: np.ndarray, around: Surroundings) -> bool:
        """By Ma et al.'s equation 14."""
        assortment, stocked, blur = self._assortment, self.stocked, around.blur
        own, off = orders[stocked], np.zeros(len(orders))
        off[stocked] = residuals(assortment.linearised(own), own, blur[stocked], charge=around.charge[stocked])
        blocked = np.where(off > 0, orders - blur <= around.floors, orders + blur >= around.ceilings)
        suspects = np.flatnonzero(~blocked & (np.abs(off) > TOLERANCE))
        if self.instance.risk is None or not len(suspects):
            return not len(suspects)
        # Scenarios that tie at the value at risk leave the slope open, so try the moves themselves.
        suspects, scale = suspects[np.argsort(-np.abs(off[suspects]))][:_MOST_PROBES], np.zeros(len(orders))
        scale[stocked] = np.maximum(assortment.sale, assortment.overage)
        moves = np.eye(len(orders))[suspects] * -np.sign(off) * PROBE * blur
        return not self.gains_from(moves, orders, around._replace(unit_profits=scale))
