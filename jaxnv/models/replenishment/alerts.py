"""What needs a planner's attention in today's stock, which no order can put right."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxnv.core.instance import Instance
from jaxnv.core.plan import StockAhead
from jaxnv.errors import counted
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.wording import amount, dates_of, in_words

_LIKELY = 0.5
_FEW = 0.5  # units, or periods' demand if that is less. Less than this is not worth a mention.
_FAR_TOO_MUCH = 2.0  # Stock is too high if it is this many times the most that the rule would hold.

Alert = tuple[np.integer, float, float, str]  # the product, the units, what they are worth, and the message


def alerts_of(instance: Instance, rule: OrderingRule, ahead: StockAhead, chances_out: np.ndarray) -> pd.DataFrame:
    """Each kind has the most money at stake first."""
    sourcing, expiring = rule.shop.timetable.sourcing, _expiring_units(instance, rule, ahead)
    kinds = {
        "runs out": _running_out(instance, rule, ahead, chances_out),
        "expires": _expiring(instance, rule, expiring),
        "overstocked": _overstocked(instance, rule, ahead, expiring.sum(axis=0)),
    }
    rows = [
        (
            kind,
            ahead.names[at],
            sourcing.suppliers[sourcing.supplier[at]].name,
            round(units, 2),
            round(value, 2),
            message,
        )
        for kind, alerts in kinds.items()
        for at, units, value, message in sorted(alerts, key=lambda alert: -alert[2])
    ]
    return pd.DataFrame(rows, columns=["kind", "name", "supplier", "units", "value", "message"])


def _running_out(instance: Instance, rule: OrderingRule, ahead: StockAhead, chances: np.ndarray) -> Iterator[Alert]:
    timetable, products, each = rule.shop.timetable, instance.products, np.arange(len(ahead.names))
    soonest = timetable.first_orders + timetable.usual_leads[timetable.first_orders % len(timetable.usual_leads), each]
    is_before = np.arange(len(chances))[:, None] < soonest
    short, is_likely = (ahead.demand * (1 - ahead.fill_rate) * is_before).sum(axis=0), is_before & (chances >= _LIKELY)
    sourcing, on_order = timetable.sourcing, instance.details.stock.on_order
    fate = "will have to wait" if instance.details.keys.customers_wait else "will be missed"
    for at in np.flatnonzero(rule.carried & is_likely.any(axis=0) & (short >= _least(rule))):
        out = is_likely[:, at].argmax()
        due = out + 1 + np.flatnonzero(on_order[at, out : max(soonest[at] - 1, 0)])
        until = "what is on order comes" if len(due) else "a new order can come"
        first, second = (in_words(each) for each in dates_of(sourcing, np.array([out, *due, soonest[at]])[:2]).tolist())
        message = f"it is likely to run out {first}, before {until} {second}; about {amount(short[at])} {fate}"
        yield at, short[at], short[at] * products["price"][at], message


def _expiring_units(instance: Instance, rule: OrderingRule, ahead: StockAhead) -> np.ndarray:
    """Periods × products, of the stock that is on hand or on order. Past the simulated periods, demand is its mean."""
    shop, on_shelf = rule.shop, np.maximum(instance.details.stock.on_shelf, 0).T * np.isfinite(rule.shop.life)
    periods = np.arange(max(len(on_shelf), len(ahead.waste)))[:, None]
    expiring = np.zeros((len(periods), len(shop.life)))
    expiring[: len(ahead.waste)] = ahead.waste
    # Nothing that is ordered today can expire sooner than this.
    expiring *= periods < np.maximum(shop.timetable.leads.min(axis=(0, 1)), 1) + shop.life - 1
    expiring *= (periods < shop.timetable.leads.min(axis=(0, 1)) + shop.life - 1) | (ahead.orders[0] == 0)
    unsold = np.maximum.accumulate(on_shelf.cumsum(axis=0) - (1 + periods[: len(on_shelf)]) * shop.rate * shop.unit)
    unsold = np.maximum(unsold - expiring.sum(axis=0), 0)[len(ahead.waste) :]
    expiring[len(ahead.waste) : len(on_shelf)] = np.diff(unsold, axis=0, prepend=0)
    return expiring * (ahead.on_hand + ahead.on_order > 0)


def _expiring(instance: Instance, rule: OrderingRule, expiring: np.ndarray) -> Iterator[Alert]:
    units, sourcing = expiring.sum(axis=0), rule.shop.timetable.sourcing
    is_dated = sourcing.days is None or len(expiring) <= len(sourcing.days)
    worst = dates_of(sourcing, expiring.argmax(axis=0)) if is_dated else expiring.argmax(axis=0)
    for at in np.flatnonzero((units >= _least(rule)) & (units > 1e-6)):
        message = f"about {amount(units[at])} will expire unsold, most of them {in_words(worst[at])}"
        yield at, units[at], units[at] * rule.shop.overage[at], message


def _overstocked(instance: Instance, rule: OrderingRule, ahead: StockAhead, expiring: np.ndarray) -> Iterator[Alert]:
    shop, held = rule.shop, ahead.on_hand + ahead.on_order - expiring
    rate, expected = shop.rate * shop.unit, shop.expected
    levels = expected.in_lead_time + expected.to_cover + np.maximum(rule.weights.level, 0) * expected.level_unit
    filled = rate * np.maximum(shop.order_cycle - shop.timetable.mean_covers, 0)
    most = levels.max(axis=0)[:, 0] * shop.unit + np.maximum(rule.ordered_ahead, filled) + shop.lot
    for at in np.flatnonzero(held > np.maximum(_FAR_TOO_MUCH * most, _FEW)):
        lasts = (
            f"will last about {counted(round(held[at] / rate[at]), 'period')}"
            if rate[at] > 1e-3 * held[at]
            else "are not selling"
        )
        usual = (
            f"and the plan would hold at most {amount(most[at])}" if rule.carried[at] else "and it is no longer carried"
        )
        spare = held[at] - most[at] * rule.carried[at]
        yield at, spare, spare * instance.products["cost"][at], f"the {amount(held[at])} in stock {lasts}, {usual}"


def _least(rule: OrderingRule) -> np.ndarray | float:
    return _FEW * (1 if rule.shop.details.paths.is_whole else np.minimum(rule.shop.rate * rule.shop.unit, 1))
