"""What is read, drawn and fitted from a problem's keys: its sales, its stock, its scenarios and its customers."""

import copy
from collections.abc import Collection, Mapping
from typing import cast

import numpy as np

from jaxnv import limits
from jaxnv.core.customers import Customers
from jaxnv.demand import random as random_values
from jaxnv.demand.dates import DAY
from jaxnv.demand.distribution import DEMAND_COLUMNS, Distribution
from jaxnv.demand.estimation.estimator import Estimator
from jaxnv.demand.forecast.forecaster import Forecaster, Prediction
from jaxnv.demand.history import ForForecast, History, Sales, Shelf, open_sales, periods_of
from jaxnv.demand.named_days import dates_named
from jaxnv.demand.periods import Periods
from jaxnv.demand.random import RandomValues
from jaxnv.demand.sampler import Sampler
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError, warn
from jaxnv.models.replenishment.keys import COUNT_KEYS, check_size, periods_affected
from jaxnv.models.replenishment.stock import Stock
from jaxnv.models.replenishment.timetable import Sourcing, Timetable
from jaxnv.models.review.periods import rough_demand
from jaxnv.problem.count.known import Known
from jaxnv.problem.count.lots import Count
from jaxnv.problem.count.read import read_count
from jaxnv.problem.keys import Keys
from jaxnv.problem.purchasing.fixed import fixed_table, read_fixed
from jaxnv.problem.purchasing.placed import Placed, with_orders_on_the_way
from jaxnv.problem.purchasing.sourcing import Coming, sourcing_of
from jaxnv.problem.stock import stock_counted, stock_on_hand
from jaxnv.problem.substitution import rates_for_estimate, read_customers
from jaxnv.tables.products import LATER_COLUMNS

WHOLE = ""  # the name of the one store in a history that is not split


class Sources:
    """Files are read at once, so that their faults show early. A forecast or an estimate is fitted when needed."""

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self.count: Count | None = None  # the stock count, at the locations that are planned for
        self.placed: Placed | None = None  # the orders that were placed, for the stores that are planned for
        self._known = Known(keys.names)
        if not isinstance(keys.demand, History):
            self._read_count()
        self._read_demand()
        self._read_stock()
        self._read_customers()

    def under(self, keys: Keys) -> "Sources":
        """A copy for other keys, in which nothing is read again."""
        new = copy.copy(self)
        new.keys = keys
        return new

    def after(self, keys: Keys, changed: Collection[str]) -> "Sources":
        """For new keys. Only what depends on the `changed` ones, which are dotted as for `--set`, is read again.

        It reads as far as the demand. `finish_after` reads the rest, which may need the scenarios to be drawn.
        """
        new, old, (tables, columns, of_stock) = self.under(keys), self.keys, _parts_of(changed)
        recounted = bool(of_stock & {"", *COUNT_KEYS}) or (bool(of_stock) and old.replenishment is None)
        if recounted and not isinstance(keys.demand, History):
            new._read_count()
        if (
            tables & {"demand", "forecast", "review", "random"}
            or columns & random_values.columns_of(keys.random)
            or (isinstance(keys.demand, History) and (recounted or new._has_other_empty_shelves(self)))
            or (self.periods is None and any(map(moves_demand, columns)))
            or (
                self.forecaster is not None
                and (new.span, keys.substitution.within) != (self.span, old.substitution.within)
            )
        ):
            new._read_demand()
        for column in columns & set(new.forecaster.money if new.forecaster else ()):
            warn(f"a change of {column} does nothing where [forecast] future gives each period's; change it there")
        return new

    def finish_after(self, old: "Sources", changed: Collection[str]) -> None:
        (tables, columns, of_stock), substitution = _parts_of(changed), old.keys.substitution
        has_other_periods = self.periods is not old.periods
        moves_dates = has_other_periods or (self.periods is not None and self.keys.demand is not old.keys.demand)
        if of_stock or moves_dates or columns & set(LATER_COLUMNS) or "suppliers" in tables:
            self._read_stock()
        learnt = old.estimator is not None or substitution.estimate or has_other_periods
        learnt |= bool(of_stock & {"", "unmet"})
        if "substitution" in tables or old.given_customers.given_matrix is None or learnt or substitution.within:
            self._read_customers()

    def _read_count(self, sales: Sales | None = None) -> None:
        """A fitted history has forgotten its sales, so what they said of products and stores is kept."""
        if self.keys.replenishment is None:
            return
        if sales is not None or not isinstance(self.keys.demand, Periods | Prediction):
            self._known = Known.of(self.keys.names, self.keys.products._table, sales)
        self.count = None if self.keys.replenishment.stock is None else read_count(self.keys.replenishment, self._known)
        keys, self.placed = self.keys.replenishment, None
        if keys.orders is not None:
            self.placed = Placed.of(keys.orders, keys.dates)
            for column, store in (self._known.history.where or {}).items():
                self.placed = self.placed.of_store(column, store, keys.names or {})

    @property
    def shelf(self) -> Shelf | None:
        """Which products have no stock today, if stock carries over and the user has said what there is."""
        if self.count is not None:
            return self.count.shelf
        if self.keys.replenishment is None or not self.keys.products.is_given("on_hand"):
            return None
        return Shelf(self.keys.products["on_hand"] == 0, np.zeros(len(self.keys.names), bool))

    def _read_stock(self) -> None:
        self.stock: Stock | None = None
        self.timetable: Timetable | None = None
        self.fixed: np.ndarray | None = None
        self.stock_messages: list[str] = []
        if (keys := self.keys.replenishment) is None:
            return
        planned, history = self._days_planned(), self._known.history
        sourcing, on_sourcing = self._sourcing(planned)
        check_size(self.keys.products, sourcing)
        self.timetable = sourcing.timetable(len(planned) or None)
        products = self.keys.products.with_columns(lead_time=1.0 * self.timetable.longest_leads)
        if self.count is None:
            self.stock, self.stock_messages = stock_on_hand(products)
        else:
            self.stock, on_times = stock_counted(self.count, products, self.timetable, history, self.periods, planned)
            self.stock_messages = [*self.count.messages, *self.count.on_adding_up, *on_times]
        self.stock_messages += on_sourcing
        if self.placed is not None:
            lists_orders = self.count is not None and bool(self.count.columns.get("on_order"))
            self.stock, on_orders = with_orders_on_the_way(
                self.stock, self.placed, products, self.timetable, lists_orders
            )
            self.stock_messages += on_orders
        if keys.fixed is not None:
            self.fixed = read_fixed(fixed_table(keys.fixed), self.keys.names, self.timetable)
        for message in self.stock_messages:
            warn(message)

    def _sourcing(self, planned: np.ndarray) -> tuple[Sourcing, list[str]]:
        keys, today = self.keys.replenishment, None if self.count is None else self.count.counted_on
        assert keys is not None
        if today is None and keys.counted_on is not None:
            today = dates_named([keys.counted_on], keys.dates, "[replenishment] counted_on")[0]
        if self.periods is not None and (
            keys.lead_time_in == "days" or any(each.order_on or each.no_delivery for each in self.keys.suppliers)
        ):
            self.periods.need_order("the suppliers' calendar")
        if self.periods is not None and self.periods.has_sold is not None and self._known.last_day is not None:
            # All the stores are planned for one day, even if the sales of some end sooner.
            today = max(self._known.last_day + DAY, today or self._known.last_day) if self._ends_early() else today
        coming = Coming.of(self.periods, self._known.history, planned, today)
        return sourcing_of(self.keys.products, keys, self.keys.suppliers, coming, self.placed)

    def _ends_early(self) -> bool:
        days = None if self.periods is None else self.periods.days
        return days is not None and self._known.history.group is None and bool(days[-1] < self._known.last_day)

    def _days_planned(self) -> np.ndarray:
        """Those that a forecast covers, which are known before it is fitted."""
        if self.forecaster is not None:
            return self.forecaster.days[self.forecaster.planned[WHOLE]]
        coming = self.keys.demand.with_following if isinstance(self.keys.demand, Prediction) else []
        return np.array([each.period for each in coming], "datetime64[D]")

    @property
    def span(self) -> tuple[int, int] | None:
        """Under replenishment: the periods that a forecast must cover for today's order, and those that it should."""
        if self.keys.replenishment is None:
            return None
        sourcing = self._sourcing(np.empty(0, "datetime64[D]"))[0]
        return sourcing.served, min(periods_affected(self.keys.products, sourcing), limits.PERIODS_AHEAD)

    def _read_demand(self) -> None:
        demand = self.keys.demand
        if demand is None and self.keys.review is None:
            raise InputError("is missing; give a history or a distribution", place="[demand]")
        if demand is not None and self.keys.review is not None:
            raise InputError("periodic review takes each product's rate instead; remove it", place="[demand]")
        if self.keys.forecast is not None and isinstance(demand, Distribution | None):
            raise InputError('needs a history with dates; give one, as in history = "sales.csv"', place="[forecast]")
        self.random = RandomValues(self.keys.random, self.keys.products)
        self.sampler = Sampler(demand, self.keys.products, self.random) if isinstance(demand, Distribution) else None
        self.periods = (
            demand if isinstance(demand, Periods) else demand.history if isinstance(demand, Prediction) else None
        )
        self.forecaster: Forecaster | None = None
        self.estimator: Estimator | None = None
        if isinstance(demand, History):
            sales = open_sales(demand, self.keys.names, self.keys.forecast.columns if self.keys.forecast else ())
            self._read_count(sales)  # It tells a product that is out of stock from one that nobody buys.
            self.periods = periods_of(sales, self.keys.names, self.for_forecast, self.shelf)
            self.forecaster = self.forecaster_of({WHOLE: self.periods}, None)
            for message in self._messages_on_demand():
                warn(message)
        self._scenarios: Scenarios | None = None
        if isinstance(demand, Prediction):
            self._scenarios = demand.scenarios
        elif self.keys.review is not None:
            self._scenarios = rough_demand(self.keys.products["rate"] * self.keys.review.period)
        elif self.periods is not None:
            self._scenarios = self.periods.scenarios()
        if self._scenarios is not None and self.keys.forecast is None:
            self.random.check_rows(len(self._scenarios))

    @property
    def for_forecast(self) -> ForForecast | None:
        if (keys := self.keys.forecast) is None:
            return None
        return ForForecast(
            keys.columns, keys.given, keys.country, keys.event_days(getattr(self.keys.demand, "dates", None))
        )

    def forecaster_of(self, stores: Mapping[str, Periods], by: str | None) -> Forecaster | None:
        """For its history, whole or split into stores."""
        if self.keys.forecast is None or not isinstance(self.keys.demand, History):
            return None
        return Forecaster(
            self.keys.forecast,
            self.keys.demand,
            self.keys.products,
            stores,
            by,
            self.span,
            self.keys.substitution.within,
        )

    def messages(self) -> list[str]:
        """Those that are about all the stores' rows together."""
        return [*self._messages_on_demand(), *self.stock_messages]

    def _messages_on_demand(self) -> list[str]:
        """On what was done to the history, and on what the estimate and the forecast could not do."""
        return [
            *(self.periods.messages() if self.periods else ()),
            *(self.estimator.notes if self.estimator else ()),
            *(self.forecaster.messages() if self.forecaster else ()),
        ]

    def _read_customers(self) -> None:
        """As they were given. A forecast or an estimate is not fitted until it is needed, and may change them then."""
        # A user's model says for itself where customers go, but an estimate from sell-outs still needs the rates.
        sold_out = isinstance(self.keys.demand, History) and self.periods is not None and bool(self.periods.outlets)
        needs_rates = not (self.keys.model is not None or self._customers_wait) or sold_out
        self.given_customers = read_customers(
            self.keys.substitution, self.keys.products, self._mean_demand, needs_rates
        )
        self._learnt_customers: Customers | None = None
        if self.periods is None or not sold_out:
            if self.keys.substitution.estimate and not isinstance(self.keys.demand, Periods | Prediction):
                cause = "needs a history that says when each product ran out; name its stock, left_over, sold_out or "
                raise InputError(f"{cause}in_stock in [demand] columns", place="[substitution] estimate")
            return
        rates, known = (
            rates_for_estimate(self.keys.substitution, self.given_customers, self.keys.products),
            self.estimator,
        )
        if known is None or not known.rates.equals(rates) or known.device != self.keys.solver.device:
            self.estimator = Estimator(
                {WHOLE: self.periods}, self.keys.names, rates, self.keys.forecast, self.keys.solver.device
            )
            self.forecaster = self.forecaster and self.forecaster.learning_from(self.estimator.demand)
            for note in self.estimator.notes if known is None else ():
                warn(note)

    def _mean_demand(self) -> np.ndarray:
        return self.keys.products["rate"] if self.keys.review else (self._scenarios or self.scenarios).mean

    @property
    def _customers_wait(self) -> bool:
        return self.keys.replenishment is not None and self.keys.replenishment.customers_wait

    @property
    def customers(self) -> Customers:
        if self._customers_wait:
            return Customers.who_never_substitute(len(self.keys.names))
        if self.periods is None:
            return self.given_customers
        if self._learnt_customers is None:
            learnt = self.periods if self.estimator is None else self.estimator.demand()[WHOLE]
            estimated = self.keys.substitution.estimate and self.keys.substitution.rule != "none"
            follows = (self.forecaster or self.estimator) and not self.keys.products.has("share")
            self._learnt_customers = self.given_customers.as_learnt(
                self.scenarios.mean if follows else None, learnt.rates if estimated else None
            )
        return self._learnt_customers

    @property
    def predictions(self) -> list[Prediction]:
        """Of each period to plan, in order of date. There are none without a forecast."""
        if self.forecaster is None:
            return [self.keys.demand] if isinstance(self.keys.demand, Prediction) else []
        return self.forecaster.predictions[WHOLE]

    @property
    def scenarios(self) -> Scenarios:
        if self.forecaster is not None:
            return self.predictions[0].scenarios
        if self.estimator is not None:
            return self.estimator.findings()[WHOLE].scenarios
        return self.sampler.scenarios if self.sampler else cast(Scenarios, self._scenarios)

    @property
    def with_random(self) -> Scenarios:
        """The scenarios together with a user's other random values. A sampler has drawn those already."""
        return self.scenarios if self.sampler else self.random.with_periods(self.scenarios)

    def _has_other_empty_shelves(self, other: "Sources") -> bool:
        """As when `on_hand` has changed, which may show that a product is out of stock."""
        if self.count is not None:
            return False
        ours, theirs = (None if each.shelf is None else each.shelf.empty.tolist() for each in (self, other))
        return ours != theirs


def _parts_of(changed: Collection[str]) -> tuple[set[str], set[str], set[str]]:
    """The tables, the product columns and the keys of [replenishment] that these dotted keys name."""
    return (
        {key.partition(".")[0] for key in changed},
        {key.rpartition(".")[2] for key in changed if key.startswith(("products.", "defaults."))},
        {(*key.split("."), "")[1] for key in changed if key.partition(".")[0] == "replenishment"},
    )


def moves_demand(key: str) -> bool:
    return key.partition(".")[0] in ("demand", "forecast", "random") or key.rpartition(".")[2] in (
        *DEMAND_COLUMNS,
        "rate",
    )
