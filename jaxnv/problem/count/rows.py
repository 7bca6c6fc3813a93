"""The rows of a count that are not what they seem: totals, rows under a merged cell, and figures that repeat."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnv.errors import Reading
from jaxnv.problem.count.headers import read_header
from jaxnv.problem.count.known import Known, loosely
from jaxnv.problem.count.layout import Layout
from jaxnv.problem.count.matching import IDENTIFYING, VARIANTS, Match
from jaxnv.tables.table import TOTAL, Table

_GROUP_HEADING = r".+ \(\d+\)"  # Odoo heads each group of rows with its name, its length and its sums.


def find_totals(table: Table, layout: Layout, match: Match) -> np.ndarray:
    """A row is a total if it says so or adds up others. One with no name that could be a product's is refused."""
    says_so = np.zeros(len(table), bool)
    for column in layout.columns:
        if column.kind == "text" or column.position in (*layout["product"], *layout["location"]):
            codes, texts = table.distinct(column.position)
            marked = texts.str.fullmatch(rf"{TOTAL}|all(?: \w+s)?", case=False).to_numpy(bool)[codes]
            # Beside a product's name, the word makes a subtotal only in place of a location or a lot.
            in_place_of_one = column.position in layout["location"] or read_header(column.header).label == "lot"
            says_so |= marked & ((match.product < 0) | in_place_of_one)
    units, placed = _units(table, layout), _places(table, layout) != ""
    nameless = _nameless(table, match)
    if layout["location"] and not layout.is_own:
        heading = table.texts(0).str.fullmatch(_GROUP_HEADING).to_numpy(bool)
        says_so |= heading & (match.product < 0) & (nameless | ~placed)
        parts = pd.Series(units * (placed & ~says_so)).groupby(match.labels).transform("sum").to_numpy()
        says_so |= ~placed & (match.product >= 0) & (units > 0) & np.isclose(units, parts)
        nameless &= ~placed  # Such a row may be under a merged cell.
    nameless &= ~says_so
    running, start = np.cumsum(units * ~(nameless | says_so)), 0.0
    for row in np.flatnonzero(nameless & (units != 0)):
        if not np.isclose(units[row], [running[row] - start, running[row], running[-1]]).any():
            table.fail("the name is missing; give each row one", int(row), layout.headers("product")[0])
        says_so[row], start = True, running[row]
    return says_so


def with_merged_cells_filled(
    table: Table, layout: Layout, match: Match, totals: np.ndarray, known: Known
) -> tuple[Table, Match]:
    """A pivot table names a product only beside its first location, or a location only beside its first product."""
    if not layout["location"] or layout.is_own:
        return table, match
    places, header = _places(table, layout), layout.headers("location")[0]
    nameless = _nameless(table, match) & ~totals
    if (continues := nameless & (places != "")).any():
        above = _nearest_above(continues)
        for row in np.flatnonzero(continues & ((totals | nameless)[above] | (places == places[above])))[:1]:
            table.fail("the name is missing; give each row one", int(row), layout.headers("product")[0])
        layout.notes.append(f"a row with a {header!r} and no name is taken to be of the product above it")
        return table, replace(match, labels=match.labels[above], product=match.product[above])
    listed = ~totals & ~nameless
    named, blank = places[listed & (places != "")], listed & (places == "")
    # Shelves and bins are often left blank too, but then each product has one row, and they are not the stores.
    are_stores = bool({*map(loosely, named)} & {*map(loosely, known.stores)})
    lists_each = are_stores or pd.Series(match.labels[listed]).duplicated().any()
    if not blank.any() or blank[listed.argmax()] or len(set(named)) < len(named) or not lists_each:
        return table, match
    frame = table.frame.copy(deep=False)
    frame.isetitem(layout["location"][0], places[_nearest_above(places == "")])
    layout.notes.append(f"a blank {header!r} is taken to be the one above it")
    return replace(table, frame=frame), match


def strangers(table: Table, layout: Layout, match: Match, rows: np.ndarray) -> tuple[str, ...]:
    """Those with stock come first. A row with no number and no other cell is a heading or a note."""
    has_more = (table.frame.notna().sum(axis="columns") > 1).to_numpy()
    others = rows & (match.product < 0) & (match.labels != "") & has_more
    return tuple(pd.unique(match.labels[others][np.argsort(_units(table, layout)[others] <= 0, kind="stable")]))


def with_repeats_settled(
    table: Table, layout: Layout, match: Match, lots: pd.DataFrame, choice: str | None
) -> pd.DataFrame:
    """A report with a row for each order repeats the stock on each, and one with a row for each lot the orders."""
    rows, shelved = lots["row"].to_numpy(), ~lots["on_order"].to_numpy()
    apart = [match.labels[rows], *(table.distinct(at)[0][rows] for at in _labelled(table, *IDENTIFYING, *VARIANTS))]
    apart += [table.distinct(at)[0][rows] * shelved for at in (*_labelled(table, "lot"), *layout["status"])]
    apart += [lots[column] for column in ("location", "on_order", "due", "arrives_in", "expires", "life_left")]
    alike = lots.groupby(apart, dropna=False, sort=False).ngroup()
    for role, which in (("quantity", shelved), ("on_order", ~shelved)):
        units = lots["units"][which & (lots["units"] > 0)]
        units = units[alike[units.index].duplicated(keep=False)]
        if (units.groupby(alike).nunique() > 1).any() or not (units > 1).any():
            continue
        if choice is None and not layout.is_own:
            readings = [
                Reading("it is one figure, written again", {"replenishment.repeats": "once"}),
                Reading("each row has units of its own", {"replenishment.repeats": "added"}),
            ]
            question = f"{match.labels[lots['row'][units.index[0]]]!r} has {units.iloc[0]:g} on each of its rows"
            layout.ask(question, readings, layout.columns[(layout[role] or layout["quantity"])[0]])
        if choice == "once":
            again = units.index[alike[units.index].duplicated()]
            lots = lots.assign(units=lots["units"].mask(lots.index.isin(again), 0))
    # A list of movements has what went out as negative rows, and so has a system that sold from no lot in particular.
    units = lots["units"].groupby(alike)
    mixed = (units.transform("min") < 0) & (units.transform("max") > 0)
    return lots.assign(units=lots["units"].mask(mixed, units.transform("sum") * ~alike.duplicated()))


def _labelled(table: Table, *labels: str) -> list[int]:
    return [at for at, header in enumerate(table.headers) if read_header(header).label in labels]


def _units(table: Table, layout: Layout) -> np.ndarray:
    return np.nansum([table.numbers_or_nan(at) for at in layout["quantity"]], axis=0)


def _places(table: Table, layout: Layout) -> np.ndarray:
    return table.texts(layout["location"][0]).to_numpy(object) if layout["location"] else np.full(len(table), "")


def _nameless(table: Table, match: Match) -> np.ndarray:
    blanks = [(table.texts(at) == "").to_numpy() for at in _labelled(table, *IDENTIFYING)]
    return np.all([match.labels == "", match.product < 0, *blanks], axis=0)


def _nearest_above(blank: np.ndarray) -> np.ndarray:
    """For each row, the last one up to it that is not blank, or else the first."""
    return np.maximum.accumulate(np.arange(len(blank)) * ~blank)
