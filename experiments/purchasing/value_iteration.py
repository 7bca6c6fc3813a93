"""Two products from one supplier, with a lead time of 0 or 1, as a Markov decision process."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from experiments.purchasing.cases import Case
from experiments.purchasing.simulator import Rule

_TOLERANCE, _DAMPING = 1e-6, 0.8


class Process:
    """A state is the stock of each. The range is cut off far beyond where a good rule goes."""

    def __init__(self, case: Case) -> None:
        self.case, (self._lead,) = case, case.lead_times(0)
        fee, minimum, free_from = (
            case.terms("order_cost")[0],
            case.terms("min_value")[0],
            case.terms("free_from", np.inf)[0],
        )
        periods = max(
            np.sqrt(2 * fee / (case.holding_cost @ case.mean)),
            max(minimum, np.nan_to_num(free_from, posinf=0)) / (case.cost @ case.mean),
        )
        highest = np.ceil(case.mean * (1.4 * periods + 2 + self._lead) + 12).astype(int)
        self._stocks = [
            np.arange(-(20 + int(2 * mean)) * case.waits, top + 1) for mean, top in zip(case.mean, highest, strict=True)
        ]
        self._moves, costs = zip(*map(self._period, range(2)), strict=True)
        self._costs = np.add.outer(*costs)
        sizes = [np.arange(len(each)) for each in self._stocks]
        value = np.add.outer(*(cost * size for cost, size in zip(case.cost, sizes, strict=True)))
        self._fees = np.where(value > 0, np.where(value < minimum, np.inf, fee * (value < free_from)), 0)
        self._fees[(sizes[0] % case.pack[0] > 0)[:, None] | (sizes[1] % case.pack[1] > 0)] = np.inf

    def _period(self, product: int) -> tuple[np.ndarray, np.ndarray]:
        """For each stock: the chance of each stock after demand, and the expected cost."""
        case, stock, demand = self.case, self._stocks[product], np.arange(200)
        chance, left = stats.poisson(case.mean[product]).pmf(demand), stock[:, None] - demand
        moves = np.array([np.bincount(np.maximum(row - stock[0], 0), chance, len(stock)) for row in left])
        return moves, (
            case.holding_cost[product] * np.maximum(left, 0) + case.penalty[product] * np.maximum(-left, 0)
        ) @ chance

    def least_cost(self) -> float:
        """By policy iteration, from the rule that is best for a first guess of the values."""
        values, last = np.add.outer(*(np.abs(each - each[-1] / 2) for each in self._stocks)) * 50.0, np.inf
        while True:
            cost, values = self._evaluated(self._improved(values), values)
            if abs(last - cost) < 10 * _TOLERANCE:
                return cost
            last = cost

    def cost(self, rule: Rule) -> float:
        states = np.stack(np.meshgrid(*self._stocks, indexing="ij"), axis=-1)
        orders = rule(states[..., None] * 1.0, np.zeros((*states.shape, 0)), 0).astype(int)
        return self._evaluated(np.moveaxis(orders, -1, 0), np.zeros(self._costs.shape))[0]

    def _improved(self, values: np.ndarray) -> np.ndarray:
        best, orders = np.full(values.shape, np.inf), np.zeros((2, *values.shape), int)
        (rows, columns), (first, second) = values.shape, self._moves
        now = self._costs + first @ values @ second.T
        for one, other in np.argwhere(np.isfinite(self._fees)):
            near, far = (slice(rows - one), slice(columns - other)), (slice(one, None), slice(other, None))
            if self._lead:
                tried = (
                    self._costs[near]
                    + first[: rows - one, : rows - one] @ values[far] @ second[: columns - other, : columns - other].T
                )
            else:
                tried = now[far]
            is_better = tried + self._fees[one, other] < best[near] - 1e-9
            best[near][is_better] = (tried + self._fees[one, other])[is_better]
            orders[:, *near][:, is_better] = [[one], [other]]
        return orders

    def _evaluated(self, orders: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Relative value iteration. Stock beyond the range is thrown away, which can only count against a rule."""
        tops, here = np.array(values.shape)[:, None, None] - 1, np.indices(values.shape)
        fees = self._fees[tuple(np.minimum(orders, tops))]
        assert np.isfinite(fees[(orders <= tops).all(axis=0)]).all(), "an order is below the minimum"
        onward, fees, last = self._onward(here, orders, tops), np.nan_to_num(fees, posinf=0), np.inf
        while True:
            costs = fees + onward(values) - values
            if np.ptp(costs) < _TOLERANCE or np.abs(costs - last).max() < 1e-3 * _TOLERANCE:
                return float(costs.flat[0]), values
            values, last = values + _DAMPING * (costs - costs.flat[0]), costs

    def _onward(self, here: np.ndarray, orders: np.ndarray, tops: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        first, second = self._moves
        if not self._lead:
            after = tuple(np.minimum(here + orders, tops))
            return lambda values: (self._costs + first @ values @ second.T)[after]
        # For each state, the chance of each product's next stock, once its order has come.
        chances = []
        for moves, stock, order in zip(self._moves, here.reshape(2, -1), orders.reshape(2, -1), strict=True):
            chances.append(np.zeros((len(stock), len(moves))))
            places = np.minimum(np.arange(len(moves)) + order[:, None], len(moves) - 1)
            np.add.at(chances[-1], (np.arange(len(stock))[:, None], places), moves[stock])
        return lambda values: self._costs + ((chances[0] @ values) * chances[1]).sum(axis=1).reshape(values.shape)
