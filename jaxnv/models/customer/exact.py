"""The exact evaluator of one season in which customers substitute once."""

from dataclasses import replace

import numpy as np

from jaxnv.core.evaluator import PROBE, TOLERANCE, Evaluator, Outcome, Surroundings
from jaxnv.core.instance import Instance
from jaxnv.models.customer.assortment import Assortment
from jaxnv.models.customer.optimality import Slopes, residuals
from jaxnv.models.customer.sales import Sales

_REPORTED_BLUR = 1e-3  # Of each order. A kink this near counts as met, in the residual that a plan reports.
_MOST_PROBES = 32
_SAMPLE = 2**16  # Of very many scenarios, this many show a slope to within a fifth of the tolerance.


class CustomerEvaluator(Evaluator):
    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        super().__init__(instance, stocked)
        self._assortment = Assortment(instance, stocked)
        self._profits: dict[bytes, np.ndarray] = {}

    def profit(self, orders: np.ndarray) -> float:
        return self._assortment.profit(orders[self.stocked])

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        known = self._profits.pop(orders.tobytes(), None)
        return self._assortment.scenario_profits(orders[self.stocked]) if known is None else known

    def objectives(self, orders: np.ndarray) -> np.ndarray:
        """In a stack, each row of orders is for a problem of its own."""
        own = orders[:, self.stocked]
        return self._assortment.profits(own) if self.instance.is_stack else self._assortment.objective(own)

    def outcome(self, orders: np.ndarray) -> Outcome:
        """One pass over the scenarios gives the sales, the residual, and the profits that a plan asks for next."""
        assortment, own, profits = self._assortment, orders[self.stocked], []
        sales, slopes = Sales(assortment, own), Slopes(assortment, own, _REPORTED_BLUR * own)
        for arrivals in assortment.arrivals():
            short, wanted = assortment.customers(own, arrivals)
            sales.add(arrivals, short, wanted)
            slopes.add(arrivals, wanted)
            profits.append(assortment.block_profits(own, arrivals, short, wanted))
        self._profits = {orders.tobytes(): np.concatenate(profits)}
        return replace(sales.outcome(), optimality_residual=float(np.abs(slopes.residuals()).max(initial=0.0)))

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
        """By Ma et al.'s equation 14. Among very many scenarios, a sample may show that it holds with room to spare."""
        scenarios = self.instance.scenarios
        if len(scenarios) > 2 * _SAMPLE and self.instance.risk is None:
            sample = replace(self.instance, scenarios=scenarios.sample(_SAMPLE))
            if CustomerEvaluator(sample, self.stocked)._is_level(orders, around, TOLERANCE / 2):
                return True
        return self._is_level(orders, around, TOLERANCE)

    def _is_level(self, orders: np.ndarray, around: Surroundings, tolerance: float) -> bool:
        assortment, stocked, blur = self._assortment, self.stocked, around.blur
        own, off = orders[stocked], np.zeros(len(orders))
        off[stocked] = residuals(assortment.linearised(own), own, blur[stocked], charge=around.charge[stocked])
        blocked = np.where(off > 0, orders - blur <= around.floors, orders + blur >= around.ceilings)
        suspects = np.flatnonzero(~blocked & (np.abs(off) > tolerance))
        if self.instance.risk is None or not len(suspects):
            return not len(suspects)
        # Scenarios that tie at the value at risk leave the slope open, so try the moves themselves.
        suspects, scale = suspects[np.argsort(-np.abs(off[suspects]))][:_MOST_PROBES], np.zeros(len(orders))
        scale[stocked] = np.maximum(assortment.sale, assortment.overage)
        moves = np.eye(len(orders))[suspects] * -np.sign(off) * PROBE * blur
        return not self.gains_from(moves, orders, around._replace(unit_profits=scale))
