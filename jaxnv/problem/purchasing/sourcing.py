"""Join the products to their suppliers, their lead times and the calendar."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.dates import DAY, weekday
from jaxnv.demand.forecast.calendar import Calendar
from jaxnv.demand.history import History
from jaxnv.demand.periods import Periods
from jaxnv.demand.upcoming import Upcoming
from jaxnv.errors import InputError, listing, nearest, suggestion
from jaxnv.models.replenishment.keys import Replenishment
from jaxnv.models.replenishment.suppliers import Supplier, Suppliers
from jaxnv.models.replenishment.timetable import DATED_PERIODS, Sourcing
from jaxnv.problem.purchasing.placed import Placed, days_taken
from jaxnv.tables.products import SUPPLIER, Products
from jaxnv.tables.table import folded, positions_among

_LONGEST_EVE = 3 * DAY  # After a longer closure, its order days are taken to have been missed.
_LEAST_RECEIPTS, _LATEST_RECEIPTS = 3, 60
_NEARLY_DUE = 0.25  # of `every`. An order that would wait no longer than this is placed now.
_NO_DATES = "needs dates; give a history that has them, or today's date as [replenishment] counted_on"


class Coming(NamedTuple):
    """The `days` and the `eve` of a `Sourcing`."""

    days: np.ndarray | None = None
    eve: np.datetime64 | None = None

    @classmethod
    def of(
        cls, periods: Periods | None, history: History, planned: np.ndarray, today: np.datetime64 | None
    ) -> "Coming":
        """`planned` holds the days that a forecast covers, and `today` is that of the count."""
        if periods is None or periods.days is None or periods.ambiguous:
            return cls() if today is None else cls(today + np.arange(DATED_PERIODS) * DAY, today - DAY)
        past = periods.days[periods.days < planned[0]] if len(planned) else periods.days
        past = past if len(past) > 1 else periods.days
        calendar = Calendar.of(np.unique(past))
        # A shop may open on only one or two days of the week.
        reach = DATED_PERIODS * (7 if calendar.unit == "day" else 1)
        until = calendar.days(int(calendar.numbers(np.array([max(past.max(), today or past.max())]))[0]) + reach)[-1]
        upcoming = Upcoming.after(past, history, planned[:0], None if len(planned) else today, until)
        days = calendar.days(int(upcoming.opened[-1]) + 1)[upcoming.opened]
        days = np.append(planned, days[days > planned[-1]]) if len(planned) else days
        eve = max(past.max(), days[0] - _LONGEST_EVE, *([] if today is None else [today - DAY]))
        return cls(days[:DATED_PERIODS], min(eve, days[0] - DAY) if calendar.unit == "day" else days[0] - DAY)


def sourcing_of(
    products: Products, keys: Replenishment, given: Suppliers, coming: Coming, placed: Placed | None
) -> tuple[Sourcing, list[str]]:
    """With the messages on what was learnt or assumed. A product's own numbers come before its supplier's."""
    suppliers, supplier, notes = _joined(products, given)
    _check_dates(suppliers, keys, coming)
    lines = None if placed is None or coming.eve is None else placed.before(coming.eve)
    whose = None if lines is None else _whose(lines, products, suppliers, supplier)
    # A product that has no supplier learns from its own receipts.
    learner = np.where(np.array(suppliers.names)[supplier] == "", len(suppliers) + np.arange(len(products)), supplier)
    taken = {} if lines is None or whose is None else days_taken(lines, whose)
    learnt = {number: _chances(days) for number, days in taken.items() if len(days) >= _LEAST_RECEIPTS}
    typed, is_own, options = [each.lead_times for each in suppliers], products.is_own("lead_time"), []
    in_days, is_bare = np.full(len(products), keys.lead_time_in == "days"), np.zeros(len(products), bool)
    for at, lead_time in enumerate(products["lead_time"].astype(int).tolist()):
        own = {lead_time: 1.0} if is_own[at] else typed[supplier[at]]
        in_days[at] |= not own and learner[at] in learnt
        is_bare[at] = not own and learner[at] not in learnt
        options.append(own or learnt.get(learner[at]) or {lead_time: 1.0})
    for number, seen in learnt.items():
        is_used = any(options[at] is seen for at in np.flatnonzero(learner == number))
        name = suppliers[number].name if number < len(suppliers) else products.names[number - len(suppliers)]
        days = ", ".join(f"{days} ({chance:.0%})" for days, chance in seen.items())
        use = "" if is_used else "; that is not used, as a lead_time is given"
        notes.append(f"[replenishment] orders: the lead time of {name!r} has been, in days, {days}{use}")
    is_expected = any(typed) or bool(learnt) or products.mentions("lead_time")
    if names := [
        products.names[at] for at in np.flatnonzero(is_bare) if is_expected and not products.has_default("lead_time")
    ]:
        notes.append(f"{listing(names)}: lead_time is blank, so an order is taken to arrive at once; put 0 if it does")
    width = max(map(len, options))
    lead_times = np.array([[*each, *[max(each)] * (width - len(each))] for each in options]).T
    chances = np.array([[*each.values(), *[0] * (width - len(each))] for each in options]).T
    every, has_own_every = _every(products, keys, suppliers, supplier)
    sourcing = Sourcing(suppliers, supplier, every, 0 * every, lead_times, chances, in_days, *coming)
    if lines is None or lines.empty or coming.days is None:
        return sourcing, notes
    return replace(sourcing, waits=_waits(sourcing, products, lines) * has_own_every), notes


def _joined(products: Products, given: Suppliers) -> tuple[Suppliers, np.ndarray, list[str]]:
    """Where no suppliers are listed, those that the products name have no terms."""
    labels, notes = products.texts(SUPPLIER), list[str]()
    if labels is None and len(given) > 1:
        match = nearest(SUPPLIER, products.own_columns(), likeness=0.6)
        remedy = f"is {match!r} meant to be it? Then rename it" if match else "add it"
        raise InputError(
            f"the column 'supplier' is missing, to say whose each product is; {remedy}", products.source, "products"
        )
    labels = labels or (given.names or [""]) * len(products)
    others = {folded(label): label for label in reversed(labels) if not given or not label}
    entries = (*given, *(Supplier(label) for label in reversed(others.values())))
    suppliers = replace(given, entries=entries)
    supplier = np.array(positions_among(labels, suppliers.names))
    if (supplier < 0).any():
        unknown = labels[int((supplier < 0).argmax())]
        cause = f"{unknown!r} is not among the suppliers; {suggestion(unknown, given.names)}"
        products.forbid(supplier < 0, SUPPLIER, cause.replace("{", "{{").replace("}", "}}"))
    if len(given) > limits.SUPPLIERS:
        raise InputError(
            f"{len(given):,} is past the limit of {limits.SUPPLIERS:,}; use fewer", given.source, "suppliers"
        )
    if idle := [name for number, name in enumerate(given.names) if number not in supplier]:
        notes.append(f"suppliers that no product names: {listing(idle)}")
    if given and (bare := [name for name, label in zip(products.names, labels, strict=True) if not label]):
        notes.append(f"{listing(bare)}: supplier is blank, so no supplier's terms apply")
    return suppliers, supplier, notes


def _check_dates(suppliers: Suppliers, keys: Replenishment, coming: Coming) -> None:
    for key, is_given in (("lead_time_in", keys.lead_time_in == "days"), ("orders", keys.orders is not None)):
        if is_given and coming.days is None:
            raise InputError(_NO_DATES, place=f"[replenishment] {key}")
    for number, supplier in enumerate(suppliers):
        weekdays, dates = supplier.days_without_delivery
        for key, is_given in (("order_on", bool(supplier.order_days)), ("no_delivery", bool(weekdays or len(dates)))):
            instead = ", or use every" * (key == "order_on")
            if is_given and coming.days is None:
                suppliers.fail(number, key, f"{key} {_NO_DATES}{instead}")
            if is_given and coming.days is not None and np.diff(coming.days).min() >= 7 * DAY:
                suppliers.fail(
                    number, key, f"{key} needs periods of a day, and demand's are longer; remove it{instead}"
                )
        if coming.days is not None and np.isin(weekday(coming.days[-14:]), weekdays).all():
            suppliers.fail(number, "no_delivery", "no day is left on which the shop is open; allow one")


def _every(
    products: Products, keys: Replenishment, suppliers: Suppliers, supplier: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With whether it is the product's or its supplier's own. Order days take the place of any other interval."""
    theirs = np.array([each.every or (1 if each.order_days else np.nan) for each in suppliers])[supplier]
    own = np.where(products.is_own("every"), products["every"], theirs)
    every = np.where(np.isnan(own), np.nan_to_num(products["every"], nan=keys.every), own)
    return every.astype(int), ~np.isnan(own)


def _whose(lines: pd.DataFrame, products: Products, suppliers: Suppliers, supplier: np.ndarray) -> np.ndarray:
    """For each line, its supplier's number, or past those its product's if that has no supplier, or else -1."""
    product = np.array(positions_among(lines["name"], products.names), int)
    named = np.where(lines["supplier"] == "", -1, np.array(positions_among(lines["supplier"], suppliers.names), int))
    is_bare = np.array(suppliers.names)[supplier[product]] == ""
    by_product = np.where(product < 0, -1, np.where(is_bare, len(suppliers) + product, supplier[product]))
    is_elsewhere = (lines["supplier"] != "").to_numpy(bool) & (named < 0) & ~is_bare
    return np.where(named >= 0, named, np.where(is_elsewhere, -1, by_product))


def _chances(days: np.ndarray) -> dict[int, float]:
    """Of the latest deliveries. Where they took too many different times, those are grouped by rank."""
    days = np.sort(days[-_LATEST_RECEIPTS:])
    if len(np.unique(days)) > limits.LEAD_TIMES:
        days = np.concatenate(
            [np.full(len(each), round(each.mean())) for each in np.array_split(days, limits.LEAD_TIMES)]
        )
    values, counts = np.unique(days, return_counts=True)
    return dict(zip(values.tolist(), (counts / len(days)).tolist(), strict=True))


def _waits(sourcing: Sourcing, products: Products, lines: pd.DataFrame) -> np.ndarray:
    """An interval runs from the last order of the supplier's products that share it."""
    assert sourcing.days is not None
    lines = lines[lines["units"] != 0]
    product, kinds = np.array(positions_among(lines["name"], products.names), int), [sourcing.supplier, sourcing.every]
    latest = lines["ordered"][product >= 0].groupby(product[product >= 0]).max().reindex(range(len(products)))
    latest = latest.groupby(kinds).transform("max").to_numpy().astype("datetime64[D]")
    days_in_a_period = (sourcing.days[-1] - sourcing.days[-1 - sourcing.week]) / DAY / sourcing.week
    since = np.round((sourcing.days[0] - latest) / DAY / days_in_a_period)
    waits = np.clip(np.nan_to_num(sourcing.every - since), 0, sourcing.every - 1).astype(int)
    return waits * (waits > _NEARLY_DUE * sourcing.every)
