"""The rows of a history that are not sales: totals, notes, cancelled orders and the like."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout import Layout
from jaxnv.demand.history.layout.columns import FLAGS
from jaxnv.demand.history.stamps import Stamps
from jaxnv.demand.history.vocabulary import read_name, undoes_a_sale
from jaxnv.errors import AmbiguityError, Reading, counted
from jaxnv.tables.table import TOTAL, Table

_PERIOD_TOTAL = rf"(?:.* )?{TOTAL}(?: .*)?"  # as in "March total"; elsewhere that could be a name or a remark
_FEW = 0.01  # Stray rows are taken for slips if they are at most this fraction of the table.
_TOO_MANY = 0.2  # A larger fraction of stray rows suggests a misread table, so leaving them out is not offered.


def without_strays(
    layout: Layout, table: Table, stamps: Stamps | None, nameless: np.ndarray, names: Sequence[str], drop: bool
) -> tuple[np.ndarray, list[str]]:
    """The rows to keep, with notes on the others. Unless told to `drop` it, refuse any other that lacks a key.

    `stamps` are the rows' periods, `nameless` marks those with no product, and one of `names` may be Total.
    """
    values = list(layout.values or layout["quantity"])
    totals = _named_totals(table, stamps, [*values, *layout["period"][:1]], names)
    if totals.all():
        table.fail("every row is one of totals; give the periods")
    undated = np.zeros(len(table), bool) if stamps is None else _unlike_the_rest(stamps, not layout.is_wide)
    odd = (undated | nameless) & ~totals
    remarks = odd.copy()
    if odd.any():
        cells = table.frame.iloc[odd, values or list(layout["product"][:1])]
        remarks[odd] = (cells.isna() | (cells.isin([0, "0"]) & (not layout.is_wide))).all(axis="columns")
        remarks &= undated | bool(values)
    if values and odd[-1] and not remarks[-1] and odd.sum() == remarks.sum() + 1:
        rest = table.rows(~totals & ~remarks)
        if not _repeats_header(table, len(table) - 1):
            sales = np.nan_to_num(
                [rest.numbers(column, blanks=True, signed=True, unrecorded=True) for column in values]
            )
            totals[-1] = np.allclose(2 * sales[:, -1], sales.sum(axis=1), atol=0)
    unkeyed = odd & ~remarks & ~totals
    if unkeyed.any() and not drop:
        _refuse(layout, table, stamps, unkeyed, undated)
    kinds = {"of totals": totals, "of notes": remarks}
    if stamps is not None and (misdated := unkeyed & undated & (stamps.labels != "")[stamps.codes]).any():
        kinds[f"({_why_no_period(stamps, int(misdated.argmax()))})"], unkeyed = misdated, unkeyed & ~misdated
    kinds["with no period or no product"] = unkeyed
    notes = [
        f"{counted(rows.sum(), 'row')} {what} left out, from {table.row_label(int(rows.argmax()))}"
        for what, rows in kinds.items()
        if rows.any()
    ]
    return ~totals & ~odd, notes


def _named_totals(table: Table, stamps: Stamps | None, skipped: Sequence[int], names: Sequence[str]) -> np.ndarray:
    totals = np.zeros(len(table), bool)
    for column in sorted(set(range(len(table.headers))) - set(skipped)):
        if table.cells(column).dtype.kind not in "iufbM":
            codes, texts = table.distinct(column)
            totals |= (texts.str.fullmatch(TOTAL, case=False) & ~texts.isin(names)).to_numpy(bool)[codes]
    if stamps is not None:
        labels = pd.Series(stamps.labels, dtype="str")
        totals |= labels.str.fullmatch(f"{_PERIOD_TOTAL}|all", case=False).to_numpy(bool)[stamps.codes]
    return totals


def _unlike_the_rest(stamps: Stamps, needed: bool) -> np.ndarray:
    """Blank, or no date or number where most of the rows have one."""
    rows = np.bincount(stamps.codes, minlength=len(stamps.labels))
    counts = pd.Series(stamps.labels, dtype="str").str.fullmatch(r"\d+(?:\.\d+)?").to_numpy(bool)
    dated = ~np.isnat(stamps.days)
    numbered = rows @ counts > rows.sum() / 2 and rows @ dated < 0.9 * rows.sum()
    for usual in (dated | counts * numbered, stamps.labels != ""):
        if rows @ usual > rows.sum() / 2:
            return ~usual[stamps.codes]
    return (stamps.labels == "")[stamps.codes] & needed


def _why_no_period(stamps: Stamps, row: int) -> str:
    label = stamps.labels[stamps.codes[row]]
    if re.search(r"\d\D+\d|^\d{8}$", label) and not np.isnat(stamps.days).all():
        return f"{label!r} is no date in the calendar"
    return f"{label!r} is not a period like the others"


def _repeats_header(table: Table, row: int) -> bool:
    return [str(cell).strip() for cell in table.frame.iloc[row]] == table.headers


def _refuse(layout: Layout, table: Table, stamps: Stamps | None, unkeyed: np.ndarray, undated: np.ndarray) -> None:
    row = int(unkeyed.argmax())
    role = "period" if undated[row] else "product"
    table.rows(slice(row, row + 1)).check_calculated(layout[role][0])
    written = stamps is not None and undated[row] and stamps.labels[stamps.codes[row]]
    cause = _why_no_period(stamps, row) if stamps and written else f"the {role} is missing"
    place = table.place(row, table.headers[layout[role][0]])
    if unkeyed.sum() > max(_TOO_MANY * len(table), 2):
        raise AmbiguityError(f"{cause}, as in {counted(unkeyed.sum(), 'row')}; correct them", table.source, place)
    slips = unkeyed.mean() <= _FEW or all(_repeats_header(table, at) for at in np.flatnonzero(unkeyed)[:20])
    reading = Reading(f"leaves out {counted(unkeyed.sum(), 'such row')}", {"demand.strays": "drop"})
    raise AmbiguityError(f"{cause}; correct it, or remove the row", table.source, place, [reading], likely=bool(slips))


def cancelled_and_refunded(table: Table, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The lines that were never sold, and those that take a sale back, by the columns that give their status."""
    cancelled, refunded = np.zeros((2, len(table)), bool)
    for column in columns:
        codes, texts = table.distinct(column)
        words = [text.casefold() for text in texts]
        says_so = [undoes_a_sale(word) == "cancelled" for word in words]
        if read_name(table.headers[column]).meaning == "cancelled":  # a date or a flag
            says_so = [word not in ("", "0", "na") and FLAGS.get(word) != 0 for word in words]
        cancelled |= np.array(says_so, bool)[codes]
        refunded |= np.array([undoes_a_sale(word) == "return" for word in words], bool)[codes]
    return cancelled, refunded
