"""Read a rule back from the plain numbers and names that it was saved as. No code is run."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from jaxnv import limits
from jaxnv.errors import InputError, listing
from jaxnv.models.simulation.actions import Bounds
from jaxnv.models.simulation.layout import Layout
from jaxnv.models.simulation.network import Hidden, Network, Scales, Weights
from jaxnv.models.simulation.rule import Arrays, SimulationRule

_Shape = tuple[Annotated[int, pydantic.Field(ge=0, le=limits.STATE)], ...]


class _SavedNetwork(pydantic.BaseModel, extra="forbid"):
    form: Literal["network"]
    state: dict[str, _Shape]
    actions: Annotated[dict[str, _Shape], pydantic.Field(min_length=1)]
    products: pydantic.PositiveInt
    horizon: Annotated[int, pydantic.Field(ge=1, le=limits.HORIZON)] | None
    reads: list[str]
    writes: list[str]
    units: pydantic.PositiveInt
    separable: bool
    gated: tuple[str, ...]
    bounds: dict[Literal["low", "high", "unit"], list[pydantic.FiniteFloat | None]]
    numbers: dict[str, list[float]]


def is_of_own_form(saved: Any) -> bool:
    return isinstance(saved, Mapping) and saved.get("form") == "own"


def saved_parameters(saved: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> Arrays:
    """Those of a rule of the user's own form, which must be the `shapes` that its simulation has now."""
    numbers = saved.get("numbers")
    if not isinstance(numbers, Mapping) or numbers.keys() != shapes.keys():
        has = f"the parameters {listing(shapes)}" if shapes else "no rule of its own form"
        raise InputError(f"was saved for another Simulation, as this one has {has}", place="rule")
    return {name: _array(numbers, name, shape) for name, shape in shapes.items()}


def saved_network(saved: Any) -> SimulationRule:
    try:
        given = _SavedNetwork.model_validate(saved)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise _damaged(".".join(map(str, first["loc"])), first["msg"].lower()) from None
    if not (set(given.reads) <= given.state.keys() and set(given.gated) <= given.actions.keys()):
        raise _damaged("", "it reads a state, or gates an action, that it does not have")
    if sorted(given.writes) != sorted(given.actions):
        raise _damaged("writes", "it should name each action once")
    if sum(map(math.prod, [*given.state.values(), *given.actions.values()])) * given.units > limits.STATE**2:
        raise _damaged("", "it is larger than any that can be trained")
    read = tuple((name, given.state[name]) for name in given.reads)
    written = tuple((name, given.actions[name]) for name in given.writes)
    layout = Layout(read, written, given.units, given.separable, given.gated, given.horizon)
    inputs, outputs, units = layout.inputs, layout.outputs, layout.units
    width = len(given.numbers.get("second_bias", ()))
    shapes = {
        "level": (layout.rows, 1),
        "linear": (outputs, inputs, units, 1),
        "first_bias": (width, units, 1),
        "first": (width, inputs),
        "second_bias": (width, 1),
        "second": (width, width),
        "last": (outputs, width),
        "centre": (inputs, units, 1),
        "state_spread": (inputs, units, 1),
        "action_spread": (outputs, units, 1),
    }
    arrays = {name: _array(given.numbers, name, shape) for name, shape in shapes.items()}
    hidden = Hidden._make(arrays[name] for name in Hidden._fields)
    scales = Scales._make(arrays[name] for name in Scales._fields)
    if (scales.state_spread <= 0).any():
        raise _damaged("state_spread", "it should be above 0")
    network = Network(Weights(arrays["level"], arrays["linear"], hidden), scales)
    return SimulationRule(network, layout, tuple(given.state.items()), _bounds(given, layout.rows), given.products)


def _bounds(given: _SavedNetwork, rows: int) -> Bounds:
    """JSON has no infinity, so no bound is a null."""
    columns: Arrays = {name: np.array(values, float)[:, None] for name, values in given.bounds.items()}
    if [len(each) for each in columns.values()] != [rows] * len(Bounds._fields):
        raise _damaged("bounds", f"low, high and unit should each have {rows:,} entries")
    low, high = (
        np.where(np.isnan(columns[name]), none, columns[name]) for name, none in (("low", -np.inf), ("high", np.inf))
    )
    if (low > high).any() or not np.isin(columns["unit"], (0, 1)).all():
        raise _damaged("bounds", "low should be at most high, and each unit 0 or 1")
    return Bounds(low, high, columns["unit"])


def _array(numbers: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        values = np.array(numbers[name], float).reshape(shape)
    except (KeyError, TypeError, ValueError):
        raise _damaged(name, f"it should be a list of {math.prod(shape):,} numbers") from None
    if not np.isfinite(values).all():
        raise _damaged(name, "it should hold finite numbers")
    return values


def _damaged(key: str, cause: str) -> InputError:
    return InputError(f"is not as it was saved: {cause}", place=f"rule {key}".strip())
