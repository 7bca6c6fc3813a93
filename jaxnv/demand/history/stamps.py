"""The period that each row of a history belongs to, from one column or from several."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from jaxnv.demand.dates import DAY, MONTHS, NOT_A_DATE, plain_letters, read_dates, unix_seconds, without_time
from jaxnv.demand.history.keys import History
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.demand.periods import need_date_order
from jaxnv.demand.weeks import Week, week_of, weeks_among
from jaxnv.errors import InputError
from jaxnv.tables.table import Table, as_text

_OFFSET = r".*\d:\d\d.*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)"
_DATE_AND_CLOCK = r"^(.*?)[ T,_]+(?:at |um )?(\d\d?:\d\d.*)$"
_ROWS_TRIED = 50
_MOST_WEEKS = 5000
_ROWS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Stamps:
    codes: np.ndarray  # each row's place among the labels
    labels: np.ndarray  # distinct, and perhaps not all periods: a total or a note has one too
    days: np.ndarray  # of each label; NaT where it is no date
    ambiguous: str | None = None  # a label whose day and month could be swapped
    timed: bool = False  # the rows had times of day
    universal: bool = False  # they were Unix times, and no time zone was given
    parted: bool = False  # they are weeks, and the one of a new year may have two numbers
    as_listed: bool = False  # they are in order as they stand, though their numbers start again, as 52, 1, 2 do

    @classmethod
    def of(cls, codes: np.ndarray, texts: Sequence[str], history: History) -> "Stamps":
        """One day is one period, however it is spelt."""
        if history.group == "none":
            return cls(codes, np.array(texts, object), *read_dates(texts, history.dates))
        bare = [without_time(text) if len(text) > 5 else text for text in texts]
        same, labels = pd.factorize(np.array(bare, object))
        days, ambiguous = read_dates(list(labels), history.dates)
        return cls(same.astype(np.int32)[codes], labels, days, ambiguous, bare != list(texts)).one_for_each_day()

    def one_for_each_day(self) -> "Stamps":
        one, _ = pd.factorize(np.where(np.isnat(self.days), -1e6 - np.arange(len(self.days)), self.days.astype(float)))
        first = np.unique(one, return_index=True)[1]
        if len(first) == len(one):
            return self
        parted = bool(self.weeks())
        codes = one.astype(np.int32)[self.codes]
        return replace(self, codes=codes, labels=self.labels[first], days=self.days[first], parted=parted)

    def rows(self, kept: np.ndarray | slice) -> "Stamps":
        return replace(self, codes=self.codes[kept])

    def in_order(self) -> "Stamps":
        """With only the labels that are used, oldest first if they are dates or count the periods."""
        used = pd.unique(self.codes)
        if not np.isnat(self.days[used]).any():
            used = used if self.ambiguous else used[np.argsort(self.days[used], kind="stable")]
        elif not self.as_listed and (counts := period_numbers(self.labels[used])) is not None:
            used = used[np.lexsort(counts.T[::-1])]
        place = np.zeros(len(self.labels), np.int32)
        place[used] = np.arange(len(used))
        return replace(self, codes=place[self.codes], labels=self.labels[used], days=self.days[used])

    def weeks(self) -> dict[int, Week]:
        return weeks_among([plain_letters(label) for label in self.labels[:_MOST_WEEKS]])

    def bound(self, history: History, key: str) -> np.datetime64:
        """The day that `since` or `until` means. A week's own label is that week, however the weeks are numbered."""
        text = as_text(getattr(history, key))
        named = (at for at, week in self.weeks().items() if text in (self.labels[at], "{} {}".format(*week)))
        return bound(history, key) if (at := next(named, None)) is None else self.days[at]

    def between(self, history: History) -> np.ndarray:
        """Which labels are from `since` to `until`."""
        kept = np.ones(len(self.labels), bool)
        for key, given, within in (("since", history.since, np.greater_equal), ("until", history.until, np.less_equal)):
            if given is not None and not np.isnat(self.days).any():
                kept &= within(self.days, self.bound(history, key))
            elif given is not None:
                if as_text(given) not in self.labels:
                    cause = f"the periods are not dates, and none is {as_text(given)!r}; "
                    cause += f"they run from {self.labels[0]!r} to {self.labels[-1]!r}"
                    raise InputError(cause, place=f"[demand] {key}")
                kept &= within(np.arange(len(kept)), list(self.labels).index(as_text(given)))
        return kept


def bound(history: History, key: str) -> np.datetime64:
    """The day that `since` or `until` means. Until a month or a year is until its end."""
    text = as_text(getattr(history, key))
    if re.fullmatch(r"(?:19|20|21)\d\d(?:-(?:0[1-9]|1[0-2]))?", text, re.ASCII):
        span = np.datetime64(text)
        last = (span + np.timedelta64(12 if len(text) == 4 else 1, "M")).astype("datetime64[D]") - DAY
        return last if key == "until" else span.astype("datetime64[D]")
    (day,), ambiguous = read_dates([text], history.dates)
    if np.isnat(day) or ambiguous:
        raise InputError(f"{text!r} is not a clear date; write it like 2024-01-31", place=f"[demand] {key}")
    return day


def period_numbers(labels: np.ndarray) -> np.ndarray | None:
    """The numbers in labels such as 7, W7 or 2024 7, a row for each, if the labels are all alike."""
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    if numbers.notna().all():
        return numbers.to_numpy(float)[:, None]
    if len({re.sub(r"\d+", "0", label) for label in labels}) > 1 or not re.fullmatch(
        r"(\d{1,4} )*\D*\d{1,9}", labels[0]
    ):
        return None
    return np.array([[float(digits) for digits in re.findall(r"\d+", label)] for label in labels])


def read_stamps(table: Table, columns: Sequence[int], history: History) -> Stamps:
    if len(columns) > 1:
        return _from_parts(table, columns, history)
    cells = table.cells(columns[0])
    instants, universal = _instants(cells, history)
    if instants is not None:
        days = instants.astype("datetime64[D]")
        timed = bool(((instants != days) & ~np.isnat(days)).any())
        codes, moments = pd.factorize((instants if history.group == "none" else days).view(np.int64))
        moments = moments.view(instants.dtype if history.group == "none" else days.dtype)
        texts = np.datetime_as_string(moments, unit="auto" if history.group == "none" else "D")
        labels = np.where(np.isnat(moments), "", texts).astype(object)
        stamps = Stamps(
            codes.astype(np.int32), labels, moments.astype("datetime64[D]"), None, timed, universal and timed
        )
        return _with_unread(stamps, cells, np.isnat(days) & cells.notna().to_numpy())
    if history.group != "none" and len(table) > _ROWS_TRIED and isinstance(cells.dtype, pd.StringDtype):
        tried = cells.iloc[:: len(cells) // _ROWS_TRIED].dropna().tolist()
        if np.mean([bool(re.match(r"[^:]{8,}\d:\d\d(?!.* \d{4}$)", text)) for text in tried] or [False]) > 0.5:
            hours, rows = _by_hour(cells)
            codes, distinct = table.rows(rows).distinct(columns[0])
            return Stamps.of(codes.astype(np.int32)[hours], distinct.tolist(), history)
    codes, distinct = table.distinct(columns[0])
    return Stamps.of(codes, distinct.tolist(), history)


def _with_unread(stamps: Stamps, cells: pd.Series, unread: np.ndarray) -> Stamps:
    """A cell that is no time keeps its own text, for a message to name."""
    own, texts = pd.factorize(cells[unread].astype(str))
    stamps.codes[unread] = len(stamps.labels) + own
    labels, days = np.r_[stamps.labels, texts.to_numpy(object)], np.r_[stamps.days, np.full(len(texts), NOT_A_DATE)]
    return replace(stamps, labels=labels, days=days)


def _by_hour(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's hour, and a row of each hour. Millions of times have few distinct texts before their first colon."""
    hours = np.empty(len(cells), np.int32)
    known: dict[str, int] = {}
    rows: list[int] = []
    for start in range(0, len(cells), _ROWS_AT_ONCE):
        texts = compute.fill_null(pa.array(cells.iloc[start : start + _ROWS_AT_ONCE]), "")
        heads = compute.list_element(compute.split_pattern(texts, ":", max_splits=1), 0)
        codes, distinct = pd.factorize(heads.to_pandas())
        some_row = np.empty(len(distinct), int)
        some_row[codes] = np.arange(start, start + len(codes))
        places = np.array([known.setdefault(head, len(known)) for head in distinct.tolist()])
        rows += some_row[places >= len(rows)].tolist()
        hours[start : start + len(codes)] = places[codes]
    return hours, np.array(rows)


def _instants(cells: pd.Series, history: History) -> tuple[np.ndarray | None, bool]:
    """The times on the shop's own clock, if they need no reading one by one; and whether that clock is only UTC's."""
    universal, timezone = False, history.timezone
    if cells.dtype.kind != "M":
        tried = cells.iloc[:: max(len(cells) // _ROWS_TRIED, 1)].dropna().astype(str)
        if not len(tried):
            return None, False
        if not np.isnan(unix_seconds(pd.to_numeric(tried, errors="coerce").to_numpy(float))).any():
            try:
                seconds = unix_seconds(cells.astype(float).to_numpy())
            except (TypeError, ValueError):
                return None, False  # a note among them is for the slower reading to name
            cells = pd.Series(np.floor(seconds).astype("datetime64[s]")).dt.tz_localize("UTC")
            universal = timezone is None
        elif timezone and tried.str.fullmatch(_OFFSET).mean() > 0.9:
            is_iso = tried.str.match(r"\d{4}-").all() and not tried.str.contains("(?:GMT|UTC)[+-]").any()
            cells = _universal(cells) if is_iso else _spelt_instants(cells, history.dates)
        else:
            return None, False
    if cells.dt.tz is not None:
        cells = (cells.dt.tz_convert(timezone) if timezone else cells).dt.tz_localize(None)
    return cells.to_numpy(), universal


def _universal(texts: pd.Series) -> pd.Series:
    return pd.to_datetime(texts, utc=True, format="mixed", errors="coerce")


def _spelt_instants(cells: pd.Series, order: str | None) -> pd.Series:
    """The dates are read as any others are, since pandas would settle the order of day and month cell by cell."""
    parts = cells.astype(str).str.strip().str.extract(_DATE_AND_CLOCK).fillna("")
    (day, dates), (clock, clocks) = (pd.factorize(parts[at]) for at in parts)
    days, ambiguous = read_dates(dates.tolist(), order)
    need_date_order(ambiguous, "a time zone")
    # pandas takes GMT+1 for an hour behind, as POSIX does and no till does.
    times = _universal("1970-01-01 " + pd.Series(clocks).str.replace("(?:GMT|UTC)(?=[+-])", "", regex=True))
    since_midnight = (times - pd.Timestamp(0, tz="UTC")).to_numpy("timedelta64[s]")
    return pd.Series(days[day] + since_midnight[clock]).dt.tz_localize("UTC")


def _from_parts(table: Table, columns: Sequence[int], history: History) -> Stamps:
    """A year with a month and perhaps a day, or with a week. Any other columns are joined into one label."""
    codes = np.zeros(len(table), np.int64)
    for column in columns:
        own, texts = table.distinct(column)
        codes, _ = pd.factorize(codes * len(texts) + own)
    some_rows = table.rows(np.unique(codes, return_index=True)[1])
    parts = list(zip(*(some_rows.texts(column) for column in columns), strict=True))
    meanings = [read_name(table.headers[column]).meaning for column in columns]
    dates = [_date_of(each, meanings) for each in parts]
    if 2 * dates.count(None) < len(dates):
        labels = [date or " ".join(each).strip() for date, each in zip(dates, parts, strict=True)]
        return Stamps.of(codes, labels, replace(history, group=None))
    labels = [" ".join(each).strip() for each in parts]
    if not np.isnat(read_dates([each[0] for each in parts[:1]], None).days).any():  # a date beside its time
        return Stamps.of(codes, labels, history)
    return Stamps(codes, np.array(labels, object), np.full(len(labels), NOT_A_DATE))


def _date_of(parts: Sequence[str], meanings: Sequence[Any]) -> str | None:
    with suppress(ValueError, OverflowError):
        year = int(parts[0]) + 2000 * (len(parts[0]) == 2)
        if not 1900 <= year < 2200:
            return None
        if meanings[1:] == ["week"]:
            label = f"{year}-W{int(re.sub(r'^[^0-9]+', '', parts[1])):02}"
            return label if week_of(label.lower()) else None
        if meanings[1:] == ["quarter"]:
            quarter = int(parts[1].upper().lstrip("Q"))
            return f"{year}-Q{quarter}" if 1 <= quarter <= 4 else None
        if (len(parts) == 3 and meanings[2] != "week") or meanings[1:] == ["month"]:
            month = MONTHS.get(plain_letters(parts[1]).rstrip(".")) or int(parts[1])
            date = datetime.date(year, month, int(parts[2]) if len(parts) == 3 else 1).isoformat()
            return date if len(parts) == 3 else date[:7]
    return None
