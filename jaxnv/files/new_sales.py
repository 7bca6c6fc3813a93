"""Add a new sales export to the history so far. Where the two overlap, the new one counts."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnv.demand.dates import DAY, date_order
from jaxnv.demand.history import History, Sales, open_sales
from jaxnv.demand.periods import need_date_order
from jaxnv.errors import InputError, listing, warnings_held
from jaxnv.files.problem_file import read_sales
from jaxnv.problem.problem import Problem
from jaxnv.tables.table import Table, as_text, positions_among

_RECENT = 14 * DAY
_USUAL_STEPS = 15  # the latest periods, whose longest step shows how long the shop usually closes for


class Joined(NamedTuple):
    text: str  # the whole history, as CSV
    last_day: np.datetime64
    total: float  # of its sales, by which to check that it reads back as its parts did
    new_products: list[str]  # those that sold for the first time, and are not being planned
    notes: list[str]


def joined_sales(problem: Problem, path: Path) -> Joined:
    if not isinstance(problem.demand, History):
        raise InputError("needs a problem whose demand is a history", problem.source, "--sales")
    history, names = _of_every_row(problem.demand), problem.names
    with warnings_held():
        old = open_sales(history, names)
        old_days = _days(old)
        assert old.layout.stamps is not None
        # A week's dates are too few to show whether the day or the month comes first.
        dated = ~np.isnat(old.layout.stamps.days)
        order = history.dates or date_order(old.layout.stamps.labels[dated].tolist(), old.layout.stamps.days[dated])
        table = read_sales(path, history, names, problem.conventions)
        try:
            new = open_sales(replace(history, history=table, dates=order), names)
        except InputError as error:
            raise InputError(
                f"{error.cause.rstrip('.?')}. A new export must be laid out as the history is", str(path), error.place
            ) from None
    new_days = _days(new)
    first, last = np.nanmin(new_days), np.nanmax(new_days)
    _check_alike(old, new)
    if last < np.nanmax(old_days):
        new.table.fail(f"ends on {last}, and the history already runs until {np.nanmax(old_days)}; give a newer export")
    is_kept, notes = _kept(old, new, old_days < first, history.labels(list(names)))
    notes += _on_a_gap(old_days, first)
    frame = (_side_by_side if old.layout.shape == "across" else _one_after_the_other)(old, new, is_kept)
    known, labels = set(_products(old)), history.labels(list(names))
    strangers = [name for name in _products(new) if name not in known]
    return Joined(
        "\N{ZERO WIDTH NO-BREAK SPACE}"
        + frame.to_csv(index=False, sep=old.table.separator or ",", lineterminator="\n"),
        last,
        _total(old, is_kept) + _total(new),
        [name for name, at in zip(strangers, positions_among(strangers, labels), strict=True) if at < 0],
        notes,
    )


def check_joined(problem: Problem, joined: Joined, path: Path) -> None:
    """`problem` has the joined history. Two exports may write their numbers or dates in ways that clash."""
    assert isinstance(problem.demand, History)
    with warnings_held():
        sales = open_sales(_of_every_row(problem.demand), problem.names)
    if not np.isclose(_total(sales), joined.total, rtol=1e-9) or np.nanmax(_days(sales)) != joined.last_day:
        cause = "is read differently once it is joined to the earlier sales; export it as they were, or export them all"
        raise InputError(cause, str(path))


def _of_every_row(history: History) -> History:
    return replace(history, where=None, since=None, until=None)


def _days(sales: Sales) -> np.ndarray:
    """Of each of the table's rows, or of its periods across."""
    stamps = sales.layout.stamps
    if stamps is None or np.isnat(stamps.days).all():
        sales.table.fail("has no dates, so newer sales cannot be told from older; name the whole history in [demand]")
    need_date_order(stamps.ambiguous, "adding new sales")
    return stamps.days[stamps.codes]


def _check_alike(old: Sales, new: Sales) -> None:
    if old.layout.shape != new.layout.shape:
        new.table.fail(
            f"its shape is {new.layout.shape}, and the history's {old.layout.shape}; export it in the same way"
        )
    for role, columns in old.layout.roles.items():
        headers = [old.layout.table.headers[at] for at in columns if at not in old.layout.values]
        if lacking := [header for header in headers if new.layout.table.find(header) is None]:
            new.table.fail(f"lacks {listing(lacking)}, which the history has as its {role}; export it in the same way")


def _kept(old: Sales, new: Sales, is_earlier: np.ndarray, labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Which of the old table's rows, or periods across, stay. An export of part of the shop must not erase the rest."""
    is_kept, notes, is_across = is_earlier, [], old.layout.shape == "across"
    for column in old.layout["outlet"][:1]:
        header, recent = old.layout.table.headers[column], _days(old) > np.nanmax(_days(old)) - _RECENT
        outlets = old.layout.table.texts(column)
        is_absent = np.array(positions_among(outlets, new.layout.table.texts(header).unique().tolist())) < 0
        if len(absent := outlets[is_absent if is_across else is_absent & recent].unique()):
            if is_across:
                new.table.fail(f"has no row for {header} {listing(absent)}; export all of them")
            notes.append(f"has nothing for {header} {listing(absent)}, which is taken to have been closed since")
        is_kept = is_kept if is_across else is_kept | (is_absent & ~np.isnat(_days(old)))
    lost = old if is_across or old.product is None else old.rows(~_of_counted_rows(old, is_kept))
    had = [label for label, at in zip(labels, positions_among(labels, _products(lost)), strict=True) if at >= 0]
    lacking = [label for label, at in zip(had, positions_among(had, _products(new)), strict=True) if at < 0]
    if lacking and not is_kept[~np.isnat(_days(old))].all():
        cause = f"has nothing for {listing(lacking)}, which the history has on days that this export would replace"
        new.table.fail(f"{cause}; export the whole range, or only later days")
    return is_kept, notes


def _of_counted_rows(sales: Sales, marked: np.ndarray) -> np.ndarray:
    """From a mark for each row of the whole table, to one for each row that is a sale."""
    return marked[sales.layout.table.frame.index.get_indexer(sales.table.frame.index)]


def _on_a_gap(old_days: np.ndarray, first: np.datetime64) -> list[str]:
    days = np.unique(old_days[~np.isnat(old_days)])
    if first - days[-1] <= max([DAY, *np.diff(days[-_USUAL_STEPS:])]):
        return []
    return [
        f"it starts on {first}, and the history ended on {days[-1]}, so the shop is taken to have been closed in "
        "between; if it was not, export those days too, and order again"
    ]


def _as_typed(table: Table, like: Table) -> pd.DataFrame:
    """With its headers spelt as in `like`."""
    headers = [
        header if like.headers.count(header) > 1 or (at := like.find(header)) is None else like.headers[at]
        for header in table.headers
    ]
    columns = {}
    for at, header in enumerate(headers):
        codes, cells = pd.factorize(table.cells(at))
        columns[header, headers[:at].count(header)] = np.array([*map(as_text, cells), ""], object)[codes]
    return pd.DataFrame(columns)


def _one_after_the_other(old: Sales, new: Sales, is_kept: np.ndarray) -> pd.DataFrame:
    """Totals and notes have no date, and are left out."""
    earlier, later = (_as_typed(each.layout.table, old.layout.table) for each in (old, new))
    frame = pd.concat([earlier[is_kept], later[~np.isnat(_days(new))]])
    return frame.set_axis(frame.columns.get_level_values(0), axis="columns")


def _side_by_side(old: Sales, new: Sales, is_kept: np.ndarray) -> pd.DataFrame:
    """A row that the new export lacks is taken to have sold nothing."""
    labels = [old.layout.table.headers[at] for role in ("outlet", "product") for at in old.layout[role]]

    def periods(sales: Sales, columns: np.ndarray) -> pd.DataFrame:
        table = sales.table
        cells = pd.DataFrame({table.headers[at]: sales.units(at) for at in columns.tolist()}, table.frame.index)
        return cells.groupby([table.texts(label).rename(label) for label in labels], sort=False).sum(min_count=1)

    earlier, later = periods(old, np.array(old.values)[is_kept]), periods(new, np.array(new.values))
    rows = earlier.index.union(later.index, sort=False)
    return pd.concat([earlier.reindex(rows), later.reindex(rows, fill_value=0)], axis=1).reset_index()


def _products(sales: Sales) -> list[str]:
    if sales.products is None or sales.product is None:
        return list(filter(None, sales.table.headers))  # In a wide table, any new column may be a product.
    return list(filter(None, sales.products.iloc[np.unique(sales.product)]))


def _total(sales: Sales, is_kept: np.ndarray | None = None) -> float:
    is_kept = ~np.isnat(_days(sales)) if is_kept is None else is_kept
    if sales.layout.shape == "across":
        return float(sum(np.nansum(sales.units(at)) for at in np.array(sales.values)[is_kept].tolist()))
    columns = [sales.units(at) for at in sales.values] if sales.layout.is_wide else [sales.quantities()]
    return float(sum(np.nansum(each[_of_counted_rows(sales, is_kept)]) for each in columns))
