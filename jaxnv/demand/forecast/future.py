"""The table of the periods to plan, with what is known of them in advance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.forecast.calendar import Calendar
from jaxnv.demand.history.details import Details, Recorded, columns_for, record
from jaxnv.demand.history.keys import History
from jaxnv.demand.history.layout.columns import columns_of
from jaxnv.demand.history.layout.period import likeliest_period
from jaxnv.demand.history.layout.product import product_texts
from jaxnv.demand.history.sales import as_table, rows_with
from jaxnv.demand.history.stamps import read_stamps
from jaxnv.demand.periods import need_date_order
from jaxnv.errors import blaming, listing
from jaxnv.tables.table import Table, positions_among


@dataclass(frozen=True, eq=False)
class Future:
    table: Table
    days: np.ndarray  # of each row
    product: np.ndarray | None  # each row's, or −1 for another's; None if the rows are for every product

    @classmethod
    def of(cls, data: object, history: History, details: Details, labels: Sequence[str]) -> "Future":
        table = as_table(data, None, "future")
        for column, value in (history.where or {}).items():
            table = table if table.find(column) is None else table.rows(rows_with(table, column, value)[0])
        period, product = (
            [table.find(header) for header in details.roles.get(role, ())] for role in ("period", "product")
        )
        if not period or None in period:
            period = [column.position for column in likeliest_period(columns_of(table))[0]]
        columns = [at for at in period if at is not None]
        if not columns:
            table.fail(f"has no column of dates; add one like the history's {details.roles['period'][0]!r}")
        stamps = read_stamps(table, columns, replace(history, dates=history.dates or details.dates, group=None))
        with blaming(table.source):
            need_date_order(stamps.ambiguous, "a forecast")
        for row in np.flatnonzero(np.isnat(stamps.days[stamps.codes]))[:1]:
            label = stamps.labels[stamps.codes[row]]
            table.fail(f"{label!r} is not a date; correct it, or remove the row", int(row), table.headers[columns[0]])
        meant = None
        if product and None not in product:
            codes, texts = product_texts(table, [at for at in product if at is not None])
            meant = np.array(positions_among(texts, labels))[codes]
        return cls(table, stamps.days[stamps.codes], meant)

    def for_store(self, by: str | None, store: str) -> "Future":
        """A table with no such column is for every store."""
        if by is None or self.table.find(by) is None:
            return self
        rows = (self.table.texts(by) == store).to_numpy()
        return Future(self.table.rows(rows), self.days[rows], None if self.product is None else self.product[rows])

    def periods(self, calendar: Calendar, last: int) -> np.ndarray:
        """Each row's number on the calendar, which must be after the history's `last`."""
        numbers, end = calendar.numbers(self.days), calendar.days(last + 1)[-1]
        for row in np.flatnonzero(numbers <= last)[:1]:
            cause = f"{self.days[row]} is inside the history, which runs to {end}"
            self.table.fail(f"{cause}; remove the row, or end the history sooner with [demand] until", int(row))
        for row in np.flatnonzero(numbers - last > limits.PERIODS_AHEAD)[:1]:
            cause = f"{self.days[row]} is more than {limits.PERIODS_AHEAD} periods after the history's last, {end}"
            self.table.fail(f"{cause}; correct it, or add later sales", int(row))
        return numbers

    def on_repeats(self, outlets: Sequence[str]) -> list[str]:
        """A date that is given twice is often a slip for the next one."""
        columns = [self.table.texts(header).to_numpy() for header in outlets if self.table.find(header) is not None]
        keys = pd.DataFrame(dict(enumerate([self.days, *columns, *([] if self.product is None else [self.product])])))
        again = keys.duplicated().to_numpy() & (True if self.product is None else self.product >= 0)
        if not again.any():
            return []
        which = listing(np.unique(self.days[again]).astype(str).tolist(), 5)
        return [f"the future table has {which} more than once, which is planned once, with the mean of its features"]

    def recorded(
        self, past: Mapping[str, Recorded], labels: Sequence[str], names: Sequence[str], given: str | None
    ) -> tuple[np.ndarray, dict[str, Recorded]]:
        """Its distinct days, and on those each column that the history has. None may be missing or blank."""
        days, period = np.unique(self.days, return_inverse=True)
        found, table = {}, self.table
        ours = np.ones(len(table), bool) if self.product is None else self.product >= 0
        for column, before in past.items():
            if "{name}" not in column and table.find(column) is None:
                table.fail(
                    f"the column {column!r} is missing, and the forecast needs it for the periods to plan; add it"
                )
            for position in columns_for(table, column, labels).values():
                for row in np.flatnonzero((table.texts(position) == "").to_numpy() & ours)[:1]:
                    cause = "the value is missing, and the forecast needs it; fill it in"
                    table.fail(cause, int(row), table.headers[position])
            now = record(table, column, labels, self.product, period, len(days), before.kind, total=column == given)
            if len(before.values) > 1 and self.product is not None and "{name}" not in column:
                listed = np.zeros((len(labels), len(days)), bool)
                listed[self.product[ours], period[ours]] = True
                now = now._replace(values=np.where(listed, now.values, np.nan))
            lacking = np.isnan(now.values)
            if len(before.values) == len(now.values):
                lacking &= ~np.isnan(before.values).all(axis=1, keepdims=True)
            for product, day in np.argwhere(lacking)[:1]:
                whose = f" of {names[product]!r}" * (len(now.values) > 1)
                table.fail(f"has no {column!r}{whose} for {days[day]}, and the forecast needs it; add it")
            found[column] = now
        return days, found
