"""What each column of a history holds, judged from a sample of its rows."""

import re
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from jaxnv.demand.dates import TIME_OF_DAY, WEEKDAY_WORDS, plain_letters, read_dates, unix_seconds
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.tables.spelling import CURRENCY, NOT_RECORDED, Spelt, plain_numbers
from jaxnv.tables.table import Table

Kind = Literal["empty", "date", "time", "weekday", "flag", "number", "text"]

TIME_PARTS = ("date", "year", "month", "week", "day", "weekday", "quarter", "time")
MONEY = ("price", "cost", "revenue", "charge")
FLAGS = {"true": 1.0, "yes": 1.0, "y": 1.0, "t": 1.0, "wahr": 1.0, "vrai": 1.0, "ja": 1.0, "oui": 1.0}
FLAGS |= {"false": 0.0, "no": 0.0, "n": 0.0, "f": 0.0, "falsch": 0.0, "faux": 0.0, "nein": 0.0, "non": 0.0}

_SAMPLE_ROWS = 2000
_DATES_TRIED = 60


class Column:
    """Nothing is worked out until it is asked for, as a wide table may have thousands."""

    def __init__(self, sample: Table, position: int) -> None:
        self._sample, self.position, self.header = sample, position, sample.headers[position]
        self.words, self.meaning, self.generic = read_name(self.header)

    def __repr__(self) -> str:
        return repr(self.header)

    def says(self, pattern: str) -> bool:
        """Whether its name has one of these whole words."""
        return bool(re.search(rf"\b(?:{pattern})\b", self.words))

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, pd.Series]:
        return self._sample.distinct(self.position)

    @property
    def codes(self) -> np.ndarray:
        """Of each sampled row: equal values have equal codes."""
        return self._distinct[0]

    @cached_property
    def _filled(self) -> np.ndarray:
        return ~self._distinct[1].str.fullmatch(f"(?:{NOT_RECORDED}|-)?", case=False).to_numpy(bool)

    @cached_property
    def texts(self) -> pd.Series:
        """Its distinct values, other than blanks."""
        return self._distinct[1][self._filled]

    @property
    def blank_share(self) -> float:
        return 1 - float(self._filled[self._distinct[0]].mean())

    @cached_property
    def values(self) -> np.ndarray:
        """Each sampled row as a number, or NaN. A doubt over the decimal mark is left to whoever uses the column."""
        cells = self._sample.cells(self.position)
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        elif (plain := plain_numbers(self._distinct[1].tolist())) is not None:
            values = plain[self.codes]
        else:
            codes, texts = self._distinct
            spelt = Spelt.of(texts)
            mark = "," if spelt.decimal_marks() == {","} else "."
            values = spelt.values(mark)[codes]
        return np.where(np.abs(values) < 1e30, values, np.nan)

    @cached_property
    def numbers(self) -> np.ndarray:
        return self.values[~np.isnan(self.values)]

    @cached_property
    def kind(self) -> Kind:
        """What most of its values are. A footer or a slip must not change that."""
        codes, dtype = self._distinct[0], self._sample.cells(self.position).dtype
        filled = int(self._filled[codes].sum())
        if not filled:
            return "empty"
        if dtype.kind == "M":
            return "date"
        if dtype.kind == "m":
            return "time"
        if 2 * len(self.numbers) >= filled:
            return "date" if self._counts_days() else "number"
        tried = self._distinct[1].iloc[codes[self._filled[codes]][:: -(-filled // _DATES_TRIED)]].tolist()
        plain = [plain_letters(text) for text in tried]
        if all(text in FLAGS for text in plain):
            return "flag"
        if self.meaning != "product" and (~np.isnat(read_dates(tried, None).days)).mean() >= 0.5:
            return "date"
        if np.mean([bool(TIME_OF_DAY.fullmatch(text[:40])) for text in tried]) >= 0.5:
            return "time"
        return "weekday" if np.mean([bool(re.fullmatch(WEEKDAY_WORDS, text)) for text in plain]) > 0.5 else "text"

    def _counts_days(self) -> bool:
        """Whether its numbers are dates: 20240131, 2024.01, a Unix time, or a spreadsheet's day number."""
        timely = self.meaning in TIME_PARTS or self.says("at|on")
        if not timely and self.meaning not in (None, "index"):
            return False
        if not np.isnan(seconds := unix_seconds(self.numbers)).any():
            return timely or bool(np.ptp(seconds) > 3600)
        tried = [text for text in self.texts.iloc[:_DATES_TRIED] if text[:1].isdigit()]
        spelling = r"\d{8}|\d{10}|\d{12}|\d{14}" + r"|\d{5}(?:[.,]\d+)?" * timely
        spelt = bool(tried) and all(re.fullmatch(spelling, text) for text in tried)
        # One impossible date must not turn the rest into numbers.
        return spelt and bool(np.isnat(read_dates(tried, None).days).mean() <= 0.1 * timely)

    @cached_property
    def is_whole(self) -> bool:
        return self.kind == "number" and bool((self.numbers % 1 == 0).all())

    @property
    def is_key(self) -> bool:
        """Whether its values could be names or ids."""
        return self.kind == "text" or self.is_whole

    @property
    def is_binary(self) -> bool:
        return self.kind == "flag" or (self.kind == "number" and bool(np.isin(self.numbers, (0, 1)).all()))

    @cached_property
    def counts_rows(self) -> bool:
        """Whether it is an index, such as R and pandas write."""
        steps = np.diff(self.numbers)
        if self.meaning == "index":
            return len(self.words) != 1 or (self.is_whole and bool((steps > 0).all()))
        return self.position == 0 and self.is_whole and len(steps) >= 9 and bool((steps == 1).all())

    @cached_property
    def has_currency(self) -> bool:
        return self.kind == "number" and bool(self.texts.iloc[:200].str.contains(CURRENCY).any())

    @property
    def is_money(self) -> bool:
        if self.kind != "number":
            return False
        return self.meaning == "revenue" or self.has_currency or (self.meaning == "total" and self.has_cents)

    @property
    def has_cents(self) -> bool:
        """Whether its values have the two decimals of money."""
        in_cents = np.abs(self.numbers * 100 - np.round(self.numbers * 100)) < 1e-4
        return bool(in_cents.all() and (np.round(self.numbers[self.numbers != 0] * 100) % 10 != 0).sum() > 0)


def columns_of(table: Table) -> list[Column]:
    rows = np.unique(np.linspace(0, len(table) - 1, _SAMPLE_ROWS).astype(int))
    sample = table.rows(rows)
    return [Column(sample, position) for position in range(len(table.headers))]
