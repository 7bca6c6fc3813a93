"""A table with a row for each product, and its periods across the headers: dates, or labels such as W1 and W2."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnv.demand.dates import MONTHS, WEEKDAY_WORDS, plain_letters, read_dates
from jaxnv.demand.history.layout.columns import TIME_PARTS, Column
from jaxnv.demand.history.layout.draft import Draft, Layout
from jaxnv.demand.history.layout.movement import find_movement
from jaxnv.demand.history.layout.outlet import find_named_outlet, unnamed_outlet
from jaxnv.demand.history.layout.period import likeliest_period
from jaxnv.demand.history.layout.product import named_product, product_candidates, take_product
from jaxnv.demand.history.layout.quantity import find_money, named_quantities, refuse_mixed_measures
from jaxnv.demand.history.layout.unit import find_unit
from jaxnv.demand.history.stamps import Stamps, period_numbers
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.errors import AmbiguityError, Reading, listing

_PERIOD_LETTERS = ("w", "m", "q", "t", "d", "cw", "fy")
_DATE, _NAME = "date", "name"
_DATE_WITHIN = r"\d{4}-[WwQq]\d\d?|\d{4}[-./]\d\d?(?:[-./]\d\d?)?|\d\d?[-./]\d\d?[-./]\d{2,4}"


class Run(NamedTuple):
    """Numeric columns whose headers differ only in a date or a number."""

    columns: list[Column]
    timely: bool  # the headers themselves show that they are periods, as P1 and P2 do not
    rest: str  # the headers' other words, as in "Jan units"

    @property
    def span(self) -> str:
        return f"{self.columns[0]!r} to {self.columns[-1]!r}"

    @property
    def labels(self) -> list[str]:
        """Without what R puts before a date, or a measure's name beside it."""
        within = [re.search(_DATE_WITHIN, column.header) for column in self.columns]
        if all(within) and (self.rest or self.columns[0].header[0] == "X"):
            return [match[0] for match in within if match]
        return [column.header for column in self.columns]


def find_periods(draft: Draft) -> Run | None:
    """The columns that are periods, if any are. `columns.period` names the first of them."""
    runs = _runs_among([column for column in draft.columns if column.position not in draft.reserved])
    told = draft.history.shape == "across"
    if draft["period"]:
        runs = [run for run in runs if draft["period"][0] in run.columns]
    if told and not runs:
        draft.ask("no columns of periods, such as dates or W1 and W2, were found")
    if not runs or not (told or draft["period"] or _are_periods(draft, runs)):
        return None
    if len(runs) > 1 and runs[1].timely and _unlike_units(runs[0].rest) == _unlike_units(runs[1].rest):
        readings = [Reading(run.span, {"demand.columns.period": run.columns[0].header}) for run in runs[:4]]
        draft.ask("more than one run of columns could hold the units sold", readings)
    return runs[0]


def _are_periods(draft: Draft, runs: Sequence[Run]) -> bool:
    """Headers such as P1 and P2 could as well be products, and the rows of a long table may have a few like Q1."""
    in_runs = {column for run in runs for column in run.columns}
    run, rest = runs[0], [column for column in draft.columns if column not in in_runs]
    period, _ = likeliest_period(rest)
    if period and any(column.meaning == "quantity" and not column.says("total") for column in named_quantities(rest)):
        return False  # they are a long table's lags or forecasts
    if period and not draft["product"] and not any(_could_name_products(column, period) for column in rest):
        return False  # the rows are the periods
    if run.timely:
        # Beside a column of dates, single letters with numbers are more likely a wide table's products.
        lettered = all(re.fullmatch(r"\w\d+", column.header) for column in run.columns)
        dated = any(column.kind == "date" for column in rest)
        named = draft["product"] or any(column.meaning == "product" for column in rest)
        return not (dated and (len(run.columns) < 4 or named_quantities(rest) or (lettered and not named)))
    if period:
        return False
    if draft["product"] or named_product(draft, rest):
        return len(run.columns) >= len(rest) - 2
    if draft.labels is not None:
        return product_candidates(draft)[1]
    if len(run.columns) > min(len(rest), 3) and any(_could_name_rows(column, run) for column in rest):
        shapes = {"across": "they are periods", "wide": "they are products"}
        readings = [Reading(meaning, {"demand.shape": shape}) for shape, meaning in shapes.items()]
        draft.ask(f"the columns {run.span} could be periods or products", readings)
    return False


def _could_name_rows(column: Column, run: Run) -> bool:
    """Where both the rows and the columns are numbered, either could be the products."""
    numbered = column.is_key and column.meaning in (None, "index", "name", "category") and len(run.columns) > 2
    return column.kind == "text" or (numbered and (column.meaning is not None or column.position == 0))


def _could_name_products(column: Column, period: Sequence[Column]) -> bool:
    """Row numbers could be ids, but not where each row has a date of its own."""
    numbers_dates = column.counts_rows and period[0].kind == "date" and len(period[0].texts) == len(column.texts)
    return column.is_key and not (numbers_dates and column.words != "id")


def describe(draft: Draft, run: Run) -> Layout:
    draft.values, draft.roles["period"] = run.columns, run.columns[:1]
    _refuse_a_period_twice(draft, run)
    find_named_outlet(draft)
    if not draft["product"]:
        if not any(column.is_key and column.meaning not in TIME_PARTS for column in draft.free):
            _refuse_periods_down_as_well(draft, run)
        candidates, sure = product_candidates(draft)
        before = [column for column in draft.free if column.is_key and column.position < run.columns[0].position]
        take_product(draft, candidates if sure or candidates else before)
    if draft.keys.repeats(*draft["product"], *draft["outlet"]):
        refuse_mixed_measures(draft)
        _refuse_periods_down_as_well(draft, run)
    find_unit(draft)
    find_movement(draft)
    if not draft["outlet"] and "outlet" not in draft.given:
        draft.roles["outlet"] = unnamed_outlet(draft)
    if draft.labels is None:
        find_money(draft)
    stamps = Stamps.of(np.arange(len(run.columns)), run.labels, draft.history)
    layout = draft.finished("across", replace(stamps, as_listed=_start_again(stamps.labels)))
    return replace(layout, notes=_on_impossible_dates(draft, run))


def _start_again(labels: np.ndarray) -> bool:
    """Whether their numbers count up, and go back to 1 with a new year."""
    numbers = period_numbers(labels)
    if numbers is None or numbers.shape[1] > 1:
        return False
    steps = np.diff(numbers[:, 0])
    return bool(((steps == 1) | (numbers[1:, 0] == 1)).all() and numbers.max() >= 12 and len(steps) > 1)


def _refuse_a_period_twice(draft: Draft, run: Run) -> None:
    """Two years' Januaries are no one period, and nor are one day's units and takings."""
    if (again := pd.Index([column.header for column in run.columns]).duplicated()).any():
        draft.table.fail(
            f"{run.columns[again.argmax()]!r} heads more than one column; give each a header of its own, or add a row "
            "above the headers with the year or the measure of each"
        )


def _on_impossible_dates(draft: Draft, run: Run) -> tuple[str, ...]:
    """A sheet may have 31 columns for every month, which matters only if one that is no day has sales."""
    spelling = re.sub(r"\d+", "0", run.columns[0].header)
    alike = [each for each in draft.free if re.sub(r"\d+", "0", each.header) == spelling and each.numbers.any()]
    note = f"left out, as no date in the calendar: the column {listing((each.header for each in alike), 4)}"
    return (note,) * bool(alike and re.search(_DATE_WITHIN, run.columns[0].header))


def _refuse_periods_down_as_well(draft: Draft, run: Run) -> None:
    """Such as a row for each year under a column for each month. Adding those rows up would be wrong."""
    for column in draft.free:
        timely = column.kind == "date" or (column.meaning in TIME_PARTS and column.generic)
        if timely and len(column.texts) > 1 and column.position not in draft.filtered:
            last = column.texts.iloc[-1]
            reading = Reading(f"only the rows of {last}", {f"demand.where.{column.header}": last})
            question = f"has periods both across ({run.span}) and down ({column!r}); give each period one row or column"
            raise AmbiguityError(question, draft.table.source, draft.table.title, [reading])


def _runs_among(columns: Sequence[Column]) -> list[Run]:
    """The likeliest first."""
    by_pattern: dict[tuple[bool, str, str], list[Column]] = defaultdict(list)
    dated = ~np.isnat(read_dates([column.header for column in columns], None).days)
    for column, is_date in zip(columns, dated, strict=True):
        if pattern := _pattern(column.header, is_date):
            by_pattern[pattern].append(column)
    runs = [
        Run(members, timely, rest)
        for (timely, unit, rest), members in by_pattern.items()
        if (len(members) > 1 or unit == _DATE)
        # "May cake" and "June cake" are products.
        and (len(members) > 2 or not (unit.startswith(_NAME) and rest) or read_name(rest).generic)
        and np.mean([column.kind in ("number", "empty") for column in members[:20]]) > 0.5
    ]
    return sorted(runs, key=lambda run: (not run.timely, _unlike_units(run.rest), -len(run.columns)))


def _unlike_units(rest: str) -> int:
    return {"index": 0, "quantity": 0, "count": 1, None: 2}.get(read_name(rest).meaning, 3)


def _pattern(header: str, is_date: bool) -> tuple[bool, str, str] | None:
    """Whether it names a period, the kind of label that it has, and its other words."""
    text = plain_letters(header[:80])
    dated = "quarter" if re.search(r"(?<![a-z])q[1-4]", text) else _DATE  # A quarter among months is their subtotal.
    if is_date:
        # Five digits may be a spreadsheet's day number, but are more often a product's id.
        return (False, "number", "") if len(text) == 5 and text.isdigit() else (True, dated, "")
    words = re.findall(r"[^\W\d_]+", text)
    if (match := re.search(_DATE_WITHIN, text)) and not np.isnat(read_dates([match[0]], None).days[0]):
        return (
            True,
            dated,
            " ".join(word for word in re.findall(r"[^\W\d_]+", text.replace(match[0], " ")) if word != "x"),
        )
    named = [word for word in words if word in MONTHS or re.fullmatch(WEEKDAY_WORDS, word)]
    if named:
        letters = [word for word in words if word in _PERIOD_LETTERS]  # as in "Jan W1"
        return True, " ".join([_NAME, *letters]), " ".join(word for word in words if word not in (*named, *letters))
    if not re.search(r"\d", text):
        return None
    if re.fullmatch(r"(?:19|20)\d\d(?:[0-5]\d)?|\d\d?[/-]\d\d?|\d\d?\.\d\d?\.", text):
        return False, "number", ""
    if re.fullmatch(r"(?:19|20)\d\d [^\W\d]+\.?", text) and read_name(words[0]).meaning is None:
        return False, "year", ""  # The word may be some language's month.
    units = [word for word in words if word in _PERIOD_LETTERS or read_name(word).meaning in TIME_PARTS]
    rest = " ".join(word for word in words if word not in units)
    return bool(units), " ".join(units) or "number", rest
