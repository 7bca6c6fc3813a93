"""The role of each column of a count, other than the products', from its header and its values together."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from jaxnv.demand.history.layout.columns import Column, columns_of
from jaxnv.errors import AmbiguityError, Reading, counted, listing, nearest
from jaxnv.problem.count.cells import holds_dates, holds_units
from jaxnv.problem.count.headers import OWN_HEADERS, read_header
from jaxnv.problem.count.known import Known, loosely
from jaxnv.problem.replenishment import Replenishment
from jaxnv.tables.table import Table, folded

ON_ITS_WAY = r"(?:.*\b)?(?:on order|ordered|incoming|inbound|transit|bestellt|unterwegs|en commande|en camino)\b.*"
NOT_FOR_SALE = (
    r"(?:.*\b)?(?:damaged|expired|quarantined?|scrap(?:ped)?|rejected|blocked|gesperrt)\b.*"
    r"|(?:virtual locations|partner locations|partners)/.*"  # Odoo books what was sold or lost to these.
)
_MOST_READINGS = 6


class Layout:
    """The roles that the user gave are never questioned."""

    def __init__(self, table: Table, keys: Replenishment, known: Known) -> None:
        self.table, self.columns, self._known = table, columns_of(table), known
        self._stores = {loosely(str(name)) for name in (*known.stores, *(keys.names or {}).values())}
        self.roles: dict[str, list[int]] = {
            role: [table.position(header) for header in keys.headers(role)] for role in keys.columns or {}
        }
        self.given, self.notes = set(self.roles), list[str]()
        self.is_own = all(table.find(header) is not None for header in OWN_HEADERS[:2])
        for header in OWN_HEADERS[1 if self.is_own else 2 :]:
            if header not in self.roles and (at := table.find(header)) in [column.position for column in self.free]:
                self.roles[header] = [table.position(header if at is None else at)]
                self.given.add(header)

    def __getitem__(self, role: str) -> list[int]:
        return self.roles.get(role, [])

    def headers(self, role: str) -> list[str]:
        return [self.table.headers[at] for at in self[role]]

    @property
    def free(self) -> list[Column]:
        taken = {at for columns in self.roles.values() for at in columns}
        return [column for column in self.columns if column.position not in taken]

    def place(self, column: int) -> str:
        """The location that a column of units is for, or "" if it is for none in particular."""
        header = read_header(self.table.headers[column])
        if len(self["quantity"]) > 1 and column in self["quantity"]:
            return header.place or self.table.headers[column]
        return header.place if header.is_located or len(self["quantity"]) > 1 else ""

    def ask(self, question: str, readings: Sequence[Reading], column: Column | None = None) -> NoReturn:
        place = self.table.place(None, None if column is None else column.header)
        raise AmbiguityError(question, self.table.source, place, readings)

    def find_units(self) -> None:
        """Those columns whose headers say that they count stock."""
        if self.is_own:
            self._refuse_misspelt()
        if "quantity" not in self.roles:
            self._find_quantity()
        if "on_order" not in self.roles:
            self._find_on_order()
        # A quantity that the user named is taken as it is.
        if "quantity" not in self.given and "committed" not in self.roles and self._kind("quantity") != "available":
            self._take("committed", self._for_the_same_places(self._counting("committed")))

    def find_the_rest(self) -> None:
        """To be called once the products' columns are taken."""
        if not self["quantity"]:
            self._find_unnamed_quantity()
        self._find_dates("expires", "life_left", ("expires",))
        self._find_dates("due", "arrives_in", ("due", "arrival"))
        if "location" not in self.roles and len(self["quantity"]) == 1:
            self._find_location()
        if "status" not in self.roles and not self["on_order"] and self._kind("quantity") == "quantity":
            statuses = [column for column in self.free if read_header(column.header).label == "status"]
            telling = f"{ON_ITS_WAY}|{NOT_FOR_SALE}"
            self._take("status", [each for each in statuses if each.texts.str.fullmatch(telling, case=False).any()][:1])

    def _take(self, role: str, columns: Sequence[Column]) -> None:
        if columns:
            self.roles[role] = [column.position for column in columns]

    def _kind(self, role: str) -> str | None:
        return read_header(self.headers(role)[0]).units if self[role] else None

    def _counting(self, kind: str) -> list[Column]:
        return [column for column in self.free if read_header(column.header).units == kind and holds_units(column)]

    def _refuse_misspelt(self) -> None:
        """A misspelt `arrives_in` must not put a delivery on the shelf."""
        absent = [header for header in OWN_HEADERS if self.table.find(header) is None and header not in self.roles]
        for column in self.free:
            if (match := nearest(folded(column.header), absent, likeness=0.7)) and column.kind != "date":
                cause = f"unknown column; did you mean {match!r}? If not, rename or remove it"
                self.table.fail(cause, column=column.header)

    def _find_quantity(self) -> None:
        available, on_hand, plain, recounts = (
            self._one_or_one_for_each_place(self._counting(kind))
            for kind in ("available", "on_hand", "quantity", "recount")
        )
        choices = [*available, *(on_hand + plain or [])]
        # An empty column is kept only if nothing else is there, as a shop that tracks nothing exports one.
        filled = [group for group in choices if self._is_filled(group)]
        recounts = [group for group in recounts if np.nansum(self._sum(group)) > 0 or not choices]
        if not filled:
            filled, recounts = recounts or choices[:1], []
        if not filled:
            return
        best, rivals = filled[0], [group for group in filled[1:] if self._differ(group, filled[0])]
        if best in available:
            # Some systems add what is on order to what is available, which then exceeds what is on hand.
            held = [
                group for group in rivals if group not in available and not (self._sum(best) > self._sum(group)).any()
            ]
            rivals = [group for group in rivals if group not in held]
            if held and not rivals:
                self.notes.append(
                    f"{best[0]!r} is taken as the stock, and not {held[0][0]!r}, as the rest is not free to sell"
                )
        for group in (group for group in recounts if self._differ(group, best)):
            if np.isnan(self._sum(group))[~np.isnan(self._sum(best))].any():
                entries = counted((~np.isnan(self._sum(group))).sum(), "row")
                self.notes.append(f"{group[0]!r} is not used, as it is filled in on only {entries}")
            else:
                rivals.append(group)
        if rivals or (len(best) > 1 and not self._are_locations(best)):
            groups = [best, *rivals, *([column] for column in best if len(best) > 1 and not rivals)]
            self.ask("it is not clear which column holds the stock", self._readings("quantity", groups))
        self._take("quantity", best)

    def _one_or_one_for_each_place(self, columns: list[Column]) -> list[list[Column]]:
        """The ways to read columns of one kind: each that names no place alone, or those that name one together."""
        placed = [column for column in columns if read_header(column.header).place]
        plain = [[column] for column in columns if column not in placed]
        if placed and plain and len(placed) > 1 and not self._differ(placed, plain[0]):
            return [placed]  # The plain one is their total.
        return plain + [placed] * bool(placed)

    def _are_locations(self, columns: Sequence[Column]) -> bool:
        headers = [read_header(column.header) for column in columns]
        places = [loosely(header.place or column.header) for header, column in zip(headers, columns, strict=True)]
        return (
            all(header.is_located for header in headers)
            or all(column.header.startswith("inventory_") for column in columns)
            or all(place in self._stores or read_header(place).label == "location" for place in places)
            or sum(place in self._stores for place in places) > 1
        )

    def _sum(self, columns: Sequence[Column]) -> np.ndarray:
        """Of each sampled row, or NaN where it has no number."""
        values = np.array([np.maximum(column.values, 0) for column in columns])
        return np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))

    def _is_filled(self, columns: Sequence[Column]) -> bool:
        return any(self.table.cells(column.position).notna().any() for column in columns)

    def _differ(self, one: Sequence[Column], other: Sequence[Column]) -> bool:
        return not np.allclose(np.nan_to_num(self._sum(one)), np.nan_to_num(self._sum(other)))

    def _readings(self, role: str, groups: Sequence[Sequence[Column]]) -> list[Reading]:
        return [
            Reading(
                f"it is {group[0]!r}, as in {listing(group[0].texts.iloc[:3])}"
                if len(group) == 1
                else f"each of {listing((column.header for column in group), 4)} is a location's",
                {
                    f"replenishment.columns.{role}": group[0].header
                    if len(group) == 1
                    else [each.header for each in group]
                },
            )
            for group in groups[:_MOST_READINGS]
        ]

    def _find_unnamed_quantity(self) -> None:
        """Shopify heads each location's column with nothing but its name."""
        headers = [folded(header) for header in self.table.headers]
        is_shopify = "handle" in headers and "coo" in headers
        numeric = [column for column in self.free if column.header and holds_units(column) and len(column.texts)]
        if is_shopify:
            places = [column for column in numeric if column.position > headers.index("coo")]
        else:
            places = [
                column
                for column in numeric
                if loosely(column.header) in self._stores
                or (column.meaning in (None, "outlet", "region") and read_header(column.header).label != "code")
            ]
        says_so = any(column.texts.str.casefold().eq("not stocked").any() for column in places)
        named = [column for column in places if loosely(column.header) in self._stores]
        if places and (is_shopify or says_so or self._are_locations(places)):
            return self._take("quantity", places if is_shopify or says_so else named or places)
        choices = [places] * (len(places) > 1) + [[column] for column in places or numeric if column.meaning != "price"]
        if not choices:
            self.table.fail(
                f"has no column of the units in stock; add one. Its columns are {listing(self.table.headers, 20)}"
            )
        self.ask("no header says which column holds the stock", self._readings("quantity", choices))

    def _find_on_order(self) -> None:
        found = [column for column in self._counting("on_order") if not (column.kind == "date" or column.says("date"))]
        groups = self._one_or_one_for_each_place(found)
        filled = [group for group in groups if np.nansum(self._sum(group)) > 0]
        if len(filled) > 1 or (filled and len(filled[0]) > max(len(self["quantity"]), 1)):
            both = Reading(
                "all of them are, and are added up", {"replenishment.columns.on_order": [c.header for c in found]}
            )
            readings = [both, *self._readings("on_order", [[column] for column in found])]
            self.ask("it is not clear which column holds what is on order", readings)
        self._take("on_order", (filled or groups or [[]])[0])

    def _for_the_same_places(self, columns: list[Column]) -> list[Column]:
        places = {self.place(at) for at in self["quantity"]}
        return [column for column in columns if read_header(column.header).place in places]

    def _find_dates(self, role: str, in_periods: str, kinds: Sequence[str]) -> None:
        if role in self.roles or self[in_periods]:
            return
        named = [column for column in self.free if read_header(column.header).dates in kinds]
        dated = [column for column in named if holds_dates(column)]
        filled = [column for column in dated if self._is_filled([column])]
        unused = Reading("it is not to be used", {f"replenishment.columns.{role}": ""})
        if len(filled) > 1:
            what = "the stock expires" if role == "expires" else "an order is due"
            self.ask(
                f"it is not clear which column says when {what}", self._readings(role, [[each] for each in filled])
            )
        for column in named if not filled else []:
            # A product's whole shelf life, or a stocktake's expected count, says nothing of a lot's time.
            if column not in dated and len(column.numbers) and (self.is_own or not column.says("shelf|expected")):
                periods = Reading("they count periods", {f"replenishment.columns.{in_periods}": column.header})
                self.ask(f"holds numbers, and not dates; is it {in_periods!r}?", [periods, unused], column)
        if role == "due" and filled and not self["on_order"] and not self._dates_mark_orders(filled[0], unused):
            return
        self._take(role, filled or dated[:1])

    def _dates_mark_orders(self, column: Column, unused: Reading) -> bool:
        """With no column of units on order, whether a row that has a date is itself an order."""
        if self._kind("quantity") in ("on_hand", "available"):
            self.notes.append(f"{column!r} is not used, as no column holds units on order")
            return False
        if column.says("scheduled") and not column.blank_share:  # Odoo's is the day of the next stocktake.
            orders = Reading("every row is an order, due then", {"replenishment.columns.due": column.header})
            self.ask("has a date on every row, so nothing would be on the shelf", [orders, unused], column)
        return True

    def _find_location(self) -> None:
        def strength(column: Column) -> tuple[bool, bool, bool]:
            return (
                folded(column.header) == folded(self._known.outlet),
                column.kind == "text" and any(loosely(text) in self._stores for text in column.texts),
                read_header(column.header).label == "location" and not re.search(r"\b(?:bin|type)\b", column.words),
            )

        usable = [column for column in self.free if column.is_key and any(strength(column))]
        self._take("location", sorted(usable, key=strength, reverse=True)[:1])
