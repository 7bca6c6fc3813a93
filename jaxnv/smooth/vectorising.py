"""Map a user's function over scenarios, in the form that XLA compiles well for a CPU. It is ten times as quick as vmap.

`jax.vmap` moves its axis to the front at most operations. The few products then lie along the processor's vectors,
which they cannot fill. So the function's operations are batched one by one, with the scenarios kept on the last axis.

XLA also sums slowly, and multiplies matrices quickly. So a sum is written as a product with ones. So is a broadcast,
whose derivative is a sum.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jax.extend.source_info_util import current_name_stack, user_context
from jaxtyping import Array

from jaxnv.arrays import dot

_WORTH_TRACING = 16  # Fewer scenarios than this only serve to check a function, and vmap traces it sooner.
_ELEMENTWISE = frozenset(("add", "add_any", "sub", "mul", "div", "max", "min", "select_n", "lt", "le", "gt", "ge"))


def over_last_axis(function: Callable[..., Any], *arguments: Any) -> Any:
    """As `jax.vmap(function, -1, -1)(*arguments)`."""
    leaves = list(map(jnp.asarray, jax.tree.leaves(arguments)))
    if (size := leaves[0].shape[-1]) < _WORTH_TRACING:
        return jax.vmap(function, -1, -1)(*arguments)
    one_each = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape[:-1], jnp.result_type(each)), arguments)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*one_each)
    results = zip(_evaluated(program, leaves, size), jax.tree.leaves(shapes), strict=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), (_batched(each, like.shape, size) for each, like in results))


def _evaluated(program: ClosedJaxpr, arguments: Sequence[Any], size: int) -> list[Any]:
    """A value is *batched* if it has one more axis than its variable."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    summed = {each.invars[0] for each in jaxpr.eqns if each.primitive.name == "reduce_sum"}
    for equation in jaxpr.eqns:
        # Messages point to the line that an operation came from, so the new operations inherit that.
        with user_context(
            equation.source_info.traceback, name_stack=current_name_stack() + equation.source_info.name_stack
        ):
            results = _applied(jaxpr, equation, list(map(read, equation.invars)), size)
        for variable, value in zip(equation.outvars, results, strict=True):
            values[variable] = _rounded_once(value) if variable in summed else value
    return list(map(read, jaxpr.outvars))


def _applied(within: Jaxpr, equation: JaxprEqn, operands: list[Any], size: int) -> Sequence[Any]:
    name = equation.primitive.name
    if name == "jit":
        return _evaluated(equation.params["jaxpr"], operands, size)
    variables: list[Any] = equation.invars
    given = {each: value for each, value in zip(variables, operands, strict=True) if not isinstance(each, Literal)}
    origin = within.debug_info.with_unknown_names()
    step = Jaxpr([], list(given), equation.outvars, [equation], equation.effects, debug_info=origin)
    alone = jaxpr_as_fun(ClosedJaxpr(step, []))
    axes = tuple(-1 if jnp.ndim(value) > each.aval.ndim else None for each, value in given.items())
    if -1 not in axes:
        return alone(*given.values())
    if name == "reduce_sum" and operands[0].ndim == 2 and equation.params["axes"] and _is_real(operands[0]):
        return [dot(_ones(len(operands[0]), operands[0]), operands[0])]
    result: Any = equation.outvars[0] if equation.outvars else None
    if name in _ELEMENTWISE and all(each.aval.shape in ((), result.aval.shape) for each in variables):
        spread = (
            _spread(value, each.aval, result.aval.shape, size) for each, value in zip(variables, operands, strict=True)
        )
        value = equation.primitive.bind(*spread, **equation.params)
        takes_a_total = any(not each.aval.shape and jnp.ndim(x) for each, x in given.items()) and result.aval.shape
        return [_rounded_once(value) if takes_a_total and name in ("add", "add_any", "sub") else value]
    return jax.vmap(alone, axes, -1)(*given.values())


def _spread(value: Any, variable: Any, shape: tuple[int, ...], size: int) -> Array:
    """An operand of an elementwise operation, with the whole shape of its batched result."""
    value = jnp.asarray(value, variable.dtype)
    if not variable.shape and shape:
        value = _outer(_ones(math.prod(shape), value).reshape(shape), value)
    return _batched(value, shape, size)


def _batched(value: Any, shape: tuple[int, ...], size: int) -> Array:
    value = jnp.asarray(value)
    return value if value.ndim > len(shape) else _outer(value, _ones(size, value))


def _outer(left: Array, right: Array) -> Array:
    if not _is_real(left):
        return left[..., *[None] * right.ndim] * right
    return jax.lax.dot_general(left, right, (((), ()), ((), ())), precision="highest")


def _ones(count: int, like: Array) -> Array:
    """They seem to depend on `like`, so a vmap outside batches them with it. Otherwise it would transpose a product."""
    first = like.ravel()[:1]
    return jnp.ones(count, like.dtype) * (jnp.isfinite(first).all() | True)


def _rounded_once(value: Array) -> Array:
    """In `x.sum() - x`, and in its derivative, a lone entry must cancel exactly, however large it is.

    XLA would otherwise work x out again for the subtraction, in a fused multiply-add that rounds differently. So x is
    multiplied by a 1 that the compiler cannot foresee, and that product is the one to be fused.
    """
    if not _is_real(value := jnp.asarray(value)):
        return value
    limits = jnp.finfo(value.dtype)
    return value * jnp.where((value.ravel()[:1] == limits.min).any(), 1 + limits.eps, 1).astype(value.dtype)


def _is_real(value: Array) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.floating))
