"""Stock that keeps: it is carried from one period to the next, and orders take time to arrive."""

import datetime
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from jaxnv import limits
from jaxnv.errors import InputError
from jaxnv.models.replenishment.timetable import Sourcing
from jaxnv.options import check_keys, options
from jaxnv.tables.products import Products

LONGEST_AGEING = 32  # periods. A longer shelf life is too long to follow unit by unit while a rule is trained.
_LEAST_AFTERMATH = 3  # periods
_LONGEST_FORECAST_ROUNDS = 42  # periods
_LEAST_WEEKS = 2  # of a forecast, where orders may be made to last longer than they must
COUNT_ROLES = (
    *("product", "quantity", "committed", "on_order", "due", "expires"),
    *("location", "status", "counted", "arrives_in", "life_left"),
)
# How the count is read depends on these.
COUNT_KEYS = ("stock", "columns", "names", "locations", "dates", "counted_on", "repeats", "unmet", "orders")
_SEVERAL_COLUMNS = ("product", "quantity", "committed", "on_order")


@options("replenishment")
class Replenishment:
    """Makes a problem one of stock that keeps. Products may have a `lead_time`, a `shelf_life` and a `holding_cost`.

    Attributes:
        stock: a count of what is on the shelf and on order, as a shop's system exports it. Without it, the stock is
            the product column `on_hand`.
        sold_first: "oldest", or "newest" if customers pick the freshest.
        every: the periods between orders, where neither a product nor its supplier says. One is placed now.
        columns: where the count's headers leave a doubt, which hold the "product", the "quantity", what is
            "committed" and "on_order", the dates that it is "due" and "expires", and the "location". A list joins a
            product's name and options, or gives a quantity for each location. "" says that there is no such column.
        names: what the count calls a product or a store, where that is not its name.
        locations: the count's locations to use, if not all.
        dates: "day-first" or "month-first", where the count's dates do not show it.
        counted_on: the day of the count, if it is not the one after the history's last.
        repeats: whether a figure that each of a product's rows repeats is "added" up, or counts "once".
        unmet: "lost", or "backordered" if customers wait, at `shortage_cost` for each period.
        lead_time_in: open "periods", or calendar "days".
        orders: a table of the orders that were placed, or a list of such. Those that are not yet due are on the way,
            and those that were received show each supplier's lead time.
        fixed: today's order of some products, by name or as a table. The rest is planned round them.
    """

    stock: Any = None
    sold_first: Literal["oldest", "newest"] = "oldest"
    every: Annotated[int, pydantic.Field(ge=1, le=limits.PERIODS_BETWEEN_ORDERS)] = 1
    columns: dict[str, str | list[str]] | None = None
    names: dict[str, str | int] | None = None
    locations: str | int | list[str | int] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    counted_on: str | datetime.datetime | datetime.date | None = None
    repeats: Literal["added", "once"] | None = None
    unmet: Literal["lost", "backordered"] = "lost"
    lead_time_in: Literal["periods", "days"] = "periods"
    orders: Any = None
    fixed: Any = None

    def __post_init__(self) -> None:
        check_keys(self.columns or {}, COUNT_ROLES, "[replenishment] columns")
        for role, headers in (self.columns or {}).items():
            place = f"[replenishment] columns.{role}"
            if isinstance(headers, list) and len(headers) > 1 and role not in _SEVERAL_COLUMNS:
                raise InputError(f"should name one column, not {headers!r}", place=place)
            if not headers and role in ("product", "quantity"):
                raise InputError("is empty, and a count needs one; name its column", place=place)

    @property
    def customers_wait(self) -> bool:
        return self.unmet == "backordered"

    def headers(self, role: str) -> list[str]:
        """The count's columns that are given for a role."""
        given = (self.columns or {}).get(role, "")
        return given if isinstance(given, list) else [given] * bool(given)


def check_products(products: Products, replenishment: Replenishment) -> None:
    products.check_readable()
    for column, least, most, if_blank in (
        ("lead_time", 0, limits.LEAD_TIME, ""),
        ("shelf_life", 1, limits.SHELF_LIFE, "leaves no period to sell in; leave it blank if it keeps"),
        ("every", 1, limits.PERIODS_BETWEEN_ORDERS, "leaves no time between orders; put 1 for every period"),
    ):
        periods, said = np.where(np.isfinite(products[column]), products[column], least), f"{column} {{{column}:g}}"
        products.forbid(periods > most, column, f"{said} is past the limit of {most:,} periods; count in longer ones")
        products.forbid(periods % 1 > 0, column, f"{said} is not a whole number of periods; round it")
        products.forbid(periods < least, column, f"{said} {if_blank}")
    cause = "substitution_cost applies only to periodic review, not to [replenishment]; remove it"
    products.forbid(products["substitution_cost"] > 0, "substitution_cost", cause)
    is_free = (products["shortage_cost"] == 0) & (products["min_fill_rate"] == 0) & replenishment.customers_wait
    cause = "backorders cost nothing, so customers would wait for ever; give a shortage_cost or a min_fill_rate"
    products.forbid(is_free, "shortage_cost", cause)


def check_size(products: Products, sourcing: Sourcing) -> None:
    span = sourcing.served + int(ageing(products).max())
    if (size := len(products) * span**2) > limits.REPLENISHMENT_SIZE:
        cause = (
            f"{size:,} products × (lead time + every + shelf life)² is past the limit of "
            f"{limits.REPLENISHMENT_SIZE:,}; count in longer periods, or plan the longest lead times apart"
        )
        raise InputError(cause, place="[replenishment]")


def ageing(products: Products) -> np.ndarray:
    """Each shelf life that is short enough to follow, and 0 for the rest."""
    return np.where(products["shelf_life"] <= LONGEST_AGEING, products["shelf_life"], 0).astype(int)


def periods_affected(products: Products, sourcing: Sourcing) -> int:
    """Those that today's order serves, and those in which what is left of it is sold or expires, in whole rounds."""
    periods = sourcing.served + max(int(ageing(products).max()) - 1, _LEAST_AFTERMATH)
    rounds = sourcing.rounds(_LONGEST_FORECAST_ROUNDS)
    if sourcing.has_thresholds.any():
        periods, rounds = max(periods, _LEAST_WEEKS * sourcing.week), rounds if rounds > 1 else sourcing.week
    return -(-periods // rounds) * rounds
