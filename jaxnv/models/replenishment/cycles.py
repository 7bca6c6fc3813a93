"""About how long each supplier's orders should last, which is where training starts from."""

from typing import NamedTuple

import numpy as np

from jaxnv.matrices import ratio
from jaxnv.models.replenishment.timetable import Timetable

_MULTIPLES = np.geomspace(1, 2000, 160)[:, None]  # of the time between two chances to order, which are tried
_USABLE_LIFE = 0.7  # Demand varies, so only this part of a shelf life beyond its first period can be planned on.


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
    """The economic order quantity (Harris, 1913), as a time, with the sales lost once a delivery has expired."""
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
