"""Many series of demand on one regular calendar, with what is known in advance about each period."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from jaxnv.demand.holidays import Holidays

Unit = Literal["day", "week", "month"]


class Feature(NamedTuple):
    values: np.ndarray  # series × periods, or one row for all; NaN where it is not known
    is_category: bool = False  # the values only number its kinds, and are not amounts


@dataclass(frozen=True, eq=False)
class Panel:
    """A series is one product in one store. Periods with no demand to learn from are NaN: closed, or still to come."""

    demand: np.ndarray  # series × periods
    days: np.ndarray  # on which each period starts
    unit: Unit
    store: np.ndarray  # each series' number, in rising order
    features: Mapping[str, Feature] = field(default_factory=dict)
    given: np.ndarray | None = None  # the user's own point forecasts
    holidays: Holidays = field(default_factory=Holidays)
    events: Mapping[str, np.ndarray] = field(default_factory=dict)  # the days of each of the user's own
    price: str | None = None  # the feature that is the products' price
    rivals: np.ndarray | None = None  # a number that each series shares with those of its store and its category

    @property
    def per_year(self) -> float:
        return 365.25 * (len(self.days) - 1) / (self.days[-1] - self.days[0]).astype(int)

    def periods(self, kept: slice) -> "Panel":
        features = {name: each._replace(values=each.values[:, kept]) for name, each in self.features.items()}
        given = None if self.given is None else self.given[:, kept]
        return replace(self, demand=self.demand[:, kept], days=self.days[kept], features=features, given=given)

    def series(self, kept: np.ndarray) -> "Panel":
        features = {
            name: each._replace(values=each.values[kept]) if len(each.values) > 1 else each
            for name, each in self.features.items()
        }
        given, rivals = (None if each is None else each[kept] for each in (self.given, self.rivals))
        store = np.unique(self.store[kept], return_inverse=True)[1]
        return replace(self, demand=self.demand[kept], store=store, features=features, given=given, rivals=rivals)


def store_totals(values: np.ndarray, store: np.ndarray) -> np.ndarray:
    """For each series, the sum of the rows of all the series in its store."""
    first = np.flatnonzero(np.diff(store, prepend=-1))
    return np.add.reduceat(values, first, axis=0)[np.searchsorted(store[first], store)]
