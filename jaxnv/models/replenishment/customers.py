"""Where customers go in the simulation: one by one where they are whole, and in fractions elsewhere.

Arrays end in products × runs.
"""

from functools import cached_property

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.matrices import Matrix, ratio, scaled

_MOST_TURNED_AWAY = 8  # for each product and run. Beyond that, where each one goes makes little difference.


class Substituting:
    """Given the products that are `listed`. Each of `copies` of the runs meets the same random numbers."""

    def __init__(
        self, instance: Instance, listed: np.ndarray, whole: bool, rng: np.random.Generator, copies: int = 1
    ) -> None:
        self._customers, self._listed = customers, _ = instance.customers, listed
        self._whole, self._rng, self._copies = whole, rng, copies
        by_share = customers.matrix is None
        # The products whose customers move once they are turned away, and the shares that draw those customers.
        self._moving = listed * customers.after_stock_out if by_share else ~listed | customers.after_stock_out
        self._share = customers.share * (listed | (not by_share))

    @cached_property
    def alpha(self) -> Matrix:
        """Of those whom the row's product turns away, the part who try the column's."""
        customers = self._customers
        if customers.matrix is not None:
            return scaled(customers.matrix, self._moving, self._listed)
        return scaled(customers.peers, ratio(self._moving * (1 - customers.walk_away), self._rivals), self._share)

    @cached_property
    def _rivals(self) -> np.ndarray:
        return self._customers.peers @ self._share

    def first_choices(self, demand: np.ndarray) -> np.ndarray:
        """Under the market-share rule, some of a left-out product's customers choose among the others at once."""
        customers, listed, share = self._customers, self._listed, self._share
        if customers.matrix is not None or listed.all() or not share.any():
            return demand
        staying, first = (1 - customers.walk_away) * ~listed, demand.copy()
        total = share + self._rivals
        if customers.scaled:
            first[listed] *= 1 + ratio(customers.group_totals(staying, customers.share), total)[listed, None]
            return np.floor(first + self._rng.random(first.shape)) if self._whole else first
        if not self._whole:
            return first + scaled(customers.peers, ratio(share, total), staying) @ demand
        for group in np.unique(customers.groups[~listed & (total > 0)]):
            leaving, taking = ((customers.groups == group) & side for side in (~listed, listed))
            moving = self._rng.binomial(demand[leaving].astype(np.int64), staying[leaving, None]).sum(axis=0)
            first[taking] += self._rng.multinomial(moving, share[taking] / share[taking].sum()).T
        return first

    def second_choices(self, short: np.ndarray) -> np.ndarray:
        seed = self._rng.integers(2**63, dtype=np.uint64)
        if self._whole and short.sum() <= _MOST_TURNED_AWAY * short.size:
            return self._one_by_one(short, seed)
        second = self.alpha.T @ short
        if not self._whole:
            return second
        product, run = np.arange(len(short))[:, None], np.arange(short.shape[1])
        return np.floor(second + _uniform(self._keys(product, run, short.shape), seed))

    def _one_by_one(self, short: np.ndarray, seed: np.uint64) -> np.ndarray:
        (count, runs), cells = short.shape, np.flatnonzero(short)
        customers = np.rint(short.ravel()[cells]).astype(int)
        wanted, run = np.divmod(np.repeat(cells, customers), runs)
        turn = np.arange(len(run)) - np.repeat(customers.cumsum() - customers, customers)
        keys = self._keys(wanted, run, short.shape) + turn * short.size
        choose = self._by_share if self._customers.given_matrix is None else self._by_matrix
        tried = choose(wanted, keys, seed)
        return np.bincount(tried * runs + run, minlength=(count + 1) * runs).reshape(-1, runs)[:-1].astype(float)

    def _by_matrix(self, wanted: np.ndarray, keys: np.ndarray, seed: np.uint64) -> np.ndarray:
        """The product that each customer tries next. The number after the last product stands for leaving."""
        count = len(self._listed)
        place = np.searchsorted(self._thresholds, wanted + _uniform(keys, seed), "right")
        return np.minimum(place - wanted * (count + 1), count)

    @cached_property
    def _thresholds(self) -> np.ndarray:
        """Row i's chances, summed and moved to lie between i and i + 1. The last place in a row is to leave."""
        count = len(self.alpha)
        return (
            np.column_stack([self.alpha.cumsum(axis=1).clip(0, 1), np.ones(count)]) + np.arange(count)[:, None]
        ).ravel()

    def _by_share(self, wanted: np.ndarray, keys: np.ndarray, seed: np.uint64) -> np.ndarray:
        """As `_by_matrix`. Each who stays picks a point on the line of shares, among the others of the group."""
        customers, (order, starts, group_starts), rivals = self._customers, self._line, self._rivals[wanted]
        staying, chance = (self._moving * (1 - customers.walk_away))[wanted], _uniform(keys, seed)
        point = group_starts[wanted] + ratio(chance, staying) * rivals
        point += self._share[wanted] * (point >= starts[wanted])
        tried = order[np.searchsorted(starts[order], point, "right") - 1]
        goes = (chance < staying) & (rivals > 0) & self._listed[tried]
        if customers.price is not None:
            goes &= _uniform(keys, ~seed) * customers.price[tried] ** 2 <= customers.price[wanted] ** 2
        return np.where(goes, tried, len(order))

    @cached_property
    def _line(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shares laid end to end, group after group: their order, and where each product and its group begin."""
        groups = self._customers.groups
        order, starts = np.argsort(groups, kind="stable"), np.empty(len(groups))
        starts[order] = np.append(0, self._share[order].cumsum()[:-1])
        return order, starts, starts[order[np.searchsorted(groups[order], groups)]]

    def _keys(self, product: np.ndarray, run: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return product * shape[1] + run % (shape[1] // self._copies)


def _uniform(keys: np.ndarray, seed: np.uint64) -> np.ndarray:
    """A random number for each key, whichever others are asked for: SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + seed
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return (bits >> np.uint64(32)) / 2.0**32
