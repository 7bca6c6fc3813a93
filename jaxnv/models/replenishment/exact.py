"""Evaluate a rule by simulating it on fresh demand, for the long run."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from jaxnv.core.evaluator import Evaluator, Outcome
from jaxnv.core.instance import Instance
from jaxnv.core.plan import Estimate, Limit
from jaxnv.demand.sampler import FRESH_SETS
from jaxnv.models.replenishment.ahead import stock_ahead
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.purchasing import below_minimums, purchases_of
from jaxnv.models.replenishment.runs import (
    fill_rate_error,
    in_runs,
    long_run_shape,
    long_run_shelves,
    play,
    substituting,
)
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.simulation import Period

_CELLS = 2**20  # The most products × periods that are simulated to evaluate the long run, which bounds the time.
_LEAST_PERIODS, _MOST_PERIODS = 2**12, 2**18  # limits on the number of periods that this gives
_PRECISION = 1e-3  # Fewer are simulated if they give the profit to within this part of the margin on demand.
_PERIODS_KEPT = 2**16  # of their profits, for the quantiles


class LongRun:
    """A rule's averages for one period. Each of `cycles` is an independent draw, and they give the interval."""

    def __init__(self, instance: Instance, rule: OrderingRule, periods: int, fresh: bool, stream: int) -> None:
        paths, rng = instance.details.paths, np.random.default_rng([rule.shop.seed, stream])
        warm_up, counted, runs = long_run_shape(rule, periods // FRESH_SETS)
        count = counted * runs // paths.cycle
        draws = paths.fresh(count, rng) if fresh else (paths.drawn(count, rng) for _ in range(FRESH_SETS))
        demand = np.concatenate([in_runs(each, warm_up, runs, rng) for each in draws], axis=2)
        self.instance, self.carried, self.periods = instance, rule.carried, counted * runs * FRESH_SETS
        self.demand, self._customers = paths.mean.mean(axis=0), substituting(instance, rule, rule.carried, rng)
        self._sums: dict[str, np.ndarray] = dict.fromkeys(Period._fields, np.zeros(len(rule.carried)))
        self._by_run = np.zeros((2, *demand.shape[1:]))  # the customers, and those of them who were not served at once
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        played = play(rule, long_run_shelves(rule, demand.shape[2], stream=stream), demand, self._customers)
        self.fixed = instance.products["fixed_cost"] * rule.carried
        self.profits = np.array(list(self._add(period for at, (_, period) in enumerate(played) if at >= warm_up)))
        self.profits -= self.fixed.sum()

    def _add(self, periods: Iterable[Period]) -> Iterable[np.ndarray]:
        for period in periods:
            for name, values in period._asdict().items():
                self._sums[name] = self._sums[name] + (values.sum(axis=1) if np.ndim(values) else 0)
            if self.instance.products["min_fill_rate"].any():
                self._by_run += period.first, period.short
            if self._customers is not None:
                self._pairs.append((period.short, period.substitute_sales / np.maximum(period.second, 1e-300)))
            yield period.profit.sum(axis=0)

    def mean(self, figure: str) -> np.ndarray:
        """Of a field of `Period`, for each product."""
        return self._sums[figure] / self.periods

    @property
    def interval(self) -> Estimate:
        means = self.profits.reshape(len(self.profits), FRESH_SETS, -1).mean(axis=(0, 2))
        return Estimate.of_sets(means, self.periods)

    @property
    def fill_rate(self) -> np.ndarray:
        first = self.mean("first")
        return np.divide(first - self.mean("short"), first, out=np.ones(len(first)), where=first > 0)

    @property
    def fill_error(self) -> np.ndarray:
        """Three standard errors, if any fill rate is promised."""
        return 3 * fill_rate_error(*self._by_run)

    @property
    def direct_sales(self) -> np.ndarray:
        return self.mean("first") - self.mean("short") + self.mean("late_sales")

    @property
    def sales_matrix(self) -> np.ndarray:
        """Everyone who tries a product second has the same chance of getting it."""
        demand, fill_rate = self.demand, self.fill_rate
        direct, matrix = self.direct_sales, np.zeros((len(demand), len(demand)))
        if self._customers is not None:
            short, chance = (np.hstack(each) for each in zip(*self._pairs, strict=True))
            matrix = _with_column_sums(
                np.asarray(self._customers.alpha) * (short @ chance.T), self.mean("substitute_sales")
            )
        customers, moved_in = self.instance.customers, np.zeros(len(demand))
        if customers.matrix is None and (moving := (1 - customers.walk_away) * demand * ~self.carried).any():
            moved_in = np.maximum(self.mean("first") - demand, 0) * fill_rate * self.carried
            matrix += _with_column_sums(np.asarray(customers.peers) * moving[:, None], moved_in)
        return matrix + np.diag(direct - moved_in)


def _with_column_sums(matrix: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return matrix * np.divide(sums, matrix.sum(axis=0), out=np.zeros(len(sums)), where=matrix.any(axis=0))


def most_periods(shop: Shop) -> int:
    return int(np.clip(_CELLS // len(shop.lead) // (8 if shop.is_one_of_many else 1), _LEAST_PERIODS, _MOST_PERIODS))


def _periods_needed(shop: Shop) -> int:
    """The products' chances cancel in a large range.

    Let σ be the spread of the money that rides on a period's demand. The mean of n independent periods is within
    2σ / √n. These are drawn evenly, which at least halves that.
    """
    if shop.has_thresholds or shop.details.keys.customers_wait or np.any(shop.penalty):
        return most_periods(shop)  # Profit then varies with more than each period's own demand.
    at_stake = (np.abs(shop.underage) + shop.overage * np.isfinite(shop.life)) * shop.carried
    spread, margin = (at_stake @ shop.certain).std(axis=1).mean(), (shop.underage * shop.carried @ shop.certain).mean()
    needed = (spread / (_PRECISION * margin)) ** 2 if margin > 1e-3 * spread else np.inf
    return int(np.clip(needed, _LEAST_PERIODS, most_periods(shop)))


class RuleEvaluator(Evaluator):
    """The long run does not depend on today's orders, but the periods ahead do."""

    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        super().__init__(instance, stocked)
        assert isinstance(instance.rule, OrderingRule)
        self._rule, self._details = instance.rule, instance.details

    @cached_property
    def _long_run(self) -> LongRun:
        return LongRun(self.instance, self._rule, _periods_needed(self._rule.shop), fresh=True, stream=10)

    def profit(self, orders: np.ndarray) -> float:
        return self._long_run.interval.mean

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        """Of a sample of the simulated periods."""
        profits = self._long_run.profits
        return profits[:, :: max(profits.size // _PERIODS_KEPT, 1)].ravel()

    def outcome(self, orders: np.ndarray) -> Outcome:
        run, carried, customers = self._long_run, self.stocked, self.instance.customers
        short, matrix, (ahead, chances_out) = (
            run.mean("short"),
            run.sales_matrix,
            stock_ahead(self.instance, self._rule.for_now, orders),
        )
        lost = (short - (matrix.sum(axis=1) - matrix.diagonal())) * ~(carried & self._details.keys.customers_wait)
        if customers.matrix is None:
            # Those who moved are now first-choice customers of other products, and are counted there.
            lost = np.where(
                carried | (customers.group_totals(carried, customers.share) == 0), lost, customers.walk_away * short
            )
        count, purchases = (
            len(self.scenario_profits(orders)),
            purchases_of(self.instance, self._rule, orders, ahead, chances_out),
        )
        return Outcome(
            direct_sales=run.direct_sales,
            substitute_sales=run.mean("substitute_sales"),
            leftovers=run.mean("waste"),
            lost_demand=np.maximum(lost, 0),
            fill_rate=run.fill_rate,
            profit=run.mean("profit") - run.fixed,
            sales_matrix=matrix,
            priced_by="simulation",
            mean_stock=run.mean("carried"),
            demand=run.demand,
            weights=np.full(count, 1 / count),
            interval=run.interval,
            fill_error=run.fill_error,
            ahead=ahead,
            purchases=purchases,
            limits=(*self._promises(), *below_minimums(purchases)),
        )

    def _promises(self) -> list[Limit]:
        """The fill rates that hold the rule back. The audit reports any that is missed."""
        products, binds = self.instance.products, np.broadcast_to(self._rule.shop.penalty, self.stocked.shape) > 0
        promised = products["min_fill_rate"]
        reached = np.maximum(self._long_run.fill_rate, promised)
        return [
            Limit("min_fill_rate", products.names[at], float(promised[at]), float(reached[at]))
            for at in np.flatnonzero(binds)
        ]
