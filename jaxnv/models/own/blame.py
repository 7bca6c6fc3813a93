"""Turn a failure of a user's model into one message that points to the user's own line."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.core.pytree import in_default_precision
from jaxnv.errors import InputError, listing
from jaxnv.models.own.calling import named_arguments, plus_over
from jaxnv.models.own.lines import cause_of, fault_of, line_of, line_that_fails, line_that_raised

_ARGUMENTS = ("orders", "stocked", "demand", "products", "plus")
_OPTIONAL = frozenset(("decisions", "random"))


@contextmanager
def explained(given: Any, instance: Instance) -> Iterator[None]:
    """Anything that the model's code raises becomes an `InputError`, which keeps the original as its cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        line = line_that_raised(error, _users_function(given))
        raise fault_of(given.name, line, _cause(error, given, instance)) from error


def check_arguments(given: Any) -> None:
    """They are passed by position, so the usual names in another order would be a silent mistake."""
    if not _takes_the_arguments(given.profit):  # Calling it will say so.
        return
    names = inspect.signature(given.profit).parameters
    if any(name in (*_ARGUMENTS, *_OPTIONAL) and name != usual for name, usual in zip(names, _ARGUMENTS, strict=False)):
        refuse_definition(given, f"has its arguments out of order; they are ({', '.join(_ARGUMENTS)})")


def refuse_definition(given: Any, cause: str) -> NoReturn:
    raise fault_of(given.name, line_of(_users_function(given), returning=False), cause)


def refuse_plan(instance: Instance, stocked: np.ndarray, orders: np.ndarray, slope: bool) -> NoReturn:
    """Say where the profit of this plan, or its `slope`, stops being a number. It runs one operation at a time."""
    model, names = instance.model.pytree(instance), np.array(instance.products.names)
    given = model.profit.source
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

        is_nan = bool(np.isnan(values[scenario]) or (slope and np.isfinite(values[scenario])))
        failing = jax.grad(profit) if np.isfinite(values[scenario]) else profit
        line = line_that_fails(lambda: failing(amounts), _users_function(given), is_nan)
    what = "NaN or an infinity" if line is None else "NaN" if is_nan else "an infinity"
    plan = "no product is" if not stocked.any() else "every product is" if stocked.all() else None
    plan = plan or f"only {listing(names[stocked].tolist(), most=4)} {'is' if stocked.sum() == 1 else 'are'}"
    chosen = "".join(f" and {name} {_span(value)}" for name, value in (instance.decisions or {}).items())
    subject = "has a slope of" if slope and np.isfinite(values).all() else "gives"
    cause = (
        f"{subject} {what} when {plan} stocked, with {orders[stocked].sum():.6g} units ordered{chosen}; any "
        "assortment may be tried, so guard each division, root and logarithm against zero, as in "
        "x / jnp.where(total > 0, total, 1)"
    )
    raise fault_of(given.name, line or line_of(_users_function(given), returning=True), cause)


def _span(values: np.ndarray) -> str:
    low, high = np.min(values), np.max(values)
    return f"at {low:.6g}" if low == high else f"from {low:.6g} to {high:.6g}"


def _cause(error: Exception, given: Any, instance: Instance) -> str:
    if not _has_smooth_profit(given) and not _takes_the_arguments(given.profit):
        further = [name for name in list(inspect.signature(given.profit).parameters)[5:] if name not in _OPTIONAL]
        usual = f"must take the five arguments ({', '.join(_ARGUMENTS)}), and then may name decisions and random"
        return usual + f", but not {listing(further)}" * bool(further)
    return cause_of(error, instance.products)


def _takes_the_arguments(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function)
        signature.bind(*_ARGUMENTS, **dict.fromkeys(_OPTIONAL.intersection(list(signature.parameters)[5:])))
    except (TypeError, ValueError):
        return False
    return True


def _has_smooth_profit(given: Any) -> bool:
    """Whether the user wrote that method, so that a fault is to be looked for there and not in `profit`."""
    return not type(given).smooth_profit.__module__.startswith("jaxnv.")


def _users_function(given: Any) -> Callable[..., Any]:
    return type(given).smooth_profit if _has_smooth_profit(given) else given.profit
