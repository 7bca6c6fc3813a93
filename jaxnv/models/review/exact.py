"""The evaluator of periodic review: the Markov chain where it is small enough, and else the simulation."""

import functools

import numpy as np
from scipy import special

from jaxnv import limits
from jaxnv.core.evaluator import Evaluator, Outcome
from jaxnv.core.instance import Instance
from jaxnv.core.plan import CONFIDENCE, Estimate
from jaxnv.errors import InputError
from jaxnv.models.review import chain
from jaxnv.models.review.keys import Review
from jaxnv.models.review.simulation import Simulated, simulate
from jaxnv.models.review.streams import Flows, Streams

_QUICK_CHAIN = 3e8  # operations: about a second
_CUSTOMERS = 4_000_000
_PERIODS = (64, 50_000)  # the fewest and the most, by default
_PERIODS_BESIDE_A_CHAIN = 4000  # for the spread of profit, which the chain does not give
_STANDARD_ERRORS = 3.0


class ReviewEvaluator(Evaluator):
    """Its orders are the order-up-to levels."""

    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        super().__init__(instance, stocked)
        self._review, self._streams = instance.details, Streams(instance, stocked)
        self._simulated = functools.lru_cache(maxsize=1)(self._simulate)

    def profit(self, orders: np.ndarray) -> float:
        return float(self._streams.profits(orders, self._flows(orders)).sum())

    def objectives(self, orders: np.ndarray) -> np.ndarray:
        return np.array([self.profit(row) for row in orders])

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        return self._simulated(tuple(orders)).profits

    def outcome(self, orders: np.ndarray) -> Outcome:
        streams, levels = self._streams, orders
        flows, exact = self._flows(levels), self._uses_chain(levels)
        sold, asking, profits = (
            flows.sales.sum(axis=0),
            flows.direct + flows.turned_away,
            streams.profits(levels, flows),
        )
        # Under the market-share rule, those of a left-out product's customers who stay count where they go.
        walked = streams.wanted * (1 - streams.tries.sum(axis=1))
        unasked = np.where(streams.stocked | (streams.wanted == 0), 1.0, 0.0)
        fill_rate, periods = (
            np.divide(flows.direct, asking, out=unasked, where=asking > 0),
            self.scenario_profits(orders),
        )
        return Outcome(
            direct_sales=flows.direct,
            substitute_sales=np.maximum(sold - flows.direct, 0),
            leftovers=np.maximum(levels - sold, 0),
            lost_demand=np.maximum(flows.turned_away - flows.second_sales + walked, 0),
            fill_rate=fill_rate,
            profit=profits,
            sales_matrix=flows.sales,
            priced_by="markov-chain" if exact else "simulation",
            mean_stock=flows.mean_stock,
            demand=streams.wanted,
            weights=np.full(len(periods), 1 / len(periods)),
            interval=None if exact else _interval(float(profits.sum()), periods),
            fill_error=0.0 if exact else fill_margin(self.instance, len(periods)),
            # A unit serves about a whole customer where many go without, and less as the fill rate nears 1.
            fill_per_unit=1.5 * fill_rate / np.maximum(levels, 1) * (1 - fill_rate**8),
        )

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
        periods = self._review.periods or _usual_periods(self.instance, self._review)
        if self._uses_chain(np.array(levels)):
            periods = min(periods, _PERIODS_BESIDE_A_CHAIN)
        return simulate(self._streams, np.minimum(levels, 2.0**53), periods, self._review.seed)


def fill_margin(instance: Instance, periods: int | None = None) -> np.ndarray:
    """How far a simulation may put each fill rate from the truth, when that is near its minimum."""
    rates, customers = instance.products["min_fill_rate"], instance.products["rate"] * instance.details.period
    periods = periods or max(instance.details.periods or 0, _usual_periods(instance, instance.details))
    spread = np.minimum(1, 3 * np.sqrt(1 - rates)) / np.sqrt(np.maximum(customers, 1e-9) * periods)
    return np.minimum(_STANDARD_ERRORS * spread, (1 - rates) / 2) * (rates > 0)


def poisson_floors(mean: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The least whole Q with E[min(Q, N)] ≥ rate × mean, by bisection."""
    low, high = np.ceil(rates * mean) - 1, np.ceil(mean + 9 * np.sqrt(mean) + 30)
    while (high - low > 1).any():
        level = np.ceil((low + high) / 2)
        below = mean * special.gammaincc(np.maximum(level - 1, 0), mean + 1e-300)
        enough = below + level * special.gammainc(np.maximum(level, 1), mean) >= rates * mean
        low, high = np.where(enough, low, level), np.where(enough, level, high)
    return high


def _usual_periods(instance: Instance, review: Review) -> int:
    return int(np.clip(_CUSTOMERS / (instance.products["rate"].sum() * review.period + 1), *_PERIODS))


def _interval(mean: float, profits: np.ndarray) -> Estimate:
    """As if the periods were independent. They are stratified, so it errs on the wide side."""
    reach = special.stdtrit(len(profits) - 1, (1 + CONFIDENCE) / 2) * profits.std(ddof=1) / np.sqrt(len(profits))
    return Estimate(mean, float(mean - reach), float(mean + reach), CONFIDENCE, len(profits))
