"""Turn a failure of a user's model into one message that points to the user's own line."""

import dataclasses
import dis
import functools
import inspect
import io
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import CodeType
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.core.pytree import in_default_precision
from jaxnv.errors import InputError, error_at, listing
from jaxnv.models.own.calling import MissingEntryError, named_arguments, plus_over
from jaxnv.smooth.tracing import WrongShapeError
from jaxnv.tables.products import BY_POSITION

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(str(Path(file).parents[up]) for file, up in ((__file__, 2), (jax.__file__, 0), (np.__file__, 0))),
    "<frozen",
)
_ARGUMENTS = ("orders", "stocked", "demand", "products", "plus")
_OPTIONAL = frozenset(("decisions", "random"))
_REMEDIES = (
    (
        jax.errors.TracerBoolConversionError,
        "Python's if, while, min and max cannot test an array; use jnp.where or plus",
    ),
    (jax.errors.TracerArrayConversionError, "NumPy cannot work on a traced array; use jax.numpy in its place"),
    (jax.errors.TracerIntegerConversionError, "an array cannot be a Python index or count; use jnp.take or jnp.where"),
    (jax.errors.NonConcreteBooleanIndexError, "a mask cannot pick entries, as shapes are fixed; use jnp.where"),
    (jax.errors.ConcretizationTypeError, "an array cannot become a Python number or a shape; keep to jax.numpy"),
)

Line = tuple[str, int]  # a file, and a line's number in it


@contextmanager
def explained(given: Any, instance: Instance) -> Iterator[None]:
    """Anything that the model's code raises becomes an `InputError`, which keeps the original as its cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        code = _code_of(_users_function(given))
        line = _last_own_line(error, code) or _line_of(code, returning=isinstance(error, WrongShapeError))
        raise _error_at(line, given, _cause(error, given, instance)) from error


def check_arguments(given: Any) -> None:
    """They are passed by position, so the usual names in another order would be a silent mistake."""
    if not _takes_the_arguments(given.profit):  # Calling it will say so.
        return
    names = inspect.signature(given.profit).parameters
    if any(name in (*_ARGUMENTS, *_OPTIONAL) and name != usual for name, usual in zip(names, _ARGUMENTS, strict=False)):
        refuse_definition(given, f"has its arguments out of order; they are ({', '.join(_ARGUMENTS)})")


def refuse_definition(given: Any, cause: str) -> NoReturn:
    raise _error_at(_line_of(_code_of(_users_function(given)), returning=False), given, cause)


def refuse_plan(instance: Instance, stocked: np.ndarray, orders: np.ndarray, slope: bool) -> NoReturn:
    """Say where the profit of this plan, or its `slope`, stops being a number. It runs one operation at a time."""
    model, names = instance.model.pytree(instance), np.array(instance.products.names)
    given = model.profit.source
    code = _code_of(_users_function(given))
    what, line = "NaN or an infinity", None
    with jax.enable_x64():
        model = in_default_precision(model)
        mask, amounts = jnp.asarray(stocked, float), jnp.asarray(orders * stocked, float)
        bandwidth = 0.05 * model.spread if slope else None
        values = np.asarray(given.smooth_profit(model, amounts, mask, bandwidth))
        scenario = int(np.isfinite(values).argmin())

        def profit(amounts: jax.Array) -> jax.Array:
            if not _has_smooth_profit(given):
                random = {name: values[..., scenario] for name, values in model.random.items()}
                plus, more = plus_over(bandwidth, mask), named_arguments(given.profit, model.decisions, random)
                return given.profit(amounts, mask, model.demand[:, scenario], model.products, plus, **more)
            demand, random = jax.tree.map(lambda each: each[..., scenario : scenario + 1], (model.demand, model.random))
            one = dataclasses.replace(model, demand=demand, weights=jnp.ones(1), random=random)
            return type(given).smooth_profit(given, one, amounts, mask, bandwidth).sum()

        is_nan = np.isnan(values[scenario]) or (slope and np.isfinite(values[scenario]))
        try:
            with jax.debug_nans(bool(is_nan)), jax.debug_infs(not is_nan), redirect_stdout(io.StringIO()):  # JAX chats.
                (jax.grad(profit) if np.isfinite(values[scenario]) else profit)(amounts)
        except FloatingPointError as error:
            what, line = "NaN" if is_nan else "an infinity", _last_own_line(error, code)
    plan = "no product is" if not stocked.any() else "every product is" if stocked.all() else None
    plan = plan or f"only {listing(names[stocked].tolist(), most=4)} {'is' if stocked.sum() == 1 else 'are'}"
    chosen = "".join(f" and {name} {_span(value)}" for name, value in (instance.decisions or {}).items())
    subject = "has a slope of" if slope and np.isfinite(values).all() else "gives"
    cause = (
        f"{subject} {what} when {plan} stocked, with {orders[stocked].sum():.6g} units ordered{chosen}; any "
        "assortment may be tried, so guard each division, root and logarithm against zero, as in "
        "x / jnp.where(total > 0, total, 1)"
    )
    raise _error_at(line or _line_of(code, returning=True), given, cause)


def _span(values: np.ndarray) -> str:
    low, high = np.min(values), np.max(values)
    return f"at {low:.6g}" if low == high else f"from {low:.6g} to {high:.6g}"


def _cause(error: Exception, given: Any, instance: Instance) -> str:
    if isinstance(error, WrongShapeError):
        return str(error)
    if isinstance(error, MissingEntryError):
        return error.args[0]
    if isinstance(error, KeyError) and len(error.args) == 1 and isinstance(error.args[0], str):
        return instance.products.why_not_given(error.args[0])
    if isinstance(error, AttributeError) and isinstance(error.obj, dict):
        table = getattr(error.obj, "table", "products")
        return f'reads {table}.{error.name}; write {table}["{error.name}"]'
    if "string indexing" in str(error):
        return f"picks a product by its name; {BY_POSITION}"
    for kind, remedy in _REMEDIES:
        if isinstance(error, kind):
            return f"cannot be traced by JAX: {remedy}"
    if not _has_smooth_profit(given) and not _takes_the_arguments(given.profit):
        further = [name for name in list(inspect.signature(given.profit).parameters)[5:] if name not in _OPTIONAL]
        usual = f"must take the five arguments ({', '.join(_ARGUMENTS)}), and then may name decisions and random"
        return usual + f", but not {listing(further)}" * bool(further)
    return f"fails under JAX with {type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"


def _takes_the_arguments(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function)
        signature.bind(*_ARGUMENTS, **dict.fromkeys(_OPTIONAL.intersection(list(signature.parameters)[5:])))
    except (TypeError, ValueError):
        return False
    return True


def _error_at(line: Line | None, given: Any, cause: str) -> InputError:
    return error_at(line, f"the model {given.name} {cause}") if line else InputError(cause, place=f"model {given.name}")


def _has_smooth_profit(given: Any) -> bool:
    """Whether the user wrote that method, so that a fault is to be looked for there and not in `profit`."""
    return not type(given).smooth_profit.__module__.startswith("jaxnv.")


def _users_function(given: Any) -> Callable[..., Any]:
    return type(given).smooth_profit if _has_smooth_profit(given) else given.profit


def _code_of(function: Any) -> CodeType | None:
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


def _line_of(code: CodeType | None, returning: bool) -> Line | None:
    """Its last return statement, or else its first line."""
    if code is None:
        return None
    returns = [
        each.positions.lineno
        for each in dis.get_instructions(code)
        if returning and each.opname.startswith("RETURN_") and each.positions and each.positions.lineno
    ]
    return code.co_filename, max(returns, default=code.co_firstlineno)


def _last_own_line(error: BaseException, code: CodeType | None) -> Line | None:
    """The innermost line outside any library. A failure in a gradient has the forward pass's lines as its cause."""
    for each in filter(None, (error.__cause__, error)):
        frames = [(frame.f_code, number) for frame, number in traceback.walk_tb(each.__traceback__)]
        entered = next((at for at, (running, _) in enumerate(frames) if _is_same(running, code)), len(frames))
        own = [
            (running.co_filename, number)
            for running, number in frames[entered:]
            if code and (running.co_filename == code.co_filename or not running.co_filename.startswith(_LIBRARIES))
        ]
        if own:
            return own[-1]
    return None


def _is_same(running: CodeType, code: CodeType | None) -> bool:
    """JAX rebuilds the frames of a traceback, so their code is known only by its name."""
    return code is not None and (running.co_filename, running.co_name) == (code.co_filename, code.co_name)
