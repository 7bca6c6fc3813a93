"""Stock that keeps: it is carried from one period to the next, and orders take time to arrive."""

import datetime
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from jaxnv import limits
from jaxnv.errors import InputError
from jaxnv.options import check_keys, options
from jaxnv.tables.products import Products

LONGEST_AGEING = 32  # periods. A longer shelf life is too long to follow unit by unit while a rule is trained.
_LEAST_AFTERMATH = 3  # periods
COUNT_ROLES = (
    *("product", "quantity", "committed", "on_order", "due", "expires"),
    *("location", "status", "counted", "arrives_in", "life_left"),
)
# How the count is read depends on these.
COUNT_KEYS = ("stock", "columns", "names", "locations", "dates", "counted_on", "repeats")
_SEVERAL_COLUMNS = ("product", "quantity", "committed", "on_order")


@options("replenishment")
class Replenishment:
    """Makes a problem one of stock that keeps. Products may have a `lead_time`, a `shelf_life` and a `holding_cost`.

    Attributes:
        stock: a count of what is on the shelf and on order, as a shop's system exports it. Without it, the stock is
            the product column `on_hand`.
        sold_first: "oldest", or "newest" if customers pick the freshest.
        every: the periods between orders. One is placed now.
        columns: where the count's headers leave a doubt, which hold the "product", the "quantity", what is
            "committed" and "on_order", the dates that it is "due" and "expires", and the "location". A list joins a
            product's name and options, or gives a quantity for each location. "" says that there is no such column.
        names: what the count calls a product or a store, where that is not its name.
        locations: the count's locations to use, if not all.
        dates: "day-first" or "month-first", where the count's dates do not show it.
        counted_on: the day of the count, if it is not the one after the history's last.
        repeats: whether a figure that each of a product's rows repeats is "added" up, or counts "once".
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

    def __post_init__(self) -> None:
        check_keys(self.columns or {}, COUNT_ROLES, "[replenishment] columns")
        for role, headers in (self.columns or {}).items():
            place = f"[replenishment] columns.{role}"
            if isinstance(headers, list) and len(headers) > 1 and role not in _SEVERAL_COLUMNS:
                raise InputError(f"should name one column, not {headers!r}", place=place)
            if not headers and role in ("product", "quantity"):
                raise InputError("is empty, and a count needs one; name its column", place=place)

    def headers(self, role: str) -> list[str]:
        """The count's columns that are given for a role."""
        given = (self.columns or {}).get(role, "")
        return given if isinstance(given, list) else [given] * bool(given)


def check_products(products: Products, replenishment: Replenishment) -> None:
    products.check_readable()
    for column, least, most in (("lead_time", 0, limits.LEAD_TIME), ("shelf_life", 1, limits.SHELF_LIFE)):
        periods, said = np.where(np.isfinite(products[column]), products[column], least), f"{column} {{{column}:g}}"
        products.forbid(periods > most, column, f"{said} is past the limit of {most:,} periods; count in longer ones")
        products.forbid(periods % 1 > 0, column, f"{said} is not a whole number of periods; round it")
        products.forbid(periods < least, column, f"{said} leaves no period to sell in; leave it blank if it keeps")
    for column, cause in (
        ("min_fill_rate", "min_fill_rate does not apply with [replenishment]; raise its shortage_cost instead"),
        ("substitution_cost", "substitution_cost applies only to periodic review, not to [replenishment]; remove it"),
    ):
        products.forbid(products[column] > 0, column, cause)
    span = int(products["lead_time"].max()) + replenishment.every + int(ageing(products).max())
    if (size := len(products) * span**2) > limits.REPLENISHMENT_SIZE:
        cause = (
            f"{size:,} products × (lead time + every + shelf life)² is past the limit of "
            f"{limits.REPLENISHMENT_SIZE:,}; count in longer periods, or plan the longest lead times apart"
        )
        raise InputError(cause, place="[replenishment]")


def ageing(products: Products) -> np.ndarray:
    """Each shelf life that is short enough to follow, and 0 for the rest."""
    return np.where(products["shelf_life"] <= LONGEST_AGEING, products["shelf_life"], 0).astype(int)


def periods_served(products: Products, replenishment: Replenishment) -> int:
    """From now until the last order after today's has arrived."""
    return int(products["lead_time"].max()) + replenishment.every


def periods_affected(products: Products, replenishment: Replenishment) -> int:
    """Those that today's order serves, and those in which what is left of it is sold or expires, in whole rounds."""
    periods = periods_served(products, replenishment) + max(int(ageing(products).max()) - 1, _LEAST_AFTERMATH)
    return -(-periods // replenishment.every) * replenishment.every
