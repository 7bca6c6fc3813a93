"""Call a user's `step` and `rule`, which are written for one run, in many runs at once."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxnv.errors import listing
from jaxnv.models.own.calling import Entries, check_alone, exact_plus, one_number
from jaxnv.models.simulation.keys import Simulation
from jaxnv.models.simulation.layout import Shapes
from jaxnv.smooth.sloped import sloped_plus
from jaxnv.smooth.tracing import WrongShapeError, call_afresh, without_jit

STEP_ARGUMENTS = ("state", "action", "demand", "products", "plus")
RULE_ARGUMENTS = ("parameters", "state", "products")
Arrays = Mapping[str, Any]


class Moment(NamedTuple):
    """All that one period of a run is given."""

    state: Arrays
    action: Arrays
    demand: Any
    random: Arrays
    period: Any


@dataclass(frozen=True)
class Code:
    """A user's functions as JAX's key to compiled code. Two are equal if they computed the same when traced."""

    key: str
    simulation: Simulation = field(compare=False)

    def step(self, moment: Moment, products: Arrays, bandwidth: Array | None) -> tuple[dict[str, Array], Array]:
        """The next state and the profit, in each run. `plus` has smooth slopes if there is a bandwidth."""
        each_run = partial(call_afresh, partial(one_step, self.simulation))
        return jax.vmap(each_run, (-1, None, None), -1)(moment, products, bandwidth)

    def rule(
        self, parameters: Arrays, state: Arrays, products: Arrays, period: Array, actions: Shapes
    ) -> dict[str, Array]:
        """Each run has parameters of its own."""
        each_run = partial(call_afresh, partial(one_choice, self.simulation, actions))
        return jax.vmap(each_run, (-1, -1, None, -1), -1)(parameters, state, products, period)


def one_step(
    simulation: Simulation, moment: Moment, products: Arrays, bandwidth: Array | None
) -> tuple[dict[str, Array], Array]:
    plus = jax.tree_util.Partial(exact_plus) if bandwidth is None else jax.tree_util.Partial(_sloped_plus, bandwidth)
    step, state = without_jit(simulation.step), Entries("state", moment.state.items())
    more = _named(step, len(STEP_ARGUMENTS), random=Entries("random", moment.random.items()), period=moment.period)
    result = step(state, Entries("action", moment.action.items()), moment.demand, dict(products), plus, **more)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise WrongShapeError(type(result).__name__, "two things: the next state, and the period's profit")
    kind = moment.demand.dtype
    profit = one_number(result[1], "the period's whole profit").astype(kind)
    return _like(
        result[0], {name: each.shape for name, each in moment.state.items()}, "state", "start", kind, broadcasts=False
    ), profit


def one_choice(
    simulation: Simulation, actions: Shapes, parameters: Arrays, state: Arrays, products: Arrays, period: Array
) -> dict[str, Array]:
    assert simulation.rule is not None
    rule, kind = without_jit(simulation.rule), jnp.result_type(*parameters.values())
    given = Entries("parameters", parameters.items()), Entries("state", state.items()), dict(products)
    result = rule(*given, **_named(rule, len(RULE_ARGUMENTS), period=period))
    return _like(result, dict(actions), "action", "actions", kind, broadcasts=True)


def further_arguments(function: Callable[..., Any], usual: int) -> list[str]:
    return list(inspect.signature(function).parameters)[usual:]


def _named(function: Callable[..., Any], usual: int, **optional: Any) -> dict[str, Any]:
    return {name: optional[name] for name in further_arguments(function, usual) if name in optional}


def _like(result: Any, wanted: Arrays, what: str, source: str, kind: Any, broadcasts: bool) -> dict[str, Array]:
    """The result as floats, if it has the names and the shapes that are `wanted`."""
    if not isinstance(result, Mapping):
        raise WrongShapeError(f"{type(result).__name__} as its {what}", f"a dict with {listing(wanted)}")
    if result.keys() != wanted.keys():
        raise WrongShapeError(f"the {what} {listing(result) or 'empty'}", f"{listing(wanted)}, as in {source}")
    arrays = {name: jnp.asarray(result[name]).astype(kind) for name in wanted}
    for name, each in arrays.items():
        if each.shape != (shape := wanted[name]) and not (broadcasts and each.size == 1):
            raise WrongShapeError(f"{what}[{name!r}] with the shape {each.shape}", f"the shape {shape}, as in {source}")
    return {name: each if each.size > 1 else jnp.full(wanted[name], each.sum()) for name, each in arrays.items()}


def _sloped_plus(bandwidth: Array, x: ArrayLike, *more: Any) -> Array:
    """An array that has an entry for each product along its first or last axis takes their own bandwidths."""
    check_alone(more)
    x = jnp.asarray(x, bandwidth.dtype)
    if x.shape[-1:] != bandwidth.shape:
        bandwidth = bandwidth.reshape(-1, *[1] * (x.ndim - 1)) if x.shape[:1] == bandwidth.shape else bandwidth.mean()
    return sloped_plus(x, bandwidth)
