"""A whole problem: the user's settings, checked, and access to the data that is read for them."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxnv.core.constraints import Constraints, Risk
from jaxnv.core.customers import Customers
from jaxnv.core.model import AbstractModel
from jaxnv.core.plan import entry_names
from jaxnv.core.settings import Settings
from jaxnv.demand.distribution import Distribution
from jaxnv.demand.estimation.estimator import Estimator
from jaxnv.demand.forecast.forecaster import Forecaster, Prediction
from jaxnv.demand.forecast.keys import Forecast
from jaxnv.demand.history import ForForecast, History
from jaxnv.demand.periods import Periods
from jaxnv.demand.random import as_keys
from jaxnv.demand.sampler import Sampler
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError, blaming
from jaxnv.models.own.base import Model
from jaxnv.models.own.decisions import Decision, read_decisions
from jaxnv.models.replenishment.keys import Replenishment
from jaxnv.models.replenishment.stock import Stock
from jaxnv.models.review.keys import Review, under_review
from jaxnv.models.simulation.keys import Simulation, read_terms
from jaxnv.options import check_keys, with_values
from jaxnv.problem.checks import check_limits, check_together, warn_of_unused
from jaxnv.problem.count import Count
from jaxnv.problem.keys import Keys
from jaxnv.problem.purchasing.suppliers import read_suppliers, with_terms
from jaxnv.problem.sources import WHOLE, Sources
from jaxnv.problem.substitution import Substitution, with_entries
from jaxnv.tables.products import read_products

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


class Problem(Keys):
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
            `profit(orders, stocked, demand, products, plus)` that gives one scenario's whole profit; or a
            `Simulation` of many periods.
        replenishment: makes it a problem of stock that keeps, with lead times and shelf lives.
        decisions: for a model of your own, what else it chooses with the orders: a `Decision` by name.
        random: for a model of your own, what else is random. Each entry is a frozen SciPy distribution, which is drawn
            for each product, or an array with a row for each scenario.
        suppliers: where stock keeps, a list of `Supplier`s, or a table with their keys as its columns.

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
        model: Callable[..., Any] | Model | Simulation | None = None,
        replenishment: Replenishment | None = None,
        decisions: Mapping[str, Decision] | None = None,
        random: Mapping[str, Any] | None = None,
        suppliers: Any = None,
    ) -> None:
        if isinstance(model, type) or not (
            model is None or callable(model) or isinstance(model, Model | Simulation | AbstractModel)
        ):
            raise InputError(
                f"should be a function or an instance of a jaxnv.Model or jaxnv.Simulation, not {model!r}",
                place="model",
            )
        substitution = _table(substitution, "substitution") or Substitution()
        constraints = _table(constraints, "constraints") or Constraints()
        named = [*filter(None, [substitution.within]), *(resource.column for resource in constraints.shared)]
        super().__init__(
            products=read_products(
                products,
                defaults or {},
                model is not None,
                named,
                isinstance(model, Simulation),
                replenishment is not None,
            ),
            demand=demand if isinstance(demand, Distribution | History | None) else History(demand),
            substitution=substitution,
            constraints=constraints,
            risk=_table(risk, "risk"),
            review=_table(review, "review"),
            solver=_table(solver, "solver") or Settings(),
            forecast=_table(forecast, "forecast"),
            model=model,
            replenishment=_table(replenishment, "replenishment"),
            decisions=cast(dict[str, Decision], {} if decisions is None else copy.copy(decisions)),
            random=cast(dict[str, Any], {} if random is None else copy.copy(random)),
            suppliers=read_suppliers(suppliers),
        )
        self.files: tuple[Path, ...] = ()  # what it was loaded from, the problem file first
        self.conventions: Any = None  # its [files] table, which holds for a plan's file too
        self._check_limits()
        self.sources = Sources(self._keys())
        check_together(self, self.sources)

    def _check_limits(self) -> None:
        for resource in self.constraints.shared:
            self.products = self.products.with_numbers_of(resource.column, f"[constraints] {resource.key}")
        check_limits(self)
        self.terms = None if self.simulation is None else read_terms(self.simulation, self.products)
        self.variables = self.terms.actions if self.terms else read_decisions(self.decisions, self.products)
        self.asked_constraints = self.constraints  # as the user gave them, before periodic review adds its own
        if self.review is not None:
            self.constraints = under_review(self.constraints, self.review, self.products)
        warn_of_unused(self)

    def _keys(self) -> Keys:
        return Keys(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Keys)})

    def with_keys(self, **keys: Any) -> "Problem":
        """A copy with these attributes, unchecked. Nothing is read again."""
        new = copy.copy(self)
        vars(new).update(keys)
        new.sources = self.sources.under(new._keys())
        return new

    def changed(self, values: Mapping[str, Any]) -> "Problem":
        """A copy with new values, by dotted key as for `--set`. A distribution keeps its random numbers.

        A table's own name, such as "demand", takes a whole new object in its place.

        >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
        >>> problem.changed({"products.bread.price": 4, "constraints.budget": 12}).constraints.budget
        12.0
        """
        return changed_together(self, [values], lambda samplers: None)[0]

    def _with_new_keys_and_demand(self, values: Mapping[str, Any]) -> "Problem":
        by_table: dict[str, dict[str, Any]] = {}
        for key, value in values.items():
            table, _, rest = str(key).partition(".")
            check_keys([table], ("products", "defaults", *OPTIONS, "decisions", "random", "suppliers"), None)
            by_table.setdefault(table, {})[key if table in ("products", "defaults") else rest] = value
        new = copy.copy(self)
        new.constraints = self.asked_constraints
        for table in OPTIONS.keys() & by_table.keys():
            keys = by_table[table]
            keys = (
                with_entries(keys, self.given_customers.given_matrix, self.names) if table == "substitution" else keys
            )
            whole = keys.pop("", getattr(new, table) or OPTIONS[table])
            is_history = table == "demand" and isinstance(whole, History | Periods | Prediction)
            if not is_history and not isinstance(whole, type | OPTIONS[table]):
                raise InputError(f"is a table of keys; name one of them, as in {table}.KEY", place=table)
            setattr(new, table, with_values(whole, keys, table) if keys else whole)
        for table in {"decisions", "random"} & by_table.keys():
            setattr(new, table, _with_named(getattr(self, table), by_table[table], table))
        if "suppliers" in by_table:
            new.suppliers = with_terms(self.suppliers, by_table["suppliers"])
        if columns := by_table.get("defaults", {}) | by_table.get("products", {}):
            new.products = self.products.changed(columns)
        new._check_limits()
        new.sources = self.sources.after(new._keys(), list(map(str, values)))
        return new

    def as_fitted(self) -> "Problem":
        """A copy with its fitted demand and rates, as if they had been given. Changing it fits nothing again."""
        if self.forecast is None and self.estimator is None and not self.substitution.estimate:
            return self
        estimated = self.demand if self.estimator is None else self.estimator.demand()[WHOLE]
        given, customers = self.changed({"demand": next(iter(self.predictions), estimated)}), self.customers
        given = given.with_keys(
            forecast=None, substitution=with_values(self.substitution, {"estimate": False}, "substitution")
        )
        if not self.substitution.estimate or customers.never_substitute:
            return given
        if customers.given_matrix is not None:
            return given.changed({"substitution.matrix": customers.given_matrix})
        rates = zip(self.names, customers.walk_away.tolist(), strict=True)
        return given.changed({f"products.{name}.walk_away": rate for name, rate in rates})

    def for_period(self, prediction: Prediction) -> "Problem":
        """One of its forecast's periods. What is on hand is there only in the first."""
        gone = prediction.period != self.period and self.products["on_hand"].any()
        return self.changed({"demand": prediction} | ({"products.on_hand": 0} if gone else {}))

    def ignoring_substitution(self) -> "Problem":
        """The built-in model in which nobody substitutes, on the same products and demand."""
        products = self.products if self.model is None else self.products.for_built_in_model()
        plain = self.with_keys(model=None, products=products, decisions={})
        return plain.changed({"substitution.rule": "none"} | ({"random": {}} if self.random else {}))

    def scenario_frame(self) -> pd.DataFrame:
        """A row for each scenario: its weight, any state, each product's demand, and the rest of `random`."""
        if self.review is not None:
            raise InputError("periodic review has streams of customers, not scenarios", self.source)
        scenarios = self.sources.with_random
        columns = dict(zip(self.names, scenarios.demand, strict=True))
        for name, values in scenarios.random.items():
            columns |= dict(
                zip(entry_names(name, values.shape[:-1], self.names), values.reshape(-1, len(scenarios)), strict=True)
            )
        frame, labels = pd.DataFrame(columns), {"weight": scenarios.weights}
        if self.sampler and self.sampler.distribution.states:
            labels["state"] = np.resize([regime.name for regime in self.sampler.regimes], len(frame))
        for at, (label, values) in enumerate(labels.items()):
            while label in self.names:
                label += "_"
            frame.insert(at, label, values)
        return frame

    @property
    def period(self) -> str | None:
        """The date of the one that is planned for, if there is a forecast."""
        return next((prediction.period for prediction in self.predictions), None)

    @property
    def derives_budget(self) -> bool:
        """Whether its budget was worked out from a service level, and not given."""
        return self.constraints.limit_of("budget") != self.asked_constraints.limit_of("budget")

    @property
    def tables(self) -> tuple[Any, ...]:
        """What it was built from, apart from its solver, its forecast, its replenishment and its model."""
        return self.products, self.demand, self.substitution, self.constraints, self.risk, self.review

    @property
    def source(self) -> str | None:
        """The problem file, for messages."""
        return str(self.files[0]) if self.files else None

    # The properties below give what was read, drawn or fitted for the problem.

    @property
    def scenarios(self) -> Scenarios:
        with blaming(self.source):
            return self.sources.scenarios

    @property
    def predictions(self) -> list[Prediction]:
        with blaming(self.source):
            return self.sources.predictions

    @property
    def customers(self) -> Customers:
        with blaming(self.source):
            return self.sources.customers

    @property
    def given_customers(self) -> Customers:
        return self.sources.given_customers

    @property
    def periods(self) -> Periods | None:
        return self.sources.periods

    @property
    def sampler(self) -> Sampler | None:
        return self.sources.sampler

    @property
    def forecaster(self) -> Forecaster | None:
        return self.sources.forecaster

    @property
    def estimator(self) -> Estimator | None:
        return self.sources.estimator

    @property
    def count(self) -> Count | None:
        return self.sources.count

    @property
    def stock(self) -> Stock | None:
        return self.sources.stock

    @property
    def span(self) -> tuple[int, int] | None:
        return self.sources.span

    @property
    def for_forecast(self) -> ForForecast | None:
        return self.sources.for_forecast

    def messages(self) -> list[str]:
        return self.sources.messages()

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


def changed_together(
    problem: Problem, changes: Sequence[Mapping[str, Any]], draw: Callable[[list[Sampler]], None]
) -> list[Problem]:
    """`problem.changed` for each. `draw` may give the new samplers their scenarios, before any draws its own."""
    every = [problem._with_new_keys_and_demand(values) for values in changes]
    draw([new.sampler for new in every if new.sampler is not None and new.sampler is not problem.sampler])
    for new, values in zip(every, changes, strict=True):
        new.sources.finish_after(problem.sources, list(map(str, values)))
        check_together(new, new.sources)
    return every


def check_problem(given: object) -> None:
    if not isinstance(given, Problem):
        raise InputError(f"should be a jaxnv.Problem, as jaxnv.load returns, not {given!r}", place="problem")


def _table(given: Any, name: str) -> Any:
    if given is not None and not isinstance(given, OPTIONS[name]):
        raise InputError(f"should be a jaxnv.{OPTIONS[name].__name__}, not {given!r}", place=name)
    return given


def _with_named(old: dict[str, Any], values: Mapping[str, Any], table: str) -> dict[str, Any]:
    """A table of named entries, after changes to the whole of it, to an entry, or to a key such as `tag.high`."""
    new = copy.copy(values.get("", old))
    for path, value in values.items():
        name, _, key = path.partition(".")
        if key:
            check_keys([name], new, f"[{table}]")
            entry = new[name] if table == "decisions" else as_keys(new[name])
            if not isinstance(entry, Decision | Mapping):
                raise InputError(f"is not a distribution, so it has no key {key!r}", place=f"[{table}] {name}")
            value = (
                {**entry, key: value}
                if isinstance(entry, Mapping)
                else with_values(entry, {key: value}, f"{table}.{name}")
            )
        if name:
            new[name] = value
    return new
