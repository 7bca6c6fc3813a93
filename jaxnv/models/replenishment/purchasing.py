"""Today's orders as a planner reads them: by supplier, with a reason for each line."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxnv.core.instance import Instance
from jaxnv.core.plan import Limit, StockAhead
from jaxnv.core.purchases import REASONS, Purchases
from jaxnv.models.replenishment.ahead import cost_of_change
from jaxnv.models.replenishment.alerts import alerts_of
from jaxnv.models.replenishment.ordering import OrderingRule, Steps
from jaxnv.models.replenishment.reorder_points import reorder_points
from jaxnv.models.replenishment.rule import in_lots
from jaxnv.models.replenishment.simulation import fees_of
from jaxnv.models.replenishment.today import todays_steps
from jaxnv.models.replenishment.wording import amount, dates_of, in_words

_CENT = 1e-9  # of a value. Sums of money may be this far off in binary.
_OF_AN_ORDER = ("order_total", "min_value")  # the columns that a line gains when its order is sent on


def purchases_of(
    instance: Instance, long_run: OrderingRule, orders: np.ndarray, ahead: StockAhead, chances_out: np.ndarray
) -> Purchases:
    """`chances_out` is the second result of `stock_ahead`."""
    rule, fixed, costs = long_run.for_now, instance.details.fixed, long_run.promise_costs
    best = None if fixed is None else todays_steps(rule, None).orders
    steps = todays_steps(rule, fixed)
    lines = _lines(instance, rule, steps, orders, ahead)
    return Purchases(
        suppliers=_suppliers(instance, rule, steps, orders, lines),
        lines=lines,
        alerts=alerts_of(instance, rule, ahead, chances_out),
        cost_of_fixed_lines=None if best is None else cost_of_change(instance, rule, best, orders),
        cost_of_fill_rates=None if costs is None else max(float(costs.sum()), 0.0),
        has_terms=bool(rule.shop.timetable.sourcing.suppliers.places),
        _reorder_points=partial(reorder_points, long_run),
    )


def below_minimums(purchases: Purchases) -> list[Limit]:
    """Only fixed lines can bring that about."""
    suppliers = purchases.suppliers
    below = suppliers[(suppliers["lines"] > 0) & (suppliers["value"] < suppliers["min_value"] * (1 - _CENT))]
    return [Limit("min_value", *each) for each in below[["supplier", "min_value", "value"]].itertuples(index=False)]


def _parts(
    instance: Instance, rule: OrderingRule, steps: Steps, orders: np.ndarray, ahead: StockAhead
) -> dict[str, np.ndarray]:
    """Each product's `REASONS`. The safety stock is what the rule's need holds beyond the others."""
    shop, stock, fixed = rule.shop, instance.details.stock, instance.details.fixed
    expected, (need, wanted, _) = shop.expected.at(0), steps
    lead, cover, periods = ahead.lead_time, shop.timetable.covers[0], np.arange(len(ahead.periods))[:, None]
    is_lost = (periods < lead) & (not instance.details.keys.customers_wait)
    parts = {
        "expected_demand": (expected.in_lead_time + expected.to_cover)[:, 0] * shop.unit,
        "missed_before_arrival": (ahead.demand * (1 - ahead.fill_rate) * is_lost).sum(axis=0),
        "on_hand": ahead.on_hand,
        "on_order": (stock.on_order.T * (1 + np.arange(stock.on_order.shape[1])[:, None] < lead + cover)).sum(axis=0),
        "expiring": (ahead.waste * (periods < lead + np.minimum(cover, shop.life) - 1)).sum(axis=0),
        "ordered_ahead": rule.ordered_ahead,
    }
    parts["safety_stock"] = need - sum(REASONS[name] * values for name, values in parts.items())
    allowed = np.minimum(need, shop.terms.ceiling[:, 0] * shop.unit)
    rounded = in_lots(np, shop.terms, np.maximum(allowed, 0)[:, None] / shop.unit)[:, 0] * shop.unit
    rounded = np.where(rounded > 0, rounded, allowed)
    changes = {
        "rounding": rounded - allowed,
        "filling_up": wanted - rounded,
        "held_back": need - allowed + wanted - orders,
    }
    is_fixed = np.zeros(len(orders), bool) if fixed is None else ~np.isnan(fixed)
    parts |= {name: values * ~is_fixed for name, values in changes.items()} | {
        "your_change": (orders - need) * is_fixed
    }
    return {name: parts[name].round(6) + 0.0 for name in REASONS}


def _lines(instance: Instance, rule: OrderingRule, steps: Steps, orders: np.ndarray, ahead: StockAhead) -> pd.DataFrame:
    products, timetable, fixed = instance.products, rule.shop.timetable, instance.details.fixed
    sourcing, packs, now = timetable.sourcing, products["pack"], np.zeros(len(orders), int)
    first = {"supplier": np.array(sourcing.suppliers.names, object)[sourcing.supplier], "name": products.names}
    rest = {
        "units": orders,
        "cases": (orders / packs).round(9),
        "case_size": packs,
        "unit_cost": products["cost"],
        "line_cost": (orders * products["cost"]).round(9),
        "ordered": now if sourcing.days is None else sourcing.order_dates(now).astype(str),
        "arrives": dates_of(sourcing, ahead.lead_time),
        "next_delivery": dates_of(sourcing, ahead.lead_time + timetable.covers[0]),
    } | _parts(instance, rule, steps, orders, ahead)
    own = products.own_columns(taken=[*rest, *_OF_AN_ORDER, "reason"])
    lines = pd.DataFrame(first | own | rest)[orders > 0]
    is_free = sourcing.members @ (orders * products["cost"]) >= sourcing.terms("free_from") * (1 - _CENT)
    reasons = [
        "; ".join(
            _reason(
                line,
                is_fixed=fixed is not None and not np.isnan(fixed[at]),
                is_free=is_free[sourcing.supplier[at]],
                expires_first=rule.shop.life[at] < timetable.covers[0, at],
            )
        )
        for at, line in zip(lines.index, lines.to_dict("records"), strict=True)
    ]
    lines = lines.assign(reason=pd.Series(reasons, lines.index, object))
    return lines.iloc[np.argsort(sourcing.supplier[lines.index], kind="stable")].reset_index(drop=True)


def _reason(line: dict[Any, Any], is_fixed: bool, is_free: bool, expires_first: bool) -> Iterator[str]:
    said = {name: amount(abs(line[name])) for name in REASONS}
    least = max(0.02 * line["units"], 0.0 if line["units"] % 1 else 0.5)  # Less is not worth a mention.
    shown = {name for name in REASONS if said[name] != "0" and abs(line[name]) >= least}
    if is_fixed:
        yield "fixed by you"
    until = (
        "before this delivery expires"
        if expires_first
        else f"until the next delivery, {in_words(line['next_delivery'])}"
    )
    yield f"demand of {said['expected_demand']} {until}"
    there = f"{said['on_hand']} {'owed to customers' if line['on_hand'] < 0 else 'on hand'}"
    yield there + f" and {said['on_order']} on order" * (line["on_order"] > 0)
    lots = "whole cases" if line["case_size"] > 1 else "its smallest order or a whole unit"
    for name, above, below in (
        ("missed_before_arrival", "{} will be missed before this arrives", ""),
        ("expiring", "{} will expire", ""),
        ("safety_stock", "{} as safety stock", "{} fewer, as a spare unit costs more than a shortage"),
        ("ordered_ahead", "{} more, to order less often", ""),
        ("rounding", f"up by {{}} to {lots}", f"down by {{}} to {lots}"),
        ("filling_up", f"{{}} more to reach {'free delivery' if is_free else 'the minimum'}", ""),
        ("held_back", "{} held back by a limit", ""),
    ):
        if name in shown and (name != "rounding" or line["case_size"] > 1 or abs(line[name]) >= 1):
            yield (above if line[name] > 0 or not below else below).format(said[name])


def _suppliers(
    instance: Instance, rule: OrderingRule, steps: Steps, orders: np.ndarray, lines: pd.DataFrame
) -> pd.DataFrame:
    timetable, costs = rule.shop.timetable, instance.products["cost"]
    sourcing, (need, wanted, _) = timetable.sourcing, steps
    needed = in_lots(np, rule.shop.terms, np.clip(need[:, None] / rule.shop.unit, 0, rule.shop.terms.ceiling))[:, 0]
    following = np.where(timetable.first_orders > 0, timetable.first_orders, timetable.second_orders)
    next_orders = following if sourcing.days is None else sourcing.order_dates(following).astype(str).astype(object)
    fees, arrivals, rows = (
        fees_of(sourcing, costs, orders[:, None])[:, 0],
        lines.groupby("supplier")["arrives"].max().to_dict(),
        [],
    )
    # A store's range is padded with products that it has never sold.
    is_listed = (rule.shop.rate > 0) | (orders > 0) | (not rule.shop.is_one_of_many or not rule.shop.rate.any())
    for number, supplier in enumerate(sourcing.suppliers):
        own = sourcing.supplier == number
        if not (own & is_listed).any():
            continue
        value, needs = (
            round(float(orders[own] @ costs[own]), 9),
            (needed * timetable.ordering[0] * costs) @ own * rule.shop.unit,
        )
        if orders[own].any():
            note = "Below the minimum, as your fixed lines leave no way to reach it" * (
                value < supplier.min_value * (1 - _CENT)
            )
        elif not rule.carried[own].any():
            note = "None of its products is carried"
        elif not timetable.ordering[0, own].any():
            note = "Not an order day"
        elif wanted[own].any():
            note = "The limits leave no room for its order today"
        elif needs:
            note = f"The {needs:,.2f} that it could top up is not yet worth an order on its terms"
        else:
            note = "Nothing is needed"
        rows.append(
            {
                "supplier": supplier.name,
                "lines": int((orders[own] > 0).sum()),
                "units": orders[own].sum(),
                "value": value,
                "min_value": supplier.min_value or np.nan,
                "free_from": np.nan if supplier.free_from is None else supplier.free_from,
                "order_cost": round(fees[own].sum(), 9),
                "arrives": arrivals.get(supplier.name),
                "next_order": min(next_orders[own].tolist()),
                "note": note,
            }
        )
    return pd.DataFrame(rows).assign(arrives=pd.Series([row["arrives"] for row in rows], dtype=object))
