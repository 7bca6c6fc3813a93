"""Choose the range, and train its rule.

Training a rule for every range would be far too slow, so a single season proposes them. Its fixed costs are first
corrected, product by product, by what it overstates of the simulated profit. Each range that it proposes is then
simulated, and so are the few products that were the closest calls. Their rules are trained briefly, from that of the
whole range, and only the best of them is then trained in full.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.core.constraints import Constraints
from jaxnv.core.instance import Instance, Job
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Clock, Runtime
from jaxnv.demand.scenarios import Scenarios
from jaxnv.models.customer.model import CUSTOMER
from jaxnv.models.replenishment.exact import LongRun, most_periods
from jaxnv.models.replenishment.improvement import improvement
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.polish import with_polished_levels, with_polished_suppliers
from jaxnv.models.replenishment.rule import Weights
from jaxnv.models.replenishment.service import with_fill_rates
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.training import by_gradients
from jaxnv.models.replenishment.turns import with_turns_if_better
from jaxnv.solver.training.ascent import Training

_PROPOSALS = 3
_CLOSE_CALLS = 4
_FEW_PRODUCTS = 20  # With more, one product is too small a part of the profit for a simulation to judge.
_MUCH_THE_SAME = 0.9  # of a supplier's value
_SEASON_SCENARIOS = 1024
_GAIN_OF_TRAINING = 0.005  # Training in full adds no more than this part of the products' worth to a brief one.


class Trial(NamedTuple):
    rule: OrderingRule
    worth: np.ndarray  # what each product earns over being left out with its customers lost, before its fixed cost
    passed_on: np.ndarray  # the margin that its customers bring the others, less what theirs bring it
    tried: np.ndarray  # whether any customer asked for it
    profit: float
    supplier_pays: np.ndarray  # whether its supplier's products together earn more than their orders cost, as they are


def trained_rule(shop: Shop, clock: Clock) -> Training[OrderingRule]:
    return with_polished_levels((yield from by_gradients(shop, clock)), shop.instance.settings.effort, clock)


def best_rule(shop: Shop, choices: Choices, runtime: Runtime) -> Training[OrderingRule]:
    """With its range. `shop` carries every product that may be."""
    rule = yield from RangeSearch(shop, choices, runtime).best()
    rule = yield from improvement(rule, shop.instance.settings.effort, runtime.clock)
    rule = with_polished_suppliers(rule, shop.instance.settings.effort, runtime.clock)
    return (yield from with_fill_rates(with_turns_if_better(rule, shop, runtime.clock), runtime.clock))


def is_one_season(shop: Shop) -> bool:
    """If nothing outlives its first period, each period is a season by itself, however long ago it was ordered for."""
    is_plain = shop.timetable.every == 1 and not (shop.has_thresholds or shop.details.keys.customers_wait)
    is_plain &= not (shop.details.paths.is_forecast or shop.instance.products["min_fill_rate"].any())
    alike = not shop.feasible.counts_stock.any() or np.ptp(shop.lead) == 0
    return bool((shop.life == 1).all()) and is_plain and alike


def standing_order(shop: Shop, choices: Choices, runtime: Runtime) -> OrderingRule:
    season = replace(shop.instance, model=CUSTOMER, details=None)
    found = _solved(season, shop.feasible.constraints, choices, runtime)
    shop = replace(shop, carried=(found.orders > 0) | season.products["required"])
    assert found.multipliers is not None
    return OrderingRule(shop, shop.first_weights(), 0 * found.orders, found.multipliers, standing=found.orders)


class RangeSearch:
    def __init__(self, shop: Shop, choices: Choices, runtime: Runtime) -> None:
        """`shop` carries every product that may be."""
        self._shop, self._choices, self._runtime = shop, choices, runtime
        self._products, self._trials = shop.instance.products, dict[bytes, Trial]()
        self._demand = shop.details.paths.mean.mean(axis=0)
        # The whole range's weights before their polish, which the others start from, and what that added to the levels.
        self._near: Weights | None = None
        self._polish: np.ndarray | float = 0.0

    def best(self) -> Training[OrderingRule]:
        shop, choices, fixed, clock = self._shop, self._choices, self._products["fixed_cost"], self._runtime.clock
        if not choices.free.any():
            return (yield from trained_rule(shop, clock))
        unpolished = yield from by_gradients(shop, clock)
        whole = self._judged(with_polished_levels(unpolished, shop.instance.settings.effort, clock))
        self._near, self._polish = unpolished.weights, whole.rule.weights.level - unpolished.weights.level
        # A forecast changes, so a product that is free to carry is left for each order to decide.
        elsewhere = self._most_elsewhere(whole)
        doubtful = (
            choices.free
            & (whole.worth + np.minimum(whole.passed_on, 0) <= fixed + elsewhere)
            & ~(shop.details.paths.is_forecast & (fixed + elsewhere == 0) & whole.supplier_pays)
        )
        too_many = shop.carried.sum() > shop.feasible.most_products
        if not too_many and not doubtful.any():
            return whole.rule
        if shop.instance.customers.never_substitute and not shop.feasible.has_resources:
            carried = self._within_the_count(shop.carried & ~doubtful, whole.worth - fixed)
            if not self._changes_an_order(carried):
                return replace(whole.rule, shop=replace(shop, carried=carried & self._worth_keeping(whole)))
            yield from self._tried(carried)  # The products that stay must now bear their suppliers' terms alone.
            leader = yield from self._best_in_full(whole)
            carried = leader.rule.carried & self._worth_keeping(leader)
            return replace(leader.rule, shop=replace(leader.rule.shop, carried=carried))
        # By market share, leaving one product out also sends the customers of the others that are left out elsewhere.
        steered = shop.instance.customers.matrix is None and not shop.instance.customers.never_substitute
        free = choices.free if too_many or steered else doubtful
        pinned = shop.carried & ~free
        yield from self._try_proposals(Choices(pinned, free, pinned), whole)
        if len(fixed) <= _FEW_PRODUCTS:
            closeness = np.abs(whole.worth - fixed - elsewhere) / np.maximum(
                np.abs(shop.underage) * self._demand, 1e-300
            )
            yield from self._try_flips(
                [at for at in np.argsort(closeness) if free[at]][: _CLOSE_CALLS * shop.instance.settings.effort]
            )
        if (leader := self._ranked()[0]).rule.carried[~self._worth_keeping(leader)].any():
            yield from self._tried(leader.rule.carried & self._worth_keeping(leader))
        leader = yield from self._best_in_full(whole)
        return replace(
            leader.rule, shop=replace(leader.rule.shop, carried=leader.rule.carried & (leader.tried | pinned))
        )

    def _worth_keeping(self, trial: Trial) -> np.ndarray:
        """All but the products of a supplier that loses money, unless one of those must be carried."""
        sourcing = self._shop.timetable.sourcing
        return trial.supplier_pays | np.isin(sourcing.supplier, sourcing.supplier[self._choices.pinned])

    def _changes_an_order(self, carried: np.ndarray) -> bool:
        """Whether some supplier with an order cost or a minimum keeps products, but loses much of its value."""
        sourcing, value = self._shop.timetable.sourcing, self._demand * self._products["cost"] * self._shop.carried
        if not self._shop.has_thresholds:
            return False
        before, after = (sourcing.members @ (value * sourcing.has_thresholds * each) for each in (1, carried))
        return bool(((after > 0) & (after < _MUCH_THE_SAME * before)).any())

    def _ranked(self) -> list[Trial]:
        """Those that have no more products than are allowed, with the best first."""
        most = self._shop.feasible.most_products
        allowed = (each for each in self._trials.values() if each.rule.carried.sum() <= most)
        return sorted(allowed, key=lambda each: (-each.profit, each.rule.carried.sum()))

    def _best_in_full(self, whole: Trial) -> Training[Trial]:
        """The whole range, or else the best of the others once it has been trained as well as that."""
        leader, *others = self._ranked()
        rival, clock = others[0] if leader is whole and others else leader, self._runtime.clock
        is_near = rival.profit + _GAIN_OF_TRAINING * np.abs(whole.worth).sum() >= leader.profit
        if rival is whole or not is_near or clock.expired():
            return leader
        rival = self._judged((yield from trained_rule(rival.rule.shop, clock)))
        return next(each for each in self._ranked() if each is whole or each is rival)

    def _tried(self, carried: np.ndarray) -> Training[Trial]:
        if carried.tobytes() not in self._trials:
            rule = yield from by_gradients(replace(self._shop, carried=carried), self._runtime.clock, self._near)
            self._judged(replace(rule, weights=rule.weights.raised_by(self._polish)))
        return self._trials[carried.tobytes()]

    def _judged(self, rule: OrderingRule) -> Trial:
        run = LongRun(self._shop.instance, rule, most_periods(rule.shop) // 4, fresh=False, stream=4)
        worth, sourcing = (
            run.mean("profit") + self._products["shortage_cost"] * self._demand,
            self._shop.timetable.sourcing,
        )
        pays = np.ones(len(worth), bool)
        if self._shop.has_thresholds:
            # Leaving one product out saves no order cost, but a supplier's products together may not earn theirs.
            gains = np.maximum(worth + run.mean("fees") - self._products["fixed_cost"], 0)
            could_pay, pays = (
                (sourcing.members @ each > 0)[sourcing.supplier] | ~sourcing.has_thresholds
                for each in (gains - run.mean("fees"), (worth - self._products["fixed_cost"]) * rule.carried)
            )
            worth = np.where(could_pay, worth + run.mean("fees"), np.minimum(worth, 0))
        passed_on, tried = self._passed_on(run.sales_matrix), run.mean("first") + run.mean("second") > 0
        trial = self._trials[rule.carried.tobytes()] = Trial(rule, worth, passed_on, tried, run.interval.mean, pays)
        return trial

    def _passed_on(self, sales_matrix: np.ndarray) -> np.ndarray:
        margin = self._products["price"] - self._products["cost"]
        return sales_matrix @ margin - margin * sales_matrix.sum(axis=0)

    def _most_elsewhere(self, whole: Trial) -> np.ndarray:
        """The most that leaving each product out could bring the others: by its customers and its resources."""
        shop, margin = self._shop, np.maximum(self._products["price"] - self._products["cost"], 0)
        customers, every = shop.instance.customers, shop.timetable.between_orders
        if customers.matrix is not None:
            each = customers.matrix @ margin
        else:  # The best of the others may be the only one left.
            *_, second, best = np.sort(np.append(margin * shop.carried, 0))
            each = (1 - customers.walk_away) * np.where(margin < best, best, second)
        for_ordering, for_holding = whole.rule.charges
        return self._demand * (each + every * for_ordering + (shop.lead + shop.order_cycle + 1) * for_holding)

    def _within_the_count(self, carried: np.ndarray, gains: np.ndarray) -> np.ndarray:
        best_first = np.argsort(
            -np.where(self._choices.pinned, np.inf, np.where(carried, gains, -np.inf)), kind="stable"
        )
        return carried & np.isin(np.arange(len(carried)), best_first[: self._shop.feasible.most_products])

    def _try_proposals(self, choices: Choices, latest: Trial) -> Training[None]:
        season, constraints = self._season()
        overstated, unlimited = np.zeros(len(self._demand)), replace(constraints, max_products=None)
        for number in range(_PROPOSALS):
            carried = latest.rule.carried
            orders = _solved(season, unlimited, Choices.only(carried), self._runtime).orders
            outcome = season.evaluator(carried).outcome(orders)
            assert outcome.profit is not None
            assert outcome.sales_matrix is not None
            believed = outcome.profit + season.products["fixed_cost"] + season.products["shortage_cost"] * self._demand
            # Each sale counts for the product that was wanted, as the two may under-stock different products.
            believed += self._passed_on(outcome.sales_matrix)
            overstated = np.where(carried, believed - latest.worth - latest.passed_on, overstated)
            products = season.products.with_columns(
                fixed_cost=np.maximum(season.products["fixed_cost"] + overstated, 0)
            )
            found = _solved(replace(season, products=products), constraints, choices, self._runtime)
            carried = found.stocked & (found.orders > 1e-6 * self._demand) | choices.pinned
            if number and (carried.tobytes() in self._trials or self._runtime.clock.expired()):
                return
            latest = yield from self._tried(carried)

    def _try_flips(self, products: list[int]) -> Training[None]:
        for product in products:
            carried = self._ranked()[0].rule.carried ^ (np.arange(len(self._demand)) == product)
            if carried.sum() <= self._shop.feasible.most_products and not self._runtime.clock.expired():
                yield from self._tried(carried)

    def _season(self) -> tuple[Instance, Constraints]:
        """One period, in which a unit too many costs what `first_weights` takes it to."""
        shop, limits, every = self._shop, self._shop.feasible.constraints, self._shop.timetable.between_orders
        paths, rng, count = shop.details.paths, np.random.default_rng([shop.seed, 5]), len(self._demand)
        demand = np.hstack(list(paths.drawn(-(-_SEASON_SCENARIOS // paths.cycle), rng)))
        # Blurring whole demand spares the search its kinks, which mean nothing once stock is carried over.
        demand = rng.permutation(demand, axis=1)[:, :_SEASON_SCENARIOS] * rng.uniform(
            0.85, 1.15, (count, _SEASON_SCENARIOS)
        )
        demand *= (self._demand / np.maximum(demand.mean(axis=1), 1e-300))[:, None]
        products = self._products.with_columns(
            salvage=self._products["cost"] - shop.cost_of_a_spare_unit,
            pack=np.full(count, np.nan),
            min_order=np.zeros(count),
            max_order=self._products["max_order"] / shop.timetable.mean_covers,
            min_fill_rate=np.zeros(count),
            space=self._products["space"] * (shop.lead + shop.order_cycle),
        )
        scenarios = Scenarios.equally_likely(demand, continuous=True)
        each_period = {each.name: each.limit / every for each in limits.shared if not each.counts_stock}
        season = replace(shop.instance, model=CUSTOMER, products=products, scenarios=scenarios, details=None)
        return season, replace(limits.with_limits(each_period), integer=False)


def _solved(season: Instance, constraints: Constraints, choices: Choices, runtime: Runtime) -> Found:
    season = replace(season, constraints=constraints)
    return CUSTOMER.solve([Job(season, season.feasible, choices)], runtime._replace(capacity=1))[0]
