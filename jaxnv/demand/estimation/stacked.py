"""Every outlet's sales and sell-outs, on one calendar."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxnv.demand.forecast.calendar import Calendar
from jaxnv.demand.forecast.features import on_calendar
from jaxnv.demand.forecast.keys import Forecast
from jaxnv.demand.forecast.panel import Panel, store_totals
from jaxnv.demand.holidays import public_holidays
from jaxnv.demand.periods import Periods
from jaxnv.demand.similar import affordable, peers
from jaxnv.errors import InputError
from jaxnv.matrices import Matrix


@dataclass(frozen=True, eq=False)
class Rates:
    """How customers substitute, as the user gave it. If the rates are to be `learnt`, this is their prior."""

    walk_away: np.ndarray
    share: np.ndarray | None = None
    matrix: np.ndarray | None = None
    by_matrix: bool = False
    learnt: bool = False
    group: np.ndarray | None = None  # each product's number, if customers keep within several groups
    price: np.ndarray | None = None  # under the rule "similar"

    @property
    def groups(self) -> np.ndarray:
        return np.zeros(len(self.walk_away), int) if self.group is None else self.group

    @property
    def peers(self) -> Matrix:
        return peers(np, self.groups)

    @property
    def affordable(self) -> Matrix:
        return self.peers if self.price is None else affordable(np, self.groups, self.price)

    def equals(self, other: "Rates") -> bool:
        return all(
            np.array_equal(mine, theirs) for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)
        )


@dataclass(frozen=True, eq=False)
class Stacked:
    """A series is a product that an outlet has sold. The arrays are series × periods."""

    panel: Panel
    dated: bool
    columns: list[np.ndarray]  # each outlet's periods
    store: np.ndarray
    product: np.ndarray
    sales: np.ndarray
    listed: np.ndarray
    sold_out: np.ndarray
    part: np.ndarray
    stock: np.ndarray

    @classmethod
    def of(cls, outlets: Sequence[Periods], forecast: Forecast | None) -> "Stacked":
        dates = [each.days for each in outlets if each.days is not None and len(np.unique(each.days)) == len(each)]
        if dated := len(dates) == len(outlets):
            calendar = Calendar.of(np.unique(np.concatenate(dates)))
            columns = [calendar.numbers(each) for each in dates]
        else:
            calendar = Calendar(np.datetime64("2000-01-03"), "day", 1)
            columns = [np.arange(len(each)) for each in outlets]
        count = max(int(each[-1]) for each in columns) + 2
        store, product = np.nonzero([(each.demand > 0).any(axis=1) for each in outlets])
        if not len(store):
            raise InputError("has no sales to estimate demand from", outlets[0].source)
        cells = np.full((4, len(store), count), np.nan)
        for at, (outlet, own) in enumerate(zip(outlets, columns, strict=True)):
            assert outlet.stock is not None
            values = np.concatenate([np.where(outlet.known, outlet.demand, np.nan)[None], outlet.stock])
            cells[:, np.flatnonzero(store == at)[:, None], own] = values[:, product[store == at]]
        sales, sold_out, part, stock = cells
        # A period in which a busy outlet sold nothing, though it had stock, says nothing of demand.
        total = store_totals(np.nan_to_num(sales), store)
        busy = (total >= 10).sum(axis=1, keepdims=True) > 0.9 * (total > 0).sum(axis=1, keepdims=True)
        sales[busy & (total == 0) & (store_totals(1.0 * (sold_out == 0), store) > 0)] = np.nan
        listed, days, features = ~np.isnan(sales), calendar.days(count), {}
        if dated and forecast is not None:
            for name in forecast.columns:
                recorded = [[(each.details.days, each.details.columns[name])] for each in outlets if each.details]
                feature = on_calendar(recorded, calendar, count, len(outlets[0].demand), total=name == forecast.given)
                rows = store * len(outlets[0].demand) + product if len(feature.values) > 1 else [0]
                features[name] = feature._replace(values=feature.values[rows])
        holidays = public_holidays(forecast.country if dated and forecast else None, days)
        panel = Panel(sales, days, calendar.unit, store, features, None, holidays)
        sales, part = np.nan_to_num(sales), np.nan_to_num(part)
        return cls(panel, dated, columns, store, product, sales, listed, _guessed(sold_out, sales, listed), part, stock)


def _guessed(sold_out: np.ndarray, sales: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """Where it is not known whether a product sold out, it is taken from the earlier period with the nearest sales."""
    guessed = np.nan_to_num(sold_out) > 0
    for series in np.flatnonzero((np.isnan(sold_out) & listed).any(axis=1)):
        known = np.flatnonzero(~np.isnan(sold_out[series]) & listed[series])
        for period in np.flatnonzero(np.isnan(sold_out[series]) & listed[series]) if len(known) else ():
            earlier = known[known < period][::-1] if known[0] < period else known[:20]
            guessed[series, period] = sold_out[
                series, earlier[np.abs(sales[series, earlier] - sales[series, period]).argmin()]
            ]
    return guessed & listed
