"""Periodic review, customer by customer, in many periods at once.

The customers, and the chances that settle their second choices, depend only on the rates and the seed. So all
plans for one problem meet the same people in the same order.
"""

from typing import NamedTuple

import numpy as np

from jaxnv.demand.marginals import Marginals
from jaxnv.reference.streams import Flows, Streams

_CUSTOMERS_AT_ONCE = 2**15


class Simulated(NamedTuple):
    flows: Flows
    profits: np.ndarray  # in each period


def simulate(streams: Streams, levels: np.ndarray, periods: int, seed: int) -> Simulated:
    count, rng = len(levels), np.random.default_rng([seed, 7])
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
    sales, (direct, turned_away, second_sales, relief) = np.zeros(width**2), np.zeros((4, width))
    profits = np.full(periods, -(streams.overage + holding[:count]) @ levels - streams.unavoidable.sum())

    step = max(_CUSTOMERS_AT_ONCE // periods, 1)
    for start in range(0, int(arrivals.max()), step):
        place = np.arange(start + 1, start + step + 1)[:, None]
        chances = rng.random((3, step, periods))
        wanted = np.where(place <= arrivals, want.pick(0, chances[0]), nothing)
        first = tries.pick(wanted, chances[1]) if moves else wanted
        choices, fallbacks = first + shelves, tries_next.pick(first, chances[2]) + shelves
        had = np.empty_like(choices)
        for choice, fallback, left in zip(choices, fallbacks, had, strict=True):  # the next customer of every period
            np.copyto(choice, fallback, where=stock[choice] <= 0)
            stock[choice] = np.subtract(stock.take(choice, out=left), 1)
        bought = np.where(had > 0, choices - shelves, nothing)
        # The k-th of N arrivals comes, on average, k / (N + 1) of the way through the period.
        remaining, missed, pairs = 1 - place / (arrivals + 1), bought != first, wanted * width + bought
        sales += np.bincount(pairs.ravel(), minlength=width**2)
        relief += np.bincount(bought.ravel(), remaining.ravel(), width)
        for tally, who in ((direct, ~missed), (turned_away, missed), (second_sales, missed & (had > 0))):
            tally += np.bincount(first[who], minlength=width)
        profits += (value.ravel()[pairs] + holding[bought] * remaining - shortage[first] * missed).sum(axis=0)

    direct, turned_away, second_sales, relief = (
        tally[:count] / periods for tally in (direct, turned_away, second_sales, relief)
    )
    flows = Flows(
        sales.reshape(width, width)[:count, :count] / periods, direct, turned_away, second_sales, levels - relief
    )
    return Simulated(flows, profits)


class _Choice:
    """Draws from rows of probabilities. What a row leaves over, and the row after the last, choose nothing."""

    def __init__(self, chances: np.ndarray) -> None:
        rows, self._width = len(chances) + 1, chances.shape[1] + 1
        edges = np.pad(
            np.minimum(np.pad(chances, ((0, 1), (0, 0))).cumsum(axis=1), 1), ((0, 0), (0, 1)), constant_values=1
        )
        self._edges = (edges + np.arange(rows)[:, None]).ravel()

    def pick(self, row: np.ndarray | int, chance: np.ndarray) -> np.ndarray:
        return np.minimum(np.searchsorted(self._edges, row + chance, side="right") - row * self._width, self._width - 1)
