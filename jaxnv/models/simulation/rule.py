"""A simulation's rule at work, in float64: what `plan.rule` is."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from jaxnv.errors import InputError, listing
from jaxnv.models.simulation.actions import Bounds, taken
from jaxnv.models.simulation.layout import Layout, Shapes

_CELLS = 2**14  # units × states that are worked out at a time, which bounds the memory
Arrays = dict[str, np.ndarray]


class Form(Protocol):
    def proposals(self, layout: Layout, state: Arrays, period: np.ndarray) -> np.ndarray:
        """Rows × runs, for a state whose arrays end in the runs."""

    def saved(self, rule: "SimulationRule") -> dict[str, Any] | None:
        """The rule of this form as plain numbers and names, which `saved.py` reads. None if it is only code."""


@dataclass(frozen=True, eq=False, repr=False)
class SimulationRule:
    """Call it with a state, by name, for the actions by name. They are whole where they must be, and within bounds.

    The state's arrays may have any leading axes, which the actions then have too. With a horizon, give the `period`
    as well, counted from 0.

    Attributes:
        parameters: those of a rule of your own form, as they were trained. The default network has none to read.
    """

    form: Form
    layout: Layout
    state: Shapes  # all of it, whatever the rule reads
    bounds: Bounds
    products: int
    parameters: Arrays = field(default_factory=dict)
    curve: tuple[tuple[str, np.ndarray], ...] = ()  # each stage of its training, with the profit seen in each step
    warm_up: tuple[int, list[str]] | None = None  # if known, its length and the entries that drift even so

    def __call__(self, state: Any, period: Any = None) -> Arrays:
        arrays, periods = self._checked(state), self._periods(period)
        each_leading = [arrays[name].shape[: arrays[name].ndim - len(shape)] for name, shape in self.state]
        try:
            leading = np.broadcast_shapes(periods.shape, *each_leading)
        except ValueError:
            shapes = ", ".join(map(str, each_leading + [periods.shape] * bool(periods.ndim)))
            raise InputError(f"its leading axes do not agree: they are {shapes}", place="state") from None
        runs = {
            name: np.moveaxis(np.broadcast_to(arrays[name], leading + shape).reshape(math.prod(leading), *shape), 0, -1)
            for name, shape in self.state
        }
        actions = self.in_runs(runs, np.broadcast_to(periods, leading).ravel())
        return {name: np.moveaxis(each, -1, 0).reshape(leading + each.shape[:-1]) for name, each in actions.items()}

    def in_runs(self, state: Arrays, period: np.ndarray) -> Arrays:
        """Unchecked, with the runs as the last axis of every array."""
        width = max(_CELLS // self.layout.units, 1)
        parts = (slice(first, first + width) for first in range(0, max(len(period), 1), width))
        proposed = [
            self.form.proposals(self.layout, {name: each[..., part] for name, each in state.items()}, period[part])
            for part in parts
        ]
        rows, _ = taken(np, self.layout, self.bounds, np.concatenate(proposed, axis=1))
        return self.layout.actions_of(np, rows + 0.0)  # The sum turns -0 into 0.

    def saved(self) -> dict[str, Any] | None:
        """As plain numbers and names, for JSON. None for a rule that is a function of the user's."""
        return self.form.saved(self)

    @property
    def carried(self) -> np.ndarray:
        """A simulation has no range to choose."""
        return np.ones(self.products, bool)

    def __repr__(self) -> str:
        return f"<Rule: {listing(dict(self.layout.actions))} from {listing(dict(self.state))}>"

    def _checked(self, state: Any) -> Arrays:
        if not isinstance(state, Mapping) or state.keys() != dict(self.state).keys():
            given = listing(map(str, state)) if isinstance(state, Mapping) else type(state).__name__
            raise InputError(f"should be a dict with {listing(dict(self.state))}, not {given}", place="state")
        return {name: ending_in(shape, state[name], f"state[{name!r}]") for name, shape in self.state}

    def _periods(self, period: Any) -> np.ndarray:
        if (horizon := self.layout.horizon) is None:
            if period is not None:
                raise InputError(
                    "this rule is for the long run, and the same in every one; leave it out", place="period"
                )
            return np.zeros((), np.int32)
        if period is None or not np.isin(period, np.arange(horizon)).all():
            cause = f"this rule has a horizon; give a whole number from 0 to {horizon - 1}, as in rule(state, period=0)"
            raise InputError(cause, place="period")
        return np.asarray(period, np.int32)


@dataclass(frozen=True, eq=False)
class Given:
    """Any function that is called as a `SimulationRule` is."""

    function: Callable[..., Any]

    def proposals(self, layout: Layout, state: Arrays, period: np.ndarray) -> np.ndarray:
        state = {name: np.moveaxis(each, -1, 0).copy() for name, each in state.items()}
        given, shapes = self.function(state, *[period.copy()] * (layout.horizon is not None)), dict(layout.actions)
        if not isinstance(given, Mapping) or given.keys() != shapes.keys():
            raise InputError(f"should return a dict with {listing(shapes)}", place="rule")
        actions = {}
        for name, shape in shapes.items():
            values, wanted = ending_in((), given[name], f"the rule's {name!r}"), (len(period), *shape)
            if values.shape not in (wanted, shape, ()):
                cause = f"should have the shape {wanted}, with a leading axis as the state has, not {values.shape}"
                raise InputError(cause, place=f"the rule's {name!r}")
            actions[name] = np.moveaxis(np.broadcast_to(values, wanted), 0, -1)
        return layout.rows_of(np, actions)

    def saved(self, rule: SimulationRule) -> dict[str, Any] | None:
        return self.function.saved() if isinstance(self.function, SimulationRule) else None


def ending_in(shape: tuple[int, ...], given: Any, place: str) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError("should be an array of numbers", place=place) from None
    if values.shape[max(values.ndim - len(shape), 0) :] != shape:
        raise InputError(f"should end in the shape {shape}, as in start, and it is {values.shape}", place=place)
    if not np.isfinite(values).all():
        raise InputError("should hold finite numbers", place=place)
    return values
