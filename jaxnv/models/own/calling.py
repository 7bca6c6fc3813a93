"""Call a user's function of one scenario in each of them, with its `plus`, its decisions and its random values."""

import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxnv.arrays import PerProduct, PerScenario
from jaxnv.core.pytree import SmoothModel
from jaxnv.errors import suggestion
from jaxnv.smooth.softplus import sharp_where_left_out, softplus
from jaxnv.smooth.tracing import SMOOTH_SCOPE, WrongShapeError
from jaxnv.smooth.vectorising import over_last_axis


def in_each_scenario(
    profit: Callable[..., Any],
    model: SmoothModel,
    orders: PerProduct,
    stocked: PerProduct,
    bandwidth: PerProduct | None,
) -> PerScenario:
    plus = plus_over(bandwidth, stocked)

    def one_scenario(demand: PerProduct, random: dict[str, Array]) -> Array:
        more = named_arguments(profit, model.decisions, random)
        return one_number(profit(orders, stocked, demand, model.products, plus, **more)).astype(orders.dtype)

    with jax.default_matmul_precision("highest"):
        return over_last_axis(one_scenario, model.demand, model.random)


class MissingEntryError(KeyError):
    """A model asked one of its arguments, such as `random`, for a name that the problem does not give."""

    def __init__(self, table: str, name: object, known: Collection[str]) -> None:
        remedy = (
            suggestion(str(name), known)
            if known or table not in ("decisions", "random")
            else f"give Problem(..., {table}=...), or [{table}.{name}] in the file"
        )
        super().__init__(f"reads {table}[{name!r}], which the problem does not have; {remedy}")


class Entries(dict[str, Array]):
    """A dict that says which argument it is when a name is missing."""

    def __init__(self, table: str, entries: Iterable[tuple[str, Array]]) -> None:
        super().__init__(entries)
        self.table = table

    def __missing__(self, name: str) -> NoReturn:
        raise MissingEntryError(self.table, name, self)


jax.tree_util.register_pytree_node(
    Entries,
    lambda entries: (list(entries.values()), (entries.table, *entries)),
    lambda keys, values: Entries(keys[0], zip(keys[1:], values, strict=True)),
)


def named_arguments(
    profit: Callable[..., Any], decisions: dict[str, Array], random: dict[str, Array]
) -> dict[str, Any]:
    """Those of the two that the function names. If it has a default for one that the problem lacks, it keeps that."""
    parameters = list(inspect.signature(profit).parameters.values())[5:]
    given = {"decisions": decisions, "random": random}
    return {
        each.name: Entries(each.name, given[each.name].items())
        for each in parameters
        if each.name in given and (given[each.name] or each.default is each.empty)
    }


def one_number(result: Any, what: str = "the scenario's whole profit") -> Array:
    if not isinstance(result, jax.Array | np.ndarray | np.number | int | float) or jnp.iscomplexobj(result):
        raise WrongShapeError(type(result).__name__, f"one number, {what}")
    if jnp.ndim(result):
        raise WrongShapeError(jnp.shape(result), f"one number, {what}; add up its parts with .sum()")
    return jnp.asarray(result)


def plus_over(bandwidth: PerProduct | None, stocked: PerProduct) -> Callable[[ArrayLike], Array]:
    """max(x, 0), smoothed if there is a bandwidth. It is a pytree, so that a jitted function can take it."""
    if bandwidth is None:
        return jax.tree_util.Partial(exact_plus)
    typical = jnp.where(stocked.any(), jnp.sum(stocked * bandwidth) / jnp.maximum(stocked.sum(), 1), bandwidth.mean())
    return jax.tree_util.Partial(_smooth_plus, sharp_where_left_out(bandwidth, stocked), typical)


def exact_plus(x: ArrayLike, *more: Any) -> Array:
    check_alone(more)
    return jnp.maximum(x, 0.0)


def _smooth_plus(each: PerProduct, typical: Array, x: ArrayLike, *more: Any) -> Array:
    """A total, or one product's quantity, must keep its shape, and takes the typical bandwidth."""
    check_alone(more)
    bandwidth = each if jnp.shape(x)[-1:] == each.shape else typical
    with jax.named_scope(SMOOTH_SCOPE):
        return bandwidth * softplus(x / bandwidth)


def check_alone(more: tuple[Any, ...]) -> None:
    if more:
        raise TypeError("plus takes one argument, as plus(x) is max(x, 0); for max(a, b), write b + plus(a - b)")
