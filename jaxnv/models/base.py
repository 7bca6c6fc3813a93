"""The protocol that every model follows, whether it is built in or a user's own.

Nothing here imports JAX until a smooth profit is asked for, so a plan can be evaluated without it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from jaxnv.errors import InputError
from jaxnv.tables.products import LIMIT_COLUMNS

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxnv.exact.evaluator import Evaluator
    from jaxnv.exact.feasible import Feasible, FillFloors
    from jaxnv.problem.instance import Instance
    from jaxnv.problem.plan import Plan
    from jaxnv.problem.problem import Problem
    from jaxnv.problem.settings import Settings
    from jaxnv.problem.stock import Stock
    from jaxnv.smooth.arrays import Grid, PerProduct, PerScenario
    from jaxnv.smooth.guess import Guess
    from jaxnv.smooth.model import SmoothModel, Units
    from jaxnv.solver.ascent.task import Ascent
    from jaxnv.solver.runtime.clock import Clock
    from jaxnv.solver.search.candidates import Candidates, Found
    from jaxnv.solver.search.choices import Choices
    from jaxnv.solver.search.packs import Packed, PackSearch
    from jaxnv.solver.search.patches import Around

POLICIES = ("independent", "assorted", "substituted", "sequential", "global")


class Rounding(NamedTuple):
    """How finely the search for whole packs works. The first two are parts of the objective."""

    least_gain: float = 1e-9  # A smaller gain is within the error of comparing two plans.
    worth_a_restart: float = 1e-4  # If rounding lost less than this, there is nothing to win back.
    work_per_cell: float = 1.0  # Comparing plans costs this much, where one NumPy pass over the scenarios costs 1.
    options: int = 5  # A round tries so many levels of each order.


class Differentiation(NamedTuple):
    """How `sensitivity` and `optimal_orders` take derivatives at the best orders."""

    secant_reach: float | None = None  # If curvature lies in kinks, it is a secant over so many bandwidths.
    cold_temperature: float = 1e-3  # Profit's own derivatives are taken at this temperature.
    smoothing: float = 1.0  # This multiple of the usual temperature is used for the derivatives of the orders.
    ambiguous_at_kinks: bool = False  # The envelope theorem fails there, so the moves of the orders count too.


@dataclass(frozen=True)
class Traits:
    """What the solver may assume of a model. Each default is safe for any.

    Attributes:
        concave: the objective is concave in the orders, and leaving a product out is just ordering none of it and
            saving its `fixed_cost`. The search then looks for no second optimum.
        pairwise: a scenario's work grows with the square of the products, so the search takes fewer steps.
        quick_evaluator: the evaluator can price thousands of plans. If not, the smooth profit without its smoothing
            tells the last plans apart, and the evaluator prices only the winner.
        self_contained: its code reads no variable that can change, so it need not be traced before each call.
        whole_orders: a plan's orders have no meaning unless they are whole numbers.
        enumerated_products: up to so many optional products, `search = "auto"` races every assortment.
        fresh_scenarios: the size of each set of scenarios behind a plan's `fresh_profit`.
        policies: those that have a meaning under it. Any but the default two need `Model.assumed`.
        rounding: how finely the search for whole packs works.
        differentiation: how derivatives are taken at the best orders.
    """

    concave: bool = False
    pairwise: bool = False
    quick_evaluator: bool = True
    self_contained: bool = False
    whole_orders: bool = False
    enumerated_products: int = 12
    fresh_scenarios: int = 1024
    policies: tuple[str, ...] = ("substituted", "global")
    rounding: Rounding = Rounding()  # noqa: RUF009 (a tuple cannot change)
    differentiation: Differentiation = Differentiation()  # noqa: RUF009


class Bound(NamedTuple):
    """An objective that no plan can exceed on the instance's scenarios, and how that was proved."""

    value: float  # It is infinite if no bound applies.
    method: str
    orders: np.ndarray | None = None  # The best plan that the proof came across, if it looked at any.


class Solved(NamedTuple):
    """What the search found. It may guide a proof, which must hold whatever is here."""

    plan: Plan
    multipliers: np.ndarray  # of the budget and the space
    feasible: Feasible
    clock: Clock


class Rule(Protocol):
    """How a plan goes on ordering, where stock is carried from one period to the next."""

    @property
    def carried(self) -> np.ndarray:
        """Its range, which may hold products that need no order today."""

    def __call__(self, on_shelf: Any, on_order: Any = None) -> np.ndarray: ...


class Model:
    """What a plan earns. Subclass it, and pass an instance as `Problem(..., model=...)`.

    A model must define `profit`, or else `smooth_profit`. Everything else is optional, and each default is safe
    for a model of which the solver knows nothing: no bound, no closed form, no kinks to snap to, and no change
    to its prices. A method that is given an `instance` works in NumPy, and one that is given a `model` in JAX.

    >>> import jaxnv
    >>> class Bread(jaxnv.Model):
    ...     def profit(self, orders, stocked, demand, products, plus):
    ...         return (products["price"] * (orders - plus(orders - demand)) - products["cost"] * orders).sum()
    >>> problem = jaxnv.Problem({"name": "rye", "price": 3, "cost": 1}, [[10], [20]], model=Bread())
    >>> jaxnv.evaluate(problem, [15]).expected_profit
    22.5
    """

    traits = Traits()
    # `custom.pinned` sets these on a copy of a user's model.
    _given: Model | None = None  # the original
    _signature: str | None = None  # a digest of what its code computed just then
    _reads: frozenset[str] = frozenset()  # the parameters that it read
    _needs_float64 = False  # It holds an array that JAX will not convert to float32.

    @property
    def name(self) -> str:
        """What messages and reports call it."""
        return type(self).__name__

    def defines(self, method: str) -> bool:
        """Whether it has this method of its own, and not the default."""
        return getattr(type(self), method) is not getattr(Model, method)

    # What it is.

    def parameters(self, instance: Instance) -> dict[str, Any]:
        """Its numbers, as a pytree by name. `profit` gets them as `products`, and new values never recompile.

        By default they are the product table's numeric columns, and "matrix" if the problem has one.
        """
        matrix = instance.customers.matrix
        return instance.products.complete_columns() | ({} if matrix is None else {"matrix": np.asarray(matrix)})

    def profit(
        self,
        orders: PerProduct,
        stocked: PerProduct,
        demand: PerProduct,
        products: Mapping[str, Any],
        plus: Callable[[Array], Array],
    ) -> Array:
        """One scenario's whole profit. `plus(x)` is max(x, 0), smoothed during the ascent."""
        raise InputError("defines neither profit nor smooth_profit; give it one of them", place=f"model {self.name}")

    def smooth_profit(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
    ) -> PerScenario:
        """Profit in each scenario of `model.demand`, smoothed over `bandwidth` units of each product, if any."""
        from jaxnv.smooth.scenarios import in_each_scenario

        return in_each_scenario(self.profit, model, orders, stocked, bandwidth)

    # What it may add.

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> Evaluator:
        """What prices the orders of one assortment. By default it is the profit without smoothing, in float64."""
        from jaxnv.smooth.evaluator import UnsmoothedEvaluator

        return UnsmoothedEvaluator(instance, stocked)

    def start(self, instance: Instance, stocked: np.ndarray) -> np.ndarray | None:
        """Orders from which to ascend this assortment. By default they come from the nearest season."""
        return None

    def bound(self, instance: Instance, solved: Solved) -> Bound | float:
        """For `certify`: an objective that no plan can exceed on the instance's scenarios."""
        return Bound(np.inf, f"no bound applies: the model {self.name} gives none")

    def nearest_season(self, instance: Instance) -> Instance | None:
        """A single season in which customers substitute once, and whose best plans are like this instance's.

        The search takes its starts, its step sizes and the moves worth trying from it. By default it measures each
        product's profit curve instead, and tries more moves, further.
        """
        return None

    def solve_directly(
        self, instance: Instance, feasible: Feasible, choices: Choices, settings: Settings, clock: Clock
    ) -> Found | None:
        """The best plan by a closed form or a method of its own, if one applies. The search is then not run."""
        return None

    def rounded(self, search: PackSearch, choices: Choices, candidates: Candidates) -> Packed:
        """The best plan in whole packs, given the best in any amounts."""
        return search.best(candidates)

    def ascent(self) -> Ascent | None:
        """Compiled steps of its own, in place of Optax's."""
        return None

    def fill_floors(self, instance: Instance) -> FillFloors:
        """The orders that the products' `min_fill_rate` needs. It is asked only if some product has one."""
        cause = f"the model {self.name} does not say what orders a fill rate needs; use min_order for min_fill_rate"
        instance.products.forbid(instance.products["min_fill_rate"] > 0, "min_fill_rate", cause.replace("{", "{{"))
        raise AssertionError("some product has a min_fill_rate")

    # What the policies and the studies ask of it.

    def assumed(self, instance: Instance, policy: str) -> Instance:
        """The instance as one of its `traits.policies` sees it."""
        return instance

    def empty_shelf_matters(self, instance: Instance) -> bool:
        """Whether a product with no order can differ from one left out by more than its fixed cost."""
        return True

    def baselines(self, problem: Problem, best: Plan) -> dict[str, Plan]:
        """Further plans for `compare` to show."""
        return {}

    def differentiated(self, problem: Problem, model: SmoothModel) -> dict[str, Array]:
        """The numbers that `sensitivity` reports on, by name: by default, each that the profit reads."""
        numbers = {name: value for name, value in model.products.items() if name in self._reads}
        # A limit moves the best plan through the constraints as well, which these derivatives would leave out.
        return {
            name: value
            for name, value in numbers.items()
            if name not in LIMIT_COLUMNS
            and getattr(value, "shape", None) in ((), model.price.shape, model.price.shape * 2)
        }

    def moved(self, model: SmoothModel, changes: Mapping[str, Array], share_follows_demand: Any) -> SmoothModel:
        """The model after these changes to the numbers that `differentiated` names. Other keys are not its own."""
        own = {name: value + changes[name] for name, value in model.products.items() if name in changes}
        return model.with_products(own)

    # What a model is asked only if its `solve_directly` finds a rule. Its evaluator then prices `instance.rule`.

    def order_up_to(self, rule: Rule, settings: Settings, clock: Clock) -> Found:
        """The best levels to order up to, for the same problem and range as this rule."""
        raise NotImplementedError

    def after_period(self, instance: Instance, demand: np.ndarray, number: int) -> tuple[np.ndarray, float, Stock]:
        """For a backtest: what `instance.rule` orders, the profit on this demand, and the next period's stock.

        `number` counts the periods from the first order.
        """
        raise NotImplementedError

    # How the compiled ascent can be made quicker, or told more.

    def around(self, model: SmoothModel, orders: np.ndarray, stocked: np.ndarray) -> Around:
        """For a large range: what prices plans that differ from this one in a few products. `model` is in NumPy."""
        raise NotImplementedError

    def profits_of_a_stack(self, stack: Instance, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """The exact expected profit of a row of orders for each problem of a stack, all with this assortment.

        To define it is to say that `parameters`, `in_units`, `nearest_season` and `solve_directly` take a stack too.
        A sweep's points then need no Python each.
        """
        raise NotImplementedError

    def order_gradient(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct
    ) -> PerProduct:
        """The gradient of the weighted smooth profit, in closed form. Unless it is defined, autodiff is used."""
        raise NotImplementedError

    def smooth_scenarios(self, instance: Instance) -> tuple[Grid | np.ndarray, np.ndarray]:
        """What the smooth profit averages over, as `model.demand`, and the unit of each product's temperature."""
        scenarios = instance.scenarios
        spread = np.maximum(scenarios.std, 0.01 * scenarios.mean)
        return scenarios.demand, np.where(spread > 0, spread, spread.mean() or 1.0)

    def first_guess(self, model: SmoothModel, stocked: PerProduct) -> Guess:
        """Where `optimal_orders` starts, and its scales. By default they are measured from the profit's slopes."""
        from jaxnv.smooth.guess import measured_guess

        return measured_guess(model, stocked)

    def unit_profits(self, model: SmoothModel) -> PerProduct:
        """The most that one unit more or less of a product can change profit by. By default it was measured."""
        assert model.unit_profits is not None
        return model.unit_profits

    def in_units(self, model: SmoothModel, instance: Instance, typical: Units) -> tuple[SmoothModel, Units]:
        """The model in about these units, so that float32 sees the same numbers in any; and the units chosen.

        By default its numbers stay as they are, and quantities are converted on their way to its profit.
        """
        # A power of two loses no digit, so the profit sees whole numbers of customers as whole.
        units = typical._replace(quantity=2.0 ** np.round(np.log2(typical.quantity)))
        return model.seen_in(units), units

    def smooth_fill_floors(self, model: SmoothModel, stocked: PerProduct) -> PerProduct | None:
        """The orders that `model.min_fill_rate` needs, differentiably, if fill rates are floors on the orders."""
        return None

    def profit_and_shortfall(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
    ) -> tuple[PerScenario, PerProduct | None]:
        """The smooth profit and, if fill rates are not floors, the customers by which each is missed."""
        return self.smooth_profit(model, orders, stocked, bandwidth), None
