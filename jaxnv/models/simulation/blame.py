"""Turn a failure of a user's `step` or `rule` into one message that points to the user's own line."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxnv.errors import InputError, listing
from jaxnv.models.own.base import name_of
from jaxnv.models.own.lines import cause_of, fault_of, line_of, line_that_fails, line_that_raised
from jaxnv.models.simulation.calling import RULE_ARGUMENTS, STEP_ARGUMENTS, Arrays, Moment, one_choice, one_step
from jaxnv.models.simulation.keys import Simulation
from jaxnv.models.simulation.layout import Shapes
from jaxnv.tables.products import Products

_MOST_SHOWN = 4  # numbers of an array, and entries of a dict


@contextmanager
def explained(function: Callable[..., Any], products: Products) -> Iterator[None]:
    """Anything that the function raises becomes an `InputError`, which keeps the original as its cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise fault_of(name_of(function), line_that_raised(error, function), cause_of(error, products)) from error


def refuse_definition(function: Callable[..., Any], cause: str) -> NoReturn:
    raise fault_of(name_of(function), line_of(function, returning=False), cause)


def check_arguments(simulation: Simulation) -> None:
    """They are passed by position, so the usual names in another order would be a silent mistake."""
    for function, usual, optional in (
        (simulation.step, STEP_ARGUMENTS, ("random", "period")),
        (simulation.rule, RULE_ARGUMENTS, ("period",)),
    ):
        if function is None:
            continue
        signature = inspect.signature(function)
        names = list(signature.parameters)
        named = [name for name in names[len(usual) :] if name in optional]
        try:
            signature.bind(*usual, **dict.fromkeys(named))
        except TypeError:
            cause = f"must take the arguments ({', '.join(usual)}), and then may name only {listing(optional)}"
            refuse_definition(function, cause)
        if any(name in (*usual, *optional) and name != due for name, due in zip(names, usual, strict=False)):
            refuse_definition(function, f"has its arguments out of order; they are ({', '.join(usual)})")
        if "period" in named and simulation.horizon is None:
            remedy = "give the Simulation a horizon, or keep a day of the week in the state"
            refuse_definition(function, f"names period, which the long run does not count; {remedy}")


def refuse_step(simulation: Simulation, moment: Moment, products: Arrays) -> NoReturn:
    """Say where the step of one run stops giving numbers."""
    where = f"from the state {_shown(moment.state)} with the action {_shown(moment.action)} and the demand"
    remedy = "any action within its bounds may be tried, so guard each division, root and logarithm, or bound it"
    where = f"{where} {_numbers(moment.demand)}; {remedy}"
    _refuse(simulation.step, partial(one_step, simulation, bandwidth=None), (moment, products), where)


def refuse_rule(
    simulation: Simulation, actions: Shapes, parameters: Arrays, state: Arrays, products: Arrays, period: Any
) -> NoReturn:
    assert simulation.rule is not None
    where = f"in the state {_shown(state)} with the parameters {_shown(parameters)}; guard against that, or bound them"
    arguments = parameters, state, products, period
    _refuse(simulation.rule, partial(one_choice, simulation, actions), arguments, where)


def _refuse(function: Callable[..., Any], call: Callable[..., Any], arguments: Any, where: str) -> NoReturn:
    """The fault may be an overflow that only float32 has, so the numbers stay in the precision that they came in."""
    with jax.enable_x64(any(np.result_type(each) == np.float64 for each in jax.tree.leaves(arguments))):
        arguments = jax.tree.map(jnp.asarray, arguments)
        is_nan = any(np.isnan(each).any() for each in jax.tree.leaves(call(*arguments)))
        line = line_that_fails(lambda: call(*arguments), function, is_nan) or line_of(function, returning=True)
    raise fault_of(name_of(function), line, f"gives {'NaN' if is_nan else 'an infinity'} {where}")


def _shown(arrays: Mapping[str, Any]) -> str:
    entries = [f"{name}={_numbers(each)}" for name, each in arrays.items()]
    return f"({', '.join(entries[:_MOST_SHOWN] + ['…'] * (len(entries) > _MOST_SHOWN))})"


def _numbers(values: Any) -> str:
    flat = np.ravel(values)
    shown = ", ".join([f"{each:.4g}" for each in flat[:_MOST_SHOWN]] + ["…"] * (len(flat) > _MOST_SHOWN))
    return shown if len(flat) == 1 else f"[{shown}]"
