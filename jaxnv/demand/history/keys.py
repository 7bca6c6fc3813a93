"""The `[demand]` table of a history."""

import datetime
import zoneinfo
from typing import Any, Literal

from jaxnv.errors import InputError, suggestion
from jaxnv.options import Positive, check_keys, options

Shape = Literal["long", "lines", "wide", "receipts", "across"]
UnitSizes = dict[str, Positive | dict[str, Positive]]
ROLES = (
    *("period", "product", "quantity", "outlet", "receipt", "status", "movement", "unit", "divided_by"),
    *("price", "revenue", "cost"),
)
STOCK_ROLES = ("stock", "left_over", "sold_out", "in_stock")
_JOINED = ("period", "product", "status")  # these may take several columns


@options("demand")
class History:
    """Demand as it was in past periods. What is not given is worked out from the table, and said in a warning.

    Attributes:
        history: a DataFrame in any of the shapes, or a periods × products array.
        columns: which columns hold the "period", the "product", the "quantity" and the "outlet". A list joins
            columns, such as a year, a month and a day. One of "stock", "left_over", "sold_out" and "in_stock" says
            when a product ran out, and demand is then estimated; in a wide history it is a pattern, as "{name} waste".
        where: keeps the rows in which each named column has the given value.
        weight: the column that holds each period's weight. Without it, periods are equally likely.
        names: what the history calls each product, where that is not its name.
        group: sum the periods by "day", "week" or "month". Times of day are ignored unless it is "none".
        dates: "day-first" or "month-first", where the dates themselves do not show it.
        closed: "drop" or "keep" the periods whose rows show that nothing sold. They are kept unless it is given.
        late_launch: a new product is planned on its "own" periods; or "trim" the earlier ones from every product,
            or count them as "zero" demand.
        returns: "net" negative quantities against their period's sales, as a long history does, or "ignore" them.
        blanks: a blank quantity is "zero", or is "unknown".
        shape: a row is a period and a product ("long"), one unit sold ("lines"), a period ("wide"), a receipt with
            a column for each product ("receipts"), or a product with its periods "across" the columns.
        since: the first date to use.
        until: the last date to use.
        gaps: a period with no row at all is one of "zero" sales, or one in which the shop was "closed".
        closed_on: weekdays, dates and spans such as "2024-08-01/2024-08-20" on which no sales means closed.
        discontinued: "keep" a product that has stopped selling, and plan it on its own periods; "drop" it from
            the plan; or count the periods since as "zero" demand.
        strays: "drop" the rows that have no period or no product, in place of refusing them.
        timezone: the shop's, such as "Europe/Berlin", for Unix times and times with an offset.
        in_stock: with periods across the columns, a second table like the history that holds `in_stock`.
        one_offs: "drop" or "keep" sales that are far above a product's others, as a bulk order or a slip is. A
            forecast drops them unless it is given, and a plain history keeps them.
        leave_out: dates and spans not to learn from; or a dict of them by product.
        sold_as: in a stock ledger, the values of the "movement" column that are sales, where its words do not say.
        units: how many single units each value of the "unit" column holds: one number, or one for each product.
        duplicates: "drop" or "sum" the rows with the same period, product, outlet and quantity as an earlier one.
    """

    history: Any
    columns: dict[str, str | list[str]] | None = None
    where: dict[str, Any] | None = None
    weight: str | None = None
    names: dict[str, str] | None = None
    group: Literal["day", "week", "month", "none"] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    closed: Literal["keep", "drop"] | None = None
    late_launch: Literal["own", "trim", "zero"] | None = None
    returns: Literal["net", "ignore"] | None = None
    blanks: Literal["zero", "unknown"] | None = None
    shape: Shape | None = None
    since: str | int | datetime.datetime | datetime.date | None = None
    until: str | int | datetime.datetime | datetime.date | None = None
    gaps: Literal["zero", "closed"] | None = None
    closed_on: list[str | datetime.date] | None = None
    discontinued: Literal["keep", "drop", "zero"] | None = None
    strays: Literal["drop"] | None = None
    timezone: str | None = None
    in_stock: Any = None
    one_offs: Literal["drop", "keep"] | None = None
    leave_out: list[str | int | datetime.date] | dict[str, list[str | int | datetime.date]] | None = None
    sold_as: list[str | int] | None = None
    units: UnitSizes | None = None
    duplicates: Literal["drop", "sum"] | None = None

    def __post_init__(self) -> None:
        check_keys(self.columns or {}, ROLES + STOCK_ROLES, "[demand] columns")
        for role, headers in (self.columns or {}).items():
            if isinstance(headers, list) and len(headers) > 1 and role not in _JOINED:
                raise InputError(f"should name one column, not {headers!r}", place=f"[demand] columns.{role}")
        if self.sold_as is not None and not self.headers("movement"):
            raise InputError("needs columns.movement, the column that holds these values", place="[demand] sold_as")
        if self.timezone is not None and self.timezone not in (zones := zoneinfo.available_timezones()):
            cause = f"{self.timezone!r} is not a time zone; {suggestion(self.timezone, sorted(zones))}"
            raise InputError(cause, place="[demand] timezone")

    @property
    def stock_headers(self) -> dict[str, str]:
        return {role: given[0] for role in STOCK_ROLES if (given := self.headers(role))}

    @property
    def tells_sell_outs(self) -> bool:
        return bool(self.stock_headers) or self.in_stock is not None

    def headers(self, role: str) -> list[str] | None:
        """The columns given for a role. None leaves it open, and an empty name says that there is no such column."""
        given = (self.columns or {}).get(role)
        return given if given is None or isinstance(given, list) else [given] * bool(given)

    def labels(self, names: list[str] | tuple[str, ...]) -> list[str]:
        """What the table calls these products."""
        for name in self.names or {}:
            if name not in names:
                raise InputError(f"{name!r} is not a product; {suggestion(name, names)}", place="[demand] names")
        return [(self.names or {}).get(name, name) for name in names]
