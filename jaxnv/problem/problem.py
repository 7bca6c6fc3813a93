"""A whole problem, checked."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxnv.demand.distribution import Distribution, Sampler
from jaxnv.demand.history import History, read_history
from jaxnv.errors import InputError
from jaxnv.problem.constraints import Constraints, Risk, check_constraints
from jaxnv.problem.products import read_products
from jaxnv.problem.settings import Settings
from jaxnv.problem.substitution import Substitution, read_customers


class Problem:
    """Products, their demand, and how customers substitute. Bad input raises `InputError`.

    Args:
        products: a DataFrame, a dict of columns or a list of dicts, with the problem file's product columns.
        demand: a `Distribution`, a `History`, or a wide history: a DataFrame with a column for each product,
            or a periods × products array.
        substitution: the rule; market-share unless given.
        defaults: values for product columns that some or all products lack.
        constraints: limits on the whole plan.
        risk: the weight of bad seasons; without it, the objective is expected profit.
        solver: how to solve.

    >>> products = {"name": ["navy", "red"], "price": [9, 10], "cost": 6, "walk_away": 0.5}
    >>> Problem(products, demand=[[12, 5], [9, 7], [15, 4]])
    <Problem: 2 products, 3 scenarios, market-share rule>
    """

    def __init__(
        self,
        products: Any,
        demand: Any,
        substitution: Substitution | None = None,
        *,
        defaults: Mapping[str, Any] | None = None,
        constraints: Constraints | None = None,
        risk: Risk | None = None,
        solver: Settings | None = None,
    ) -> None:
        self.substitution = _or_default(substitution, Substitution, "substitution")
        self.solver = _or_default(solver, Settings, "solver")
        self.products = read_products(products, defaults or {})
        self.constraints = _or_default(constraints, Constraints, "constraints")
        self.risk: Risk | None = None if risk is None else _or_default(risk, Risk, "risk")
        check_constraints(self.constraints, self.products)
        self.sampler: Sampler | None = None
        if isinstance(demand, Distribution):
            self.sampler = Sampler(demand, self.products)
            self.scenarios = self.sampler.scenarios()
        else:
            self.scenarios = read_history(demand if isinstance(demand, History) else History(demand), self.names)
        self.customers = read_customers(self.substitution, self.products, self.scenarios.mean)
        self.files: tuple[Path, ...] = ()  # what it was loaded from, the problem file first

    @property
    def names(self) -> tuple[str, ...]:
        return self.products.names

    def __repr__(self) -> str:
        size = f"{len(self.products)} products, {len(self.scenarios)} scenarios"
        return f"<Problem: {size}, {self.substitution.rule} rule>"


def check_problem(given: object) -> None:
    if not isinstance(given, Problem):
        raise InputError(f"should be a jaxnv.Problem, as jaxnv.load returns, not {given!r}", place="problem")


def _or_default(given: Any, kind: type, argument: str) -> Any:
    if given is None:
        return kind()
    if not isinstance(given, kind):
        raise InputError(f"should be a jaxnv.{kind.__name__}, not {given!r}", place=argument)
    return given
