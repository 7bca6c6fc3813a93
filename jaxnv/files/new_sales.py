"""Add a new sales export to the history so far. Where the two overlap, the new one counts."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnv.demand.dates import date_order
from jaxnv.demand.history import History, Sales, open_sales
from jaxnv.demand.periods import need_date_order
from jaxnv.errors import InputError, blaming, listing, warnings_held
from jaxnv.files.problem_file import read_sales
from jaxnv.problem.problem import Problem
from jaxnv.tables.table import Table, as_text, positions_among


class Joined(NamedTuple):
    text: str  # the whole history, as CSV
    last_day: np.datetime64
    total: float  # of its sales, by which to check that it reads back as its parts did
    new_products: list[str]  # those that sold for the first time, and are not being planned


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
        with blaming(str(path)):
            table = read_sales(path, history, names, problem.conventions)
            new = open_sales(replace(history, history=table, dates=order), names)
    new_days = _days(new)
    first, last = np.nanmin(new_days), np.nanmax(new_days)
    _check_alike(old, new)
    if last < np.nanmax(old_days):
        new.table.fail(f"ends on {last}, and the history already runs until {np.nanmax(old_days)}; give a newer export")
    frame = (_side_by_side if old.layout.shape == "across" else _one_after_the_other)(old, new, old_days < first)
    known, labels = set(_products(old)), history.labels(list(names))
    strangers = [name for name in _products(new) if name not in known]
    return Joined(
        "\N{ZERO WIDTH NO-BREAK SPACE}"
        + frame.to_csv(index=False, sep=old.table.separator or ",", lineterminator="\n"),
        last,
        _total(old, first) + _total(new),
        [name for name, at in zip(strangers, positions_among(strangers, labels), strict=True) if at < 0],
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


def _total(sales: Sales, before: np.datetime64 | None = None) -> float:
    assert sales.stamps is not None
    days = sales.stamps.days[sales.stamps.codes]
    counts = ~np.isnat(days) if before is None else days < before
    if sales.layout.shape == "across":
        return float(sum(np.nansum(sales.units(at)) for at in np.array(sales.values)[counts].tolist()))
    columns = [sales.units(at) for at in sales.values] if sales.layout.is_wide else [sales.quantities()]
    return float(sum(np.nansum(each[counts]) for each in columns))
