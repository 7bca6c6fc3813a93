"""Numbers as people write them: 1,234.5, 1.234,5, 1 234, $9, 9 €, 40%, (3)."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

MONEY = "[$€£¥₹]"
NOT_RECORDED = r"n[./]?a\.?|nan|null|none|<na>|\?|---?"  # how programs and people mark a missing value
CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪₴₦₫฿￥]|Rs\.?|kr\.?|Fr\.?|zł|Kč|Ft|円|元"
    "|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|MXN|TRY|TL|ZAR)"
)
_SPACES = "[ \u00a0\u202f\u2009]"
_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{2,3}})*{0}\d{{3}}"  # in threes, or in lakhs and crores
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_DASH = "[-–—]"
_BEYOND_DOUBT = re.compile(r"-?[0-9]{1,15}(?:\.[0-9]{1,2})?")


def plain_numbers(cells: Sequence[object]) -> np.ndarray | None:
    """If all are texts such as 12 and 2.50. Most columns are, and `Spelt` takes long over thousands of short ones."""
    plain = all(isinstance(cell, str) and _BEYOND_DOUBT.fullmatch(cell) for cell in cells)
    return np.array(cells, float) if plain else None


class Spelt(NamedTuple):
    """Distinct texts, reduced to a sign, digits, points and commas."""

    digits: pd.Series
    percent: np.ndarray

    @classmethod
    def of(cls, texts: pd.Series) -> "Spelt":
        odd = ~texts.str.fullmatch(r"[+-]?[\d.,]*").to_numpy(bool)
        digits, percent = texts.copy(), np.zeros(len(texts), bool)
        if odd.any():
            some = texts[odd].str.replace("\u2212", "-").str.replace(_SPACES, " ", regex=True)
            percent[odd] = some.str.fullmatch(r"% ?[^%]+|[^%]+%\)?")
            some = some.str.replace(rf"^([(+-]?) *(?:{CURRENCY}|%) *| *(?:{CURRENCY}|%)(\)?)$", _keep_signs, regex=True)
            some = some.str.replace(rf"(\d)([.,]){_DASH}+$", r"\1\g<2>00", regex=True)  # 10,- is a round price
            some = some.str.replace(r"^\( *(.*?) *\)$", r"-\1", regex=True).str.replace(
                r"^([\d., ]+)-$", r"-\1", regex=True
            )
            spaced = some.str.fullmatch(r"[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?")
            digits[odd] = some.where(
                ~spaced, some.str.replace("[ '’]", "", regex=True).str.replace(r"([.,]\d{3})$", r"\g<1>0", regex=True)
            )
        return cls(digits, percent)

    def blank(self) -> np.ndarray:
        """A lone dash is how an accountant leaves a cell empty."""
        return self.digits.str.fullmatch(f"{_DASH}?").to_numpy(bool) & ~self.percent

    def ambiguous(self) -> np.ndarray:
        """Such as 1.500, which could be a thousand times more in another country."""
        return self.digits.str.fullmatch(_EITHER).to_numpy(bool)

    def decimal_marks(self) -> set[str]:
        """Those that the other texts can only be read with."""
        marked = Spelt(
            self.digits[self.digits.str.contains("[.,]").to_numpy(bool) & ~self.ambiguous()], self.percent[:0]
        )
        return {mark for mark in ".," if marked.readable(mark).any()}

    def readable(self, mark: str) -> np.ndarray:
        point, group = re.escape(mark), re.escape("," if mark == "." else ".")
        pattern = _PLAIN.replace(r"\.", point) + "|" + _GROUPED.format(group) + rf"(?:{point}\d*)?"
        return self.digits.str.fullmatch(f"(?:{pattern})").to_numpy(bool)

    def values(self, mark: str) -> np.ndarray:
        """With this decimal mark. What is not a number is NaN."""
        readable, values = self.readable(mark), np.full(len(self.digits), np.nan)
        plain = (
            self.digits[readable]
            .str.replace("," if mark == "." else ".", "", regex=False)
            .str.replace(",", ".", regex=False)
        )
        # Moving the point in the text keeps 7% exactly the number that 0.07 is.
        plain = plain.where(~(self.percent[readable] & ~plain.str.contains("[eE]").to_numpy(bool)), plain + "e-2")
        values[readable] = plain.to_numpy(dtype=object).astype(float)
        return values


def _keep_signs(match: re.Match[str]) -> str:
    return (match[1] or "") + (match[2] or "")
