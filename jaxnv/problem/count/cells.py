"""The units and the dates in a count's cells."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnv.demand.dates import DAY, NOT_A_DATE, plain_letters, read_dates
from jaxnv.demand.history.layout.columns import Column
from jaxnv.errors import AmbiguityError, Reading
from jaxnv.tables.spelling import NOT_RECORDED, Spelt
from jaxnv.tables.table import Table

_NONE_THERE = r"not stocked|out of stock|sold out|no stock|nil|ausverkauft|agotado|epuise|épuisé|rupture"
_NOT_COUNTED = r"not tracked|untracked|not counted|unlimited|∞"
_PIECES = r"(?<=\d) ?(?:pcs?|pieces?|units?|ea|each|nos|stk|stück|st|uds?|unidades|pièces?|pz)\.?$"
# Systems write the ends of their calendars where they have no date.
_NO_DATE = rf"(?:{NOT_RECORDED}|[-–—]|tb[acd]|unknown|never|false|0|.*\b(?:0000|1899|1900|1970|2099|2999|9999)\b.*)?"
_MONTH_ONLY = r"\d{4}[-/.]\d\d?|(?:\d\d?|[^\W\d]+\.?)[-/. ]\d{4}"
_TEXTS_TRIED = 60


def holds_units(column: Column) -> bool:
    """Whether most of its distinct values are numbers, or words that stand for one. An empty column may."""
    texts = column.texts.iloc[:_TEXTS_TRIED].str.replace(_PIECES, "", case=False, regex=True)
    texts = texts[~texts.str.fullmatch(f"{_NONE_THERE}|{_NOT_COUNTED}", case=False)]
    spelt = Spelt.of(texts)
    return 2 * int((spelt.readable(".") | spelt.readable(",")).sum()) >= len(texts) and not column.has_currency


def holds_dates(column: Column) -> bool:
    """An empty column may."""
    texts = column.texts[~column.texts.str.fullmatch(_NO_DATE, case=False)].iloc[:_TEXTS_TRIED]
    return 2 * int((~np.isnat(read_dates(texts.tolist(), None).days)).sum()) >= len(texts)


def read_units(table: Table, column: int, ours: np.ndarray) -> np.ndarray:
    """NaN where nothing was counted. Only the rows that are `ours` must be readable."""
    cells = table.cells(column)
    if cells.dtype.kind in "iuf":
        return table.numbers(column, blanks=True, signed=True)
    texts = table.texts(column)
    bare = texts.str.replace(_PIECES, "", case=False, regex=True)
    cells = cells.astype(object).mask(bare != texts, bare).mask(texts.str.fullmatch(_NONE_THERE, case=False), 0)
    # Other products' numbers stay, as they may show which decimal mark the column has.
    spelt = Spelt.of(bare)
    unread = texts.str.fullmatch(_NOT_COUNTED, case=False) | ~(ours | spelt.readable(".") | spelt.readable(","))
    frame = table.frame.copy(deep=False)
    frame.isetitem(column, cells.mask(unread))
    return replace(table, frame=frame).numbers(column, blanks=True, signed=True, unrecorded=True)


def read_days(table: Table, columns: Sequence[int], ours: np.ndarray, order: str | None) -> list[np.ndarray]:
    """Each column's dates, with NaT for a blank. One column may show the order of day and month in another."""
    texts = [table.texts(at) for at in columns]
    texts = [each.mask(each.str.fullmatch(_NO_DATE, case=False), "") for each in texts]
    labels = pd.Index([label for label in pd.unique(np.concatenate([[], *texts])) if label])
    days, ambiguous = read_dates(labels.tolist(), order)
    if ambiguous:
        readings = [
            Reading(f"the {part} is first", {"replenishment.dates": f"{part}-first"}) for part in ("day", "month")
        ]
        raise AmbiguityError(
            f"{ambiguous!r} could have the day or the month first", table.source, table.title, readings
        )
    found = [np.append(days, NOT_A_DATE)[labels.get_indexer(each)] for each in texts]
    for at, each, dates in zip(columns, texts, found, strict=True):
        table.rows(ours).check_calculated(at)
        for row in np.flatnonzero(ours & np.isnat(dates) & (each != "").to_numpy())[:1]:
            cause = f"{each.iloc[row]!r} is not a date; write it like 2024-01-31, or leave it blank"
            table.fail(cause, int(row), table.headers[at])
    return found


def to_month_ends(days: np.ndarray, texts: pd.Series) -> np.ndarray:
    """What expires in a month, with no day given, lasts until that month ends."""
    month_only = np.array([bool(re.fullmatch(_MONTH_ONLY, plain_letters(text))) for text in texts], bool)
    ends = (days.astype("datetime64[M]") + np.timedelta64(1, "M")).astype("datetime64[D]") - DAY
    return np.where(month_only, ends, days)
