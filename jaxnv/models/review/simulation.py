"""Periodic review, customer by customer, in many periods at once.

The customers, and the chances that settle their second choices, depend only on the rates and the seed. So all
plans for one problem meet the same people in the same order.
"""

from typing import NamedTuple

import numpy as np

from jaxnv.demand.marginals import Marginals
from jaxnv.models.review.streams import Flows, Streams

_CUSTOMERS_AT_ONCE = 2**14
_SLICES = 512


class Simulated(NamedTuple):
    flows: Flows
    profits: np.ndarray  # in each period


def simulate(streams: Streams, levels: np.ndarray, periods: int, seed: int) -> Simulated:
    count, rng = len(levels), np.random.default_rng([seed, 7])
    wishes, transfers, retries = rng.spawn(3)
    nothing, width, total = count, count + 1, streams.wanted.sum()  # `nothing` is bought by those who leave
    # The periods' numbers of customers are spread evenly over their distribution, which leaves less to chance.
    strata = (np.arange(periods) + rng.random(periods)) / periods
    arrivals = Marginals("poisson", {"mean": np.array([total])}).quantiles(strata[None].clip(1e-12, 1 - 1e-12))[0]
    want, tries, tries_next = (
        _Choice(part) for part in (streams.wanted[None] / (total or 1), streams.tries, streams.alpha)
    )
    moves = not np.array_equal(streams.tries, np.eye(count))
    value, holding, shortage = (
        np.pad(part, (0, 1)) for part in (streams.value, streams.products["holding_cost"], streams.shortage)
    )
    stock, shelves = np.tile(np.append(levels, 0).astype(np.int64), periods), width * np.arange(periods)
    (sales, tried), relief = np.zeros((2, width**2)), np.zeros(width)  # by product wanted, or tried first, and bought
    profits = np.full(periods, -(streams.overage + holding[:count]) @ levels - streams.unavoidable.sum())

    step = max(_CUSTOMERS_AT_ONCE // periods, 1)
    for start in range(0, int(arrivals.max()), step):
        place = np.arange(start + 1, start + step + 1)[:, None]
        gone = (place > arrivals).astype(np.intp)
        wanted = want.pick(gone, wishes.random(gone.shape))
        first = tries.pick(wanted, transfers.random(gone.shape)) if moves else wanted
        choices, fallbacks = first + shelves, tries_next.pick(first, retries.random(gone.shape)) + shelves
        had = np.empty_like(choices)
        for choice, fallback, left in zip(choices, fallbacks, had, strict=True):  # the next customer of every period
            np.copyto(choice, fallback, where=stock[choice] <= 0)
            stock[choice] = np.subtract(stock.take(choice, out=left), 1)
        bought = np.where(had > 0, choices - shelves, nothing)
        # The k-th of N arrivals comes, on average, k / (N + 1) of the way through the period.
        remaining, pairs = 1 - place / (arrivals + 1), wanted * width + bought
        np.add.at(sales, pairs.ravel(), 1.0)
        if moves:
            np.add.at(tried, (first * width + bought).ravel(), 1.0)
        relief += np.bincount(bought.ravel(), remaining.ravel(), width)
        profits += (value.take(pairs) + holding.take(bought) * remaining).sum(axis=0)
        if shortage.any():
            profits -= (shortage.take(first) * (bought != first)).sum(axis=0)

    sales, tried = (tally.reshape(width, width)[:count] / periods for tally in (sales, tried if moves else sales))
    direct = tried.diagonal()
    turned_away, second_sales = tried.sum(axis=1) - direct, tried[:, :count].sum(axis=1) - direct
    flows = Flows(sales[:, :count], direct, turned_away, second_sales, levels - relief[:count] / periods)
    return Simulated(flows, profits)


class _Choice:
    """Draws from rows of probabilities. What a row leaves over, and the row after the last, choose nothing."""

    def __init__(self, chances: np.ndarray) -> None:
        rows, self._width = len(chances) + 1, chances.shape[1] + 1
        edges = np.pad(
            np.minimum(np.pad(chances, ((0, 1), (0, 0))).cumsum(axis=1), 1), ((0, 0), (0, 1)), constant_values=1
        )
        self._edges = (edges + np.arange(rows)[:, None]).ravel()

        # Most chances fall in a slice of their row that holds no edge, whose choice can be looked up.
        corners = np.arange(rows)[:, None] + np.arange(_SLICES + 1) / _SLICES
        starts = np.searchsorted(self._edges, corners[:, :-1], side="right")
        ends = np.searchsorted(self._edges, corners[:, 1:], side="left")
        self._table = np.where(starts == ends, starts % self._width, -1).ravel()

    def pick(self, rows: np.ndarray, chances: np.ndarray) -> np.ndarray:
        choices = self._table.take(rows * _SLICES + (chances * _SLICES).astype(np.intp))
        unsure = np.flatnonzero(choices < 0)
        row = rows.take(unsure)
        found = np.searchsorted(self._edges, row + chances.take(unsure), side="right") - row * self._width
        choices.put(unsure, np.minimum(found, self._width - 1))
        return choices
