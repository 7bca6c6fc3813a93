"""A model of many periods, as a user writes it."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxnv import limits
from jaxnv.errors import InputError, error_at
from jaxnv.models.own import decisions as own_decisions
from jaxnv.models.own.decisions import Decision, Variable, read_decisions
from jaxnv.tables.products import Products


@dataclass(frozen=True, eq=False)
class Simulation:
    """A model of many periods. Pass it as `Problem(..., model=...)`, and `solve` learns a rule for its actions.

    Attributes:
        step: one period of one run. `step(state, action, demand, products, plus)` returns the next state and the
            period's whole profit. It may name `random` too, and with a horizon `period`, which counts from 0.
        start: the first state, by name. Each entry is a number, an array, or the name of a product column.
        actions: a `Decision` by name, for what is chosen from the state before the period's demand is seen.
        horizon: the number of periods from `start`. Without it, the rule is for the long run.
        rule: a rule of your own form, in place of the default network. `rule(parameters, state, products)` returns
            the actions by name, and with a horizon may name `period`. They are then rounded and kept within bounds.
        parameters: that rule's, by name. Each is a first guess, given as in `start`, or a `Decision`.

    >>> import jaxnv
    >>> def step(state, action, demand, products, plus):
    ...     stock = state["stock"] + action["order"] - demand
    ...     return {"stock": stock}, -(plus(stock) + 9 * plus(-stock)).sum()
    >>> shop = Simulation(step, start={"stock": [0.0]}, actions={"order": jaxnv.Decision(low=0)})
    >>> problem = jaxnv.Problem({"name": "bolts"}, demand=[[5], [5]], model=shop)
    >>> round(jaxnv.evaluate(problem, lambda state: {"order": 7 - state["stock"]}).expected_profit, 6)
    -2.0
    """

    step: Callable[..., Any]
    start: Mapping[str, Any]
    actions: Mapping[str, Decision]
    horizon: int | None = None
    rule: Callable[..., Any] | None = None
    parameters: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        caller = sys._getframe(2)  # The frame between is the generated `__init__`.
        object.__setattr__(self, "_line", (caller.f_code.co_filename, caller.f_lineno))
        for name in ("step", "rule")[: 1 + (self.rule is not None)]:
            if not callable(getattr(self, name)):
                raise self.fault(f"{name} should be a function, not {getattr(self, name)!r}")
        for name in ("start", "actions", "parameters")[: 2 + (self.parameters is not None)]:
            given = getattr(self, name)
            if not isinstance(given, Mapping) or not given or not all(isinstance(key, str) for key in given):
                raise self.fault(f"{name} should be a dict by name, with at least one entry, not {given!r}")
        if (self.rule is None) != (self.parameters is None):
            raise self.fault("rule and parameters go together; give both, or evaluate a rule that needs no training")
        is_whole = isinstance(self.horizon, int | np.integer) and not isinstance(self.horizon, bool)
        if self.horizon is not None and not (is_whole and 1 <= self.horizon <= limits.HORIZON):
            cause = f"horizon should be a whole number of periods from 1 to {limits.HORIZON:,}, not {self.horizon!r}"
            raise self.fault(f"{cause}; leave it out for the long run")

    def fault(self, cause: str) -> InputError:
        """An error that points to where it was made."""
        return error_at(vars(self)["_line"], f"the Simulation's {cause}")


class Terms(NamedTuple):
    """A simulation's start, actions and parameters in numbers, for one table of products."""

    start: dict[str, np.ndarray]
    actions: dict[str, Variable]
    parameters: dict[str, Variable]
    horizon: int | None


def read_terms(simulation: Simulation, products: Products) -> Terms:
    start = {name: _numbers(simulation, f"start[{name!r}]", each, products) for name, each in simulation.start.items()}
    if (size := sum(each.size for each in start.values())) > limits.STATE:
        raise simulation.fault(f"state has {size:,} numbers, which is past the limit of {limits.STATE:,}; use fewer")
    parameters = {}
    for name, given in (simulation.parameters or {}).items():
        if not isinstance(given, Decision):
            guess = _numbers(simulation, f"parameters[{name!r}]", given, products)
            given = Decision(start=guess, shape=guess.shape)
        parameters[name] = given
    for name, action in simulation.actions.items():
        if not isinstance(action, Decision):
            raise simulation.fault(f"actions[{name!r}] should be a jaxnv.Decision, not {action!r}")
    horizon = None if simulation.horizon is None else int(simulation.horizon)
    return Terms(start, read_decisions(simulation.actions, products), read_decisions(parameters, products), horizon)


def columns_of(simulation: Simulation) -> set[str]:
    """The product columns that its start, its bounds and its first guesses name."""
    given = [*simulation.start.values(), *simulation.actions.values(), *(simulation.parameters or {}).values()]
    decisions = {str(at): each for at, each in enumerate(given) if isinstance(each, Decision)}
    return {each for each in given if isinstance(each, str)} | own_decisions.columns_of(decisions)


def _numbers(simulation: Simulation, key: str, given: Any, products: Products) -> np.ndarray:
    if math.prod(getattr(given, "shape", ())) > limits.STATE:
        raise simulation.fault(f"{key} is past the limit of {limits.STATE:,} numbers; use fewer")
    try:
        values = np.array(products.numbers_for(key, given))
    except InputError as error:
        raise simulation.fault(error.cause) from None
    if np.isinf(values).any():
        raise simulation.fault(f"{key} holds an infinity; give a number")
    return values
