"""Find the line of a user's own function that is at fault, and say what is wrong with it."""

import dis
import functools
import inspect
import io
import sysconfig
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxnv.errors import InputError, error_at
from jaxnv.models.own.calling import MissingEntryError
from jaxnv.smooth.tracing import WrongShapeError
from jaxnv.tables.products import BY_POSITION, Products

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(str(Path(file).parents[up]) for file, up in ((__file__, 2), (jax.__file__, 0), (np.__file__, 0))),
    "<frozen",
)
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


def fault_of(model: str, line: Line | None, cause: str) -> InputError:
    return error_at(line, f"the model {model} {cause}") if line else InputError(cause, place=f"model {model}")


def line_that_raised(error: Exception, function: Callable[..., Any]) -> Line | None:
    return _last_own_line(error, _code_of(function)) or line_of(function, isinstance(error, WrongShapeError))


def line_that_fails(call: Callable[[], Any], function: Callable[..., Any], is_nan: bool) -> Line | None:
    """Where `call` first makes a NaN, or else an infinity, in the user's function. It runs one operation at a time."""
    try:
        with jax.debug_nans(is_nan), jax.debug_infs(not is_nan), redirect_stdout(io.StringIO()):  # JAX chats.
            call()
    except FloatingPointError as error:
        return _last_own_line(error, _code_of(function))
    return None


def cause_of(error: Exception, products: Products) -> str:
    if isinstance(error, WrongShapeError):
        return str(error)
    if isinstance(error, MissingEntryError):
        return error.args[0]
    if isinstance(error, KeyError) and len(error.args) == 1 and isinstance(error.args[0], str):
        return products.why_not_given(error.args[0])
    if isinstance(error, AttributeError) and isinstance(error.obj, dict):
        table = getattr(error.obj, "table", "products")
        return f'reads {table}.{error.name}; write {table}["{error.name}"]'
    if "string indexing" in str(error):
        return f"picks a product by its name; {BY_POSITION}"
    for kind, remedy in _REMEDIES:
        if isinstance(error, kind):
            return f"cannot be traced by JAX: {remedy}"
    return f"fails under JAX with {type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"


def _code_of(function: Any) -> CodeType | None:
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


def line_of(function: Callable[..., Any], returning: bool) -> Line | None:
    """Its last return statement, or else its first line."""
    if (code := _code_of(function)) is None:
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
