"""A problem's numbers as a JAX pytree, and the smooth profit that reads them."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnv.arrays import Grid, PerProduct, PerScenario, Scalar, dot
from jaxnv.core.constraints import Risk
from jaxnv.core.traits import Differentiation
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError

Tree = TypeVar("Tree")

# The parameters that are fields of the pytree. Any others are in its `columns`.
_NAMED = (
    "price", "cost", "salvage", "fixed_cost", "shortage_cost", "share", "walk_away", "matrix", "scaled",
    "after_stock_out", "review",
)  # fmt: skip


class SmoothRisk(NamedTuple):
    tail: Array
    weight: Array


class Units(NamedTuple):
    quantity: Any
    price: Any
    smoothed: Any = 1.0  # the part of each bandwidth that the profit smooths over


class Guess(NamedTuple):
    """Where an ascent starts, and the scales that it works in."""

    orders: PerProduct
    demand_scale: PerProduct  # the size of a meaningful change to each order
    unit_profits: PerProduct  # the most that one unit more or less can change profit by


@dataclasses.dataclass(frozen=True, eq=False)
class SmoothProfit:
    """A model's JAX functions. JAX files compiled code under this record, so two are equal if their keys are.

    Most of them take (model, orders, stocked, bandwidth). A bandwidth is the units of each product over which its kinks
    are smoothed, and None means no smoothing.

    Attributes:
        key: tells it from any profit that computes something else.
        in_scenarios: the profit in each scenario.
        parameters: the numbers that `sensitivity` reports on, by name.
        moved: (model, changes, whether shares follow demand) → the model after changes to those numbers.
        order_gradient: the gradient of expected profit in closed form. Without it, autodiff is used.
        first_guess: (model, stocked) → where `optimal_orders` starts. Without it, that is measured.
        fill_floors: (model, stocked) → the orders that `model.min_fill_rate` needs, differentiably.
        with_shortfall: for fill rates that are not floors on the orders, the profits together with the customers by
            which each rate is missed.
        ascent: compiled steps of its own in place of Optax's, as in `solver/ascent/task.py`.
        reads_demand: whether `model.demand` is demand. It may be other random numbers.
        needs_float64: it holds an array that JAX will not convert to float32.
        may_jump: it compares or rounds something that depends on the orders.
        source: a user's `Model`, whose code may come to compute something else.
    """

    name: str
    key: Hashable
    in_scenarios: Callable[..., PerScenario]
    parameters: Callable[["SmoothModel"], dict[str, Array]]
    moved: Callable[..., "SmoothModel"] = lambda model, changes, _: model.moved_by(changes)
    order_gradient: Callable[..., PerProduct] | None = None
    first_guess: Callable[..., Guess] | None = None
    fill_floors: Callable[..., PerProduct] | None = None
    with_shortfall: Callable[..., tuple[PerScenario, PerProduct | None]] | None = None
    ascent: Any = None
    differentiation: Differentiation = Differentiation()  # noqa: RUF009 (a tuple cannot change)
    reads_demand: bool = True
    needs_float64: bool = False
    may_jump: bool = False
    source: Any = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SmoothProfit) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return self.name


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SmoothModel:
    """A problem's numbers as a JAX pytree. No number is static, so new values never recompile.

    Vary a field with `dataclasses.replace`, or differentiate with respect to the whole model. `products` holds all
    of the model's parameters by name, the user's own columns too, and `with_products` varies those.
    """

    profit: SmoothProfit = dataclasses.field(metadata={"static": True})
    demand: Grid
    weights: PerScenario
    spread: PerProduct  # the unit of each product's temperature
    price: PerProduct
    cost: PerProduct
    salvage: PerProduct
    fixed_cost: PerProduct
    shortage_cost: PerProduct
    share: PerProduct
    walk_away: PerProduct
    matrix: Float[Array, "products products"] | None  # row = wanted, column = bought; None for market share
    scaled: Scalar  # 1 for the scaled transfer, 0 for the pooled one
    after_stock_out: Scalar  # 1 if a stock-out sends customers elsewhere, 0 if only leaving a product out does
    review: Any  # the rates and costs of periodic review
    columns: dict[str, Any]
    random: dict[str, Array] = dataclasses.field(default_factory=dict)  # Each has the scenarios on its last axis.
    decisions: dict[str, Array] = dataclasses.field(default_factory=dict)
    on_hand: PerProduct | None = None  # What is bought comes on top of it, and it is paid for.
    # These matter only to the best orders, not to the profit of given ones.
    risk: SmoothRisk | None = None
    min_order: PerProduct | None = None
    max_order: PerProduct | None = None
    min_fill_rate: PerProduct | None = None
    budget: Scalar | None = None
    space: Scalar | None = None
    unit_space: PerProduct | None = None
    resources: dict[str, Scalar] = dataclasses.field(default_factory=dict)  # other limits, by the column of their use
    decision_bounds: dict[str, tuple[Array, Array]] = dataclasses.field(default_factory=dict)  # low and high
    # The solver sets these.
    spread_as_built: PerProduct | None = None  # While `spread` is still this, it follows any new demand.
    unit_profits: PerProduct | None = None
    units: Units | None = None  # Demand, orders and the objective are in these, though the parameters are not.

    @property
    def kind(self) -> str:
        """The model's name: "season", "seller", "review", or that of the user's function or class."""
        return self.profit.name

    @property
    def products(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NAMED if getattr(self, name) is not None} | self.columns

    def with_products(self, values: Mapping[str, Any]) -> "SmoothModel":
        """A copy with new values for some of its `products`."""
        if unknown := values.keys() - self.products.keys():
            raise ValueError(f"the model has no {min(unknown)!r}; it has {', '.join(self.products)}")
        return dataclasses.replace(self, **as_fields(self.products | dict(values)))

    def moved_by(self, changes: Mapping[str, Any]) -> "SmoothModel":
        """A copy with these changes added to its `products`. Other keys are passed over."""
        return self.with_products({name: old + changes[name] for name, old in self.products.items() if name in changes})

    def rescaled(self) -> "SmoothModel":
        """With the `spread` of the demand that it has now, unless the user has set a spread of their own."""
        for name, values in self.random.items():
            if values.shape[-1:] != self.weights.shape:
                cause = f"has {values.shape[-1]:,} scenarios on its last axis, and the model has {len(self.weights):,}"
                raise InputError(f"{cause}; replace it along with demand", place=f"random {name}")
        if self.spread_as_built is None or not self.profit.reads_demand:
            return self
        weights = self.weights / self.weights.sum()
        mean = dot(self.demand, weights)
        variance = dot((self.demand - mean[:, None]) ** 2, weights)
        # The inner choice keeps the root's slope finite where demand is certain.
        spread = spread_of(jnp, mean, jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0))
        return dataclasses.replace(
            self, spread=jnp.where((self.spread == self.spread_as_built).all(), spread, self.spread)
        )

    def on(self, scenarios: Scenarios, count: int) -> "SmoothModel":
        """On these scenarios, in NumPy. They are filled up to `count` with repeats of no weight, to share one shape."""
        rows = np.minimum(np.arange(count), len(scenarios) - 1)
        fields: dict[str, Any] = {
            "demand": scenarios.demand[:, rows],
            "weights": np.pad(scenarios.weights, (0, count - len(scenarios))),
            "random": {name: values[..., rows] for name, values in scenarios.random.items()},
        }
        return dataclasses.replace(self, **fields)

    def without_scenarios(self) -> "SmoothModel":
        blank: dict[str, Any] = {"demand": None, "weights": None, "spread": None, "random": {}}
        return dataclasses.replace(self, **blank)

    @classmethod
    def of(
        cls, profit: SmoothProfit, parameters: Mapping[str, Any], scenarios: Scenarios, risk: Risk | None
    ) -> "SmoothModel":
        """In NumPy's arrays, and without limits."""
        fields: dict[str, Any] = {
            **as_fields(parameters),
            "demand": scenarios.demand,
            "weights": scenarios.weights,
            "random": dict(scenarios.random),
            "spread": spread_of(np, scenarios.mean, scenarios.std),
            "risk": risk and SmoothRisk._make((risk.tail, risk.weight)),
        }
        return cls(profit, **fields)


def in_default_precision(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), tree)


def as_fields(parameters: Mapping[str, Any]) -> dict[str, Any]:
    columns = {name: value for name, value in parameters.items() if name not in _NAMED}
    return {name: parameters.get(name) for name in _NAMED} | {"columns": columns}


def spread_of(xp: Any, mean: Any, std: Any) -> Any:
    """The unit of each product's temperature, in NumPy or JAX. Demand that never varies needs one too."""
    spread = xp.maximum(std, 0.01 * mean)
    return xp.where(spread > 0, spread, xp.where(spread.any(), spread.mean(), 1.0))
