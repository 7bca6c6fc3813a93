"""The class that a user extends to give a model of their own. Nothing here imports JAX until it is called."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnv.core.evaluator import Evaluator
from jaxnv.core.instance import Instance
from jaxnv.core.model import Bound, Solved
from jaxnv.core.traits import Traits
from jaxnv.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxnv.arrays import PerProduct, PerScenario
    from jaxnv.core.pytree import SmoothModel


class Model:
    """What a plan earns. Subclass it, and pass an instance as `Problem(..., model=...)`.

    A model must define `profit`, or else `smooth_profit`. The rest is optional, and each default is safe for a model of
    which nothing is known. A method that is given an `instance` works in NumPy, and one that is given a `model` in JAX.

    >>> import jaxnv
    >>> class Bread(jaxnv.Model):
    ...     def profit(self, orders, stocked, demand, products, plus):
    ...         return (products["price"] * (orders - plus(orders - demand)) - products["cost"] * orders).sum()
    >>> problem = jaxnv.Problem({"name": "rye", "price": 3, "cost": 1}, [[10], [20]], model=Bread())
    >>> jaxnv.evaluate(problem, [15]).expected_profit
    22.5
    """

    traits = Traits()

    @property
    def name(self) -> str:
        """What messages and reports call it."""
        return type(self).__name__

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
        """One scenario's whole profit. `plus(x)` is max(x, 0), smoothed during the ascent.

        It may have two more arguments, named `decisions` and `random`, for the problem's.
        """
        raise InputError("defines neither profit nor smooth_profit; give it one of them", place=f"model {self.name}")

    def smooth_profit(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
    ) -> PerScenario:
        """Profit in each scenario of `model.demand`, smoothed over `bandwidth` units of each product, if any."""
        from jaxnv.models.own.calling import in_each_scenario

        return in_each_scenario(self.profit, model, orders, stocked, bandwidth)

    def order_gradient(
        self, model: SmoothModel, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct
    ) -> PerProduct | None:
        """The gradient of the weighted smooth profit, in closed form. If it is None, autodiff is used."""
        return None

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> Evaluator:
        """What evaluates the orders of one assortment. By default it is the profit without smoothing, in float64."""
        from jaxnv.models.own.evaluator import UnsmoothedEvaluator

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


class FunctionModel(Model):
    """The model whose `profit` is a plain function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.profit = function  # type: ignore[method-assign]

    @property
    def name(self) -> str:
        return name_of(self.profit)


def name_of(function: Callable[..., Any]) -> str:
    function = function.func if isinstance(function, functools.partial) else function
    return getattr(function, "__name__", type(function).__name__)
