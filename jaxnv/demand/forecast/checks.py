"""What a forecast needs of a history, and what a user should know of how it was used."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxnv.demand.forecast.adjustments import Adjustment
from jaxnv.demand.forecast.calendar import Calendar
from jaxnv.demand.forecast.keys import Forecast
from jaxnv.demand.forecast.patterns import LEAST_FOR_A_YEAR, LEAST_FOR_WEEKDAYS
from jaxnv.demand.forecast.prices import MONEY
from jaxnv.demand.history.details import Recorded
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.demand.periods import Periods
from jaxnv.errors import InputError, counted, listing
from jaxnv.tables.products import Products

LEAST_PERIODS = 8  # with fewer, each past period is simply one scenario

_OUTCOMES = ("revenue", "quantity", "count", "total")
_OUTCOME_WORDS = {"customers", "visitors", "footfall", "transactions", "receipts", "profit", "waste", "sold"}
_OTHER_UNITS = 3.0  # Prices that usually differ from the product table's by this factor may be in cents, or an index.
_GIVES_AWAY = 0.97  # the part of a feature's variance that only the sales themselves could explain


def dates_of(periods: Periods) -> np.ndarray:
    periods.need_order("a forecast")
    place = "[forecast]"
    if periods.days is None:
        cause = (
            "needs a history with dates, and this one's periods have none; name its dates with [demand] columns.period"
        )
        raise InputError(f"{cause}, or remove [forecast]", place=place)
    if periods.weights is not None:
        raise InputError("a forecast weighs the periods itself; remove it", place="[demand] weight")
    if (np.diff(periods.days) == np.timedelta64(0, "D")).any():
        raise InputError('needs one period for each date; set [demand] group = "day"', place=place)
    return periods.days


def notes_on(forecast: Forecast, calendar: Calendar, stores: Sequence[Periods], span: int) -> list[str]:
    """`span` is the history's length on the calendar."""
    notes = [note for periods in stores[:3] for note in _known_only_afterwards(forecast, periods)]
    longest, years = max(map(len, stores)), (calendar.days(span + 1)[-1] - calendar.first).astype(int) / 365.25
    length = counted(longest, calendar.unit if calendar.step in (1, 7) else "period")
    if forecast.given is not None:
        given = [periods.details.columns[forecast.given].values for periods in stores if periods.details]
        if max((~np.isnan(values)).any(axis=0).sum() for values in given) < LEAST_PERIODS:
            cause = f"needs at least {LEAST_PERIODS} past periods with a {forecast.given!r}, to learn its errors from"
            raise InputError(cause, place="[forecast] given")
        notes += ["the features and the holidays are not used, as the forecast is given"] * bool(
            forecast.features or forecast.country
        )
    elif longest < LEAST_PERIODS:
        notes.append(
            f"with only {length} the history is too short to forecast from, so every period is taken to be alike"
        )
    elif years < LEAST_FOR_A_YEAR:
        lacking = "weekdays or " * (calendar.unit == "day" and span < LEAST_FOR_WEEKDAYS) + "the time of year"
        notes.append(f"with only {length} the history is too short to show {lacking}, which the forecast leaves out")
    return list(dict.fromkeys(notes))


def _known_only_afterwards(forecast: Forecast, periods: Periods) -> list[str]:
    """By its name, or because the period's own sales all but give its value."""
    assert periods.details is not None
    assert periods.days is not None
    notes, (_, ours, theirs) = [], np.intersect1d(periods.days, periods.details.days, return_indices=True)
    for column in forecast.features or ():
        recorded, name = periods.details.columns[column], read_name(column.replace("{name}", ""))
        named = (name.meaning in _OUTCOMES and name.generic) or _OUTCOME_WORDS & set(name.words.split())
        planned = name.meaning in ("derived", "feature") and not set(name.words.split()) <= _OUTCOME_WORDS
        if recorded.kind == "number" and (
            (named and not planned) or _follows(recorded.values[:, theirs], periods.demand[:, ours])
        ):
            notes.append(
                f"the feature {column!r} looks like something that is known only afterwards; if so, remove it, "
                "or the forecast will seem far better than it is"
            )
    return notes


def _follows(values: np.ndarray, demand: np.ndarray) -> bool:
    """Whether its changes from one period to the next are a weighted sum of the products', as revenue's are."""
    values, demand = np.diff(values), np.diff(demand)
    if len(values) > 1:
        pairs = [(own[None], value) for own, value in zip(demand[:20], values, strict=False)]
    else:
        pairs = [(demand if 5 * len(demand) < demand.shape[1] else demand.sum(axis=0, keepdims=True), values[0])]
    explained = []
    for sales, value in pairs:
        known = ~np.isnan(value)
        if len(np.unique(value[known])) > 10:
            missed = value[known] - sales.T[known] @ np.linalg.lstsq(sales.T[known], value[known])[0]
            explained.append(1 - missed @ missed / (value[known] @ value[known]))
    return bool(explained) and bool(np.median(explained) > _GIVES_AWAY)


def on_own_dates(
    events: Mapping[str, np.ndarray],
    adjustments: Sequence[Adjustment],
    calendar: Calendar,
    last: int,
    planned: np.ndarray,
) -> list[str]:
    """Of the user's events and adjustments that can do nothing. `last` is the number of the history's last period."""
    notes = [
        f"the event {name!r} has no date in the history to learn from, so it is given no effect; "
        "to say what you expect of it, use [forecast] adjustments"
        for name, dates in events.items()
        if not np.isin(calendar.numbers(dates), np.arange(last + 1)).any()
    ]
    return notes + [
        f"adjustment {number} is for no period that is planned, so it does nothing"
        for number, each in enumerate(adjustments, 1)
        if not np.isin(calendar.numbers(each.dates), planned).any()
    ]


def on_margins(
    products: Products, money: Mapping[str, np.ndarray], days: np.ndarray, headers: Mapping[str, str]
) -> list[str]:
    """`money` has the prices and costs of the periods to plan, as products × these days."""
    price, cost = (
        np.where(np.isnan(own := money.get(role, np.full(len(days), np.nan))), products[role][:, None], own)
        for role in MONEY
    )
    for role, wrong, cause in (
        ("price", price < 0, "is negative"),
        (
            "cost",
            cost <= products["salvage"][:, None],
            "is not above its salvage, so ordering more could never lose money",
        ),
    ):
        for product, day in np.argwhere(wrong & (role in money))[:1]:
            whose = f"the {headers[role]!r} of {products.names[product]!r} for {days[day]}"
            raise InputError(f"{whose} {cause}; correct it", place="[forecast] future")
    notes = [
        f"the future table's {headers[role]!r} sets each period's margin, and is far from the product table's {role}; "
        f'if it is something else, set [demand] columns.{role} = ""'
        for role, values in zip(MONEY, (price, cost), strict=True)
        if role in money
        and not 1 / _OTHER_UNITS < np.median(values / np.maximum(products[role][:, None], 1e-300)) < _OTHER_UNITS
    ]
    losses = [
        f"{products.names[product]!r} on {days[day]} ({price[product, day]:g} against {cost[product, day]:g})"
        for day, product in np.argwhere((price < cost).T)
    ]
    if losses:
        which = ", ".join(losses[:5]) + f" and {len(losses) - 5:,} more" * (len(losses) > 5)
        notes.append(
            f"the price is below cost for {which}, so each sale then loses money. To stock it all the same, give it a "
            "shortage_cost, or make it required with a min_order"
        )
    return notes


def flagged_as_closed(
    past: Mapping[str, Recorded], coming: Mapping[str, Recorded], was_open: np.ndarray, count: int
) -> np.ndarray:
    """The coming days with a flag that the history has only on closed days, such as `is_closed`."""
    closed = np.zeros(count, bool)
    for column, before in past.items():
        if (
            before.kind != "category"
            and len(before.values) == 1
            and np.isin(np.nan_to_num(before.values), (0, 1)).all()
        ):
            for value in (0, 1):
                days = before.values[0] == value
                telling = days.sum() >= 2 or {"closed", "open"} & set(read_name(column).words.split())
                if days.any() and telling and not was_open[days].any():
                    closed |= (coming[column].values == value).all(axis=0)
    return closed


def never_seen(
    past: Mapping[str, Recorded], coming: Mapping[str, Recorded], was_open: np.ndarray, planned: np.ndarray
) -> list[str]:
    notes = []
    for column, before in past.items():
        old, new = before.met(was_open), coming[column].met(planned)
        if (before.kind == "category" or len(old) == 1) and (unseen := [each for each in new if each not in old]):
            notes.append(f"the history has no {column!r} of {listing(map(str, unseen), 3)}, so that is given no effect")
    return notes
