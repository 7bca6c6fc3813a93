"""A table's description, finished and in the making."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxnv.demand.history.keys import ROLES, History, Shape
from jaxnv.demand.history.layout.columns import Column, columns_of
from jaxnv.demand.history.stamps import Stamps
from jaxnv.errors import AmbiguityError, Reading, listing, warn
from jaxnv.tables.table import Table, folded

STANDARD = {"period": "date", "product": "product", "quantity": "demand"}

_ROWS_FOR_KEYS = 40_000
_MOST_READINGS = 6


@dataclass(frozen=True, eq=False)
class Layout:
    table: Table
    shape: Shape
    roles: Mapping[str, tuple[int, ...]]  # the columns of each role that has any
    values: tuple[int, ...]  # the columns of the products in a wide table, or of the periods across
    stamps: Stamps | None  # of each row, or of each of the periods across
    guessed: tuple[str, ...] = ()  # the main roles that were neither given nor under their standard names
    in_money: bool = False  # the quantities are takings, and not units
    notes: tuple[str, ...] = ()

    def __getitem__(self, role: str) -> tuple[int, ...]:
        return self.roles.get(role, ())

    def header(self, role: str) -> str:
        return " + ".join(self.table.headers[at] for at in self[role])

    @property
    def is_wide(self) -> bool:
        return self.shape in ("wide", "receipts")


class Keys:
    """How columns tell rows apart, judged on all the rows of a few periods."""

    def __init__(self, table: Table, periods: np.ndarray) -> None:
        every = max(min(len(table) // _ROWS_FOR_KEYS, (int(periods.max()) + 1) // 3), 1)
        rows = np.flatnonzero(periods % every == 0)
        self.table, self._periods = table.rows(rows), periods[rows]
        self._codes: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.table)

    def groups(self, *columns: Column, period: bool = False) -> np.ndarray:
        """Each row's number among the distinct combinations of these columns."""
        groups = pd.factorize(self._periods)[0] if period else np.zeros(len(self), np.int64)
        for column in columns:
            if column.position not in self._codes:
                self._codes[column.position] = self.table.distinct(column.position)[0]
            codes = self._codes[column.position]
            groups = pd.factorize(groups * (codes.max() + 1) + codes)[0]
        return groups

    def count(self, *columns: Column, period: bool = False) -> int:
        return int(self.groups(*columns, period=period).max()) + 1

    def repeats(self, *columns: Column) -> bool:
        """Whether, beyond a slip or two, rows share a period and these columns' values."""
        return self.count(*columns, period=True) < 0.99 * len(self)

    def determines(self, column: Column, other: Column) -> bool:
        return self.count(column, other) <= 1.05 * self.count(column)

    def numbers_the_rows(self, column: Column) -> bool:
        """Whether no value recurs, though several periods gave it the chance."""
        return self.count(column) == len(self) and self.count(period=True) > 1

    def completes(self, column: Column, others: Sequence[Column]) -> bool:
        """Whether it is the key that these lack: it tells their rows apart, with much the same values each time."""
        if not self.repeats(*others) or self.repeats(column, *others) or self.numbers_the_rows(column):
            return False
        most = np.bincount(self.groups(*others, period=True)).max()
        return column.kind == "text" or bool(self.count(column) < 1.5 * most)


class Draft:
    """The roles chosen so far. Those that the user gave are never questioned."""

    def __init__(self, table: Table, history: History, labels: Sequence[str] | None, reserved: Collection[str]) -> None:
        self.table, self.history, self.labels, self.columns = table, history, labels, columns_of(table)
        self.roles: dict[str, list[Column]] = {
            role: [self.columns[table.position(header)] for header in headers]
            for role in ROLES
            if (headers := history.headers(role)) is not None
        }
        self.given = set(self.roles)
        self.values: list[Column] = []
        self.stamps: Stamps | None = None  # of each row
        patterns = [re.escape(folded(header)).replace(re.escape("{name}"), ".+") for header in reserved]
        self.reserved = {
            at
            for at, header in enumerate(table.headers if patterns else ())
            if re.fullmatch("|".join(patterns), folded(header))
        }
        self.reserved -= {table.find(label) for label in (labels or () if patterns else ())}
        self.filtered = {table.find(header) for header in history.where or {}}

    def __getitem__(self, role: str) -> list[Column]:
        return self.roles.get(role, [])

    @property
    def free(self) -> list[Column]:
        taken = {column.position for columns in (*self.roles.values(), self.values) for column in columns}
        return [
            column for column in self.columns if column.position not in taken and column.position not in self.reserved
        ]

    @cached_property
    def keys(self) -> Keys:
        """To be asked for only once the stamps, if there are any, have been read."""
        return Keys(self.table, np.zeros(len(self.table), int) if self.stamps is None else self.stamps.codes)

    @property
    def is_till(self) -> bool:
        """Whether its rows have times of day or receipts' numbers."""
        clocks = any(column.kind == "time" or column.words == "hour" for column in self.free)
        return bool(clocks or self["receipt"] or (self.stamps and self.stamps.timed))

    @property
    def in_money(self) -> bool:
        counts = self["quantity"] or self.values
        return bool(counts) and not self["divided_by"] and all(column.is_money for column in counts)

    def fill_from_first_lines(self, role: str) -> None:
        """An order's later lines may leave blank what its first line says."""
        blank = [column for column in self[role] if self["receipt"] and self.table.cells(column.position).hasnans]
        if blank:
            orders = pd.factorize(self.table.cells(self["receipt"][0].position).ffill())[0]
            frame = self.table.frame.copy(deep=False)
            for column in blank:
                cells = self.table.cells(column.position)
                frame.isetitem(column.position, cells.where(cells.notna(), cells.groupby(orders).ffill()))
            self.table = replace(self.table, frame=frame)

    def ask(self, question: str, readings: Sequence[Reading] = ()) -> NoReturn:
        if not readings:
            columns = listing(self.table.headers, 20)
            self.table.fail(f"{question}; name its columns, as in --set demand.columns.ROLE=NAME. They are {columns}")
        if any(key.startswith("demand.columns.") for key in readings[0].keys):
            question += "; name its columns"
        raise AmbiguityError(question, self.table.source, self.table.title, readings)

    def doubt(self, question: str, readings: Sequence[Reading]) -> None:
        raise_or_warn(
            AmbiguityError(question, self.table.source, self.table.title, readings), self.history, self.labels
        )

    def finished(self, shape: Shape, stamps: Stamps | None) -> Layout:
        positions = {role: tuple(column.position for column in self[role]) for role in ROLES if self[role]}
        guessed = tuple(role for role in STANDARD if role in positions and role not in self.given)
        values = tuple(column.position for column in self.values)
        return Layout(self.table, shape, positions, values, stamps, guessed, self.in_money)


def raise_or_warn(doubt: AmbiguityError, history: History, labels: Sequence[str] | None) -> None:
    """A problem that spells out its history's shape is read as it says, so that it keeps working as the file grows."""
    if labels is None or history.shape is None:
        raise doubt
    warn(str(doubt))


def _if_money(column: Column) -> str:
    return ", which is money" if column.is_money else ", which may be money" if column.has_cents else ""


def as_role(role: str, columns: Sequence[Column]) -> list[Reading]:
    return [
        Reading(
            f"the {role} is {column!r}, as in {listing(column.texts.iloc[:2].str[:30])}"
            + (_if_money(column) if role == "quantity" else ""),
            {f"demand.columns.{role}": column.header or [""]},
        )
        for column in columns[:_MOST_READINGS]
    ]
