"""A problem of stock that keeps, with its range chosen, in the numbers that the rule and its training need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance
from jaxnv.matrices import ratio, scaled
from jaxnv.models.replenishment.cycles import Cycles, Goods, Rates, economic_cycles, supplier_terms
from jaxnv.models.replenishment.details import ReplenishmentDetails
from jaxnv.models.replenishment.keys import ageing
from jaxnv.models.replenishment.rule import NO_LIMIT, Expected, Expiring, Flows, SupplierTerms, Terms, Weights
from jaxnv.models.replenishment.timetable import Timetable

_STAGES = 4  # A longer lead time has several periods in each stage.
_DATES_AFTER_ARRIVAL = 8
_STATIONARY_PATHS = 4096
_FORECAST_PATHS, _FORECAST_CELLS = (128, 512), 2**23  # the fewest and the most, and periods × products × paths
_LEAST_SPREAD = 0.005  # of the mean
_LEAD_TIME_DOUBT = 0.6  # Sales are lost when stock runs out, so not all of the lead time's variance reaches the stock.
# Where holding stock is free, this fraction of the margin is charged for it, to break ties between rules.
_TIE_BREAK_HOLDING_COST = 1e-3
_SWITCHES = 5
_OF_DEMAND = ("flows", "first_choices", "certain")


@dataclass(frozen=True, eq=False)
class Shop:
    """Its arrays count quantities in `unit`s, so that float32 sees the same numbers whatever the problem's own are."""

    instance: Instance
    feasible: Feasible
    carried: np.ndarray
    seed: int
    projects: bool = True  # If not, its rule orders up to a level.
    penalty: np.ndarray | float = 0.0  # what training adds to the cost of each unit short, to reach a fill rate

    def later(self, instance: Instance) -> "Shop":
        """With another period's stock, forecast and timetable. Without a forecast, its demand is still the same."""
        shop = replace(self, instance=instance)
        if not self.details.paths.is_forecast:
            vars(shop).update({name: getattr(self, name) for name in _OF_DEMAND})
        return shop

    @property
    def unpenalised(self) -> "Shop":
        """A rule orders in it as before, but its profit is counted without the penalty."""
        shop = replace(self, penalty=0.0)
        vars(shop).update({name: getattr(self, name) for name in (*_OF_DEMAND, "terms", "expected")})
        return shop

    @property
    def details(self) -> ReplenishmentDetails:
        return self.instance.details

    @property
    def timetable(self) -> Timetable:
        return self.details.timetable

    @property
    def lead(self) -> np.ndarray:
        """The longest that each product's lead time can be."""
        return self.timetable.longest_leads

    @cached_property
    def has_thresholds(self) -> bool:
        return bool(self.timetable.sourcing.has_thresholds.any())

    @property
    def is_one_of_many(self) -> bool:
        """A chain's stores are each given less work, as their errors cancel and their times add up."""
        return self.details.has_sold is not None

    @property
    def is_coupled(self) -> bool:
        """Whether one product's orders change what another earns."""
        return self.flows is not None or self.feasible.has_resources or self.has_thresholds

    @cached_property
    def life(self) -> np.ndarray:
        return self.instance.products["shelf_life"]

    @cached_property
    def unit(self) -> float:
        """A power of two, which loses no digit."""
        return float(2.0 ** np.round(np.log2(self.details.paths.mean.mean() or 1.0)))

    @cached_property
    def holding_cost(self) -> np.ndarray:
        given = self.instance.products["holding_cost"]
        return np.where(given > 0, given, _TIE_BREAK_HOLDING_COST * np.abs(self.underage - self.penalty))

    @cached_property
    def underage(self) -> np.ndarray:
        """What a unit short costs. A customer who waits still brings the margin."""
        products = self.instance.products
        margin = (products["price"] - products["cost"]) * (not self.details.keys.customers_wait)
        return margin + products["shortage_cost"] + self.penalty

    @cached_property
    def at_stake(self) -> np.ndarray:
        return np.abs(self.underage) + self.holding_cost + 1e-9 * self.overage

    @cached_property
    def money(self) -> float:
        """The unit in which the rule and its training count money, for each `unit` of a product."""
        return float(self.at_stake.mean())

    @cached_property
    def overage(self) -> np.ndarray:
        return self.instance.products["cost"] - self.instance.products["salvage"]

    @cached_property
    def cost_of_a_spare_unit(self) -> np.ndarray:
        """Roughly. It is held until the next delivery, and the shorter its life the likelier it is to expire."""
        every = self.order_cycle
        held = self.holding_cost * np.minimum(every, self.life - 1)
        return held + self.overage * np.maximum(np.maximum(self.life / every, 1) ** -2.0, 1e-9)

    @cached_property
    def lot(self) -> np.ndarray:
        """The smallest order that can be placed, in the problem's own units; 0 if there is none."""
        return self.feasible.rounded_up(np.maximum(self.instance.products["min_order"], self.feasible.packs))

    @cached_property
    def cycles(self) -> Cycles:
        demand = self.rate * self.unit * self.carried
        costs = self.instance.products["cost"], self.holding_cost, np.maximum(self.underage, 0)
        return economic_cycles(self.timetable, Rates(demand, *(demand * cost for cost in costs)), self.life)

    @cached_property
    def order_cycle(self) -> np.ndarray:
        """About how many periods pass between each product's deliveries."""
        covers, sourcing = self.timetable.mean_covers, self.timetable.sourcing
        if not self.has_thresholds:
            return covers
        return np.maximum(covers, self.cycles.cycle[sourcing.supplier] * sourcing.has_thresholds)

    # Demand.

    @cached_property
    def rate(self) -> np.ndarray:
        return self.certain.mean(axis=(0, 2))

    @cached_property
    def flows(self) -> Flows | None:
        customers, carried = self.instance.customers, self.carried
        if customers.never_substitute:
            return None
        if customers.matrix is not None:
            return Flows(0.0, 0.0, scaled(customers.matrix, customers.after_stock_out | ~carried))
        share = customers.share * carried
        rivals = customers.peers @ share
        staying = (1 - customers.walk_away) * carried * customers.after_stock_out
        if customers.group is not None:
            return Flows(0.0, 0.0, scaled(customers.peers, ratio(staying, rivals), share))
        return Flows(ratio(staying, rivals * (rivals > 1e-6 * share.sum()))[:, None], share[:, None], None)

    @cached_property
    def first_choices(self) -> np.ndarray:
        """Paths of those who try each product first, to train on."""
        paths, customers, carried = self.details.paths, self.instance.customers, self.carried
        count = (
            int(np.clip(_FORECAST_CELLS // paths.mean.size, *_FORECAST_PATHS))
            if paths.is_forecast
            else _STATIONARY_PATHS
        )
        demand = paths.drawn(count, np.random.default_rng([self.seed, 0])) / self.unit
        share, moving = customers.share * carried, (1 - customers.walk_away) * ~carried
        if customers.matrix is not None or not share.any() or not moving.any():
            return demand
        total = customers.group_totals(carried, customers.share)
        if customers.scaled:
            return (carried * (1 + ratio(customers.group_totals(moving, customers.share), total)))[:, None] * demand
        return carried[:, None] * demand + scaled(customers.peers, ratio(share, total), moving) @ demand

    @cached_property
    def certain(self) -> np.ndarray:
        """Paths of the customers who come whatever is ordered."""
        first = self.first_choices
        if self.flows is None or self.instance.customers.matrix is None or self.carried.all():
            return first
        return first + self.flows.forward(first * ~self.carried[:, None])

    def _moments(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of demand from `starts` to before `ends` periods ahead, in each period of the cycle."""
        certain = self.certain
        if len(certain) == 1:
            return (ends - starts) * certain.mean(axis=2), (ends - starts) * certain.var(axis=2)
        # The cycle that follows is another path's, as its errors are new.
        rounds = 1 + -(-int(ends.max()) // len(certain))
        sums = np.concatenate([0 * certain[:1], *(np.roll(certain, at, axis=2) for at in range(rounds))]).cumsum(axis=0)
        now, products = np.arange(len(certain))[:, None], np.arange(len(self.lead))
        windows = sums[now + ends, products] - sums[now + starts, products]
        return windows.mean(axis=2), windows.var(axis=2)

    def _sums(self, means: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Of `means` for the cycle's periods × products, as the first of `_moments` is, for rows of periods."""
        sums = np.concatenate([0 * means[:1], np.tile(means, (2 + ends.max(initial=0) // len(means), 1))]).cumsum(
            axis=0
        )
        now, products = np.arange(len(means))[:, None, None], np.arange(len(self.lead))
        return sums[now + ends, products] - sums[now + starts, products]

    # The dates that the rule looks at, as the timetable's periods × rows × products of periods from then.

    @cached_property
    def stage_bounds(self) -> np.ndarray:
        """From 0 to the lead time. The stages near the arrival matter most, and are the shortest."""
        lead = self.timetable.usual_leads[:, None]
        stages = min(int(self.lead.max()), _STAGES)
        before = np.arange(stages, -1, -1)[:, None]
        stretched = np.ceil(lead * (before / max(stages, 1)) ** 2)
        return (lead - np.minimum(np.maximum(before, stretched), lead)).astype(int)

    @cached_property
    def dates_after_arrival(self) -> np.ndarray:
        covers = self.timetable.covers
        dates = min(int(self.timetable.mean_covers.max().round()) + 1, _DATES_AFTER_ARRIVAL)
        return self.timetable.usual_leads[:, None] + np.linspace(1, covers + 1, dates, axis=1).round().astype(int)

    @cached_property
    def expiry_dates(self) -> Expiring:
        soonest = np.broadcast_to(self.timetable.leads.min(axis=(0, 2))[:, None], self.timetable.covers.shape)
        return Expiring(self.stage_bounds[:, 1:], self.dates_after_arrival, soonest)

    # The rule's numbers.

    @cached_property
    def expected(self) -> Expected:
        timetable, waits = self.timetable, self.details.keys.customers_wait
        lead, cover = timetable.usual_leads, timetable.covers
        ends = lead + np.minimum(cover, self.life).astype(int)
        (to_cover, own), (in_all, whole) = self._moments(lead, ends), self._moments(0 * lead, ends)
        lateness = ((timetable.leads - lead) ** 2 * timetable.sourcing.chances[:, None]).sum(axis=0)
        doubt = np.maximum(whole - own, 0) + lateness * self.rate**2
        spread = np.sqrt(own + (1 if waits else _LEAD_TIME_DOUBT * (self.life > cover)) * doubt)
        spread = np.maximum(spread, _LEAST_SPREAD * np.maximum(to_cover, self.rate) + 1e-9)
        level_unit = np.maximum(np.hypot(spread, self._spread_ahead), 0.1 * self.lot / self.unit)
        if self.feasible.has_resources or self.flows is not None:  # Its best level may then be far from its demand.
            level_unit = np.maximum(level_unit, 0.15 * to_cover)
        bounds, dates, means = self.stage_bounds, self.dates_after_arrival, self.certain.mean(axis=2)
        expected = Expected(
            in_stage=self._sums(means, bounds[:, :-1], bounds[:, 1:]),
            after_arrival=self._sums(means, lead[:, None], dates),
            in_lead_time=in_all - to_cover,
            to_cover=to_cover,
            spread=spread,
            level_unit=level_unit,
            for_margin=self._for_margin(ends, to_cover, spread),
            stage_spread=np.sqrt(np.diff(bounds, axis=1) / (lead + cover)[:, None]),
            covered=1.0 * (dates < (lead + cover)[:, None]),
            cover=1.0 * cover,
            ordering=1.0 * timetable.ordering,
        )
        return Expected._make(part[..., None] for part in expected)

    @cached_property
    def _spread_ahead(self) -> np.ndarray:
        """Of demand in the periods in which no order is expected, as far as it cannot bring one about by itself."""
        sourcing, periods = (
            self.timetable.sourcing,
            np.minimum(self.order_cycle, self.life) - self.timetable.mean_covers,
        )
        if not self.has_thresholds:
            return 0 * periods
        variance = self.certain.var(axis=2).mean(axis=0)
        weight = np.sqrt(variance) * self.at_stake * self.carried
        return np.sqrt(
            variance
            * np.maximum(periods, 0)
            * (1 - ratio(weight, (sourcing.members @ weight)[sourcing.supplier])).clip(0)
        )

    def _critical_ratio(self, underage: np.ndarray) -> np.ndarray:
        underage = np.maximum(underage, 0)
        return np.clip(underage / (underage + self.cost_of_a_spare_unit), 0.01, 0.999)

    def _for_margin(self, ends: np.ndarray, to_cover: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """How a newsvendor's level differs at each period's own margin. Sales that lose money are not ordered for."""
        margins, means = self.details.margins, self.certain.mean(axis=2)
        if not np.ptp(margins, axis=0).any() or self.details.keys.customers_wait:
            return 0 * to_cover
        earned = self._sums(margins * means, self.timetable.usual_leads[:, None], ends[:, None])[:, 0]
        underage = ratio(earned, to_cover) + self.instance.products["shortage_cost"] + self.penalty
        safety = special.ndtri(self._critical_ratio(underage)) - special.ndtri(self._critical_ratio(self.underage))
        return np.where(underage > 0, safety * spread, -to_cover - 10 * spread)

    @cached_property
    def terms(self) -> Terms:
        feasible, options, unit = self.feasible, self.details.keys, self.unit
        usable = self.carried & (self.lot <= feasible.ceilings)
        # Each resource is counted in what a typical unit uses of it.
        typical = np.maximum(feasible.usage.mean(axis=1, keepdims=True), 1e-300)
        with np.errstate(over="ignore"):
            caps = np.minimum(feasible.caps / typical[:, 0] / unit, NO_LIMIT)
        return Terms(
            newest_first=float(options.sold_first == "newest"),
            projects=float(self.projects),
            ceiling=np.minimum(np.where(usable, feasible.ceilings, 0) / unit, NO_LIMIT)[:, None],
            pack=feasible.packs[:, None] / unit,
            least=self.lot[:, None] / unit,
            flows=self.flows,
            usage=(feasible.usage / typical)[..., None] if feasible.has_resources else None,
            caps=caps if feasible.has_resources else None,
            counts_stock=1.0 * feasible.counts_stock if feasible.has_resources else None,
            suppliers=self._supplier_terms(usable) if self.has_thresholds else None,
        )

    def _supplier_terms(self, usable: np.ndarray) -> SupplierTerms:
        money = (self.instance.products["cost"], self.holding_cost, self.underage, self.overage)
        goods = Goods(
            self.rate * usable, self.life, self.feasible.packs / self.unit, *(each / self.money for each in money)
        )
        return supplier_terms(self.timetable, self.cycles, goods, self.order_cycle, self.unit * self.money)

    def first_weights(self) -> Weights:
        """A newsvendor's level."""
        expected, products, critical = self.expected, len(self.lead), self._critical_ratio(self.underage)
        # Rounding to lots adds a uniform error to that of demand.
        spread, lot = np.hypot(expected.spread.mean(axis=0)[:, 0], self._spread_ahead), self.lot / self.unit
        both = np.hypot(spread, lot / 12**0.5)
        safety = special.ndtri(critical) * spread**2 / both + (critical - 0.5) * lot**2 / 12**0.5 / both
        returns = np.log(np.maximum(self.underage, 1e-9 * self.overage) / (self.feasible.usage + 1e-300))
        returns = np.clip(returns - np.median(returns, axis=1, keepdims=True), -3, 3)

        def zeros(*rows: int) -> np.ndarray:
            return np.zeros((*rows, products, 1))

        stages = self.stage_bounds.shape[1] - 1
        weights = Weights(
            level=safety[:, None] / expected.level_unit.mean(axis=0),
            stage_shift=zeros(stages),
            stage_width=zeros(stages),
            bend=zeros(4),
            short_lived=zeros(3, self.dates_after_arrival.shape[1]),
            rivals=zeros(3),
            priority=returns[..., None],
        )
        if not self.has_thresholds:
            return weights
        switches = np.zeros((_SWITCHES, len(self.timetable.sourcing.suppliers), 1))
        return weights._replace(filling=zeros(), raised=zeros(), switches=switches)

    @cached_property
    def ageing(self) -> np.ndarray:
        return ageing(self.instance.products)
