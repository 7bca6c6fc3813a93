"""The evaluator of periodic review: the Markov chain where it is small enough, and else the simulation."""

import functools

import numpy as np
from scipy import special

from jaxnv import limits
from jaxnv.errors import InputError
from jaxnv.problem.plan import CONFIDENCE, Estimate
from jaxnv.problem.review import Review
from jaxnv.problem.season import Season
from jaxnv.reference import chain
from jaxnv.reference.season import Outcome
from jaxnv.reference.simulation import Simulated, simulate
from jaxnv.reference.streams import Flows, Streams

_QUICK_CHAIN = 3e8  # operations: about a second
_CUSTOMERS = 4_000_000
_PERIODS = (64, 50_000)  # the fewest and the most, by default
_PERIODS_BESIDE_A_CHAIN = 4000  # for the spread of profit, which the chain does not give
_STANDARD_ERRORS = 3.0


class ReviewShelf:
    """Like `Shelf`, its `orders` hold the stocked products only. They are the order-up-to levels."""

    def __init__(self, season: Season, stocked: np.ndarray) -> None:
        assert season.review is not None
        self._season, self._review, self._streams = season, season.review, Streams(season, stocked)
        self._simulated = functools.lru_cache(maxsize=1)(self._simulate)

    def profit(self, orders: np.ndarray) -> float:
        levels = self._every(orders)
        return float(self._streams.profits(levels, self._flows(levels)).sum())

    def objective(self, orders: np.ndarray) -> np.ndarray:
        return np.asarray(self.profit(orders))

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        return self._simulated(tuple(self._every(orders))).profits

    def outcome(self, orders: np.ndarray) -> Outcome:
        streams, levels = self._streams, self._every(orders)
        flows, exact = self._flows(levels), self._uses_chain(levels)
        sold, asking, profits = (
            flows.sales.sum(axis=0),
            flows.direct + flows.turned_away,
            streams.profits(levels, flows),
        )
        # Under the market-share rule, those of a left-out product's customers who stay count where they go.
        walked = streams.wanted * (1 - streams.tries.sum(axis=1))
        return Outcome(
            direct_sales=flows.direct,
            substitute_sales=np.maximum(sold - flows.direct, 0),
            leftovers=np.maximum(levels - sold, 0),
            lost_demand=np.maximum(flows.turned_away - flows.second_sales + walked, 0),
            fill_rate=np.divide(
                flows.direct, asking, out=np.where(streams.stocked | (streams.wanted == 0), 1.0, 0.0), where=asking > 0
            ),
            profit=profits,
            sales_matrix=flows.sales,
            priced_by="markov-chain" if exact else "simulation",
            mean_stock=flows.mean_stock,
            interval=None if exact else _interval(float(profits.sum()), self.scenario_profits(orders)),
            fill_error=0.0 if exact else fill_margin(self._season, len(self.scenario_profits(orders))),
        )

    def _every(self, orders: np.ndarray) -> np.ndarray:
        levels = np.zeros(len(self._streams.stocked))
        levels[self._streams.stocked] = orders
        return levels

    def _uses_chain(self, levels: np.ndarray) -> bool:
        if self._review.pricing != "markov-chain":
            return self._review.pricing == "auto" and chain.work(self._streams, levels) <= _QUICK_CHAIN
        states = chain.states(self._streams, levels)
        if states > limits.CHAIN_STATES or chain.work(self._streams, levels) > limits.CHAIN_WORK:
            size = f"{states:,}" if states < 1e15 else f"about 1e{len(str(states)) - 1}"
            cause = (
                f"the Markov chain of these levels is too large, with {size} states; the limits are "
                f"{limits.CHAIN_STATES:,} states and {limits.CHAIN_WORK:.0e} states × products × customers; "
                'use "simulation"'
            )
            raise InputError(cause, place="[review] pricing")
        return True

    def _flows(self, levels: np.ndarray) -> Flows:
        return (
            chain.exact_flows(self._streams, levels)
            if self._uses_chain(levels)
            else self._simulated(tuple(levels)).flows
        )

    def _simulate(self, levels: tuple[float, ...]) -> Simulated:
        periods = self._review.periods or _usual_periods(self._season, self._review)
        if self._uses_chain(np.array(levels)):
            periods = min(periods, _PERIODS_BESIDE_A_CHAIN)
        return simulate(self._streams, np.minimum(levels, 2.0**53), periods, self._review.seed)


def fill_margin(season: Season, periods: int | None = None) -> np.ndarray:
    """How far a simulation may put each fill rate from the truth, when that is near its minimum."""
    assert season.review is not None
    rates, customers = season.products["min_fill_rate"], season.products["rate"] * season.review.period
    periods = periods or max(season.review.periods or 0, _usual_periods(season, season.review))
    spread = np.minimum(1, 3 * np.sqrt(1 - rates)) / np.sqrt(np.maximum(customers, 1e-9) * periods)
    return np.minimum(_STANDARD_ERRORS * spread, (1 - rates) / 2) * (rates > 0)


def _usual_periods(season: Season, review: Review) -> int:
    return int(np.clip(_CUSTOMERS / (season.products["rate"].sum() * review.period + 1), *_PERIODS))


def _interval(mean: float, profits: np.ndarray) -> Estimate:
    """As if the periods were independent. They are stratified, so it errs on the wide side."""
    reach = special.stdtrit(len(profits) - 1, (1 + CONFIDENCE) / 2) * profits.std(ddof=1) / np.sqrt(len(profits))
    return Estimate(mean, float(mean - reach), float(mean + reach), CONFIDENCE, len(profits))
