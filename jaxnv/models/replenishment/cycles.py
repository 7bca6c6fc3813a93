"""The suppliers' terms in the rule's numbers, with a first guess of how long each one's orders should last."""

from typing import NamedTuple

import numpy as np

from jaxnv.matrices import ratio
from jaxnv.models.replenishment.rule import NO_LIMIT, SupplierTerms
from jaxnv.models.replenishment.timetable import Timetable

_MULTIPLES = np.geomspace(1, 2000, 160)[:, None]  # of the time between two chances to order, which are tried
_USABLE_LIFE = 0.7  # Demand varies, so only this part of a shelf life beyond its first period can be planned on.
_PACES = 0.2, 5.0  # limits on how much a product's cheapness to keep changes its part in filling an order up
_FOR_EVER = 1e6  # periods


class Rates(NamedTuple):
    """For each product that is carried, and 0 for the others."""

    demand: np.ndarray
    # What a period's demand costs to buy, to hold for a period, and to miss.
    value: np.ndarray
    holding: np.ndarray
    missing: np.ndarray


class Cycles(NamedTuple):
    """For each supplier. The fields are those of `SupplierTerms`."""

    cover: np.ndarray
    lasts: np.ndarray
    cycle: np.ndarray
    reach: np.ndarray


def economic_cycles(timetable: Timetable, rates: Rates, life: np.ndarray) -> Cycles:
    """The economic order quantity, as a time, with the sales lost once a delivery has expired."""
    sourcing, members = timetable.sourcing, timetable.sourcing.members
    fee, minimum, free_from = map(sourcing.terms, ("order_cost", "min_value", "free_from"))
    value, holding = members @ rates.value, members @ rates.holding
    cover = np.maximum(ratio(members @ (rates.value * timetable.mean_covers), value), 1)
    periods, usable = _MULTIPLES * cover, 1 + _USABLE_LIFE * (life - 1)
    expired = np.maximum(1 - usable / periods[:, sourcing.supplier], 0)
    keeping = holding * periods / 2 + (rates.missing * expired) @ members.T
    each = np.arange(len(fee))
    lasts = periods[(fee / periods + keeping).argmin(axis=0), each]
    paid = np.maximum(lasts, ratio(minimum, value))
    free = np.maximum(ratio(np.where(np.isfinite(free_from), np.maximum(free_from, minimum), 0), value), cover)

    def keeping_cost(cycle: np.ndarray) -> np.ndarray:
        return np.array([np.interp(cycle[at], periods[:, at], keeping[:, at]) for at in each])

    is_free = np.isfinite(free_from) & (keeping_cost(free) <= fee / paid + keeping_cost(paid))
    # Value that is added to an order is held for about half of its cycle, and is worth adding if that costs less than
    # the fee that it saves.
    reach = np.where(is_free, 2 * free * value, np.minimum(ratio(fee * value, holding * paid), paid * value) / 2)
    has_threshold = ((fee > 0) | (minimum > 0)) & (members @ rates.demand > 0)
    lasts, cycle = np.where(is_free, cover, lasts) * has_threshold, np.where(is_free, free, paid)
    return Cycles(cover, lasts, np.where(has_threshold, cycle, cover), reach)


class Goods(NamedTuple):
    """For each product, in the shop's own units of quantity and money. The `rate` of one that is not ordered is 0."""

    rate: np.ndarray
    life: np.ndarray
    pack: np.ndarray
    cost: np.ndarray
    holding_cost: np.ndarray
    underage: np.ndarray
    overage: np.ndarray


def supplier_terms(
    timetable: Timetable, cycles: Cycles, goods: Goods, order_cycle: np.ndarray, money: float
) -> SupplierTerms:
    """`money` is what one of the shop's units of it stands for."""
    sourcing, members, supplier = timetable.sourcing, timetable.sourcing.members, timetable.sourcing.supplier
    lasting, value = np.clip(goods.life - timetable.mean_covers, 0, _FOR_EVER), goods.cost * goods.rate
    holding_rate = ratio(members @ (goods.holding_cost * goods.rate), members @ value)
    # Marginal costs are equal if each product's extra periods are in proportion to its cost over its holding cost.
    cheapness = np.clip(ratio(holding_rate[supplier] * goods.cost, goods.holding_cost), *_PACES)
    pace = cheapness * np.clip(lasting / order_cycle, 0.02, 1) * np.maximum(goods.rate, 1e-9) * (goods.cost > 0)
    pace *= ratio(members @ value, members @ (goods.cost * pace)).clip(1e-3, 1e3)[supplier]
    columns = {
        "unit_cost": goods.cost,
        "rate": goods.rate,
        "lasting": lasting,
        "pace": pace,
        "underage": goods.underage,
        "holding_cost": goods.holding_cost,
        "overage": goods.overage * np.isfinite(goods.life),
        "has_threshold": 1.0 * np.array([each.has_a_threshold for each in sourcing.suppliers]),
        "holding_rate": holding_rate,
        "lot_value": ratio(members @ (value * goods.cost * goods.pack), members @ value),
        **cycles._replace(reach=cycles.reach / money)._asdict(),
        **{key: np.minimum(sourcing.terms(key) / money, NO_LIMIT) for key in ("order_cost", "min_value", "free_from")},
    }
    terms = SupplierTerms(members, supplier.astype(np.int32), **{key: each[:, None] for key, each in columns.items()})
    return terms if np.isfinite(goods.life).any() else terms._replace(overage=None)
