"""Read a count into lots, step by step. Each step says what it did."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxnv.demand.dates import NOT_A_DATE, read_dates
from jaxnv.demand.history.layout.columns import FLAGS, Column
from jaxnv.errors import InputError, Reading, counted, listing, suggestion
from jaxnv.models.replenishment.keys import COUNT_ROLES, Replenishment
from jaxnv.problem.count.cells import holds_dates, read_days, read_units, to_month_ends
from jaxnv.problem.count.headers import OWN_HEADERS, read_header
from jaxnv.problem.count.known import Known
from jaxnv.problem.count.layout import NOT_FOR_SALE, ON_ITS_WAY, Layout
from jaxnv.problem.count.locations import chosen, stores_of
from jaxnv.problem.count.lots import Count
from jaxnv.problem.count.matching import Match, match_products, with_titles_carried
from jaxnv.problem.count.rows import find_totals, strangers, with_merged_cells_filled, with_repeats_settled
from jaxnv.tables.table import Table, as_text, folded

PLACE = "[replenishment] stock"
_SAID_AS = {"on_order": "what is on order", "committed": "what is committed", "due": "the date due"}
_SAID_AS |= {"expires": "the date of expiry", "counted": "the date of the count"}
_IN_BULK = r"\b(?:cases?|box(?:es)?|cartons?|packs?|crates?|pallets?|dozens?|kartons?|kisten?|cajas?|colis)\b"
_NO_LOTS = pd.DataFrame({"row": 0, "product": 0, "location": "", "units": 0.0, "on_order": False}, index=[])


def read_count(keys: Replenishment, known: Known) -> Count:
    if isinstance(keys.stock, Count):
        return keys.stock
    if isinstance(keys.stock, Mapping) and not any(map(np.ndim, keys.stock.values())):
        raise InputError("should be a table with the columns 'name' and 'quantity'", place=PLACE)
    table, renamed = Table.of(keys.stock, PLACE), {name: as_text(label) for name, label in (keys.names or {}).items()}
    if not len(table):
        note = "lists no stock, so the shelf is taken as empty, with nothing on order"
        return Count(table, known.names, _NO_LOTS, {}, notes=(note,) * bool(table.source))
    _check_renamed(renamed, known)
    layout = Layout(table, keys, known)
    layout.find_units()
    table = with_titles_carried(table, layout.columns)
    match = match_products(table, layout.free, layout["product"], known, renamed)
    layout.roles["product"] = list(match.columns)
    layout.find_the_rest()

    where = known.history.where or {}
    totals = find_totals(table, layout, match)
    table, match = with_merged_cells_filled(table, layout, match, totals, known)
    kept, notes = _rows_where(table, where, renamed)
    ours = kept & ~totals & (match.product >= 0)
    _settle_other_dates(table, layout, match, ours, keys, known)
    lots = _lots(table, layout, match, ours)
    lots, counted_on = _with_times(table, layout, lots, ours, keys, known)
    lots = with_repeats_settled(table, layout, match, _by_status(table, layout, lots), keys.repeats)
    if counted_on is not None and known.last_day is not None and counted_on < known.last_day:
        notes.append(
            f"it was taken on {counted_on}, and what was sold from then until {known.last_day} is not taken off it; "
            "use a newer count"
        )

    if len(rows := np.flatnonzero(totals).tolist()):
        more = f" and {len(rows) - 4:,} more" * (len(rows) > 4)
        layout.notes.append(f"left out as totals: {', '.join(map(table.row_label, rows[:4]))}{more}")
    if layout["location"]:
        places = table.texts(layout["location"][0])[kept & ~totals]
        places = places[(places != "") | ours[kept & ~totals]]
        locations = tuple(place for place in places.unique() if not re.fullmatch(NOT_FOR_SALE, place, re.IGNORECASE))
    else:
        locations = tuple(filter(None, map(layout.place, layout["quantity"])))
    count = Count(
        table,
        known.names,
        lots,
        {role: layout.headers(role) for role in COUNT_ROLES if role in layout.roles},
        strangers(table, layout, match, kept & ~totals),
        locations if any(locations) else (),
        counted_on,
        (*_on_columns(layout, where), *match.notes, *layout.notes, *notes, *_on_bulk(table, layout, ours)),
        keys.customers_wait,
    )
    stocked = lots[~lots["on_order"] & (lots["units"] > 0)]
    if not layout.is_own and (again := stocked.duplicated(["product", "location", "expires", "life_left"])).any():
        count = count.noting(f"added up, as each has several rows: {count.named(stocked[again])}")
    return chosen(count, keys, known, {column: value for column, value in where.items() if table.find(column) is None})


def _check_renamed(renamed: Mapping[str, str], known: Known) -> None:
    allowed = [*known.names, *known.stores, *map(as_text, (known.history.where or {}).values())]
    for name in renamed.keys() - set(allowed):
        cause = f"{name!r} is neither a product nor a store; {suggestion(name, allowed)}"
        raise InputError(cause, place="[replenishment] names")


def _rows_where(table: Table, where: Mapping[str, Any], renamed: Mapping[str, str]) -> tuple[np.ndarray, list[str]]:
    """If it has a column that `[demand] where` names, only the rows with that value count."""
    kept, notes = np.ones(len(table), bool), []
    for column, value in where.items():
        if table.find(column) is not None:
            codes, texts = table.distinct(column)
            kept &= (stores_of(texts.tolist(), [as_text(value)], renamed) == 0)[codes]
            if not kept.any():
                notes.append(
                    f"no row has {column} {as_text(value)!r}, so there is no stock; if it is one of "
                    f"{listing(texts, 4)}, say which in [replenishment] names"
                )
    return kept, notes


def _settle_other_dates(
    table: Table, layout: Layout, match: Match, ours: np.ndarray, keys: Replenishment, known: Known
) -> None:
    """Rows that differ only in a date may be lots to add up, orders still to come, or counts of different days."""
    if "counted" in layout.roles:
        return
    apart = [at for role in ("location", "due", "expires", "arrives_in", "life_left") for at in layout[role]]
    alike = [match.labels[ours], *(table.distinct(at)[0][ours] for at in apart)]
    for column in layout.free:
        kind = read_header(column.header).dates
        if column.kind != "date" or kind == "bygone" or not holds_dates(column) or _is_declined(column, keys):
            continue
        texts = table.texts(column.position)[ours]
        if not (texts.groupby(alike).nunique() > 1).any():
            if kind == "counted" or (column.words == "date" and texts.nunique() == 1 and not layout.is_own):
                layout.roles["counted"] = [column.position]
                return
            continue
        days = read_dates(texts.unique().tolist(), keys.dates).days
        is_ahead = (texts == "").any() if known.last_day is None else (days > known.last_day + 1).any()
        if is_ahead or not layout.is_own:
            meanings = {
                "counted": "each is the day of a count, and only the latest is used",
                "due": "a row is an order that is due then",
                "expires": "a row is a lot that expires then",
            }
            readings = [
                Reading(meaning, {f"replenishment.columns.{role}": column.header})
                for role, meaning in meanings.items()
                if not layout[role]
            ]
            readings.append(Reading("all the rows are stock, and are added up", {"replenishment.columns.counted": ""}))
            layout.ask("a product has rows with different dates, and it is not clear what they mean", readings, column)


def _is_declined(column: Column, keys: Replenishment) -> bool:
    role = {"arrival": "due"}.get(kind := read_header(column.header).dates or "", kind)
    return (keys.columns or {}).get(role) == ""


def _lots(table: Table, layout: Layout, match: Match, ours: np.ndarray) -> pd.DataFrame:
    rows, blocks = np.flatnonzero(ours), []
    by_row = table.texts(layout["location"][0]).to_numpy(object)[rows] if layout["location"] else None
    is_one_place = len(layout["quantity"]) == 1
    untracked = _untracked(table)
    for role in ("quantity", "on_order"):
        for at in layout[role]:
            units, place = read_units(table, at, ours), layout.place(layout["quantity"][0] if is_one_place else at)
            if role == "quantity":
                units = _less_committed(table, layout, np.where(untracked & (units <= 0), np.nan, units), place, ours)
            block = {"row": rows, "product": match.product[rows], "location": place if by_row is None else by_row}
            blocks.append(pd.DataFrame(block | {"units": units[rows], "on_order": role == "on_order"}))
    lots = pd.concat(blocks, ignore_index=True)
    lots = lots[~lots["on_order"] | (lots["units"] > 0)]
    if not is_one_place and (nowhere := ~lots["location"].isin(map(layout.place, layout["quantity"]))).any():
        layout.notes.append(
            f"{counted(lots['units'][nowhere].sum(), 'unit')} on order are for no one location, so they count only "
            "where all the locations are added up"
        )
    return lots


def _untracked(table: Table) -> np.ndarray:
    """A system still writes 0, or the negative of all its sales, for a product whose stock it does not follow."""
    for at, header in enumerate(table.headers):
        if read_header(header).label == "tracked":
            flags = table.texts(at).str.casefold()
            return (flags.isin(["", "0"]) | (flags.map(FLAGS) == 0)).to_numpy(bool)
    return np.zeros(len(table), bool)


def _less_committed(table: Table, layout: Layout, units: np.ndarray, place: str, ours: np.ndarray) -> np.ndarray:
    for at in layout["committed"]:
        if len(layout["quantity"]) == 1 or layout.place(at) == place:
            # More may be promised than is there, which is no fault of the count.
            committed = np.nan_to_num(read_units(table, at, ours)).clip(0)
            units = np.where(units > 0, np.maximum(units - committed, 0), units)
    return units


def _with_times(
    table: Table, layout: Layout, lots: pd.DataFrame, ours: np.ndarray, keys: Replenishment, known: Known
) -> tuple[pd.DataFrame, np.datetime64 | None]:
    """With when each lot comes and when it expires, and without those of earlier counts. The count's day is second."""
    roles, rows = [role for role in ("due", "expires", "counted") if layout[role]], lots["row"].to_numpy()
    days = dict.fromkeys(("due", "expires", "counted"), np.full(len(table), NOT_A_DATE))
    found = read_days(table, [layout[role][0] for role in roles], ours, keys.dates or known.history.dates)
    days |= dict(zip(roles, found, strict=True))
    if layout["expires"]:
        days["expires"] = to_month_ends(days["expires"], table.texts(layout["expires"][0]))
    counted_on = _counted_on(keys, days["counted"][ours])
    due, arrives_in = days["due"][rows], _whole_periods(table, layout["arrives_in"], ours)[rows]
    if layout["on_order"]:
        on_order = lots["on_order"].to_numpy()
    else:
        today = known.last_day if counted_on is None else counted_on
        # Under a header such as "Delivery", a past date is when a lot came. Under "Expected", that lot is late.
        if layout["due"] and today is not None and read_header(layout.headers("due")[0]).dates != "due":
            if (arrived := due <= today).any():
                layout.notes.append(f"a row whose {layout.headers('due')[0]!r} has passed is taken to be on the shelf")
            due = np.where(arrived, NOT_A_DATE, due)
        _ask_unless_beside_stock(layout, "due", lots, ~np.isnat(due))
        on_order = ~np.isnat(due) | (arrives_in > 0)
    life_left = _whole_periods(table, layout["life_left"], ours)[rows]
    lots = lots.assign(
        on_order=on_order,
        due=np.where(on_order, due, NOT_A_DATE),
        arrives_in=np.where(on_order, arrives_in, np.nan),
        expires=np.where(on_order, NOT_A_DATE, days["expires"][rows]),
        life_left=np.where(lots["on_order"], np.nan, life_left),
    )
    day = pd.Series(days["counted"][rows], lots.index)
    if (earlier := day < day.groupby([lots["product"], lots["location"]]).transform("max")).any():
        layout.notes.append(f"only each product's latest count is used, by {layout.headers('counted')[0]!r}")
    return lots[~earlier], counted_on


def _counted_on(keys: Replenishment, days: np.ndarray) -> np.datetime64 | None:
    if keys.counted_on is None:
        return None if np.isnat(days).all() else days[~np.isnat(days)].max()
    (day,), ambiguous = read_dates([text := as_text(keys.counted_on)], keys.dates)
    if np.isnat(day) or ambiguous:
        raise InputError(f"{text!r} is not a clear date; write it like 2024-01-31", place="[replenishment] counted_on")
    return day


def _whole_periods(table: Table, columns: list[int], ours: np.ndarray) -> np.ndarray:
    periods = np.full(len(table), np.nan)
    for header in (table.headers[at] for at in columns):
        periods[ours] = table.rows(ours).periods(header)
        for row in np.flatnonzero(periods % 1 > 0):
            table.fail(f"{periods[row]:g} is not a whole number of periods; round it", int(row), header)
    return periods


def _ask_unless_beside_stock(layout: Layout, role: str, lots: pd.DataFrame, coming: np.ndarray) -> None:
    """On a product's only row, a date or a word such as "ordered" may well be a remark on the stock that is there."""
    if role in layout.given or not coming.any() or (layout.is_own and role == "due" and not coming.all()):
        return
    if (pd.Series(coming, lots.index).groupby([lots["product"], lots["location"]]).nunique() > 1).any():
        return
    column = layout.columns[layout[role][0]]
    readings = [
        Reading("such a row's units are still to come", {f"replenishment.columns.{role}": column.header}),
        Reading("they are on the shelf", {f"replenishment.columns.{role}": ""}),
    ]
    example = layout.table.texts(column.position).iloc[lots["row"][coming].iloc[0]]
    layout.ask(f"it is not clear whether a row with {example!r} is an order, or stock", readings, column)


def _by_status(table: Table, layout: Layout, lots: pd.DataFrame) -> pd.DataFrame:
    """A status or a location may say that a lot is still on its way, or that it cannot be sold."""
    for at in (*layout["status"], *layout["location"]):
        texts = pd.Series(table.texts(at).to_numpy()[lots["row"]], lots.index, dtype="str")
        coming = texts.str.fullmatch(ON_ITS_WAY, case=False) & ~lots["on_order"]
        unsellable = texts.str.fullmatch(NOT_FOR_SALE, case=False)
        if at in layout["status"]:
            _ask_unless_beside_stock(layout, "status", lots, coming.to_numpy())
        for marked, what in ((coming, "taken to be on order"), (unsellable, "left out as not for sale")):
            if marked.any():
                layout.notes.append(
                    f"{what}: the rows whose {table.headers[at]!r} is {listing(texts[marked].unique(), 3)}"
                )
        lots = lots.assign(on_order=lots["on_order"] | coming, units=lots["units"].mask(unsellable, 0))
    return lots


def _on_columns(layout: Layout, where: Mapping[str, Any]) -> list[str]:
    """Which columns were guessed, and which were passed over though they may matter."""
    is_plain = layout.is_own and layout.headers("product") == [layout.table.headers[layout.table.position("name")]]
    guessed = [
        f"{listing(layout.headers(role), 3)} as {_SAID_AS.get(role, f'the {role}')}"
        for role in COUNT_ROLES
        if layout[role] and role not in layout.given and not (is_plain and role in ("product", "location"))
    ]
    notes = [f"took {', '.join(guessed)}; if that is wrong, set [replenishment] columns"] * bool(guessed)
    unused = [column for column in layout.free if column.header and folded(column.header) not in map(folded, where)]
    if is_plain and (headers := [column.header for column in unused if folded(column.header) not in OWN_HEADERS]):
        return [*notes, f"all rows are added up, whatever these unused columns hold: {listing(headers)}"]
    if "quantity" not in layout.given:
        others = [column.header for column in layout.unexplained if column in unused and not column.is_binary]
        return notes + [f"not taken as stock, though they hold numbers: {listing(others, 4)}"] * bool(others)
    # A location that was added since `columns` was written must not go unnoticed.
    kind = read_header(layout.headers("quantity")[0])
    alike = [
        column.header
        for column in unused
        if (kind.is_located and (other := read_header(column.header)).is_located and other.units == kind.units)
        or column in layout.shopify_locations()
    ]
    return notes + [f"not used, as [replenishment] columns leaves them out: {listing(alike)}"] * bool(alike)


def _on_bulk(table: Table, layout: Layout, ours: np.ndarray) -> list[str]:
    words = [header for header in layout.headers("quantity") if not read_header(header).is_located]
    for column in layout.free:
        if read_header(column.header).label == "unit":
            words += table.texts(column.position)[ours].unique().tolist()
    if not (bulk := [word for word in words if re.search(_IN_BULK, word, re.IGNORECASE)]):
        return []
    return [
        f"it counts in {listing(bulk, 3)}, and each is taken as one unit of the sales; if it holds more, convert it"
    ]
