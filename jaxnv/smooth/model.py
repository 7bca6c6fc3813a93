"""A problem's numbers as a JAX pytree."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxnv.models.base import Model
from jaxnv.models.choice import instance_of, refuse_a_rule
from jaxnv.problem.instance import Instance
from jaxnv.problem.problem import Problem
from jaxnv.smooth.arrays import Grid, PerProduct, PerScenario, Scalar
from jaxnv.smooth.risk import SmoothRisk

Tree = TypeVar("Tree")

# The parameters that are fields of the pytree. Any others are in its `columns`.
_NAMED = (
    "price", "cost", "salvage", "fixed_cost", "shortage_cost", "share", "walk_away", "matrix", "scaled",
    "after_stock_out", "review",
)  # fmt: skip


class Units(NamedTuple):
    quantity: Any
    price: Any
    smoothed: Any = 1.0  # the part of each bandwidth that the profit smooths over


class Code:
    """A model's definition as JAX's key to compiled code: two are equal if they compute the same thing."""

    def __init__(self, definition: Model) -> None:
        self.definition, self._key = definition, (type(definition), definition._signature, definition.traits)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key[:2])

    def __repr__(self) -> str:
        return self.definition.name


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SmoothModel:
    """A problem's numbers as a JAX pytree. No number is static, so new values never recompile.

    Vary a field with `dataclasses.replace`, or differentiate with respect to the whole model. `products` holds all
    of the model's parameters by name, the user's own columns too, and `with_products` varies those.
    """

    code: Code = dataclasses.field(metadata={"static": True})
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
    # The solver sets these, for a model that has no formula for them.
    unit_profits: PerProduct | None = None
    units: Units | None = None  # Demand, orders and the objective are in these, though the parameters are not.

    @property
    def definition(self) -> Model:
        return self.code.definition

    @property
    def kind(self) -> str:
        """The model's name: "season", "seller", "review", or that of the user's function or class."""
        return self.definition.name

    @property
    def products(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NAMED if getattr(self, name) is not None} | self.columns

    def with_products(self, values: Mapping[str, Any]) -> "SmoothModel":
        """A copy with new values for some of its `products`."""
        if unknown := values.keys() - self.products.keys():
            raise ValueError(f"the model has no {min(unknown)!r}; it has {', '.join(self.products)}")
        return dataclasses.replace(self, **_as_fields(self.products | dict(values)))

    def seen_in(self, units: Units) -> "SmoothModel":
        return dataclasses.replace(self, units=units)


def smooth_model(problem: Problem) -> SmoothModel:
    """The problem as a pytree for `smooth_profit` and `optimal_orders`, in JAX's default precision."""
    refuse_a_rule(problem, "a smooth model", "simulate plan.rule instead")
    instance = instance_of(problem)
    products, constraints = problem.products, problem.constraints
    on_hand, others = instance.on_hand, {resource.name: resource.limit for resource in constraints.shared}
    budget, space = others.pop("budget", None), others.pop("space", None)
    if (
        on_hand is not None
    ):  # The instance's fixed costs hide the costs that were paid, and those are to be differentiable.
        instance = dataclasses.replace(
            instance, products=instance.products.with_columns(fixed_cost=products["fixed_cost"])
        )
    elif space is not None and problem.review is None:
        space -= products["space"] @ products["on_hand"]
    limits: dict[str, Any] = {
        "on_hand": on_hand,
        "min_order": products["min_order"] * (1 if on_hand is None else on_hand == 0),
        "max_order": products["max_order"] if np.isfinite(products["max_order"]).any() else None,
        "min_fill_rate": products["min_fill_rate"] if products["min_fill_rate"].any() else None,
        "budget": budget,
        "resources": others,
        "space": space,
        "unit_space": None if space is None else products["space"],
    }
    model = dataclasses.replace(numpy_model(dataclasses.replace(instance, risk=problem.risk)), **limits)
    uses = {name: products[name] for name in others if name not in model.products}
    return in_default_precision(dataclasses.replace(model, **_as_fields(model.products | uses)))


def in_default_precision(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), tree)


def numpy_model(instance: Instance) -> SmoothModel:
    """Without its limits, and still in NumPy's arrays."""
    definition, products, risk = instance.model, instance.products, instance.risk
    demand, spread = definition.smooth_scenarios(instance)
    fields: dict[str, Any] = {
        # The budget is spent at the table's costs, whatever else the model leaves out.
        **_as_fields({"price": products["price"], "cost": products["cost"]} | definition.parameters(instance)),
        "demand": demand,
        "weights": instance.scenarios.weights,
        "spread": spread,
        "risk": risk and SmoothRisk._make((risk.tail, risk.weight)),
    }
    return SmoothModel(Code(definition), **fields)


def _as_fields(parameters: Mapping[str, Any]) -> dict[str, Any]:
    columns = {name: value for name, value in parameters.items() if name not in _NAMED}
    return {name: parameters.get(name) for name in _NAMED} | {"columns": columns}


def per_product(model: SmoothModel, values: ArrayLike) -> PerProduct:
    array = jnp.asarray(values, dtype=model.demand.dtype)
    if array.shape != model.price.shape:
        raise ValueError(f"orders and stocked need the shape {model.price.shape}; use jax.vmap for a batch")
    return array
