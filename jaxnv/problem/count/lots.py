"""A count once it is read: lots of the planned products, each on a shelf or on order at some location."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxnv.demand.history import Shelf
from jaxnv.errors import counted, listing, nearest
from jaxnv.tables.table import Table

_NAMED = 8
# Near matches between names are slow to find, so the search for them is limited.
_SEARCHED = 40  # the most missing products for which one is sought
_MOST_COMPARED = 3000  # the most unknown names in the count that each is compared with


@dataclass(frozen=True, eq=False)
class Count:
    """`lots` has a row for each cell of units in the table, with these columns:

    row, product, location: the table's row, the product's position, and the location's name or "".
    units: as written, less any that are committed. It is NaN if nothing was counted.
    on_order: whether they are still to come.
    due, expires: days, or NaT. arrives_in, life_left: periods, or NaN.
    """

    table: Table
    names: Sequence[str]
    lots: pd.DataFrame
    columns: dict[str, list[str]]  # the headers that have each role
    strangers: tuple[str, ...] = ()  # what it calls the products that are not planned
    locations: tuple[str, ...] = ()  # those whose lots it holds
    counted_on: np.datetime64 | None = None
    notes: tuple[str, ...] = ()  # on how it was read
    customers_wait: bool = False  # A negative count is then what they are owed.

    @property
    def source(self) -> str:
        return self.table.source or str(self.table.title)

    def noting(self, *notes: str) -> "Count":
        return replace(self, notes=(*self.notes, *notes))

    def at(self, locations: Sequence[str]) -> "Count":
        return replace(self, lots=self.lots[self.lots["location"].isin(locations)], locations=tuple(locations))

    def total(self, on_order: bool) -> np.ndarray:
        """Each product's units on the shelf, or on order."""
        lots = self.lots[(self.lots["on_order"] == on_order) & (self.lots["units"] > 0)]
        return np.bincount(lots["product"], lots["units"], len(self.names))

    @property
    def shelf(self) -> Shelf:
        return Shelf(self.total(on_order=False) == 0, self.total(on_order=True) > 0)

    @property
    def lacking(self) -> list[str]:
        """The products that have no row."""
        return [self.names[at] for at in np.setdiff1d(np.arange(len(self.names)), self.lots["product"])]

    def named(self, lots: pd.DataFrame) -> str:
        return listing((self.names[at] for at in lots["product"].unique()), 5)

    @cached_property
    def messages(self) -> list[str]:
        """On how it was read, and on whatever was taken as no stock."""
        notes, shelved = list(self.notes), self.lots[~self.lots["on_order"]]
        if len(self.lots) and self.lacking:
            notes.append(self._on_lacking())
        if self.strangers:
            others = counted(len(self.strangers), "other product")
            notes.append(f"left out, as they are not being planned: {others} ({listing(self.strangers, 4)})")
        if len(negative := shelved[shelved["units"] < 0]):
            taken = "as backorders: {}" if self.customers_wait else "as 0: {}; count those again"
            notes.append(f"a negative count is taken {taken.format(self.named(negative))}")
        # Where each location is a column, a blank is how a system says that a product is not kept there.
        apart = ["product", "location"] if len(self.columns.get("quantity", ())) == 1 else ["product"]
        if len(uncounted := shelved[shelved.groupby(apart)["units"].transform("count") == 0]):
            notes.append(
                f"a blank or untracked count is taken as 0: {self.named(uncounted)}; fill in any that has stock"
            )
        return [f"{self.source}: {note}" for note in notes]

    @property
    def on_adding_up(self) -> list[str]:
        """The message for a plan of all the locations together."""
        if len(self.locations) < 2:
            return []
        return [
            f"{self.source}: the stock of {len(self.locations):,} locations is added up "
            f"({listing(self.locations, 6)}); to use only some, set [replenishment] locations"
        ]

    def _on_lacking(self) -> str:
        lacking, strangers = self.lacking, self.strangers[:_MOST_COMPARED]
        near = {name: match for name in lacking[:_SEARCHED] if (match := nearest(name, strangers, likeness=0.7))}
        shown = sorted(lacking, key=lambda name: name not in near)[:_NAMED]
        named = ", ".join(repr(name) + (f" (is it {near[name]!r}?)" if name in near else "") for name in shown)
        more = f" and {len(lacking) - _NAMED:,} more" * (len(lacking) > _NAMED)
        note = (
            f"has no row for {named}{more}, so {'that is' if len(lacking) == 1 else 'those are'} taken to have no stock"
        )
        if not near:
            return note
        return note + how_to_rename(shown[0], near[shown[0]])


def how_to_rename(name: str, label: str) -> str:
    entry = " = ".join(json.dumps(text, ensure_ascii=False) for text in (name, label))
    return f"; if it has another name there, set [replenishment] names = {{ {entry} }}"
