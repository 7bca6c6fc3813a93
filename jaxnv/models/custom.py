"""A user's own model: a function made into a `Model`, and the checks that any model meets before it is used."""

import copy
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import warn
from jaxnv.models.base import Model
from jaxnv.problem.instance import Instance, with_derived_columns
from jaxnv.problem.problem import Problem
from jaxnv.smooth import tracing
from jaxnv.smooth.blame import check_arguments, explained
from jaxnv.smooth.evaluator import UnsmoothedEvaluator
from jaxnv.smooth.model import Code, SmoothModel, numpy_model

_SECANT_REACH = 0.5  # In bandwidths. It holds some dozens of the kinks of 4,096 scenarios, and blurs little.
_AGREEMENT = 1e-3  # Of profit. A smooth profit may be an approximation, but should not be further out than this.
_TRACED_SCENARIOS = 3
_TRACED_METHODS = ("smooth_profit", "order_gradient")


class FunctionModel(Model):
    """The model whose `profit` is a plain function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.profit = tracing.without_jit(function)  # type: ignore[method-assign]

    @property
    def name(self) -> str:
        function = self.profit.func if isinstance(self.profit, functools.partial) else self.profit
        return getattr(function, "__name__", type(function).__name__)


def pinned_for(problem: Problem) -> Model:
    """The problem's own model, checked and pinned. Only shapes matter, so no forecast or estimate is fitted."""
    given, count, customers = problem.model, len(problem.names), problem.given_customers
    assert given is not None
    definition = given if isinstance(given, Model) else FunctionModel(given)
    check_arguments(definition)
    # With as many scenarios as products, a profit for each product would pass as one for each scenario.
    scenarios = Scenarios.equally_likely(np.ones((count, _TRACED_SCENARIOS + (count == _TRACED_SCENARIOS))))
    products = with_derived_columns(problem, problem.products, customers, scenarios.mean)
    instance = Instance(definition, products, customers, scenarios)
    if products["min_fill_rate"].any():
        definition.fill_floors(instance)
    with jax.enable_x64(), explained(definition, products):
        definition = pinned(numpy_model(instance))
    object.__setattr__(definition, "_needs_float64", not _traces_in_float32(definition, numpy_model(instance)))
    if not definition.defines("parameters"):
        named = [problem.substitution.within or "", *(resource.column for resource in problem.constraints.shared)]
        problem.products.check_read({*definition._reads, *named}, definition.name)
    return definition


def _traces_in_float32(definition: Model, model: SmoothModel) -> bool:
    """It does not if it holds a float64 array, as a jitted helper does once it has read a NumPy array in float64."""
    slopes = jax.grad(lambda model, *plan: definition.smooth_profit(model, *plan).sum(), argnums=1)
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("error", "Explicitly requested dtype")
        try:
            tracing.traced(slopes, *tracing.shapes_of((model, model.spread, model.spread, model.spread)))
        except (TypeError, UserWarning):
            return False
    return True


def pinned_again(model: SmoothModel) -> SmoothModel:
    """The pytree with its code as it is now, which may be long after the pytree was made."""
    return model if model.definition.traits.self_contained else dataclasses.replace(model, code=Code(pinned(model)))


def pinned(model: SmoothModel) -> Model:
    """A copy of the model's definition that compiled code can be filed under.

    JAX files compiled code under a function's identity, and so goes on using the old value of any variable that
    the function reads from outside. The copy's signature is a digest of what the code computes now instead.
    """
    given = model.definition._given or model.definition
    definition = copy.copy(given)
    put = functools.partial(object.__setattr__, definition)  # The user's class may be a frozen dataclass.
    put("_given", given)
    if definition.traits.self_contained:
        put("_signature", "")
        put("_reads", frozenset(model.products))
        return definition
    for method in _TRACED_METHODS:
        put(method, functools.partial(tracing.call_afresh, getattr(given, method)))

    def profits(model: SmoothModel, orders: jax.Array, stocked: jax.Array, bandwidth: jax.Array | None) -> jax.Array:
        values = definition.smooth_profit(model, orders, stocked, bandwidth)
        if jnp.shape(values) != model.weights.shape:
            raise tracing.WrongShapeError(jnp.shape(values), "a profit for each scenario")
        return values

    def everything(model: SmoothModel, orders: jax.Array, stocked: jax.Array, bandwidth: jax.Array) -> Any:
        # The gradient is traced too: it may have rules of its own, and it may not exist.
        slopes = jax.value_and_grad(lambda orders: profits(model, orders, stocked, bandwidth).sum())(orders)
        closed = definition.defines("order_gradient") and definition.order_gradient(model, orders, stocked, bandwidth)
        return profits(model, orders, stocked, None), slopes, closed

    shapes = tracing.shapes_of((model, model.spread, model.spread, model.spread))
    smooth = tracing.traced(profits, *shapes)
    used = tracing.inputs_used(smooth, shapes)[0]
    put("_reads", frozenset(name for name, flags in used.products.items() if any(jax.tree.leaves(flags))))
    put("_signature", tracing.signature(everything, *shapes))
    differentiation = definition.traits.differentiation
    if differentiation.secant_reach is None and tracing.has_kinks(smooth, len(jax.tree.leaves(shapes[0]))):
        differentiation = differentiation._replace(secant_reach=_SECANT_REACH)
        put("traits", dataclasses.replace(definition.traits, differentiation=differentiation))
    return definition


def check_evaluator(instance: Instance, stocked: np.ndarray, orders: np.ndarray, reported: float) -> None:
    """Say so if a user's evaluator and smooth profit disagree on this plan. Either may be the one at fault."""
    unsmoothed = UnsmoothedEvaluator(instance, stocked).scenario_profits(orders)
    mean, size = (values @ instance.scenarios.weights for values in (unsmoothed, np.abs(unsmoothed)))
    if abs(mean - reported) > _AGREEMENT * size:
        warn(
            f"the model {instance.model.name} gives this plan a profit of {mean:.6g}, but its evaluator gives "
            f"{reported:.6g}; the search followed the first, and the plan reports the second"
        )


def identity(instance: Instance) -> Iterator[Any]:
    """All that tells a user's model from another, or from itself before an edit, in any process."""
    definition = instance.model
    yield definition._signature
    if isinstance(definition, FunctionModel):
        return
    # The rest of a class is NumPy, which cannot be traced. So its code counts, and so does what it gives for a plan.
    classes = [each for each in type(definition).__mro__ if each not in Model.__mro__]
    everything = np.ones(len(instance.products), bool)
    evaluator = instance.evaluator(everything)
    for each in (*classes, type(evaluator)):
        for name, member in sorted(vars(each).items()):
            yield from (name, *_instructions(member.__code__)) if inspect.isfunction(member) else ()
    yield vars(definition._given)
    yield jax.tree.leaves(definition.parameters(instance))
    yield evaluator.profit(np.ceil(instance.scenarios.mean)), definition.start(instance, everything)


def _instructions(code: CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield from _instructions(constant) if isinstance(constant, CodeType) else [constant]
