"""A problem as the solver sees it: products, scenarios, substitution, limits and risk, all as numbers."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.core.constraints import Constraints, Risk
from jaxnv.core.customers import Customers
from jaxnv.core.feasible import Feasible
from jaxnv.core.plan import Found, Rule
from jaxnv.core.settings import Settings
from jaxnv.demand.scenarios import Scenarios
from jaxnv.tables.products import Products

if TYPE_CHECKING:
    from jaxnv.core.evaluator import Evaluator
    from jaxnv.core.model import AbstractModel

_COARSE = 1 / 200  # Demand is coarse if one value has more probability than this, as profit then has a sharp kink.
STACKED_COLUMNS = ("price", "cost", "salvage", "fixed_cost", "shortage_cost", "walk_away")


@dataclass(frozen=True, eq=False)
class Instance:
    """One problem, or a *stack* of problems whose prices, costs and rates of substitution have a leading axis.

    The problems of a stack share everything else. A *batch* is a sequence of instances, stacked or not.

    Attributes:
        model: what a plan earns.
        products: the product table; `products["price"]` is a column.
        customers: the substitution rule, in numbers.
        scenarios: their `demand` is products × scenarios, and their `weights` sum to 1.
        risk: None if the objective is expected profit.
        most_at_stake: the part of the best profit without substitution that a plan may give up, if that is limited.
        on_hand: in a built-in model of one season, the stock that is there already, if there is any. The solver and
            the evaluator then count it as part of each order, and its cost is taken off the product's `fixed_cost`.
        details: what only its own model reads, such as the period of review or the lots on the shelf.
        rule: how later orders are placed, once a plan has chosen that.
        decisions: the values of a user's other decisions, once a plan has chosen them.
    """

    model: "AbstractModel"
    products: Products
    customers: Customers
    scenarios: Scenarios
    risk: Risk | None = None
    constraints: Constraints = field(default_factory=Constraints)
    settings: Settings = field(default_factory=Settings)
    most_at_stake: float | None = None
    on_hand: np.ndarray | None = None
    details: Any = None
    rule: Rule | None = None
    decisions: Mapping[str, np.ndarray] | None = None

    @cached_property
    def feasible(self) -> Feasible:
        if self.is_stack:
            return self.of(0).feasible
        floors = self.model.fill_floors(self) if self.products["min_fill_rate"].any() else None
        return Feasible(self.products, self.constraints, self.on_hand, self.scenarios.mean.mean(), floors)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "feasible"}

    def evaluator(self, stocked: np.ndarray) -> "Evaluator":
        return self.model.evaluator(self, stocked)

    def under(self, found: Found) -> tuple["Evaluator", np.ndarray]:
        """The evaluator of a plan, and the quantities to give it. A product is stocked if it is ordered or required."""
        if found.rule is not None:
            return replace(self, rule=found.rule).evaluator(found.rule.carried.copy()), found.orders
        instance = replace(self, decisions=found.decisions) if found.decisions else self
        quantities = found.orders if self.on_hand is None else found.orders + self.on_hand
        return instance.evaluator((found.orders > 0) | self.products["required"]), quantities

    def profits(self, plans: Sequence[Found]) -> np.ndarray:
        """The exact expected profit of a plan for each of its problems."""
        if not self.is_stack:
            evaluator, quantities = self.under(plans[0])
            return np.array([evaluator.profit(quantities)])
        orders, profits = np.array([plan.orders for plan in plans]), np.zeros(len(plans))
        stocked = (orders > 0) | self.products["required"]
        assortments = stocked @ 2 ** np.arange(stocked.shape[1])
        for rows in (np.flatnonzero(assortments == assortment) for assortment in np.unique(assortments)):
            profits[rows] = self.of(rows).evaluator(stocked[rows[0]]).objectives(orders[rows])
        return profits

    def objectives(self, plans: Sequence[Found]) -> np.ndarray:
        """As `profits`, but blended with CVaR if there is a risk. A stack has none."""
        if self.risk is None:
            return self.profits(plans)
        evaluator, quantities = self.under(plans[0])
        return np.array([evaluator.objective(quantities)])

    @property
    def is_stack(self) -> bool:
        return self.products["price"].ndim > 1

    @property
    def problems(self) -> int:
        return len(self.products["price"]) if self.is_stack else 1

    def of(self, problems: np.ndarray | int) -> "Instance":
        """Some of a stack's problems as a stack, or one of them by itself."""
        if not self.is_stack:
            return self
        products = self.products.with_columns(**{name: self.products[name][problems] for name in STACKED_COLUMNS})
        return replace(self, products=products, customers=self.customers.of(problems))

    @property
    def is_coarse(self) -> bool:
        """Whether demand takes so few values that each makes a kink in the objective that matters."""
        return self.scenarios.graininess > _COARSE or (
            self.risk is not None and self.risk.tail * len(self.scenarios) < 1 / _COARSE
        )


class Job(NamedTuple):
    """One search. Its instance may be as a policy assumes it to be, while its limits are those of the true one."""

    instance: Instance
    feasible: Feasible
    choices: Choices

    @classmethod
    def of(cls, instance: Instance) -> "Job":
        """With every choice that the constraints leave open. It raises `InfeasibleError` if they leave no plan."""
        return cls(instance, instance.feasible, Choices.any_feasible(instance.feasible))

    def only(self, problem: int) -> "Job":
        return self._replace(instance=self.instance.of(problem))


def by_instance(instances: Iterable[Instance], plans: Sequence[Found]) -> Iterator[tuple[Instance, Sequence[Found]]]:
    """Each instance of a batch with its own problems' plans, from a list that has one for every problem."""
    first = 0
    for instance in instances:
        yield instance, plans[first : first + instance.problems]
        first += instance.problems
