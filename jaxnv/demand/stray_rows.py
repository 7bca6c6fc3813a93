"""The rows of a history that are not sales: totals, notes and the like."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxnv.demand.dates import read_dates, without_time
from jaxnv.errors import counted
from jaxnv.table import TOTAL, Table

_PERIOD_TOTAL = rf"(?:.* )?{TOTAL}(?: .*)?"  # as in "March total"; elsewhere that could be a name or a remark


def without_strays(
    table: Table, period: int | None, values: Sequence[int], names: Sequence[str]
) -> tuple[Table, list[str]]:
    """Leave out totals and notes, and say so. Refuse any other row whose period is unlike the rest.

    `values` are the columns that hold the sales, and `names` the products, one of which may be called Total.
    """
    totals, notes = np.zeros(len(table), bool), []
    for column in sorted(set(range(len(table.headers))) - set(values)):
        if table.cells(column).dtype.kind not in "iufbM":
            codes, texts = table.distinct(column)
            named = texts.str.fullmatch(_PERIOD_TOTAL if column == period else TOTAL, case=False) & ~texts.isin(names)
            totals |= named.to_numpy(bool)[codes]
    if totals.all():
        table.fail("every row is one of totals; give the periods")
    odd = np.zeros(len(table), bool) if period is None else _unlike_the_rest(table, period) & ~totals
    remarks = odd & table.frame.iloc[:, list(values)].isna().all(axis="columns").to_numpy() if odd.any() else odd
    if period is not None and odd[-1] and not remarks[-1] and odd.sum() == remarks.sum() + 1:
        rest = table.rows(~totals & ~remarks)
        sales = np.nan_to_num([rest.numbers(column, blanks=True, signed=True) for column in values])
        totals[-1] = np.allclose(2 * sales[:, -1], sales.sum(axis=1), atol=0)
    for row in np.flatnonzero(odd & ~remarks & ~totals)[:1]:
        assert period is not None
        label = table.texts(period).iloc[row]
        cause = f"{label!r} is not a period like the others" if label else "the period is missing"
        table.fail(f"{cause}; correct it, or remove the row", int(row), table.headers[period])
    for rows, what in ((totals, "totals"), (remarks, "notes")):
        if rows.any():
            notes.append(f"{counted(rows.sum(), 'row')} of {what} left out, from {table.row_label(int(rows.argmax()))}")
    return table.rows(~totals & ~remarks) if notes else table, notes


def _unlike_the_rest(table: Table, period: int) -> np.ndarray:
    """Blank, or no date or number where most of the rows have one."""
    if table.cells(period).dtype.kind in "iufM":
        return table.cells(period).isna().to_numpy()
    codes, texts = table.distinct(period)
    same, labels = pd.factorize(without_time(texts))
    codes, counts = same[codes], np.array([bool(re.fullmatch(r"\d+", label)) for label in labels])
    for usual in (counts, ~np.isnat(read_dates(list(labels), None).days), labels != ""):
        if usual[codes].mean() > 0.5:
            return ~usual[codes]
    return np.zeros(len(table), bool)
