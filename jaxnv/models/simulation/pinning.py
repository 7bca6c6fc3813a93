"""Trace a user's simulation: check it, learn what it reads, and pin it to what it computes now."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnv import limits
from jaxnv.core.instance import Instance
from jaxnv.errors import listing, warn
from jaxnv.models.own.base import name_of
from jaxnv.models.simulation.blame import check_arguments, explained, refuse_definition
from jaxnv.models.simulation.calling import Code, Moment, one_choice, one_step
from jaxnv.models.simulation.details import SimulationDetails
from jaxnv.models.simulation.keys import Simulation
from jaxnv.models.simulation.layout import Layout
from jaxnv.smooth import tracing

_FEW_PRODUCTS = 4  # With more, the network shares its weights among them.


class Traced(NamedTuple):
    """What tracing shows of a simulation.

    Attributes:
        reads: the product columns that its functions read.
        layout: for the network. It leaves out any entry of the state that profit never depends on, such as a total.
        jumps: whether the step compares or rounds something that an action can change.
    """

    code: Code
    reads: frozenset[str]
    layout: Layout
    jumps: bool
    differentiable: bool


def traced(simulation: Simulation, instance: Instance) -> Traced:
    """Only the instance's shapes matter."""
    check_arguments(simulation)
    details: SimulationDetails = instance.details
    terms, count = details.terms, len(instance.products)
    actions = {name: each.low for name, each in terms.actions.items()}
    shapes = tuple((name, each.shape) for name, each in actions.items())
    random = {name: each[..., 0] for name, each in instance.scenarios.random.items()}
    with jax.enable_x64():
        moment, columns = tracing.shapes_of(
            (Moment(terms.start, actions, np.zeros(count), random, None), details.columns)
        )
        moment = moment._replace(period=jax.ShapeDtypeStruct((), jnp.int32))
        with explained(simulation.step, instance.products):
            step = partial(one_step, simulation, bandwidth=None)
            program, key = tracing.traced(step, moment, columns), tracing.signature(step, moment, columns)
        used, read = tracing.inputs_used(program, (moment, columns))
        if simulation.rule is not None:
            parameters = tracing.shapes_of({name: each.low for name, each in terms.parameters.items()})
            arguments, rule = (
                (parameters, moment.state, columns, moment.period),
                partial(one_choice, simulation, shapes),
            )
            with explained(simulation.rule, instance.products):
                by_rule = tracing.inputs_used(tracing.traced(rule, *arguments), arguments)
                key += tracing.signature(rule, *arguments)
            if unread := _unused(by_rule[0]):
                refuse_definition(simulation.rule, f"does not read the parameter {unread[0]!r}; use it, or remove it")
            read = {name: is_read or by_rule[2][name] for name, is_read in read.items()}
    if unread := _unused(used.action):
        refuse_definition(simulation.step, f"does not read the action {unread[0]!r}; use it, or remove it")
    if unread := _unused(used.random):
        warn(f"random values that the model {name_of(simulation.step)} does not read: {listing(unread)}")
    layout = Layout(
        tuple((name, terms.start[name].shape) for name in _behind_profit(program, list(terms.start))),
        shapes,
        count if count > _FEW_PRODUCTS else 1,
        horizon=terms.horizon,
    )
    if simulation.rule is None and layout.inputs > limits.STATE_SEEN:
        size = f"{layout.inputs:,} numbers{' for each product' * (layout.units > 1)}"
        cause = f"state has {size}, which is past the limit of {limits.STATE_SEEN:,} that the default rule reads"
        raise simulation.fault(f"{cause}; use fewer, or give a rule of your own form")
    # The state's entries come first among the program's inputs, and then the action's.
    jumps = tracing.has_jumps(program, range(len(terms.start) + len(actions)))
    return Traced(
        Code(key, simulation), frozenset(read.keys() - _unused(read)), layout, jumps, not tracing.has_open_loop(program)
    )


def _unused(flags: dict[str, bool]) -> list[str]:
    return [name for name, is_used in flags.items() if not is_used]


def _behind_profit(program: Any, names: list[str]) -> list[str]:
    """The entries of the state that this period's profit, or any later one's, depends on."""
    in_order, known = sorted(names), set[int]()  # JAX sorts a dict. The profit is the output after the state's.
    while (more := {at for at in tracing.inputs_behind(program, {len(names), *known}) if at < len(names)}) != known:
        known = more
    return [name for name in names if in_order.index(name) in known]
