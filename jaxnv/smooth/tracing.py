"""What can be learnt of a user's function by tracing it, without running or compiling it."""

import functools
import hashlib
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

SMOOTH_SCOPE = "jaxnv_plus"  # The operations under this name add up to a smooth function.

_KINKS = frozenset(
    (
        "max",
        "min",
        "abs",
        "sign",
        "clamp",
        "lt",
        "le",
        "gt",
        "ge",
        "reduce_max",
        "reduce_min",
        "sort",
        "cummax",
        "cummin",
    )
)
_JUMPS = frozenset(("lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"))
_ADDRESS = re.compile(r"0x[0-9a-f]{6,}| at \S+:\d+")  # Neither says anything about what is computed.


class WrongShapeError(TypeError):
    """A model returned something other than what is `wanted`."""

    def __init__(self, given: object, wanted: str) -> None:
        shown = f"an array of shape {given}" if isinstance(given, tuple) else "None" if given == "NoneType" else given
        super().__init__(f"returns {shown}, but must return {wanted}")


class Closure:
    """A function as JAX's key to compiled code: two are equal if they compute the same thing now."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = functools.partial(call_afresh, without_jit(function))
        self._signature = signature(jax.value_and_grad(self.function), *shapes_of(arguments))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Closure) and self._signature == other._signature

    def __hash__(self) -> int:
        return hash(self._signature)


def without_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """It is compiled in any case, and its own `jax.jit` would keep the first values that it saw."""
    return function.__wrapped__ if isinstance(function, jax.stages.Wrapped) else function  # type: ignore[attr-defined]


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(float)), tree)


def traced(function: Callable[..., Any], *shapes: Any) -> Any:
    """Its jaxpr as of now. JAX remembers the trace of any function that it has seen, so it is given a new one."""
    return jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)


def call_afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it on copies of the NumPy arrays that it closes over.

    JAX converts such an array once, and hands out that conversion for as long as any compiled code holds it: in the
    wrong precision if that has changed, and with the old numbers if the array has. Code that holds only copies lets
    the conversion go.
    """
    program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    constants = [np.array(each) if isinstance(each, np.ndarray) else each for each in program.consts]
    results = jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def signature(function: Callable[..., Any], *shapes: Any) -> str:
    """A digest of its operations and of every constant in them, which is the same in any process."""
    program = traced(function, *shapes)
    digest = hashlib.sha256(_ADDRESS.sub("", str(program)).encode())
    for constant in _constants(program):
        if isinstance(constant, jax.core.Tracer):  # It has no value yet, so the function is like no other.
            return uuid.uuid4().hex
        is_key = isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def inputs_used(program: Any, shapes: Any) -> Any:
    """A tree like the arguments, with True for each that an operation reads."""
    read = {id(variable) for equation in program.jaxpr.eqns for variable in equation.invars}
    read |= {id(variable) for variable in program.jaxpr.outvars}
    return jax.tree.unflatten(jax.tree.structure(shapes), [id(variable) in read for variable in program.jaxpr.invars])


def inputs_behind(program: Any, outputs: Iterable[int]) -> list[int]:
    """The inputs that these outputs depend on."""
    needed = {id(program.jaxpr.outvars[at]) for at in outputs}
    for equation in reversed(program.jaxpr.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(map(id, equation.invars))
    return [at for at, variable in enumerate(program.jaxpr.invars) if id(variable) in needed]


def has_jumps(program: Any, arguments: Iterable[int]) -> bool:
    """Whether any of these inputs reaches a comparison, a rounding or the like, whose effect a derivative misses."""
    return _reaches(program, arguments, _JUMPS)


def has_open_loop(program: Any) -> bool:
    """Whether it has a loop of unknown length, which reverse-mode autodiff cannot go back through."""
    return any(_is_among(frozenset(["while"]), equation) for equation in program.jaxpr.eqns)


def has_kinks(program: Any, arguments: Iterable[int]) -> bool:
    """Whether any of these inputs reaches a minimum, a comparison or the like, whose curvature autodiff misses."""
    return _reaches(program, arguments, _KINKS)


def _reaches(program: Any, arguments: Iterable[int], primitives: frozenset[str]) -> bool:
    reached = {id(program.jaxpr.invars[at]) for at in arguments}
    for equation in program.jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            if _is_among(primitives, equation):
                return True
            reached.update(map(id, equation.outvars))
    return False


def _is_among(primitives: frozenset[str], equation: Any) -> bool:
    if SMOOTH_SCOPE in str(equation.source_info.name_stack):
        return False
    inner = (each for program in _inner_programs(equation) for each in program.eqns)
    return equation.primitive.name in primitives or any(_is_among(primitives, each) for each in inner)


def _constants(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (variable.val for variable in equation.invars if hasattr(variable, "val"))
        for inner in _inner_programs(equation):
            yield from _constants(inner)
    yield from (variable.val for variable in getattr(program, "jaxpr", program).outvars if hasattr(variable, "val"))


def _inner_programs(equation: Any) -> Iterator[Any]:
    """The bodies of a loop, a branch or a call."""
    for value in equation.params.values():
        yield from (each for each in (value if isinstance(value, tuple) else (value,)) if hasattr(each, "eqns"))
