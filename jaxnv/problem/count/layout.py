"""The role of each column of a count, other than the products', from its header and its values together."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from jaxnv.demand.history.layout.columns import Column, columns_of
from jaxnv.errors import AmbiguityError, Reading, counted, listing, nearest
from jaxnv.models.replenishment.keys import Replenishment
from jaxnv.problem.count.cells import holds_dates, holds_units
from jaxnv.problem.count.headers import OWN_HEADERS, read_header
from jaxnv.problem.count.known import Known, loosely
from jaxnv.tables.table import Table, folded

ON_ITS_WAY = (
    r"(?!(?:.*\b)?(?:not|to be|nicht) )(?:.*\b)?"
    r"(?:on.order|ordered|incoming|inbound|in.transit|transit$|bestellt|unterwegs|en commande|en camino)\b.*"
)
NOT_FOR_SALE = (
    r"(?:.*\b)?(?:damaged|expired|quarantined?|scrap(?:ped)?|rejected|blocked|gesperrt)\b.*|sold|wasted?"
    r"|(?:virtual locations|partner locations|partners)/.*"  # Odoo books what was sold or lost to these.
)
_ON_SHELF = ("available", "on_hand", "quantity", "recount")
_MONEY = "prices?|precios?|prix|preis|prezzo|costs?|costos?"
_MOST_READINGS = 6
_MOST_UNITS = 1e8  # Larger numbers are barcodes.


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
            self._take("quantity", self.shopify_locations())
        if "quantity" not in self.roles:
            self._find_quantity()
        if not self["quantity"]:
            self._refuse_other_shapes()
        if "on_order" not in self.roles:
            self._find_on_order()
        # A quantity that the user named is taken as it is.
        if "quantity" not in self.given and "committed" not in self.roles and self._kind("quantity") != "available":
            self._take("committed", self._for_the_same_places(self._counting("committed")))

    def find_the_rest(self) -> None:
        """To be called once the products' columns are taken."""
        if not self["quantity"]:
            self._find_unnamed_quantity()
        elif "quantity" not in self.given and len(self["quantity"]) == 1:
            self._weigh_unexplained(self.columns[self["quantity"][0]])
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
            self._refuse_namesakes(columns)
            self.roles[role] = [column.position for column in columns]

    def _refuse_namesakes(self, columns: Sequence[Column]) -> None:
        """No key could say which of them is meant."""
        headers = [folded(header) for header in self.table.headers]
        for column in columns:
            if headers.count(folded(column.header)) > 1:
                cause = f"appears more than once; give each its own header, such as '{column.header} [North]'"
                self.table.fail(cause, column=column.header)

    def _kind(self, role: str) -> str | None:
        return read_header(self.headers(role)[0]).units if self[role] else None

    def _counting(self, kind: str) -> list[Column]:
        return [column for column in self.free if read_header(column.header).units == kind and holds_units(column)]

    @property
    def unexplained(self) -> list[Column]:
        """The columns of numbers that no header accounts for, which may be the stock of some location."""
        return [
            column
            for column in self.free
            if column.header and len(column.texts) and holds_units(column) and column.kind != "date"
            if self._is_location(column) or self._says_nothing(column)
        ]

    def _is_location(self, column: Column) -> bool:
        """Whether its header is a location's name. A bare "Store" is more likely to hold the stores' numbers."""
        header = read_header(column.header)
        named_so = header.label == "location" and not (column.generic or header.is_not_stock or header.units)
        return named_so or loosely(column.header) in self._stores

    def _says_nothing(self, column: Column) -> bool:
        header = read_header(column.header)
        if header.units or header.is_not_stock or header.dates or column.counts_rows:
            return False
        if header.label == "location":
            return folded(column.header) != folded(self._known.outlet)
        # A location's name may hold any word, though not only words such as "Year".
        is_a_name = column.meaning in (None, "region") or (column.is_whole and not column.generic)
        return header.label is None and is_a_name and not (column.numbers > _MOST_UNITS).any()

    def _refuse_other_shapes(self) -> None:
        names = set(map(folded, self._known.names))
        if products := [header for header in self.table.headers if folded(header) in names]:
            self.table.fail(
                f"its first line has the product {products[0]!r}; a count needs a line of headers, such as "
                "name,quantity, and then a row for each product"
            )

    def _refuse_misspelt(self) -> None:
        """A misspelt `arrives_in` must not put a delivery on the shelf."""
        absent = [header for header in OWN_HEADERS if self.table.find(header) is None and header not in self.roles]
        for column in self.free:
            if (match := nearest(folded(column.header), absent, likeness=0.7)) and column.kind != "date":
                cause = f"unknown column; did you mean {match!r}? If not, rename or remove it"
                self.table.fail(cause, column=column.header)

    def _find_quantity(self) -> None:
        available, on_hand, plain, recounts = (
            self._one_or_one_for_each_place(self._counting(kind)) for kind in _ON_SHELF
        )
        choices = [*available, *on_hand, *plain]
        choices = [group for group in choices if not group[0].says("amount")] or choices  # It is often money.
        # An empty column is kept only if nothing else is there, as a shop that tracks nothing exports one.
        filled = [group for group in choices if self._is_filled(group)]
        recounts = [group for group in recounts if np.nansum(self._sum(group)) > 0 or not choices]
        if not filled:
            filled, recounts = recounts or sorted(choices, key=lambda group: group[0].says("sellable"))[:1], []
        if not filled:
            return
        best, rivals = filled[0], [group for group in filled[1:] if self._differ(group, filled[0])]
        if best in available:
            held = [group for group in rivals if group not in available and self._is_part_of(best, group)]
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

    def _is_part_of(self, available: Sequence[Column], on_hand: Sequence[Column]) -> bool:
        """Some systems add what is on order to what is available, and in others it is only a yes or a no."""
        part, whole = self._sum(available), self._sum(on_hand)
        is_flag = all(column.is_binary for column in available) and not self._counting("committed")
        return not (is_flag or (part > whole).any() or (np.isnan(part) & (whole > 0)).any())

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
        self._refuse_namesakes([column for group in groups for column in group])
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

    def shopify_locations(self) -> list[Column]:
        """Shopify heads each location's column with nothing but its name, which may hold any word."""
        headers = [folded(header) for header in self.table.headers]
        if "handle" not in headers or "coo" not in headers or "location" in headers:
            return []
        return [column for column in self.free if column.position > headers.index("coo") and holds_units(column)]

    def _find_unnamed_quantity(self) -> None:
        places = self.unexplained
        if any(column.texts.str.casefold().eq("not stocked").any() for column in places):
            return self._take("quantity", places)
        if self._are_locations(places) and (len(places) > 1 or any(map(self._is_location, places))):
            named = [column for column in places if self._is_location(column) or column.meaning == "outlet"]
            return self._take("quantity", named or places)
        numeric = [column for column in self.free if column.header and len(column.texts) and holds_units(column)]
        likeliest = sorted(numeric, key=lambda column: (column not in places, read_header(column.header).is_not_stock))
        choices = [places] * (len(places) > 1) + [[column] for column in likeliest if not column.says(_MONEY)]
        if not choices and (worded := [each for each in self.free if read_header(each.header).units in _ON_SHELF]):
            return self._take("quantity", worded[:1])  # Its first cell that is no number will be refused.
        if not choices:
            self.table.fail(
                f"has no column of the units in stock; add one. Its columns are {listing(self.table.headers, 20)}"
            )
        self.ask("no header says which column holds the stock", self._readings("quantity", choices))

    def _weigh_unexplained(self, taken: Column) -> None:
        """A lone column of stock may be the total of the locations' columns, or only one of them."""
        others, header = self.unexplained, read_header(taken.header)
        places = [column for column in others if self._is_location(column)]
        for parts in (places, others):
            if len(parts) > 1 and (places or taken.says("total")) and not self._differ(parts, [taken]):
                return self._take("quantity", parts)
        is_partial = header.place and not header.is_located and header.units == "quantity"
        if others := places or others * bool(is_partial):
            choices = [[taken], sorted([taken, *others], key=lambda column: column.position), others]
            self.ask("it is not clear which columns hold the stock", self._readings("quantity", choices))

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
        if filled and (received := [each for each in self.free if each.says("received") and each.kind == "number"]):
            unused = Reading("it is not to be used", {"replenishment.columns.on_order": ""})
            question = f"it is not clear that all of this is still to come, as there is also {received[0]!r}"
            self.ask(question, [*self._readings("on_order", filled), unused], filled[0][0])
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
        if role == "due" and filled and not self["on_order"] and self._kind("quantity") in ("on_hand", "available"):
            return self.notes.append(f"{filled[0]!r} is not used, as no column holds units on order")
        self._take(role, filled or dated[:1])

    def _find_location(self) -> None:
        def strength(column: Column) -> tuple[bool, bool, bool]:
            return (
                folded(column.header) == folded(self._known.outlet),
                column.kind == "text" and any(loosely(text) in self._stores for text in column.texts),
                read_header(column.header).label == "location" and not re.search(r"\b(?:bin|type)\b", column.words),
            )

        usable = [column for column in self.free if column.is_key and any(strength(column))]
        self._take("location", sorted(usable, key=strength, reverse=True)[:1])
