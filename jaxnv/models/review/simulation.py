"""Periodic review, customer by customer, in many periods at once.

The customers, and the chances that settle their second choices, depend only on the rates and the seed. So all
plans for one problem meet the same people in the same order. They come a few dozen at a time. In a period whose
shelves can serve all of those, their order does not matter, and they are only counted.
"""

from typing import NamedTuple

import numpy as np

from jaxnv.demand.marginals import Marginals
from jaxnv.models.review.streams import Flows, Streams

_CUSTOMERS_AT_ONCE, _PERIODS_AT_ONCE = 2**16, 2048
_BITS = 32  # A random chance is an integer with this number of bits.
_SLICE_BITS = 9  # Its leading bits index a look-up table.


class Simulated(NamedTuple):
    flows: Flows
    profits: np.ndarray  # in each period


def simulate(streams: Streams, levels: np.ndarray, periods: int, seed: int) -> Simulated:
    rng, shop = np.random.default_rng([seed, 7]), _Shop(streams, levels)
    # The periods' numbers of customers are spread evenly over their distribution, which leaves less to chance.
    strata = (np.arange(periods) + rng.random(periods)) / periods
    customers = Marginals("poisson", {"mean": np.array([streams.wanted.sum()])})
    arrivals = customers.quantiles(strata[None].clip(1e-12, 1 - 1e-12))[0]
    parts = np.array_split(arrivals, -(-periods // _PERIODS_AT_ONCE))
    profits = np.concatenate([shop.profits(part, [seed, 7, number]) for number, part in enumerate(parts, start=1)])
    return Simulated(shop.flows(periods), profits)


class _Kinds(NamedTuple):
    """Customers, by what they do until a shelf runs out. The last kind is nobody, and the last product nothing."""

    chance: np.ndarray
    wanted: np.ndarray
    first: np.ndarray  # the product that they try first
    bought: np.ndarray

    @classmethod
    def of(cls, streams: Streams, levels: np.ndarray) -> "_Kinds":
        def with_nothing(chances: np.ndarray) -> np.ndarray:
            return np.column_stack([chances, np.maximum(1 - chances.sum(axis=1), 0)])

        nothing, tries = len(levels), with_nothing(streams.tries)
        wanted, first = np.nonzero(tries)
        buys = with_nothing(np.where(levels[:, None] > 0, np.eye(nothing), streams.alpha * (levels > 0)))
        buys = np.vstack([buys, np.arange(nothing + 1) == nothing])
        parts = [np.flatnonzero(row) for row in buys]
        repeats = np.array([len(part) for part in parts])[first]
        wanted, first, bought = (
            wanted.repeat(repeats),
            first.repeat(repeats),
            np.concatenate([parts[at] for at in first]),
        )
        chance = streams.wanted[wanted] / (streams.wanted.sum() or 1) * tries[wanted, first] * buys[first, bought]
        return cls(chance, *(np.append(products, nothing) for products in (wanted, first, bought)))


class _Shop:
    """It adds up what happens over all the periods that it is given."""

    def __init__(self, streams: Streams, levels: np.ndarray) -> None:
        self._streams, self._levels, self._width = streams, levels, len(levels) + 1
        self._kinds = kinds = _Kinds.of(streams, levels)
        self._kind, self._second = _Choice(kinds.chance[None]), _Choice(streams.alpha)
        self._value, self._holding, self._shortage = (
            np.pad(part, (0, 1)) for part in (streams.value, streams.products["holding_cost"], streams.shortage)
        )
        # Those who have used their second choice already have no other.
        self._may_retry = np.where(kinds.first == kinds.bought, kinds.first, len(levels))
        self._moves = not np.array_equal(streams.tries, np.eye(len(levels)))
        self._sales, self._tried = np.zeros((2, self._width**2))  # by product wanted, or tried first, and bought
        self._relief = np.zeros(self._width)  # the time that sales have saved on the shelf

    def profits(self, arrivals: np.ndarray, seed: list[int]) -> np.ndarray:
        """In periods with these numbers of customers."""
        streams, periods, nobody = self._streams, len(arrivals), len(self._kinds.chance)
        stock = np.repeat(np.append(self._levels, np.inf)[:, None], periods, axis=1)
        outlay = (streams.overage + self._holding[:-1]) @ self._levels + streams.unavoidable.sum()
        profits, step = np.full(periods, -outlay), min(_CUSTOMERS_AT_ONCE // periods, int(arrivals.max()) + 1)
        wishes = np.random.SFC64(seed)
        for start in range(0, int(arrivals.max()), step):
            kinds, place = (
                self._kind.pick(_chances(wishes, step, periods)),
                np.arange(start + 1, start + step + 1)[:, None],
            )
            if start + step > arrivals.min():
                kinds[place > arrivals] = nobody
            # The k-th of N arrivals comes, on average, k / (N + 1) of the way through the period.
            short = np.arange(periods)
            if nobody < 2 * step:  # Counting pays only if many customers are of each kind.
                middle = (start + 1 + np.minimum(start + step, arrivals)) / 2
                short = self._serve_together(kinds, 1 - middle / (arrivals + 1), stock, profits)
            if len(short):
                # Second choices have a stream for each run of customers, as a plan may need only some of them.
                retries = _chances(np.random.SFC64([*seed, start + 1]), step, periods).take(short, axis=1)
                remaining = 1 - place / (arrivals[short] + 1)
                profits[short] += self._serve_in_turn(kinds.take(short, axis=1), retries, remaining, stock, short)
        return profits

    def _serve_together(
        self, kinds: np.ndarray, remaining: np.ndarray, stock: np.ndarray, profits: np.ndarray
    ) -> np.ndarray:
        """In the periods that have enough of everything. It gives the rest, which it leaves as they were."""
        _, wanted, first, bought = self._kinds
        periods, count = kinds.shape[1], len(bought)
        numbers = np.bincount((kinds + count * np.arange(periods)).ravel(), minlength=periods * count)
        numbers = numbers.reshape(periods, count).T.astype(float, order="C")
        sold = np.eye(self._width)[:, bought] @ numbers
        is_short = (sold > stock).any(axis=0)
        numbers *= ~is_short
        sold *= ~is_short
        stock -= sold
        self._tally(wanted, first, bought, numbers.sum(axis=1))
        self._relief += sold @ remaining
        profits += (self._value[wanted, bought] - self._shortage[first] * (bought != first)) @ numbers
        profits += remaining * (self._holding @ sold)
        return np.flatnonzero(is_short)

    def _serve_in_turn(
        self, kinds: np.ndarray, retries: np.ndarray, remaining: np.ndarray, stock: np.ndarray, periods: np.ndarray
    ) -> np.ndarray:
        """What these customers of these periods bring in."""
        shelves, units, nothing = np.arange(len(periods)) * self._width, stock.T[periods].ravel(), self._width - 1
        choices = self._kinds.bought.take(kinds) + shelves
        fallbacks = self._second.pick(retries, self._may_retry.take(kinds)) + shelves
        had = np.empty(choices.shape)
        for choice, fallback, left in zip(choices, fallbacks, had, strict=True):  # the next customer of every period
            np.copyto(choice, fallback, where=units[choice] <= 0)
            units[choice] = np.subtract(units.take(choice, out=left), 1)
        stock[:, periods] = np.maximum(units, 0).reshape(len(periods), -1).T
        wanted, first = self._kinds.wanted.take(kinds), self._kinds.first.take(kinds)
        bought = np.where(had > 0, choices - shelves, nothing)
        self._tally(wanted, first, bought, 1.0)
        self._relief += np.bincount(bought.ravel(), remaining.ravel(), self._width)
        profits = self._value.take(wanted * self._width + bought) + self._holding.take(bought) * remaining
        if self._shortage.any():
            profits -= self._shortage.take(first) * (bought != first)
        return profits.sum(axis=0)

    def _tally(self, wanted: np.ndarray, first: np.ndarray, bought: np.ndarray, numbers: np.ndarray | float) -> None:
        np.add.at(self._sales, (wanted * self._width + bought).ravel(), numbers)
        if self._moves:
            np.add.at(self._tried, (first * self._width + bought).ravel(), numbers)

    def flows(self, periods: int) -> Flows:
        tallies = (self._sales, self._tried if self._moves else self._sales)
        sales, tried = (tally.reshape(self._width, -1)[:-1] / periods for tally in tallies)
        direct = tried.diagonal()
        turned_away, second_sales = tried.sum(axis=1) - direct, tried[:, :-1].sum(axis=1) - direct
        return Flows(sales[:, :-1], direct, turned_away, second_sales, self._levels - self._relief[:-1] / periods)


def _chances(bits: np.random.BitGenerator, customers: int, periods: int) -> np.ndarray:
    """Each raw draw gives two."""
    halves = bits.random_raw(-(-customers * periods // 2)).view(np.uint32)
    return halves[: customers * periods].reshape(customers, periods)


class _Choice:
    """Draws from rows of probabilities. What a row leaves over, and the row after the last, choose nothing."""

    def __init__(self, chances: np.ndarray) -> None:
        rows, self._width = len(chances) + 1, chances.shape[1] + 1
        edges = np.minimum(np.pad(chances, ((0, 1), (0, 0))).cumsum(axis=1), 1)
        edges = np.pad(edges, ((0, 0), (0, 1)), constant_values=1) + np.arange(rows)[:, None]
        self._edges = np.round(edges.ravel() * 2**_BITS).astype(np.int64)

        # Most chances fall in a slice of their row that holds no edge, whose choice can be looked up.
        self._shift = _BITS - _SLICE_BITS - 3 * (rows == 2)
        corners = np.arange((rows << _BITS - self._shift) + 1) << self._shift
        starts = np.searchsorted(self._edges, corners[:-1], side="right")
        self._table = np.where(starts == np.searchsorted(self._edges, corners[1:]), starts % self._width, -1)

    def pick(self, chances: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """`chances` are whole numbers below 2 ** _BITS."""
        places = chances if rows is None else chances + (rows << _BITS)
        choices = self._table.take(places >> self._shift)
        unsure = np.flatnonzero(choices < 0)
        choices.put(unsure, np.searchsorted(self._edges, places.take(unsure), side="right") % self._width)
        return choices
