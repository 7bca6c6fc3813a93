"""Who bought what, added up over the scenarios."""

import numpy as np

from jaxnv.core.evaluator import Outcome
from jaxnv.matrices import ratio, scaled, submatrix
from jaxnv.models.customer.assortment import Arrivals, Assortment


class Sales:
    """Of one plan. It is given the scenarios a block at a time."""

    def __init__(self, assortment: Assortment, orders: np.ndarray) -> None:
        self._assortment, self._orders, count = assortment, orders, len(orders)
        self._direct, self._substitute, self._leftovers, self._unserved = np.zeros((4, count))
        self._from_stocked, self._from_left_out = (
            np.zeros((count, count)),
            np.zeros((len(assortment.stocked) - count, count)),
        )

    def add(self, arrivals: Arrivals, short: np.ndarray, wanted: np.ndarray) -> None:
        weights, orders = arrivals.weights, self._orders[:, None]
        own, sold = np.minimum(arrivals.first, orders), np.minimum(wanted, orders)
        self._direct += own @ weights
        self._leftovers += (orders - sold) @ weights
        self._unserved += short @ weights
        to_others = np.subtract(sold, own, out=sold)
        self._substitute += to_others @ weights
        # Everyone who tries a product second has the same chance of getting it.
        chance = _part(to_others, wanted - arrivals.first)
        self._from_stocked += short * weights @ chance.T
        customers = self._assortment.instance.customers
        if arrivals.left_out.size and not (customers.scaled and customers.matrix is None):
            served = chance if customers.matrix is not None else _part(own, arrivals.first.copy())
            self._from_left_out += arrivals.left_out * weights @ served.T

    def outcome(self) -> Outcome:
        assortment = self._assortment
        customers, stocked, mean = assortment.instance.customers, assortment.stocked, assortment.instance.scenarios.mean
        direct, substitute, leftovers, unserved = figures = np.zeros((4, len(stocked)))
        figures[:, stocked] = self._direct, self._substitute, self._leftovers, self._unserved
        matrix = np.zeros((len(stocked), len(stocked)))
        matrix[np.ix_(stocked, stocked)] = np.asarray(assortment.alpha) * self._from_stocked
        matrix[np.ix_(~stocked, stocked)] = self._to_left_out()
        rescued = matrix.sum(axis=1)
        moved_in = matrix[~stocked].sum(axis=0) * (customers.matrix is None)
        np.fill_diagonal(matrix, direct - moved_in)
        unserved[~stocked] = mean[~stocked]
        if customers.matrix is None:
            # They are now first-choice customers of other products, and are counted there.
            rescued[~stocked] = ((1 - customers.walk_away) * mean * (assortment.stocked_share > 0))[~stocked]
        profit = 0.0 - assortment.unavoidable
        profit[stocked] += (
            assortment.sale * (direct + substitute)[stocked]
            - assortment.overage * self._orders
            - assortment.shortage * unserved[stocked]
        )
        asking = direct + unserved
        fill_rate = np.divide(direct, asking, out=np.ones(len(stocked)), where=asking > 0)
        return Outcome(direct, substitute, leftovers, np.maximum(unserved - rescued, 0), fill_rate, profit, matrix)

    def _to_left_out(self) -> np.ndarray:
        """The sales of each stocked product to the customers of each left-out one who try it next."""
        customers, stocked = self._assortment.instance.customers, self._assortment.stocked
        if customers.matrix is not None:
            return np.asarray(submatrix(customers.matrix, ~stocked, stocked)) * self._from_left_out
        staying, total = (1 - customers.walk_away) * ~stocked, self._assortment.stocked_share
        together = np.asarray(customers.same_group(~stocked, stocked))
        if customers.scaled:
            part = ratio(staying * customers.share, total + customers.group_totals(staying, customers.share))
            return scaled(together, (part * (total > 0))[~stocked], self._direct)
        return scaled(together, staying[~stocked], ratio(customers.share, total)[stocked]) * self._from_left_out


def _part(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Their ratio, or 0 where both are. It overwrites `whole`."""
    return np.divide(part, np.maximum(whole, np.finfo(float).tiny, out=whole), out=whole)
