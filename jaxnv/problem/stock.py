"""Today's stock, from a count or from the product column `on_hand`."""

import datetime
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.history import History
from jaxnv.demand.periods import Periods
from jaxnv.demand.upcoming import Upcoming
from jaxnv.errors import AmbiguityError, Reading, listing
from jaxnv.models.replenishment.stock import Stock, shelf_slots
from jaxnv.models.replenishment.timetable import Timetable
from jaxnv.problem.count import Count
from jaxnv.tables.products import Products


def stock_on_hand(products: Products) -> tuple[Stock, list[str]]:
    """From the product column `on_hand`, with the messages on it."""
    stock = Stock.empty(products)
    stock.on_shelf[np.arange(len(products)), shelf_slots(products) - 1] = products["on_hand"]
    fresh = _on_taken_as_fresh(products, np.flatnonzero(products["on_hand"]), "its life_left in [replenishment] stock")
    return stock, [f"on_hand: {note}" for note in fresh]


def stock_counted(
    count: Count,
    products: Products,
    timetable: Timetable,
    history: History,
    periods: Periods | None,
    planned: np.ndarray,
) -> tuple[Stock, list[str]]:
    """With the messages on how its times were taken. `planned` holds the days that a forecast covers."""
    cause = "on_hand is given, and so is [replenishment] stock; keep one of the two"
    products.forbid(products["on_hand"] > 0, "on_hand", cause)
    lots, notes = count.lots[count.lots["units"] > 0], list[str]()
    if lots.empty:
        return _less_backorders(Stock.empty(products), count), []

    def note(which: pd.Series, message: str) -> None:
        if which.any():
            notes.append(message.format(count.named(lots[which])))

    lots = lots.assign(lead=products["lead_time"][lots["product"]], life=products["shelf_life"][lots["product"]])
    _check_life_left(count, lots)
    if lots[["due", "expires"]].notna().any(axis=None):
        upcoming = _upcoming(count, lots, history, periods, planned, notes.append)
        lots = _arriving(lots, upcoming, note)
        lots = _expiring(lots, upcoming, note)
    undated = lots["on_order"] & lots["arrives_in"].isna()
    note(
        undated,
        "on order with no date: {}. Each is taken to have been ordered last time, and to come after its lead_time, "
        "or else next period; a column of dates can say when it is due",
    )
    since_last_time = timetable.usual_leads[0] - timetable.covers[-1]
    arrives_in = lots["arrives_in"].mask(undated, np.maximum(since_last_time[lots["product"]], 1)).fillna(0)
    far = arrives_in > limits.PERIODS_AHEAD
    note(far, f"left out, as it is due more than {limits.PERIODS_AHEAD} periods from now: an order of {{}}")
    note(
        ~far & (arrives_in > np.maximum(lots["lead"], 1)),
        "due later than an order placed now would come: {}. Today's order covers the time until then",
    )
    stock = _added_up(lots.assign(arrives_in=arrives_in)[~far], products)
    of_unknown_age = lots["product"][~lots["on_order"] & lots["life_left"].isna()]
    notes += _on_taken_as_fresh(products, np.unique(of_unknown_age), "its life_left or its date of expiry")
    return _less_backorders(stock, count), [f"{count.source}: {each}" for each in notes]


def _less_backorders(stock: Stock, count: Count) -> Stock:
    if count.customers_wait:
        owed = count.lots[~count.lots["on_order"] & (count.lots["units"] < 0)]
        np.add.at(stock.on_shelf, (owed["product"], 0), owed["units"])
    return stock


def _added_up(lots: pd.DataFrame, products: Products) -> Stock:
    empty, slots = Stock.empty(products), shelf_slots(products)
    coming, here = lots[lots["arrives_in"] > 0], lots[(lots["arrives_in"] == 0) & (lots["life_left"] != 0)]
    on_order = np.zeros((len(products), int(max([empty.on_order.shape[1], *coming["arrives_in"]]))))
    np.add.at(on_order, (coming["product"], coming["arrives_in"].astype(int) - 1), coming["units"])
    slot = np.fmin(here["life_left"], slots[here["product"]]).astype(int) - 1
    np.add.at(empty.on_shelf, (here["product"], slot), here["units"])
    return empty._replace(on_order=on_order)


def _upcoming(
    count: Count,
    lots: pd.DataFrame,
    history: History,
    periods: Periods | None,
    planned: np.ndarray,
    say: Callable[[str], None],
) -> Upcoming:
    today, last = (
        count.counted_on,
        np.concatenate([_days(lots[column].dropna()) for column in ("due", "expires")]).max(),
    )
    if periods is not None:
        periods.need_order("the stock count")
    if periods is None or periods.days is None:
        if today is None:
            reading = Reading("it was taken today", {"replenishment.counted_on": str(datetime.date.today())})
            question = "has dates, and demand has none to count them from; give the day of the count"
            raise AmbiguityError(question, count.table.source, count.table.title, [reading])
        say(f"its dates are counted from {today}, with every day as one period, as demand has no dates of its own")
        return Upcoming.every_day(today, last)
    upcoming = Upcoming.after(periods.days, history, planned, today, last)
    if today is None:
        say(
            f"its dates are counted from {upcoming.first_day}, the first period after the history; if the count was "
            "taken later, add the sales until then, or set [replenishment] counted_on"
        )
    elif len(planned) and upcoming.first_day > planned[0]:
        say(f"it was taken on {today}, but the forecast starts on {planned[0]}; add the sales until the count")
    return upcoming


def _days(column: pd.Series) -> np.ndarray:
    return column.to_numpy().astype("datetime64[D]")


def _arriving(lots: pd.DataFrame, upcoming: Upcoming, note: Callable[[pd.Series, str], None]) -> pd.DataFrame:
    """With `arrives_in` for each lot that has a date due."""
    dated = lots["due"].notna()
    due = _days(lots["due"].fillna(upcoming.first_day))
    overdue = dated & upcoming.is_past(due)
    note(overdue, "overdue, and taken to come next period: {}; remove any order that has come, or never will")
    arrives_in = np.where(overdue, 1, upcoming.periods_before(due))
    note(dated & (arrives_in == 0), "due now, and so taken to be on the shelf: an order of {}")
    return lots.assign(arrives_in=lots["arrives_in"].mask(dated, arrives_in))


def _expiring(lots: pd.DataFrame, upcoming: Upcoming, note: Callable[[pd.Series, str], None]) -> pd.DataFrame:
    """With `life_left` for each lot that has a date of expiry. It can still be sold on that day."""
    dated = lots["expires"].notna()
    life_left = lots["life_left"].mask(
        dated, upcoming.periods_through(_days(lots["expires"].fillna(upcoming.first_day)))
    )
    note(dated & (life_left == 0), "left out, as it has expired: stock of {}")
    note(
        dated & (life_left > 0) & np.isinf(lots["life"]),
        "taken to keep in spite of a date of expiry, as no shelf_life is given: {}; give one",
    )
    note(
        dated & (life_left > lots["life"]),
        "taken as fresh, as it expires later than its shelf_life allows: stock of {}; check that shelf_life",
    )
    return lots.assign(life_left=life_left)


def _check_life_left(count: Count, lots: pd.DataFrame) -> None:
    left, life = lots["life_left"], lots["life"]
    for wrong, cause in (
        (left.notna() & np.isinf(life), "{name!r} has no shelf_life, and so keeps; give it one, or leave this blank"),
        (left > life, "{left:g} is longer than the shelf_life of {name!r}, which is {life:g}"),
        (left == 0, "0 means that this {name!r} has expired; remove the row, or put 1 if it sells this period"),
        (
            lots["on_order"] & (left < life),
            "a delivery of {name!r} has its whole shelf_life of {life:g} when it arrives; leave this blank",
        ),
    ):
        for lot in lots[wrong].to_dict("records")[:1]:
            figures = {"name": count.names[lot["product"]], "left": lot["life_left"], "life": lot["life"]}
            count.table.fail(cause.format(**figures), lot["row"], count.columns["life_left"][0])


def _on_taken_as_fresh(products: Products, undated: np.ndarray, remedy: str) -> list[str]:
    names = [products.names[at] for at in undated if 1 < products["shelf_life"][at] < np.inf]
    return [f"the stock of {listing(names)} is taken as fresh; give {remedy} if it is not"] * bool(names)
