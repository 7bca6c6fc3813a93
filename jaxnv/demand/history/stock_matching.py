"""Match an in-stock table, or the columns of a pattern, with a history's products, stores and periods."""

import re
from collections.abc import Callable, Hashable, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxnv.demand.dates import read_dates, without_time
from jaxnv.demand.history.details import EACH_PRODUCT, columns_for
from jaxnv.demand.history.layout import Layout
from jaxnv.demand.history.layout.product import product_texts
from jaxnv.demand.history.sales import rows_with
from jaxnv.demand.history.tabulate import Grid
from jaxnv.errors import InputError, listing, warn
from jaxnv.tables.table import Table, folded, positions_among

_UNCORRECTED = "whose sales are taken to have never sold out"
_SPELLING = "spell them as the history does"

# Each store is matched in turn, and they share one layout and one set of warnings.
_said: WeakKeyDictionary[Layout, set[str]] = WeakKeyDictionary()


def pattern_columns(grid: Grid, pattern: str) -> dict[int, int]:
    """As `columns_for`, under either of a product's names, and with a warning of what is left over on either side."""
    table = grid.sales.table
    if EACH_PRODUCT not in pattern:
        return columns_for(table, pattern, grid.labels)
    spelt = [
        name if table.find(pattern.replace(EACH_PRODUCT, label)) is None else label
        for label, name in zip(grid.labels, _names(grid), strict=True)
    ]
    found, whole = columns_for(table, pattern, spelt), grid.sales.layout.table
    if lacking := [label for at, label in enumerate(grid.labels) if at not in found]:
        _warn(grid, whole, f"has no column {pattern!r} for {listing(lacking, 5)}, {_UNCORRECTED}")
    # A product that is not planned may have its pair of columns too.
    paired = {folded(pattern.replace(EACH_PRODUCT, header)) for header in table.headers}
    shape = re.escape(folded(pattern)).replace(re.escape(EACH_PRODUCT), ".+")
    used = {*found.values(), *grid.sales.values}
    fitting = [each for at, each in enumerate(table.headers) if at not in used and re.fullmatch(shape, folded(each))]
    if unused := [header for header in fitting if folded(header) not in paired]:
        _warn(grid, whole, f"these columns fit {pattern!r} but name no product, and were ignored: {listing(unused, 5)}")
    return found


def row_keys(grid: Grid, table: Table) -> tuple[Callable[[Grid], np.ndarray], np.ndarray]:
    """What numbers any store's rows, and a number for each of the in-stock table's, which is the same where they match.

    The grid may be one store's, so the table is checked against the whole history.
    """
    history, whole = grid.sales.history, grid.sales.layout.table
    theirs, every = (_keys(grid, each, table) for each in (table, whole))
    planned = every.get_level_values(0).isin(grid.labels)
    for column, value in (history.where or {}).items():
        planned &= rows_with(whole, column, value)[0]
    numbers, known = every.factorize()
    their_numbers = known.get_indexer(theirs)
    matched, present = their_numbers >= 0, np.isin(numbers, their_numbers)
    if not present[planned].any():
        found, wanted = _shown(grid, table, table, matched | True), _shown(grid, whole, table, planned)
        table.fail(f"no row is for {wanted}; it has {found}, so {_SPELLING}")
    # Where the history has several rows for one product, the table may have as many.
    earlier = pd.Series(their_numbers).groupby(their_numbers).cumcount().to_numpy()
    for row in np.flatnonzero(matched & (earlier >= np.bincount(numbers)[their_numbers]))[:1]:
        table.fail(
            f"is a second row for {_shown(grid, table, table, np.arange(len(table)) == row)}; keep one", int(row)
        )
    if (lacking := planned & ~present).any():
        _warn(grid, table, f"has no row for {_shown(grid, whole, table, lacking)}, {_UNCORRECTED}")
    if not matched.all():
        strays = _shown(grid, table, table, ~matched)
        _warn(grid, table, f"these rows match none of the history's, and were ignored: {strays}; {_SPELLING}")
    return lambda store: known.get_indexer(_keys(store, store.sales.table, table)), their_numbers


def period_columns(grid: Grid, table: Table) -> list[int]:
    """The in-stock table's column for each of the history's periods across.

    They are matched by header, by date or by number, whichever finds the most. One way serves for them all, as
    01/02 in one table may be 02/01 in the other.
    """
    sales, keys = grid.sales, [table.position(header) for header in _key_headers(grid, table)]
    assert sales.stamps is not None
    positions = [at for at in range(len(table.headers)) if at not in keys]
    ours, theirs = [sales.table.headers[at] for at in sales.values], [table.headers[at] for at in positions]
    ways: list[tuple[Sequence[Hashable], Sequence[Hashable]]] = [([*map(folded, ours)], [*map(folded, theirs)])]
    days = sales.stamps.days[sales.stamps.codes]
    if np.isnat(days).any():
        ways.append(([*map(_numbers, ours)], [*map(_numbers, theirs)]))
    else:
        bare = [without_time(header) for header in theirs]
        ways += [(days.tolist(), read_dates(bare, order).days.tolist()) for order in ("day-first", "month-first")]
    wanted, offered = max(ways, key=lambda way: len((set(way[0]) & set(way[1])) - {None}))
    columns: dict[Hashable, list[int]] = {}
    for key, position in zip(offered, positions, strict=True):
        columns.setdefault(key, []).append(position)
    for key, header in zip(wanted, ours, strict=True):
        if key is None or key not in columns:
            remedy = f"add one, blank if nothing is known. It has {listing(theirs, 3)}"
            table.fail(f"has no column for the history's period {header!r}; {remedy}")
    # A day that the history has twice, as with times of day, has its columns in the same order.
    repeats = pd.Series(wanted).groupby(pd.factorize(pd.Series(wanted))[0])
    for key, header, count in zip(wanted, ours, repeats.transform("size"), strict=True):
        if len(columns[key]) > count:
            table.fail(
                f"is a second column for the period {header!r}; keep one", column=table.headers[columns[key][-1]]
            )
    return [columns[key][at % len(columns[key])] for key, at in zip(wanted, repeats.cumcount(), strict=True)]


def _numbers(header: str) -> tuple[int, ...] | None:
    return tuple(map(int, re.findall(r"\d{1,9}", header))) or None


def _names(grid: Grid) -> list[str]:
    """The products' own names, where `[demand] names` says that the history has others."""
    own = {label: name for name, label in (grid.sales.history.names or {}).items()}
    return [own.get(label, label) for label in grid.labels]


def _key_headers(grid: Grid, in_stock: Table) -> list[str]:
    """The product's, and then those that tell one product's rows apart."""
    sales = grid.sales
    headers = [sales.table.headers[at] for at in (*sales.layout["product"], *sales.layout["outlet"])]
    return headers + [
        each for each in sales.history.where or {} if each not in headers and in_stock.find(each) is not None
    ]


def _keys(grid: Grid, table: Table, in_stock: Table) -> pd.MultiIndex:
    """Each row's product and store, in one spelling."""
    layout, headers = grid.sales.layout, _key_headers(grid, in_stock)
    codes, texts = product_texts(table, [table.position(header) for header in headers[: len(layout["product"])]])
    places = np.array(positions_among(texts, grid.labels))
    if table is in_stock:
        places = np.where(places < 0, positions_among(texts, _names(grid)), places)
    # The mark keeps another product's name from being taken for a planned one's.
    spelt = [grid.labels[at] if at >= 0 else f"?{folded(text)}" for at, text in zip(places, texts, strict=True)]
    levels = [np.array(spelt, object)[codes]]
    for header in headers[len(layout["product"]) :]:
        (codes, texts), known = table.distinct(header), layout.table.distinct(header)[1]
        places = np.array(positions_among(texts, known.tolist()))
        # A spreadsheet turns the store 007 into 7.
        without_zeros = positions_among(texts.str.lstrip("0"), known.str.lstrip("0").tolist())
        levels.append(np.where(places < 0, without_zeros, places)[codes])
    return pd.MultiIndex.from_arrays(levels)


def _shown(grid: Grid, table: Table, in_stock: Table, rows: np.ndarray) -> str:
    columns = (table.rows(rows).texts(header) for header in _key_headers(grid, in_stock))
    return listing(dict.fromkeys(map(", ".join, zip(*columns, strict=True))), 5)


def _warn(grid: Grid, table: Table, cause: str) -> None:
    if cause not in (said := _said.setdefault(grid.sales.layout, set())):
        said.add(cause)
        warn(str(InputError(cause, table.source, table.title)))
