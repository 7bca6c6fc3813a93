"""A problem of stock that keeps, with its range chosen, in the numbers that the rule and its training need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance
from jaxnv.matrices import ratio, scaled
from jaxnv.models.replenishment.details import ReplenishmentDetails
from jaxnv.models.replenishment.keys import ageing
from jaxnv.models.replenishment.rule import Expected, Expiring, Flows, Terms, Weights

_STAGES = 4  # A longer lead time has several periods in each stage.
_DATES_AFTER_ARRIVAL = 8
_STATIONARY_PATHS, _FORECAST_PATHS = 4096, 512
_LEAST_SPREAD = 0.005  # of the mean
_LEAD_TIME_DOUBT = 0.6  # Sales are lost when stock runs out, so not all of the lead time's variance reaches the stock.
# Where holding stock is free, this fraction of the margin is charged for it, to break ties between rules.
_TIE_BREAK_HOLDING_COST = 1e-3
NO_LIMIT = 1e30


@dataclass(frozen=True, eq=False)
class Shop:
    """Its arrays count quantities in `unit`s, so that float32 sees the same numbers whatever the problem's own are."""

    instance: Instance
    feasible: Feasible
    carried: np.ndarray
    seed: int
    projects: bool = True  # If not, its rule orders up to a level.

    def later(self, instance: Instance) -> "Shop":
        """With another period's stock and forecast. Without a forecast, what was worked out still holds."""
        shop = replace(self, instance=instance)
        if not self.details.paths.is_forecast:
            vars(shop).update(vars(self), instance=instance)
        return shop

    @property
    def details(self) -> ReplenishmentDetails:
        return self.instance.details

    @cached_property
    def lead(self) -> np.ndarray:
        return self.instance.products["lead_time"].astype(int)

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
        return np.where(given > 0, given, _TIE_BREAK_HOLDING_COST * np.abs(self.underage))

    @cached_property
    def underage(self) -> np.ndarray:
        products = self.instance.products
        return products["price"] - products["cost"] + products["shortage_cost"]

    @cached_property
    def overage(self) -> np.ndarray:
        return self.instance.products["cost"] - self.instance.products["salvage"]

    @cached_property
    def cost_of_a_spare_unit(self) -> np.ndarray:
        """Roughly. It is held until the next delivery, and the shorter its life the likelier it is to expire."""
        every = self.details.keys.every
        held = self.holding_cost * np.minimum(every, self.life - 1)
        return held + self.overage * np.maximum(np.maximum(self.life / every, 1) ** -2.0, 1e-9)

    @cached_property
    def lot(self) -> np.ndarray:
        """The smallest order that can be placed, in the problem's own units; 0 if there is none."""
        return self.feasible.rounded_up(np.maximum(self.instance.products["min_order"], self.feasible.packs))

    # Demand.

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
        count = _FORECAST_PATHS if paths.is_forecast else _STATIONARY_PATHS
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
        now, products = np.arange(len(certain))[:, None], np.arange(len(ends))
        windows = sums[now + ends, products] - sums[now + starts, products]
        return windows.mean(axis=2), windows.var(axis=2)

    def _sums(self, means: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Of `means` for the cycle's periods × products, as the first of `_moments` is, for rows of periods."""
        sums = np.concatenate([0 * means[:1], np.tile(means, (2 + ends.max(initial=0) // len(means), 1))]).cumsum(
            axis=0
        )
        now, products = np.arange(len(means))[:, None, None], np.arange(len(self.lead))
        return sums[now + ends, products] - sums[now + starts, products]

    # The dates that the rule looks at, as rows × products of periods from now.

    @cached_property
    def stage_bounds(self) -> np.ndarray:
        """From 0 to the lead time. The stages near the arrival matter most, and are the shortest."""
        stages = min(int(self.lead.max()), _STAGES)
        before = np.arange(stages, -1, -1)[:, None]
        stretched = np.ceil(self.lead * (before / max(stages, 1)) ** 2)
        return (self.lead - np.minimum(np.maximum(before, stretched), self.lead)).astype(int)

    @cached_property
    def dates_after_arrival(self) -> np.ndarray:
        every = self.details.keys.every
        later = np.unique(np.linspace(1, every + 1, min(every + 1, _DATES_AFTER_ARRIVAL)).round().astype(int))
        return self.lead + later[:, None]

    @cached_property
    def expiry_dates(self) -> Expiring:
        return Expiring(self.stage_bounds[1:], self.dates_after_arrival, np.full(len(self.lead), self.lead.min()))

    def earlier_orders_arrive(self, due: np.ndarray) -> np.ndarray:
        """Whether an order that was placed before now arrives in `due` periods."""
        return (due > 0) & (due < self.lead) & ((self.lead - due) % self.details.keys.every == 0)

    # The rule's numbers.

    @cached_property
    def expected(self) -> Expected:
        every, lead = self.details.keys.every, self.lead
        ends = lead + np.minimum(every, self.life).astype(int)
        (to_cover, own), (in_all, whole) = self._moments(lead, ends), self._moments(0 * lead, ends)
        spread = np.sqrt(own + _LEAD_TIME_DOUBT * (self.life > every) * np.maximum(whole - own, 0))
        spread = np.maximum(spread, _LEAST_SPREAD * np.maximum(to_cover, self.certain.mean(axis=(0, 2))) + 1e-9)
        level_unit = np.maximum(spread, 0.1 * self.lot / self.unit)
        if self.feasible.has_resources or self.flows is not None:  # Its best level may then be far from its demand.
            level_unit = np.maximum(level_unit, 0.15 * to_cover)
        bounds, dates = self.stage_bounds, self.dates_after_arrival
        means = self.certain.mean(axis=2)
        by_date = self._sums(means, bounds[:-1], bounds[1:]), self._sums(means, lead[None], dates)
        parts = *by_date, in_all - to_cover, to_cover
        for_margin = self._for_margin(ends, to_cover, spread)
        return Expected._make(part[..., None] for part in (*parts, spread, level_unit, for_margin))

    def _critical_ratio(self, underage: np.ndarray) -> np.ndarray:
        underage = np.maximum(underage, 0)
        return np.clip(underage / (underage + self.cost_of_a_spare_unit), 0.01, 0.999)

    def _for_margin(self, ends: np.ndarray, to_cover: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """How a newsvendor's level differs at each period's own margin. Sales that lose money are not ordered for."""
        margins, means = self.details.margins, self.certain.mean(axis=2)
        if not np.ptp(margins, axis=0).any():
            return 0 * to_cover
        earned = self._sums(margins * means, self.lead[None], ends[None])[:, 0]
        underage = ratio(earned, to_cover) + self.instance.products["shortage_cost"]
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
            stage_spread=np.sqrt(np.diff(self.stage_bounds, axis=0) / (self.lead + options.every))[..., None],
            covered=1.0 * (self.dates_after_arrival < self.lead + options.every)[..., None],
            newest_first=float(options.sold_first == "newest"),
            projects=float(self.projects),
            ceiling=np.minimum(np.where(usable, feasible.ceilings, 0) / unit, NO_LIMIT)[:, None],
            pack=feasible.packs[:, None] / unit,
            least=self.lot[:, None] / unit,
            flows=self.flows,
            usage=(feasible.usage / typical)[..., None] if feasible.has_resources else None,
            caps=caps if feasible.has_resources else None,
            counts_stock=1.0 * feasible.counts_stock if feasible.has_resources else None,
        )

    def first_weights(self) -> Weights:
        """A newsvendor's level."""
        expected, products, critical = self.expected, len(self.lead), self._critical_ratio(self.underage)
        # Rounding to lots adds a uniform error to that of demand.
        spread, lot = expected.spread.mean(axis=0)[:, 0], self.lot / self.unit
        both = np.hypot(spread, lot / 12**0.5)
        safety = special.ndtri(critical) * spread**2 / both + (critical - 0.5) * lot**2 / 12**0.5 / both
        returns = np.log(np.maximum(self.underage, 1e-9 * self.overage) / (self.feasible.usage + 1e-300))
        returns = np.clip(returns - np.median(returns, axis=1, keepdims=True), -3, 3)

        def zeros(*rows: int) -> np.ndarray:
            return np.zeros((*rows, products, 1))

        stages = len(self.stage_bounds) - 1
        return Weights(
            level=safety[:, None] / expected.level_unit.mean(axis=0),
            stage_shift=zeros(stages),
            stage_width=zeros(stages),
            bend=zeros(4),
            short_lived=zeros(3, len(self.dates_after_arrival)),
            rivals=zeros(3),
            priority=returns[..., None],
        )

    @cached_property
    def ageing(self) -> np.ndarray:
        return ageing(self.instance.products)
