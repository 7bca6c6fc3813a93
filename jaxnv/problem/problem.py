"""A whole problem, checked."""

import copy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.distribution import DEMAND_COLUMNS, Distribution
from jaxnv.demand.estimation.estimator import Estimator
from jaxnv.demand.forecast.errors import SCENARIOS
from jaxnv.demand.forecast.forecaster import Forecaster, Prediction
from jaxnv.demand.forecast.keys import Forecast
from jaxnv.demand.history import ForForecast, History, Sales, Shelf, open_sales, periods_of
from jaxnv.demand.periods import Periods
from jaxnv.demand.sampler import Sampler, rough_demand
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError, blaming, listing, warn
from jaxnv.models.base import Model
from jaxnv.options import check_keys, with_values
from jaxnv.problem.constraints import Constraints, Risk, check_constraints
from jaxnv.problem.count import Count, Known, read_count
from jaxnv.problem.customers import Customers
from jaxnv.problem.replenishment import COUNT_KEYS, Replenishment, check_products, periods_affected, periods_served
from jaxnv.problem.review import REVIEW_COLUMNS, Review, under_review
from jaxnv.problem.settings import Settings
from jaxnv.problem.stock import Stock, stock_counted, stock_on_hand
from jaxnv.problem.substitution import Substitution, rates_for_estimate, read_customers, with_entries
from jaxnv.tables.products import KEEPING_COLUMNS, LATER_COLUMNS, read_products

WHOLE = ""  # the name of the one store in a history that is not split

OPTIONS = {
    "demand": Distribution,
    "forecast": Forecast,
    "substitution": Substitution,
    "constraints": Constraints,
    "risk": Risk,
    "review": Review,
    "replenishment": Replenishment,
    "solver": Settings,
}


class Problem:
    """Products, their demand, and how customers substitute. Bad input raises `InputError`.

    Args:
        products: a DataFrame, a dict of columns or a list of dicts, with the problem file's product columns.
        demand: a `Distribution`, a `History`, or a wide history: a DataFrame with a column for each product,
            or a periods × products array. Periodic review has none.
        substitution: the rule; market-share unless given.
        defaults: values for product columns that some or all products lack.
        constraints: limits on the whole plan.
        risk: the weight of bad seasons; without it, the objective is expected profit.
        review: makes it a problem of periodic review.
        solver: how to solve.
        forecast: plan for the periods after the history. The problem is then the first of those periods'.
        model: a model of your own, in place of the built-in ones: a `Model`, or a function
            `profit(orders, stocked, demand, products, plus)` that gives one scenario's whole profit.
        replenishment: makes it a problem of stock that keeps, with lead times and shelf lives.

    >>> products = {"name": ["navy", "red"], "price": [9, 10], "cost": 6, "walk_away": 0.5}
    >>> Problem(products, demand=[[12, 5], [9, 7], [15, 4]])
    <Problem: 2 products, 3 scenarios, market-share rule>
    """

    def __init__(
        self,
        products: Any,
        demand: Any = None,
        substitution: Substitution | None = None,
        *,
        defaults: Mapping[str, Any] | None = None,
        constraints: Constraints | None = None,
        risk: Risk | None = None,
        review: Review | None = None,
        solver: Settings | None = None,
        forecast: Forecast | None = None,
        model: Callable[..., Any] | Model | None = None,
        replenishment: Replenishment | None = None,
    ) -> None:
        if isinstance(model, type) or not (model is None or callable(model) or isinstance(model, Model)):
            raise InputError(f"should be a function or an instance of a jaxnv.Model, not {model!r}", place="model")
        self.model = model
        self.substitution = _or_default(substitution, Substitution, "substitution")
        self.solver = _or_default(solver, Settings, "solver")
        self.constraints = self._asked = _or_default(constraints, Constraints, "constraints")
        named = [*filter(None, [self.substitution.within]), *(resource.column for resource in self._asked.shared)]
        self.products = read_products(products, defaults or {}, model is not None, named)
        self.review: Review | None = None if review is None else _or_default(review, Review, "review")
        self.risk: Risk | None = None if risk is None else _or_default(risk, Risk, "risk")
        self.forecast: Forecast | None = None if forecast is None else _or_default(forecast, Forecast, "forecast")
        self.replenishment: Replenishment | None = (
            None if replenishment is None else _or_default(replenishment, Replenishment, "replenishment")
        )
        self.demand: Distribution | History | Periods | Prediction | None = (
            demand if isinstance(demand, Distribution | History | None) else History(demand)
        )
        self.files: tuple[Path, ...] = ()  # what it was loaded from, the problem file first
        self.conventions: Any = None  # its [files] table, which holds for a plan's file too
        self.count: Count | None = None  # the stock count, at the locations that are planned for
        self._known = Known(self.names)
        self._read_limits()
        if not isinstance(self.demand, History):
            self._read_count()
        self._read_demand()
        self._read_stock()
        self._read_customers()
        self._check_together()

    def _read_limits(self) -> None:
        for resource in self._asked.shared:
            self.products = self.products.with_numbers_of(resource.column, f"[constraints] {resource.key}")
        check_constraints(self._asked, self.products)
        if self.replenishment is not None:
            for clash, what in ((self.review, "[review]"), (self.model, "a model of your own")):
                if clash is not None:
                    raise InputError(f"it chooses a model, and so does {what}; keep one", place="[replenishment]")
            check_products(self.products, self.replenishment)
        self.constraints = self._asked if self.review is None else under_review(self._asked, self.review, self.products)
        if self.model is not None:  # It may read any column.
            if self.substitution.most_at_stake is not None:
                warn("[substitution] most_at_stake is not used, as your own model says what customers do")
            return
        if self._asked.limit_of("space") is None and self.products.has("space"):
            warn("the products' space is not used, as [constraints] gives no space to limit it to")
        idle = [] if self.review else [name for name in REVIEW_COLUMNS if (self.products[name] > 0).any()]
        if unused := [name for name in idle if name != "holding_cost" or self.replenishment is None]:
            also = ", or for holding_cost a [replenishment] table" * ("holding_cost" in unused)
            warn(f"{listing(unused)} apply only to periodic review, and there is no [review] table{also}")
        if self.replenishment is None and (unused := list(filter(self.products.mentions, KEEPING_COLUMNS))):
            warn(f"{listing(unused)} apply only to stock that keeps, and there is no [replenishment] table")
        if self.review is not None and self.products["on_hand"].any():
            warn("on_hand is not used, as periodic review gives the levels to order up to")
        if self.replenishment is not None:
            free = np.isinf(self.products["shelf_life"]) & (self.products["holding_cost"] == 0)
            if names := [name for name, is_free in zip(self.names, free, strict=True) if is_free]:
                cause = "costs nothing to keep, so it is stocked to almost never run out"
                warn(f"{listing(names)}: {cause}; give a holding_cost or a shelf_life")
            if names := self.products.left_blank("lead_time"):
                warn(f"{listing(names)}: lead_time is blank, so an order is taken to arrive at once; put 0 if it does")

    def _read_count(self, sales: Sales | None = None) -> None:
        """A fitted history has forgotten its sales, so what they said of products and stores is kept."""
        if self.replenishment is None:
            return
        if sales is not None or not isinstance(self.demand, Periods | Prediction):
            self._known = Known.of(self.names, self.products._table, sales)
        self.count = None if self.replenishment.stock is None else read_count(self.replenishment, self._known)

    @property
    def shelf(self) -> Shelf | None:
        """Which products have no stock today, if stock keeps and the user has said what there is."""
        if self.count is not None:
            return self.count.shelf
        if self.replenishment is None or not self.products.is_given("on_hand"):
            return None
        return Shelf(self.products["on_hand"] == 0, np.zeros(len(self.names), bool))

    def _read_stock(self) -> None:
        self.stock: Stock | None = None
        self.stock_messages: list[str] = []
        if self.replenishment is None:
            return
        if self.count is None:
            self.stock, self.stock_messages = stock_on_hand(self.products)
        else:
            every, history = self.replenishment.every, self._known.history
            self.stock, on_times = stock_counted(
                self.count, self.products, every, history, self.periods, self._days_planned()
            )
            self.stock_messages = [*self.count.messages, *self.count.on_adding_up, *on_times]
        for message in self.stock_messages:
            warn(message)

    def _days_planned(self) -> np.ndarray:
        """Those that a forecast covers, which are known before it is fitted."""
        if self.forecaster is not None:
            return self.forecaster.days[self.forecaster.planned[WHOLE]]
        coming = self.demand.with_following if isinstance(self.demand, Prediction) else []
        return np.array([each.period for each in coming], "datetime64[D]")

    @property
    def span(self) -> tuple[int, int] | None:
        """If stock keeps: the periods that a forecast must cover for today's order, and those that it should."""
        if self.replenishment is None:
            return None
        affected = min(periods_affected(self.products, self.replenishment), limits.PERIODS_AHEAD)
        return periods_served(self.products, self.replenishment), affected

    def _read_demand(self) -> None:
        demand = self.demand
        if demand is None and self.review is None:
            raise InputError("is missing; give a history or a distribution", place="[demand]")
        if demand is not None and self.review is not None:
            raise InputError("periodic review takes each product's rate instead; remove it", place="[demand]")
        if self.forecast is not None and isinstance(demand, Distribution | None):
            raise InputError('needs a history with dates; give one, as in history = "sales.csv"', place="[forecast]")
        self.sampler = Sampler(demand, self.products) if isinstance(demand, Distribution) else None
        self.periods = (
            demand if isinstance(demand, Periods) else demand.history if isinstance(demand, Prediction) else None
        )
        self.forecaster: Forecaster | None = None
        self.estimator: Estimator | None = None
        if isinstance(demand, History):
            sales = open_sales(demand, self.names, self.forecast.columns if self.forecast else ())
            self._read_count(sales)  # It tells a product that is out of stock from one that nobody buys.
            self.periods = periods_of(sales, self.names, self.for_forecast, self.shelf)
            self.forecaster = self.forecaster_of({WHOLE: self.periods}, None)
            for message in self._messages_on_demand():
                warn(message)
        self._scenarios = None
        if isinstance(demand, Prediction):
            self._scenarios = demand.scenarios
        elif self.review is not None:
            self._scenarios = rough_demand(self.products["rate"] * self.review.period)
        elif self.periods is not None:
            self._scenarios = self.periods.scenarios()

    @property
    def for_forecast(self) -> ForForecast | None:
        if (keys := self.forecast) is None:
            return None
        return ForForecast(keys.columns, keys.given, keys.country, keys.event_days(getattr(self.demand, "dates", None)))

    def forecaster_of(self, stores: Mapping[str, Periods], by: str | None) -> Forecaster | None:
        """For its history, whole or split into stores."""
        if self.forecast is None or not isinstance(self.demand, History):
            return None
        return Forecaster(self.forecast, self.demand, self.products, stores, by, self.span, self.substitution.within)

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
        sold_out = isinstance(self.demand, History) and self.periods is not None and bool(self.periods.outlets)
        needs_rates = self.model is None or sold_out
        self.given_customers = read_customers(self.substitution, self.products, self._mean_demand, needs_rates)
        self._learnt_customers: Customers | None = None
        if self.periods is None or not sold_out:
            if self.substitution.estimate and not isinstance(self.demand, Periods | Prediction):
                cause = "needs a history that says when each product ran out; name its stock, left_over, sold_out or "
                raise InputError(f"{cause}in_stock in [demand] columns", place="[substitution] estimate")
            return
        rates, known = rates_for_estimate(self.substitution, self.given_customers, self.products), self.estimator
        if known is None or not known.rates.equals(rates):
            self.estimator = Estimator({WHOLE: self.periods}, self.names, rates, self.forecast)
            self.forecaster = self.forecaster and self.forecaster.learning_from(self.estimator.demand)
            for note in self.estimator.notes if known is None else ():
                warn(note)

    def _mean_demand(self) -> np.ndarray:
        return self.products["rate"] if self.review else (self._scenarios or self.scenarios).mean

    @property
    def customers(self) -> Customers:
        if self.periods is None:
            return self.given_customers
        if self._learnt_customers is None:
            learnt = self.periods if self.estimator is None else self.estimator.demand()[WHOLE]
            estimated = self.substitution.estimate and self.substitution.rule != "none"
            follows = (self.forecaster or self.estimator) and not self.products.has("share")
            self._learnt_customers = self.given_customers.as_learnt(
                self.scenarios.mean if follows else None, learnt.rates if estimated else None
            )
        return self._learnt_customers

    def as_fitted(self) -> "Problem":
        """A copy with its fitted demand and rates, as if they had been given. Changing it fits nothing again."""
        if self.forecast is None and self.estimator is None and not self.substitution.estimate:
            return self
        estimated = self.demand if self.estimator is None else self.estimator.demand()[WHOLE]
        given, customers = self.changed({"demand": next(iter(self.predictions), estimated)}), self.customers
        given.forecast, given.substitution = None, with_values(self.substitution, {"estimate": False}, "substitution")
        if not self.substitution.estimate or customers.never_substitute:
            return given
        if customers.given_matrix is not None:
            return given.changed({"substitution.matrix": customers.given_matrix})
        rates = zip(self.names, customers.walk_away.tolist(), strict=True)
        return given.changed({f"products.{name}.walk_away": rate for name, rate in rates})

    @property
    def predictions(self) -> list[Prediction]:
        """Of each period to plan, in order of date. There are none without a forecast."""
        if self.forecaster is None:
            return [self.demand] if isinstance(self.demand, Prediction) else []
        with blaming(self.source):
            return self.forecaster.predictions[WHOLE]

    def for_period(self, prediction: Prediction) -> "Problem":
        """One of its forecast's periods. What is on hand is there only in the first."""
        gone = prediction.period != self.period and self.products["on_hand"].any()
        return self.changed({"demand": prediction} | ({"products.on_hand": 0} if gone else {}))

    @property
    def period(self) -> str | None:
        """The date of the one that is planned for, if there is a forecast."""
        return next((prediction.period for prediction in self.predictions), None)

    def _check_together(self) -> None:
        """Refuse parts that are each valid, but make no sense with one another."""
        review, seller, walks = (
            self.review is not None,
            self.given_customers.seller,
            self.solver.method == "random-walk",
        )
        own, keeps = self.model is not None, self.replenishment is not None
        for clash, place, cause in (
            (own and review, "[review]", "it chooses a built-in model, and you have given your own"),
            (own and seller, "[substitution] directed_by", "it chooses a built-in model, and you have given your own"),
            (own and self.substitution.transfer == "scaled", "[substitution] transfer", "your own model cannot see it"),
            (own and walks, "[solver] method", "the random walk does not apply to a model of your own"),
            (review and seller, "[substitution] directed_by", "under periodic review each customer chooses"),
            (
                review and self.given_customers.scaled,
                "[substitution] transfer",
                "under periodic review customers move singly",
            ),
            (review and self.risk, "[risk]", "under periodic review periods repeat, and the objective is their mean"),
            (review and walks, "[solver] method", "the random walk does not apply to periodic review"),
            (keeps and seller, "[substitution] directed_by", "with [replenishment] each customer chooses"),
            (keeps and self.risk, "[risk]", "with [replenishment] periods repeat, and the objective is their mean"),
            (keeps and walks, "[solver] method", "the random walk does not apply to [replenishment]"),
            (seller and walks, "[solver] method", 'the random walk does not apply to directed_by = "seller"'),
        ):
            if clash:
                raise InputError(f"{cause}; remove it", place=place)
        if seller:
            cause = 'min_fill_rate has no meaning with directed_by = "seller", who may withhold stock; use min_order'
            self.products.forbid(self.products["min_fill_rate"] > 0, "min_fill_rate", cause)
            if self.sampler or self.forecaster:
                count = self.sampler.distribution.scenarios if self.sampler else SCENARIOS
            else:
                count = len(self.scenarios)
            limits.check_seller_size(len(self.products), count)

    @property
    def scenarios(self) -> Scenarios:
        if self.forecaster is not None:
            return self.predictions[0].scenarios
        if self.estimator is not None:
            return self.estimator.findings()[WHOLE].scenarios
        return self.sampler.scenarios if self.sampler else cast(Scenarios, self._scenarios)

    def scenario_frame(self) -> pd.DataFrame:
        """A row for each scenario: its weight, its state if there are any, and each product's demand."""
        if self.review is not None:
            raise InputError("periodic review has streams of customers, not scenarios", self.source)
        frame, labels = pd.DataFrame(self.scenarios.demand.T, columns=self.names), {"weight": self.scenarios.weights}
        if self.sampler and self.sampler.distribution.states:
            labels["state"] = np.resize([regime.name for regime in self.sampler.regimes], len(frame))
        for at, (label, values) in enumerate(labels.items()):
            while label in self.names:
                label += "_"
            frame.insert(at, label, values)
        return frame

    def changed(self, values: Mapping[str, Any]) -> "Problem":
        """A copy with new values, by dotted key as for `--set`. A distribution keeps its random numbers.

        A table's own name, such as "demand", takes a whole new object in its place.

        >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
        >>> problem.changed({"products.bread.price": 4, "constraints.budget": 12}).constraints.budget
        12.0
        """
        by_table: dict[str, dict[str, Any]] = {}
        for key, value in values.items():
            table, _, rest = str(key).partition(".")
            check_keys([table], ("products", "defaults", *OPTIONS), None)
            by_table.setdefault(table, {})[rest if table in OPTIONS else key] = value
        new = copy.copy(self)
        new.constraints = self._asked
        columns = by_table.get("defaults", {}) | by_table.get("products", {})
        if columns:
            new.products = self.products.changed(columns)
        for table in OPTIONS.keys() & by_table.keys():
            keys = (
                with_entries(by_table[table], self.given_customers.given_matrix, self.names)
                if table == "substitution"
                else by_table[table]
            )
            whole = keys.pop("", getattr(new, table) or OPTIONS[table])
            if not isinstance(whole, type | OPTIONS[table]) and not (
                table == "demand" and isinstance(whole, History | Periods | Prediction)
            ):
                raise InputError(f"is a table of keys; name one of them, as in {table}.KEY", place=table)
            setattr(new, table, with_values(whole, keys, table) if keys else whole)
        new._asked = new.constraints
        new._read_limits()
        keeping = {key.partition(".")[0] for key in by_table.get("replenishment", ())}
        recounted = bool(keeping & {"", *COUNT_KEYS}) or (bool(keeping) and self.replenishment is None)
        if recounted and not isinstance(new.demand, History):
            new._read_count()
        if (
            by_table.keys() & {"demand", "forecast", "review"}
            or (isinstance(new.demand, History) and (recounted or new._has_other_empty_shelves(self)))
            or (self.periods is None and any(map(moves_demand, columns)))
            or (
                self.forecaster is not None
                and (new.span, new.substitution.within) != (self.span, self.substitution.within)
            )
        ):
            new._read_demand()
        for column in {key.rpartition(".")[2] for key in columns} & set(new.forecaster.money if new.forecaster else ()):
            warn(f"a change of {column} does nothing where [forecast] future gives each period's; change it there")
        moves_dates = new.periods is not self.periods or (new.periods is not None and new.demand is not self.demand)
        if keeping or moves_dates or any(key.rpartition(".")[2] in LATER_COLUMNS for key in columns):
            new._read_stock()
        learnt = self.estimator is not None or self.substitution.estimate or new.periods is not self.periods
        if (
            "substitution" in by_table
            or self.given_customers.given_matrix is None
            or learnt
            or self.substitution.within
        ):
            new._read_customers()
        new._check_together()
        return new

    def _has_other_empty_shelves(self, other: "Problem") -> bool:
        """As when `on_hand` has changed, which may show that a product is out of stock."""
        if self.count is not None:
            return False
        ours, theirs = (None if each.shelf is None else each.shelf.empty.tolist() for each in (self, other))
        return ours != theirs

    @property
    def derives_budget(self) -> bool:
        """Whether its budget was worked out from a service level, and not given."""
        return self.constraints.limit_of("budget") != self._asked.limit_of("budget")

    @property
    def tables(self) -> tuple[Any, ...]:
        """What it was built from, apart from its solver, its forecast, its replenishment and its model."""
        return self.products, self.demand, self.substitution, self.constraints, self.risk, self.review

    def ignoring_substitution(self) -> "Problem":
        """The built-in model in which nobody substitutes, on the same products and demand."""
        plain = copy.copy(self)
        plain.model = None
        if self.model is not None:
            plain.products = self.products.for_built_in_model()
        return plain.changed({"substitution.rule": "none"})

    @property
    def names(self) -> tuple[str, ...]:
        return self.products.names

    @property
    def source(self) -> str | None:
        """The problem file, for messages."""
        return str(self.files[0]) if self.files else None

    def __repr__(self) -> str:
        size = f"{len(self.products)} products, " + (
            "periodic review"
            if self.review
            else "stock that keeps"
            if self.replenishment
            else "a forecast"
            if self.forecaster
            else f"{len(self.scenarios)} scenarios"
        )
        return f"<Problem: {size}, {'a model of its own' if self.model else f'{self.substitution.rule} rule'}>"


def moves_demand(key: str) -> bool:
    return key.partition(".")[0] in ("demand", "forecast") or key.rpartition(".")[2] in (*DEMAND_COLUMNS, "rate")


def check_problem(given: object) -> None:
    if not isinstance(given, Problem):
        raise InputError(f"should be a jaxnv.Problem, as jaxnv.load returns, not {given!r}", place="problem")


def _or_default(given: Any, kind: type, argument: str) -> Any:
    if given is None:
        return kind()
    if not isinstance(given, kind):
        raise InputError(f"should be a jaxnv.{kind.__name__}, not {given!r}", place=argument)
    return given
