"""A supplier's terms, as the user gives them."""

import datetime
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NoReturn

import numpy as np
import pydantic

from jaxnv import limits
from jaxnv.demand.dates import WEEKDAYS
from jaxnv.demand.named_days import dates_named
from jaxnv.errors import InputError, suggestion
from jaxnv.options import Amount, options

_SPELLINGS = {name[:length].casefold(): at for at, name in enumerate(WEEKDAYS) for length in range(2, len(name) + 1)}
_ROUNDING = 0.011  # Three thirds may be written as 33% each.


@options("[suppliers]")
class Supplier:
    """The terms that a supplier's products share. The product column `supplier` names one.

    Attributes:
        order_on: the weekdays on which it takes orders, such as ["Mon", "Thu"]. They need dates.
        every: the periods between its orders, for the products that do not give their own.
        order_cost: for each order, however many products are on it.
        min_value: an order is at least this at cost, or is not placed.
        free_from: an order of at least this at cost has no `order_cost`.
        lead_time: for the products that do not give their own: a whole number, or a few with their chances, such as
            {2: 0.7, 4: 0.3}. All the products of one order come together.
        no_delivery: the weekdays, dates and spans of dates on which nothing comes. It comes on the next open day.
    """

    name: str
    order_on: Any = None
    every: Annotated[int, pydantic.Field(ge=1, le=limits.PERIODS_BETWEEN_ORDERS)] | None = None
    order_cost: Amount = 0.0
    min_value: Amount = 0.0
    free_from: Amount | None = None
    lead_time: Any = None
    no_delivery: Any = None

    def __post_init__(self) -> None:
        if self.free_from is not None and not self.order_cost:
            raise InputError("waives the order_cost, and there is none; give what delivery costs", place="free_from")
        _ = self.order_days, self.lead_times, self.days_without_delivery

    @property
    def has_a_threshold(self) -> bool:
        """Whether a small order may not be worth placing."""
        return bool(self.order_cost or self.min_value)

    @property
    def order_days(self) -> list[int]:
        """From 0 for Monday. It is empty if any day will do."""
        if self.order_on is not None and not _entries(self.order_on, "order_on"):
            raise InputError("names no day; list its days, or leave it out for every day", place="order_on")
        return sorted({day for entry in _entries(self.order_on, "order_on") for day in _weekdays(entry, "order_on")})

    @property
    def days_without_delivery(self) -> tuple[list[int], np.ndarray]:
        """The weekdays, and the dates."""
        entries = _entries(self.no_delivery, "no_delivery")
        dated = [entry for entry in entries if re.search(r"\d", entry)]
        weekdays = {day for entry in entries if entry not in dated for day in _weekdays(entry, "no_delivery")}
        return sorted(weekdays), dates_named(dated, None, "no_delivery")

    @property
    def lead_times(self) -> dict[int, float]:
        """Each with its chance, shortest first. It is empty if none is given."""
        if self.lead_time is None:
            return {}
        chances: dict[int, float] = {}
        for value, chance in _pairs(self.lead_time):
            periods, part = _number(value), _number(chance)
            if periods % 1 or not 0 <= periods <= limits.LEAD_TIME:
                raise InputError(f"{value!r} is not a whole number from 0 to {limits.LEAD_TIME}", place="lead_time")
            if not 0 <= part <= 1 or periods in chances:
                cause = f"{value!r} should be given once, with a chance from 0 to 1, not {chance!r}"
                raise InputError(cause, place="lead_time")
            chances[int(periods)] = part
        if abs((total := math.fsum(chances.values())) - 1) > _ROUNDING:
            raise InputError(f"the chances sum to {total:.6g}, not 1; correct them", place="lead_time")
        if len(chances) > limits.LEAD_TIMES:
            raise InputError(f"has more than the limit of {limits.LEAD_TIMES} values; merge some", place="lead_time")
        return {periods: chances[periods] / total for periods in sorted(chances) if chances[periods]}


@dataclass(frozen=True, eq=False)
class Suppliers:
    """A problem's, as a sequence that can say where each was given."""

    entries: tuple[Supplier, ...] = ()
    places: tuple[str, ...] = ()
    source: str | None = None

    def __iter__(self) -> Iterator[Supplier]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, number: int) -> Supplier:
        return self.entries[number]

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.entries]

    def fail(self, number: int, key: str, cause: str, kind: type[InputError] = InputError) -> NoReturn:
        raise kind(f"for {self.entries[number].name!r}, {cause}", self.source, f"{self.places[number]}, {key}")


def _entries(given: Any, place: str) -> list[str]:
    """A list, or the text of a cell, such as "Mon, Thu"."""
    listed = [] if given is None else [given] if isinstance(given, str | datetime.date) else given
    if not isinstance(listed, Sequence) or not all(isinstance(each, str | datetime.date) for each in listed):
        raise InputError(f'should be a list of days, such as ["Mon", "Thu"], not {given!r}', place=place)
    entries = []
    for text in (re.sub(r"\s*[-–]\s*", "-", str(each).removesuffix(" 00:00:00")) for each in listed):
        # A comma before a year alone is part of a date, and so are a date's spaces.
        for part in filter(None, map(str.strip, re.split(r"[;|&+]|,(?! *\d{4} *(?:[,;]|$))|\band\b", text))):
            entries += (
                [part] if re.search(r"\d", part) and not re.search(r"\d{4}-\S+\s|\s\d{4}-", part) else part.split()
            )
    return entries


def _weekdays(entry: str, place: str) -> list[int]:
    """Of a day, a span such as Mon-Fri, or days such as Mon/Thu."""
    days: list[int] = []
    for span in entry.split("/"):
        ends = [word.removesuffix(".") for word in span.split("-", 1)]
        for word in (word for word in ends if word.casefold() not in _SPELLINGS):
            raise InputError(f"{word!r} is not a weekday; {suggestion(word, WEEKDAYS)}", place=place)
        first, last = _SPELLINGS[ends[0].casefold()], _SPELLINGS[ends[-1].casefold()]
        days += [(first + later) % 7 for later in range((last - first) % 7 + 1)]
    return days


def _pairs(given: Any) -> list[tuple[Any, Any]]:
    """Each lead time and its chance. A cell spells them as "2: 70%; 4: 30%"."""
    if isinstance(given, Mapping):
        return list(given.items())
    if isinstance(given, str) and re.search("[:=]", given):
        pattern = r"[\s{]*([^\s:=;,{}]+)\s*[:=]\s*(\d*(?:[.,]\d+(?!\d*\s*[:=]))?\s*%?)[\s;,}]*"
        if re.fullmatch(f"(?:{pattern})+", given):
            return re.findall(pattern, given)
    return [(given, 1)]


def _number(given: Any) -> float:
    text = str(given).strip()
    try:
        return float(text.removesuffix("%").replace(",", ".")) / (100 if text.endswith("%") else 1)
    except ValueError:
        cause = f'{given!r} is not a number; give a whole one, or a few with their chances, as in "2: 70%; 4: 30%"'
        raise InputError(cause, place="lead_time") from None
