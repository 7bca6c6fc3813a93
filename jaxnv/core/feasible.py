"""The plans that the constraints allow. Limits hold as written in decimals, despite floating-point rounding."""

import copy
import math
from collections.abc import Callable, Sequence
from decimal import MAX_PREC, Context, Decimal, localcontext
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxnv.core.by_problem import ByProblem
from jaxnv.core.constraints import Constraints
from jaxnv.tables.products import Products

# Whether a product's stock on hand is topped up: it is not, it is undecided, or it is.
NO_ORDER, OPEN, ORDERED = -1, 0, 1

_ROUNDING = 1e-12
_SUBTRACTION = 1e-15  # the relative rounding error left by adding stock on hand to an order and subtracting it again
_MARGIN_REACH = 1e-9  # the largest fraction of an order that the safety margin for rounding can take from it
_NEGLIGIBLE_ORDER = (
    1e-11  # This fraction of a typical demand is a negligible order, which only marks a product as stocked.
)

Start = np.ndarray | float | None


class FillFloors(NamedTuple):
    """The least orders of the products that have a `min_fill_rate`."""

    of: Callable[[np.ndarray, bool], np.ndarray]  # from rows of assortments, and whether an estimate will do
    vary: bool  # whether they depend on the assortment


class Feasible(ByProblem):
    """Methods take `stocked` as assortments × products, unless they say otherwise.

    A fill rate depends only on the product's own order and on the assortment. So for each assortment the
    constraints are a floor and a ceiling on every order, its pack, and a knapsack for each resource.

    As in the instance, "orders" include any stock `on_hand`. So do the floors, the ceilings and the `caps`, and packs
    are counted from it.
    """

    AXES: ClassVar = {"usage": 2, "caps": 1, "negligible_order": 0, "most_products": 0, "_alone": 0} | dict.fromkeys(
        ("on_hand", "packs", "_pack_tops", "_pack_bottoms", "ceilings", "least_order", "_least", "least_floors"), 1
    )

    def __init__(
        self,
        products: Products,
        constraints: Constraints,
        on_hand: np.ndarray | None,
        typical_demand: float,
        fill_floors: FillFloors | None,
    ) -> None:
        self.products, self.constraints, self._fill_floors = products, constraints, fill_floors
        self.resources = resources = constraints.shared
        self.limits = np.array([resource.limit for resource in resources], float)
        self.usage = np.reshape([products[resource.column] for resource in resources], (-1, len(products))) * 1.0
        self.counts_stock = np.array([resource.counts_stock for resource in resources], bool)
        self.on_hand = np.zeros(len(products)) if on_hand is None else on_hand
        # A user's model sees stock on hand only as a column, and it takes up space all the same.
        self.held = products["on_hand"]
        self.caps = self.limits + (self.usage @ self.on_hand - self.counts_stock * (self.usage @ self.held))
        self.most_products = len(products) if constraints.max_products is None else constraints.max_products
        self.packs = np.where(np.isnan(products["pack"]), constraints.integer, products["pack"])  # 0 for any amount
        self.has_packs, self.has_resources = bool(self.packs.any()), bool(resources)
        self._pack_tops, self._pack_bottoms = _as_fractions(self.packs)
        self._alone: Any = None  # If it holds many problems, each one's own, for what is not done as arrays.
        self.negligible_order = _NEGLIGIBLE_ORDER * (typical_demand or 1.0)
        self._filled = np.flatnonzero(products["min_fill_rate"] > 0)
        self.has_fill_floors = fill_floors is not None
        self.floors_vary = fill_floors is not None and fill_floors.vary
        self._set_bounds(products["required"], OPEN)
        self.bounds_orders = bool(
            self.has_resources
            or self.has_packs
            or on_hand is not None
            or products["min_order"].any()
            or len(self._filled)
            or np.isfinite(self.ceilings).any()
        )
        self.links_products = self.has_resources or self.floors_vary or self.most_products < len(products)
        self.constrains = self.bounds_orders or self.most_products < len(products)

    @classmethod
    def joined(cls, parts: Sequence[Self], counts: Sequence[int]) -> Self:
        if all(each is parts[0] for each in parts):
            return parts[0]
        return super().joined(parts, counts)._with({"_alone": np.array(parts, object).repeat(counts)})

    def _of_row(self, row: int) -> "Feasible":
        return self if self._alone is None else self._alone[row] if np.ndim(self._alone) else self._alone

    def uses(self, orders: np.ndarray) -> np.ndarray:
        """What each row of orders uses of each resource."""
        return orders @ self.usage.T if self.usage.ndim == 2 else np.einsum("...rn,...n->...r", self.usage, orders)

    def charge(self, multipliers: np.ndarray) -> np.ndarray:
        """What a unit of each product pays for the resources, at each row of multipliers."""
        if self.usage.ndim == 2:
            return multipliers @ self.usage
        return np.einsum("...r,...rn->...n", multipliers, self.usage)

    def _set_bounds(self, may_be_empty: np.ndarray, top_ups: np.ndarray | int) -> None:
        products, self.may_be_empty = self.products, may_be_empty
        largest = np.where((self.on_hand > 0) & (top_ups == NO_ORDER), 0, products["max_order"])
        self.ceilings = self.on_hand + self.rounded_down(largest, start=0.0)
        # The orders alone must show what is stocked, so a stocked product has at least a pack or a negligible order.
        smallest = np.where(self.packs > 0, self.packs, self.negligible_order) * ~may_be_empty
        self.least_order = self.rounded_up(np.maximum(products["min_order"], smallest), start=0.0)
        self._least = self.on_hand + self.least_order * ((self.on_hand == 0) | (top_ups == ORDERED))
        self.least_floors = self.floors(np.ones((1, len(products)), bool))[0]  # With all stocked, no demand moves.

    def allowing_empty(self, products: np.ndarray) -> "Feasible":
        """A copy in which these products count as stocked even with no order, as the required ones do."""
        changed = copy.copy(self)
        changed._set_bounds(self.may_be_empty | products, OPEN)
        return changed

    def with_top_ups(self, top_ups: np.ndarray) -> "Feasible":
        """A copy in which a product with stock on hand keeps its `min_order` where it is marked as `ORDERED`."""
        changed = copy.copy(self)
        changed._set_bounds(self.may_be_empty, top_ups)
        return changed

    @property
    def most_affordable(self) -> np.ndarray:
        """The largest order of each product that its own limit and the resources allow."""
        each = np.divide(self.caps[:, None], self.usage, np.full(self.usage.shape, np.inf), where=self.usage > 0)
        return np.minimum(self.ceilings, each.min(axis=0, initial=np.inf))

    def bought(self, orders: np.ndarray) -> np.ndarray:
        """What is to be bought on top of the stock on hand."""
        if not self.on_hand.any():
            return orders
        more = orders - self.on_hand
        for round_amount in (0.0, self.least_order, self.products["max_order"], self.in_packs(more, 0.0)):
            more = np.where(
                np.abs(more - round_amount) <= _SUBTRACTION * orders * (self.on_hand > 0), round_amount, more
            )
        return np.maximum(more, 0)

    def stockable(self) -> np.ndarray:
        """The products whose own limits can be met."""
        floors, caps = self.least_floors, self.caps[:, None]
        used = self.usage * (floors - self.on_hand) + (self.usage @ self.on_hand)[:, None]
        fitting = used <= caps
        for resource, at in np.argwhere(_is_near_tie(used, caps)):
            alone = self.bought(floors) * (np.arange(len(floors)) == at)
            fitting[resource, at] = self._total(resource, alone) <= _limit(self.limits[resource])
        return (floors <= self.ceilings) & fitting.all(axis=0)

    def in_packs(self, amounts: np.ndarray, start: Start = None) -> np.ndarray:
        """The nearest whole packs, counted in decimals: seven packs of 0.1 are 0.7, though 7 × 0.1 is more.

        They are counted from `start`, which by default is the stock on hand.
        """
        top, bottom, start = self._pack_tops, self._pack_bottoms, self.on_hand if start is None else start
        return np.where(self.packs > 0, start + np.round((amounts - start) * bottom / top) * top / bottom, amounts)

    def rounded_up(self, amounts: np.ndarray, start: Start = None) -> np.ndarray:
        if not self.has_packs:
            return amounts
        nearest = self.in_packs(amounts, start)
        return np.where(nearest < amounts, self.in_packs(nearest + self.packs, start), nearest)

    def rounded_down(self, amounts: np.ndarray, start: Start = None) -> np.ndarray:
        return 0.0 - self.rounded_up(-amounts, -(self.on_hand if start is None else start))

    def floors(self, stocked: np.ndarray, roughly: bool = False) -> np.ndarray:
        """The least order of each product. `roughly` lets a large batch estimate its fill rates from a sample."""
        if self._fill_floors is None:
            return stocked * self._least
        if self._alone is not None:
            floors, whose = np.empty(stocked.shape), np.broadcast_to(np.array(self._alone, object), len(stocked))
            for own in set(whose):
                floors[whose == own] = own.floors(stocked[whose == own], roughly)
            return floors
        needed = np.zeros(stocked.shape)
        needed[..., self._filled] = self._fill_floors.of(stocked, roughly)
        # A round order that meets a fill rate exactly must not be lost to rounding, nor any other order fall short.
        scale = 10 ** (8 - np.ceil(np.log10(np.maximum(needed, self.negligible_order))))
        short = np.round(needed * scale) / scale
        needed = np.where(np.abs(short - needed) <= _ROUNDING * needed, short, needed * (1 + _ROUNDING))
        return stocked * np.maximum(self._least, self.rounded_up(needed))

    def allows(self, stocked: np.ndarray, roughly: bool = False) -> np.ndarray:
        """Whether any orders for each assortment are feasible."""
        allowed = stocked.sum(axis=1) <= self.most_products
        if self.bounds_orders:
            some = self.of(np.flatnonzero(allowed))
            floors = some.floors(stocked[allowed], roughly)
            allowed[allowed] = (floors <= some.ceilings).all(axis=1) & some.fits(floors)
        return allowed

    def fits(self, orders: np.ndarray) -> np.ndarray:
        """Whether each row of orders is within the resources, in decimals and with no tolerance."""
        used = self.uses(orders)
        fitting = used <= self.caps
        for row, resource in np.argwhere(_is_near_tie(used, self.caps)):
            own = self._of_row(row)
            fitting[row, resource] = own._total(resource, own.bought(orders[row])) <= _limit(own.limits[resource])
        return fitting.all(axis=1)

    def used(self, bought: np.ndarray) -> np.ndarray:
        """What one plan uses of each resource, in decimals. It is above the limit exactly if the plan does not fit."""
        totals = [self._total(resource, bought) for resource in range(len(self.resources))]
        over = [total > _limit(cap) for total, cap in zip(totals, self.limits, strict=True)]
        used = np.array(totals, float)
        return np.where(over, np.maximum(used, np.nextafter(self.limits, np.inf)), np.minimum(used, self.limits))

    def no_multipliers(self) -> np.ndarray:
        return np.zeros(len(self.resources))

    def _total(self, resource: int, bought: np.ndarray) -> Decimal:
        """Stock on hand is paid for, and takes up space."""
        held = self.held * self.counts_stock[resource]
        return _decimal_sum(np.tile(self.usage[resource], 2), np.concatenate([bought, held]))

    def _needs_no_repair(self, orders: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """Orders that may be any amount lose nothing by also fitting in float64, however a user adds them up."""
        sound, loose = self.fits(orders), (orders > floors) & (self.packs == 0)
        in_doubt = _is_near_tie(self.uses(orders), self.caps) & (self.uses(loose) > 0) & sound[:, None]
        for row, resource in np.argwhere(in_doubt):
            own = self._of_row(row)
            amounts = own.bought(orders[row]) + own.held * own.counts_stock[resource]
            terms = own.usage[resource] * amounts
            ways = (math.fsum(terms), terms.sum(), terms.cumsum()[-1], own.usage[resource] @ amounts)
            sound[row] &= max(ways) <= own.limits[resource]
        return sound

    def repaired(
        self, stocked: np.ndarray, orders: np.ndarray, floors: np.ndarray, keep_packs: bool = True
    ) -> np.ndarray:
        """Rows of orders pulled within their bounds and the resources, leaving alone any that are in packs."""
        orders = stocked * np.clip(orders, floors, self.ceilings)
        if not self.has_resources:
            return orders
        least = np.where(keep_packs & (self.packs > 0), orders, floors)
        room, wanted = self.caps * (1 - _ROUNDING) - self.uses(least), self.uses(orders - least)
        room[self._needs_no_repair(orders, floors)] = np.inf
        kept = np.divide(room, wanted, out=np.ones_like(room), where=wanted > np.maximum(room, 0)).clip(0, 1)
        kept = np.where(self.usage > 0, kept[:, :, None], 1).min(axis=1)
        pulled = np.where(kept < 1, least + (orders - least) * kept, orders)
        if keep_packs or not self.has_packs:
            return pulled
        # The margin for rounding must not cost a whole pack that fits to the cent.
        nearest = self.in_packs(pulled)
        whole = np.where(np.abs(nearest - pulled) <= _MARGIN_REACH * pulled, nearest, pulled)
        return np.where(self._needs_no_repair(whole, floors)[:, None], whole, pulled)


def _as_fractions(packs: np.ndarray) -> np.ndarray:
    """The top and the bottom of each, as it is written in decimals."""
    if not (packs % 1).any():
        return np.array([np.maximum(packs, 1), np.ones(len(packs))])
    return np.array([Decimal(repr(pack or 1)).as_integer_ratio() for pack in packs.tolist()], float).T


def _decimal(number: float) -> Decimal:
    """The shortest decimal that reads as this float, which is the one that was typed."""
    return Decimal(repr(float(number)))


def _limit(cap: float) -> Decimal:
    """One with more digits than anybody types was computed, as 3 × 0.7 is 2.0999999999999996, and may be that short."""
    written = _decimal(cap)
    return written * (1 + Decimal("1e-15")) if len(written.as_tuple().digits) > 15 else written


def _decimal_sum(rates: np.ndarray, amounts: np.ndarray) -> Decimal:
    """Σ rate × amount, with no rounding at all."""
    counted = (rates != 0) & (amounts != 0)
    pairs = zip(rates[counted].tolist(), amounts[counted].tolist(), strict=True)
    with localcontext(Context(MAX_PREC)):
        return sum((_decimal(rate) * _decimal(amount) for rate, amount in pairs), Decimal(0))


def _is_near_tie(used: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """Where rounding in binary could decide whether a limit holds."""
    return np.abs(used - caps) <= _ROUNDING * used
