"""What a user's model chooses besides its orders: prices, capacities, splits."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxnv import limits
from jaxnv.core.plan import Limit
from jaxnv.errors import InputError, error_at
from jaxnv.tables.products import Products


@dataclass(frozen=True, eq=False)
class Decision:
    """Something that is chosen with the orders, before demand is known.

    Attributes:
        low: its least value: a number, an array of its shape, or the name of a product column. None is no bound.
        high: its greatest value, given in the same ways.
        start: a value to search from, given in the same ways. Others are tried too.
        shape: by default it has one entry for each product. `()` is one number.
        whole: it takes only whole numbers.
    """

    low: Any = None
    high: Any = None
    start: Any = None
    shape: int | Sequence[int] | None = None
    whole: bool = False

    def __post_init__(self) -> None:
        caller = sys._getframe(2)  # The frame between is the generated `__init__`.
        is_users = not caller.f_globals.get("__name__", "").startswith(("jaxnv.", "dataclasses"))
        object.__setattr__(self, "_line", (caller.f_code.co_filename, caller.f_lineno) if is_users else None)


class Variable(NamedTuple):
    """A decision in numbers. Its arrays all have its shape."""

    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    whole: bool


def read_decisions(given: Mapping[str, Any], products: Products) -> dict[str, Variable]:
    variables = {}
    for name, decision in given.items():
        if not isinstance(decision, Decision):
            raise InputError(f"should be a jaxnv.Decision, not {decision!r}", place=f"[decisions] {name}")
        try:
            variables[name] = _variable(decision, products)
        except ValueError as error:
            cause = error.cause if isinstance(error, InputError) else str(error)
            if (line := vars(decision).get("_line")) is None:
                raise InputError(cause, place=f"[decisions.{name}]") from None
            raise error_at(line, f"the decision {name!r}: {cause}") from None
    if (count := sum(each.low.size for each in variables.values())) > limits.DECISIONS:
        raise InputError(f"{count:,} values is past the limit of {limits.DECISIONS:,}; use fewer", place="[decisions]")
    return variables


def columns_of(decisions: Mapping[str, Decision]) -> set[str]:
    """The product columns that their bounds and starts name."""
    return {
        value for each in decisions.values() for value in (each.low, each.high, each.start) if isinstance(value, str)
    }


def _variable(decision: Decision, products: Products) -> Variable:
    shape = _shape(decision.shape, len(products))
    if not isinstance(decision.whole, bool | np.bool_):
        raise ValueError(f"whole should be true or false, not {decision.whole!r}")
    low = _numbers("low", -np.inf if decision.low is None else decision.low, shape, products)
    high = _numbers("high", np.inf if decision.high is None else decision.high, shape, products)

    def forbid(wrong: np.ndarray, cause: str, *values: np.ndarray) -> None:
        for at in map(tuple, np.argwhere(wrong)[:1].tolist()):
            is_one = all(each.min() == each.max() for each in values)
            entry = "" if is_one else f"for {products.names[at[0]]!r}, " if shape == (len(products),) else f"at {at}, "
            raise ValueError(entry + cause.format(*(each[at] for each in values)))

    forbid(
        (low > high) | (low == np.inf) | (high == -np.inf),
        "low {:g} is above high {:g}; they cannot both hold",
        low,
        high,
    )
    if decision.whole:
        forbid(np.ceil(low) > high, "no whole number lies from low {:g} to high {:g}; widen them", low, high)
        low, high = np.asarray(np.ceil(low)), np.asarray(np.floor(high))
    if decision.start is None:
        bottom, top = np.where(np.isfinite(low), low, np.nan), np.where(np.isfinite(high), high, np.nan)
        inside = np.where(np.isfinite(low), bottom + np.fmax(np.abs(bottom), 1), top - np.fmax(np.abs(top), 1))
        start = np.where(np.isfinite(low) & np.isfinite(high), (bottom + top) / 2, np.nan_to_num(inside, nan=1.0))
    else:
        start = _numbers("start", decision.start, shape, products)
        forbid(
            (start < low) | (start > high) | np.isinf(start), "start {:g} is not from {:g} to {:g}", start, low, high
        )
    return Variable(low, high, np.asarray(np.round(start)) if decision.whole else start, bool(decision.whole))


def _shape(given: Any, products: int) -> tuple[int, ...]:
    shape = (products,) if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(size, int | np.integer) and not isinstance(size, bool) and size > 0 for size in shape):
        raise ValueError(f"shape should be () or whole numbers above 0, such as (2, 3), not {given!r}")
    if math.prod(shape) > limits.DECISIONS:
        raise ValueError(f"{math.prod(shape):,} values is past the limit of {limits.DECISIONS:,}; use fewer")
    return tuple(map(int, shape))


def _numbers(key: str, given: Any, shape: tuple[int, ...], products: Products) -> np.ndarray:
    values = products.numbers_for(key, given)
    try:
        return np.array(np.broadcast_to(values, shape))
    except ValueError:
        raise ValueError(f"{key} has the shape {values.shape}, and the decision has {shape}; make them agree") from None


def broken_bounds(
    variables: Mapping[str, Variable], values: Mapping[str, np.ndarray], products: Sequence[str]
) -> Iterator[Limit]:
    """Those that given values break, named as in `decisions.tag.high`."""
    for name, (low, high, _, whole) in variables.items():
        value = values[name]
        broken = {
            "low": (value < low, low),
            "high": (value > high, high),
            "whole": (whole & (value % 1 > 0), 1 + 0 * value),
        }
        for key, (wrong, bound) in broken.items():
            for at in np.flatnonzero(wrong).tolist():
                product = products[at] if value.shape == (len(products),) else None
                yield Limit(f"decisions.{name}.{key}", product, float(np.ravel(bound)[at]), float(value.flat[at]))
