"""The `[forecast]` table."""

import datetime
from typing import Annotated, Any

import numpy as np
import pydantic

from jaxnv import limits
from jaxnv.demand.named_days import dates_named
from jaxnv.errors import InputError
from jaxnv.options import options


@options("forecast")
class Forecast:
    """Plan for the periods that follow the history, and not for an average one. It needs none of these keys.

    Attributes:
        features: columns of the history that are known in advance: numbers, flags or categories. In a wide history,
            a pattern such as "{name} promotion" is one column for each product.
        future: a table of the periods to plan and their features, laid out like the history without its quantity.
        periods: with no `future`, the number of open periods to plan after the history's last. The default is 1.
        country: whose public holidays to learn, such as "DE", or "DE-BY" for one of its regions.
        given: a column with your own point forecast, in the history and in `future`. Only its errors are then learnt.
        events: your own, each with its dates and spans, past and to come. Their effects are learnt as a holiday's are.
        adjustments: dicts that each multiply the forecast for some `dates` by a `factor`. They may name `products`,
            and give a `reason` for the page to show.
    """

    features: list[str] | tuple[str, ...] | None = None
    future: Any = None
    periods: Annotated[int, pydantic.Field(ge=1, le=limits.PERIODS_AHEAD)] | None = None
    country: str | None = None
    given: str | None = None
    events: dict[str, list[str | datetime.date]] | None = None
    adjustments: list[dict[str, Any]] | None = None

    def __post_init__(self) -> None:
        if self.future is not None and self.periods is not None:
            raise InputError(
                "the future table gives the periods to plan; keep one of the two", place="[forecast] periods"
            )

    def event_days(self, order: str | None) -> dict[str, np.ndarray]:
        """`order` is the history's `dates`."""
        events = (self.events or {}).items()
        return {name: dates_named(dates, order, f"[forecast] events.{name}") for name, dates in events if dates}

    @property
    def columns(self) -> list[str]:
        """Those that it reads."""
        return list(dict.fromkeys([*(self.features or ()), *filter(None, [self.given])]))
