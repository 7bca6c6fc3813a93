"""Which columns say when each sale was made."""

import re
from collections.abc import Sequence

import numpy as np

from jaxnv.demand.dates import read_dates
from jaxnv.demand.history.layout.columns import Column
from jaxnv.demand.history.layout.draft import Draft, as_role
from jaxnv.demand.history.stamps import read_stamps

_OF_THE_SALE = r"order|sale|sold|trans|invoice|creat|purchase|business|receipt|bill|bestell|verkauf|venta|vente"
_OF_SOMETHING_ELSE = (
    r"ship|due|deliv|birth|dob|expir|updat|modif|paid|fulfil|cancel|refund|return|launch|open|join|restock|export|"
    r"liefer|promis|requir|manufact|signup|regist"
)
_FINEST_FIRST = ("date", "day", "week", "month", "quarter", "time", "year")


def find_period(draft: Draft, may_ask: bool) -> None:
    """And read each row's, if there is such a column."""
    if "period" not in draft.roles:
        draft.roles["period"], rivals = likeliest_period(draft.free)
        if rivals and may_ask:
            draft.ask("more than one column could be the date of the sale", as_role("period", draft["period"] + rivals))
    elif len(draft["period"]) == 1 and draft.history.shape is None:
        draft.roles["period"] = _with_coarser_parts(draft["period"][0], draft.free)
    if not (period := draft["period"]):
        return
    if period[0].kind == "date" and not np.isnat(read_dates([period[0].header], None).days[0]):
        draft.table.fail(f"has no header, as its first line has the date {period[0]!r}; add one that names the columns")
    if "receipt" not in draft.roles and draft.history.shape is None:
        numbers = (each for each in draft.free if each.meaning == "receipt" and each.is_key and not each.says("count"))
        draft.roles["receipt"] = [column for column in numbers if column.generic or column.kind == "text"][:1]
    draft.fill_from_first_lines("period")
    draft.stamps = read_stamps(draft.table, [column.position for column in period], draft.history)


def likeliest_period(columns: Sequence[Column]) -> tuple[list[Column], list[Column]]:
    """A column of dates, or else a year with its parts or one that is called like a period; and any as likely."""
    dated = sorted((column for column in columns if column.kind == "date"), key=_rank)
    if not dated or re.search(_OF_SOMETHING_ELSE, dated[0].words):
        finest = next(filter(None, (_part(columns, meaning) for meaning in _FINEST_FIRST)), None)
        if finest or not dated:
            return _with_coarser_parts(finest, columns) if finest else [], []
    best, day = dated[0], _part(columns, "day")
    rivals = [
        column
        for column in dated[1:]
        if _rank(column)[:2] == _rank(best)[:2]
        and len(column.texts) >= len(best.texts) / 2
        and not column.texts.str[:10].isin(best.texts.str[:10]).all()
    ]
    only_months = best.texts.str.fullmatch(r"\d{4}-\d\d").all()
    return [best, day] if day and day.is_whole and only_months else [best], rivals


def _rank(column: Column) -> tuple[int, bool, int]:
    if column.words == "date":
        by_name = 0
    elif re.search(_OF_SOMETHING_ELSE, column.words):
        by_name = 3
    else:
        by_name = 1 if re.search(_OF_THE_SALE, column.words) else 2
    return by_name, column.blank_share > 0.5 or column.meaning in ("month", "week"), -len(column.texts)


def _part(columns: Sequence[Column], meaning: str) -> Column | None:
    """The column that is called this. Beside other parts of a date, a `day` of weekdays' names is not one."""
    parts = sum(column.generic and column.meaning in ("year", "month", "week", "day") for column in columns)
    for column in columns:
        if meaning == "year" and column.meaning is None and parts and _holds_years(column):
            return column
        if column.meaning == meaning and column.generic:
            names_weekday = column.kind == "weekday" and parts == 1
            if column.is_whole or column.kind in ("text", "time", "empty") or names_weekday:
                return column
    return None


def _holds_years(column: Column) -> bool:
    return (
        column.is_whole and column.numbers.min() >= 1990 and column.numbers.max() < 2100 and np.ptp(column.numbers) < 15
    )


def _with_coarser_parts(period: Column, columns: Sequence[Column]) -> list[Column]:
    """Week 1 of two years is two periods, and so is day 1 of two months."""
    if period.kind == "date":
        return [period]
    found = (_part([*columns, period], part) for part in ("year", "month"))
    year, month = (None if part is period else part for part in found)
    within_month = period.is_whole and period.numbers.max() <= {"day": 31, "date": 31, "week": 5}.get(
        period.meaning or "", 0
    )
    if month and period.meaning == "week" and len(month.texts) <= 2:
        within_month = False  # they are the first weeks of a year
    return [part for part in (year, month if within_month else None, period) if part]
