"""From the histories of one or more stores to each period's demand."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from jaxnv.demand.forecast import checks
from jaxnv.demand.forecast.adjustments import ADJUSTED, Adjustment, scaled_demand
from jaxnv.demand.forecast.features import on_calendar
from jaxnv.demand.forecast.keys import Forecast
from jaxnv.demand.forecast.model import Model
from jaxnv.demand.forecast.panel import Feature, Panel
from jaxnv.demand.forecast.prices import money_features
from jaxnv.demand.forecast.schedule import Schedule
from jaxnv.demand.history.keys import History
from jaxnv.demand.holidays import on_regions
from jaxnv.demand.periods import Periods
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError, listing
from jaxnv.tables.products import CATEGORY, Products

_LONGEST_YEARS = 6  # of a history; what is older is not learnt from
_SERIES_AT_ONCE = 1500  # Stores are fitted in groups of at most this number of series, which bounds the memory.
_MOST_UNSOLD = 40  # Series that never sold are not fitted, but a group has at most this many times as many in all.


@dataclass(frozen=True, eq=False)
class Prediction:
    """One store's demand in one period."""

    period: str
    scenarios: Scenarios
    history: Periods
    usual: np.ndarray  # each product's level, before anything moved it
    effects: Mapping[str, np.ndarray] = field(default_factory=dict)  # the multiple that each cause made of it
    ahead: int = 1  # the periods since the last one that it knew
    past_errors: np.ndarray | None = None  # products × the latest periods, of forecasts so far ahead
    following: tuple["Prediction", ...] = ()  # where one plan is made for several periods, the rest of them
    money: Mapping[str, np.ndarray] = field(default_factory=dict)  # its own "price" and "cost"; NaN for the table's

    def priced(self, products: Products) -> Products:
        """With this period's prices and costs."""
        own = {name: np.where(np.isnan(values), products[name], values) for name, values in self.money.items()}
        return products.with_columns(**own) if own else products

    @property
    def with_following(self) -> list["Prediction"]:
        return [self, *self.following]


def joined(predictions: Sequence[Prediction]) -> Prediction:
    """Successive periods as one plan's demand."""
    return replace(predictions[0], following=tuple(predictions[1:]))


class Forecaster:
    """It checks its input at once, and fits when a prediction is first asked for.

    `stores` holds each one's history under its value of the column `by`, or one history under any name. If one plan is
    made for several periods, `span` has the fewest that it needs and the number that it would like. Each store then
    has one prediction, with the rest following it.
    """

    def __init__(
        self,
        forecast: Forecast,
        history: History,
        products: Products,
        stores: Mapping[str, Periods],
        by: str | None,
        span: tuple[int, int] | None = None,
        within: str | None = None,
    ) -> None:
        self.span, self.names, grouping = span, products.names, within or CATEGORY
        self.forecast, self.stores, self._history = forecast, dict(stores), history
        is_grouped = products.labels(grouping) is not None
        self._groups = (
            products.groups(grouping, "[substitution] within") if is_grouped else np.zeros(len(products), int)
        )
        self._demand: Callable[[], Mapping[str, Periods]] | None = None
        schedule = Schedule(forecast, history, self.names, stores, by, span)
        self.calendar, self.days, self.last, self.planned = (
            schedule.calendar,
            schedule.days,
            schedule.last,
            schedule.planned,
        )
        self._numbers, self._holidays, self._recorded = schedule.numbers, schedule.holidays, schedule.recorded
        self.notes = [*checks.notes_on(forecast, self.calendar, list(stores.values()), self.last + 1), *schedule.notes]
        self.notes += on_regions(forecast.country, self.days[self.last].item())
        self._events = forecast.event_days(history.dates)
        self.money = money_features(forecast.features or (), history, next(iter(stores.values())).details)
        self.adjustments = [
            Adjustment.of(keys, number, self.names, history.dates)
            for number, keys in enumerate(forecast.adjustments or (), 1)
        ]
        planned = np.concatenate(list(self.planned.values()))
        self.notes += checks.on_own_dates(self._events, self.adjustments, self.calendar, self.last, planned)
        for store, numbers in self.planned.items():
            if self.money and forecast.future is not None and len(numbers):
                money = {role: values[:, numbers] for role, values in self._money_of(store, numbers[-1] + 1).items()}
                self.notes += checks.on_margins(products, money, self.days[numbers], self.money)
        self.notes = list(dict.fromkeys(self.notes))

    def learning_from(self, demand: Callable[[], Mapping[str, Periods]]) -> "Forecaster":
        """A copy that learns from the same periods' estimated demand, which it asks for when it fits."""
        other = copy.copy(self)
        other._demand = demand
        vars(other).pop("predictions", None)
        return other

    def messages(self) -> list[str]:
        return [f"[forecast]: {note}" for note in self.notes]

    def own_changes(self) -> list[str]:
        """In words, the user's events and adjustments that fall in the periods to plan."""
        planned = np.concatenate(list(self.planned.values()))
        events = {name: dates[np.isin(self.calendar.numbers(dates), planned)] for name, dates in self._events.items()}
        return [
            *(
                f"the event {name!r} is on {', '.join(dates.astype(str))}, with the effect that its earlier dates show"
                for name, dates in events.items()
                if len(dates)
            ),
            *(
                each.description
                for each in self.adjustments
                if np.isin(self.calendar.numbers(each.dates), planned).any()
            ),
        ]

    def numbers(self, store: str) -> np.ndarray:
        """The calendar's number of each period of a store's history."""
        return self._numbers[store]

    def within_reach(self, store: str) -> np.ndarray:
        """Those numbers, and then the numbers of the periods to plan, unless their features are unknown."""
        unknown = self.forecast.future is None and self.forecast.columns
        return self._numbers[store] if unknown else np.concatenate([self._numbers[store], self.planned[store]])

    def _money_of(self, store: str, count: int) -> dict[str, np.ndarray]:
        """Products × the first `count` periods: the price and the cost that were recorded for each."""
        found = {role: self._feature(name, [store], count).values for role, name in self.money.items()}
        return {role: np.broadcast_to(values, (len(self.names), count)) for role, values in found.items()}

    def _feature(self, name: str, group: Sequence[str], count: int) -> Feature:
        recorded = [[(days, found[name]) for days, found in self._recorded[store]] for store in group]
        return on_calendar(recorded, self.calendar, count, len(self.names), total=name == self.forecast.given)

    @cached_property
    def predictions(self) -> dict[str, list[Prediction]]:
        """Each store's, in order of date."""
        if self.forecast.future is None and self.forecast.columns:
            cause = (
                f"is missing, and the periods to plan need their {listing(self.forecast.columns)}; give a table of them"
            )
            raise InputError(cause, place="[forecast] future")
        asked = {store: (targets, np.full(len(targets), self.last)) for store, targets in self.planned.items()}
        predictions = {store: list(map(self._adjusted, own)) for store, own in self.predict(asked, 0, self.last + 1)}
        return {store: [joined(own)] if self.span else own for store, own in predictions.items()}

    def _adjusted(self, prediction: Prediction) -> Prediction:
        if not self.adjustments:
            return prediction
        number = self.calendar.numbers(np.array([prediction.period], "datetime64[D]"))
        factors = np.ones(len(self.names))
        for each in self.adjustments:
            factors[each.products] *= each.factor if number in self.calendar.numbers(each.dates) else 1
        scenarios = replace(prediction.scenarios, demand=scaled_demand(prediction.scenarios.demand, factors))
        return replace(prediction, scenarios=scenarios, effects={**prediction.effects, ADJUSTED: factors})

    def predict(
        self, asked: Mapping[str, tuple[np.ndarray, np.ndarray]], start: int, cut: int
    ) -> Iterator[tuple[str, list[Prediction]]]:
        """For each store's periods and their origins, from a fit on the periods from `start` until before `cut`."""
        if cut - start > (longest := round(_LONGEST_YEARS * 365.25 / (self.days[1] - self.days[0]).astype(int))):
            start = cut - max(longest, 30)
        usual_range = max(np.mean([each.sum() for each in self._ranges.values()]), len(self.names) / _MOST_UNSOLD)
        stores, step = list(self.stores), max(int(_SERIES_AT_ONCE // usual_range), 1)
        for group in (stores[at : at + step] for at in range(0, len(stores), step)):
            wanted = {store: asked[store] for store in group if store in asked and len(asked[store][0])}
            if wanted:
                yield from self._predict_group(group, wanted, max(start, 0), cut)

    @cached_property
    def _ranges(self) -> dict[str, np.ndarray]:
        """The products that are forecast in each store. Of a chain's list, one store may never have sold most."""
        is_whole = len(self.stores) == 1 or self.forecast.given is not None
        return {store: (periods.demand.sum(axis=1) > 0) | is_whole for store, periods in self.stores.items()}

    def _predict_group(
        self, group: Sequence[str], asked: Mapping[str, tuple[np.ndarray, np.ndarray]], start: int, cut: int
    ) -> Iterator[tuple[str, list[Prediction]]]:
        pairs = np.unique(np.concatenate([np.transpose(each) for each in asked.values()]), axis=0)
        histories = self.stores if self._demand is None else self._demand()
        panel = self._panel(histories, group, int(pairs[:, 0].max()) + 2).periods(slice(start, None))
        is_sold = np.concatenate([self._ranges[store] for store in group])
        panel = panel if is_sold.all() else panel.series(is_sold)
        seen = ~np.isnan(panel.demand[:, : cut - start] + (0 if panel.given is None else panel.given[:, : cut - start]))
        enough = seen.any(axis=0).sum() >= checks.LEAST_PERIODS
        outlook = Model(panel, cut - start).outlook(*(pairs - start).T) if enough else None
        rows = {(target, origin): row for row, (target, origin) in enumerate(pairs.tolist())}
        for store, (targets, origins) in asked.items():
            history, first, predictions = histories[store], is_sold[: group.index(store) * len(self.names)].sum(), []
            own, money = partial(_of_a_store, first, self._ranges[store]), self._money_of(store, int(targets.max()) + 1)
            for target, origin in zip(targets.tolist(), origins.tolist(), strict=True):
                period, row = str(self.days[target]), rows[target, origin]
                if outlook is None:
                    known = history[(self._numbers[store] >= start) & (self._numbers[store] <= origin)]
                    scenarios = (known if len(known) else history).scenarios()
                    prediction = Prediction(period, scenarios, history, scenarios.mean)
                else:
                    scenarios = Scenarios.equally_likely(own(outlook.scenarios[row], 0))
                    effects = {name: own(effect[row], 1) for name, effect in outlook.effects.items()}
                    usual, errors = own(outlook.usual[row], 0), own(outlook.past_errors[row], np.nan)
                    prediction = Prediction(period, scenarios, history, usual, effects, target - origin, errors)
                predictions.append(replace(prediction, money={role: each[:, target] for role, each in money.items()}))
            yield store, predictions

    def _panel(self, histories: Mapping[str, Periods], group: Sequence[str], count: int) -> Panel:
        """The first `count` periods of these stores."""
        demand = np.full((len(group), len(self.names), count), np.nan)
        for at, store in enumerate(group):
            periods, within = histories[store], self._numbers[store] < count
            demand[at][:, self._numbers[store][within]] = np.where(periods.known, periods.demand, np.nan)[:, within]
        columns = {name: self._feature(name, group, count) for name in self.forecast.columns}
        given = columns.pop(self.forecast.given or "", None)
        stores = np.repeat(np.arange(len(group)), len(self.names))
        rivals = stores * len(self.names) + np.tile(self._groups, len(group))
        panel = Panel(
            demand.reshape(-1, count),
            self.days[:count],
            self.calendar.unit,
            stores,
            columns,
            None,
            self._holidays,
            self._events,
            self.money.get("price"),
            rivals,
        )
        return panel if given is None else replace(panel, given=np.broadcast_to(given.values, panel.demand.shape))


def _of_a_store(first: int, is_sold: np.ndarray, values: np.ndarray, others: float) -> np.ndarray:
    """A row for each product, from the rows of the series that were fitted, of which the store's start at `first`."""
    own = values[first : first + is_sold.sum()]
    if is_sold.all():
        return own
    every = np.zeros((len(is_sold), *values.shape[1:]), values.dtype)  # Zeros that are never written take no memory.
    every[is_sold] = own
    if others:
        every[~is_sold] = others
    return every
