"""A whole problem, checked."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.distribution import DEMAND_COLUMNS, Distribution
from jaxnv.demand.history import History, read_history
from jaxnv.demand.periods import Periods
from jaxnv.demand.sampler import Sampler, rough_demand
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError, warn
from jaxnv.options import check_keys, with_values
from jaxnv.problem.constraints import Constraints, Risk, check_constraints
from jaxnv.problem.products import read_products
from jaxnv.problem.review import Review, under_review
from jaxnv.problem.settings import Settings
from jaxnv.problem.substitution import Substitution, read_customers, with_entries

_OPTIONS = {
    "demand": Distribution,
    "substitution": Substitution,
    "constraints": Constraints,
    "risk": Risk,
    "review": Review,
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
    ) -> None:
        self.substitution = _or_default(substitution, Substitution, "substitution")
        self.solver = _or_default(solver, Settings, "solver")
        self.products = read_products(products, defaults or {})
        self.constraints = self._asked = _or_default(constraints, Constraints, "constraints")
        self.review: Review | None = None if review is None else _or_default(review, Review, "review")
        self.risk: Risk | None = None if risk is None else _or_default(risk, Risk, "risk")
        self.demand: Distribution | History | Periods | None = (
            demand if isinstance(demand, Distribution | History | None) else History(demand)
        )
        self.files: tuple[Path, ...] = ()  # what it was loaded from, the problem file first
        self.conventions: Any = None  # its [files] table, which holds for a plan's file too
        self._read_limits()
        self._read_demand()
        self._read_customers()
        self._check_together()

    def _read_limits(self) -> None:
        check_constraints(self._asked, self.products)
        self.constraints = under_review(self._asked, self.review, self.products)

    def _read_demand(self) -> None:
        demand = self.demand
        if demand is None and self.review is None:
            raise InputError("is missing; give a history or a distribution", place="[demand]")
        if demand is not None and self.review is not None:
            raise InputError("periodic review takes each product's rate instead; remove it", place="[demand]")
        self.sampler = Sampler(demand, self.products) if isinstance(demand, Distribution) else None
        self.periods = demand if isinstance(demand, Periods) else None
        if isinstance(demand, History):
            self.periods = read_history(demand, self.names)
            for message in self.periods.messages():
                warn(message)
        self._scenarios = None if self.periods is None else self.periods.scenarios()
        if self.review is not None:
            self._scenarios = rough_demand(self.products["rate"] * self.review.period)

    def _read_customers(self) -> None:
        self.customers = read_customers(
            self.substitution, self.products, lambda: self.products["rate"] if self.review else self.scenarios.mean
        )

    def _check_together(self) -> None:
        """Refuse parts that are each valid, but make no sense with one another."""
        review, seller, walks = self.review is not None, self.customers.seller, self.solver.method == "random-walk"
        for clash, place, cause in (
            (review and seller, "[substitution] directed_by", "under periodic review each customer chooses"),
            (
                review and self.customers.scaled,
                "[substitution] transfer",
                "under periodic review customers move singly",
            ),
            (review and self.risk, "[risk]", "under periodic review periods repeat, and the objective is their mean"),
            (review and walks, "[solver] method", "the random walk does not apply to periodic review"),
            (seller and walks, "[solver] method", 'the random walk does not apply to directed_by = "seller"'),
        ):
            if clash:
                raise InputError(f"{cause}; remove it", place=place)
        if seller:
            cause = 'min_fill_rate has no meaning with directed_by = "seller", who may withhold stock; use min_order'
            self.products.forbid(self.products["min_fill_rate"] > 0, "min_fill_rate", cause)
            count = self.sampler.distribution.scenarios if self.sampler else len(self.scenarios)
            limits.check_seller_size(len(self.products), count)

    @property
    def scenarios(self) -> Scenarios:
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
            check_keys([table], ("products", "defaults", *_OPTIONS), None)
            by_table.setdefault(table, {})[rest if table in _OPTIONS else key] = value
        new = copy.copy(self)
        new.constraints = self._asked
        columns = by_table.get("defaults", {}) | by_table.get("products", {})
        if columns:
            new.products = self.products.changed(columns)
        for table in _OPTIONS.keys() & by_table.keys():
            keys = (
                with_entries(by_table[table], self.customers.matrix, self.names)
                if table == "substitution"
                else by_table[table]
            )
            whole = keys.pop("", getattr(new, table) or _OPTIONS[table])
            if not isinstance(whole, type | _OPTIONS[table]) and not (
                table == "demand" and isinstance(whole, History | Periods)
            ):
                raise InputError(f"is a table of keys; name one of them, as in {table}.KEY", place=table)
            setattr(new, table, with_values(whole, keys, table) if keys else whole)
        new._asked = new.constraints
        new._read_limits()
        if by_table.keys() & {"demand", "review"} or (self.periods is None and any(map(moves_demand, columns))):
            new._read_demand()
        if "substitution" in by_table or self.customers.matrix is None:
            new._read_customers()
        new._check_together()
        return new

    @property
    def names(self) -> tuple[str, ...]:
        return self.products.names

    @property
    def source(self) -> str | None:
        """The problem file, for messages."""
        return str(self.files[0]) if self.files else None

    def __repr__(self) -> str:
        size = f"{len(self.products)} products, " + (
            "periodic review" if self.review else f"{len(self.scenarios)} scenarios"
        )
        return f"<Problem: {size}, {self.substitution.rule} rule>"


def moves_demand(key: str) -> bool:
    return key.partition(".")[0] == "demand" or key.rpartition(".")[2] in (*DEMAND_COLUMNS, "rate")


def check_problem(given: object) -> None:
    if not isinstance(given, Problem):
        raise InputError(f"should be a jaxnv.Problem, as jaxnv.load returns, not {given!r}", place="problem")


def _or_default(given: Any, kind: type, argument: str) -> Any:
    if given is None:
        return kind()
    if not isinstance(given, kind):
        raise InputError(f"should be a jaxnv.{kind.__name__}, not {given!r}", place=argument)
    return given
