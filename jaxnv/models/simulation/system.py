"""A user's simulation and its rule, as the trainer sees them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.models.simulation import network
from jaxnv.models.simulation.actions import Bounds, taken
from jaxnv.models.simulation.calling import Arrays, Code, Moment
from jaxnv.models.simulation.layout import Layout, Shapes
from jaxnv.smooth.sloped import with_slope
from jaxnv.smooth.softplus import sigmoid
from jaxnv.solver.training.system import Grid, Transition

_BOUND_BANDWIDTH = 0.08  # of an action's spread


class Runs(NamedTuple):
    state: dict[str, Any]
    period: Any  # It stays 0 in the long run.


class OwnParameters(NamedTuple):
    """Those of a user's rule, one after another."""

    level: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SimulatedSystem:
    """A horizon is trained as a long run that begins again from `start` each time that it ends.

    Attributes:
        own_parameters: the shapes of those of a user's rule. There are none for the network.
        demand: products × scenarios. `random` ends in the scenarios too.
        noise: rows × some numbers from a standard normal, to explore with.
        spread: rows × 1: about how far each proposal moves from period to period.
        limits: for a user's rule, the bounds of its parameters.
        worth: of a unit more of each entry of the state. The change in the state's worth is added to each period's
            profit. That cancels in the long run, and keeps a short simulation from gaining by running its stock down.
        usual: a state that the rule often reaches, and how far from it a run may stray before it is put back there.
    """

    code: Code = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    own_parameters: Shapes = dataclasses.field(metadata={"static": True})
    products: dict[str, Any]
    demand: Any
    random: dict[str, Any]
    bandwidth: Any
    noise: Any
    start: dict[str, Any]
    bounds: Bounds
    spread: Any
    scales: network.Scales | None
    limits: Bounds | None
    worth: dict[str, Any]
    usual: tuple[dict[str, Any], ...]

    @property
    def scenarios(self) -> int:
        return self.demand.shape[1]

    @property
    def probes(self) -> None:
        return None

    @property
    def parts(self) -> int:
        return self.layout.units if self.layout.separable else 1

    @property
    def grid(self) -> Grid:
        """A gated amount is tried only above its bound, as its gate decides whether it is there at all."""
        low, high, unit = self.bounds
        least = self.layout.is_gated * jnp.maximum(unit, 1e-3 * self.spread)
        return Grid(jnp.minimum(low + least, high), high, unit, 0 * unit, self.spread, self.layout.gates)

    def propose(self, parameters: Any, states: Runs, period: Array) -> Array:
        if self.scales is not None:
            features = self.layout.features(jnp, *states)
            return network.proposals(jnp, self.layout, parameters, self.scales, features, _squashed)
        level = jnp.broadcast_to(parameters.level, (len(parameters.level), len(states.period)))
        named = by_name(with_slope(self.within_limits(jnp, level), level, 1.0), self.own_parameters)
        return self.layout.rows_of(
            jnp, self.code.rule(named, states.state, self.products, states.period, self.layout.actions)
        )

    def within_limits(self, xp: Any, level: Any) -> Any:
        """The parameters of a user's rule."""
        assert self.limits is not None
        return xp.clip(xp.where(self.limits.unit > 0, xp.round(level), level), self.limits.low, self.limits.high)

    def moment(self, states: Runs, proposed: Array, drawn: Array, blur: Array | None) -> Moment:
        """The actions are rounded and bounded, with the slope that they would have if their corners were smooth."""
        if blur is not None:
            # The noise is picked by another run's draw, so that it does not depend on this run's demand.
            proposed += blur * self.spread * self.noise[:, drawn[::-1] % self.noise.shape[1]]
        rows, is_open = taken(jnp, self.layout, self.bounds, proposed)
        (low, high, unit), bandwidth = self.bounds, _BOUND_BANDWIDTH * self.spread
        slope = is_open * sigmoid((jnp.minimum(proposed - low, high - proposed) + unit / 2) / bandwidth)
        action = self.layout.actions_of(jnp, with_slope(rows, proposed, slope))
        demand, random = jax.tree.map(lambda each: each[..., drawn], (self.demand, self.random))
        return Moment(states.state, action, demand, random, states.period)

    def advance(
        self,
        parameters: Any,
        states: Runs,
        proposed: Array,
        period: Array,
        drawn: Array,
        probes: None,
        blur: Array | None,
    ) -> Transition:
        moment = self.moment(states, proposed, drawn, blur)
        state, profit = self.code.step(moment, self.products, self.bandwidth)
        following = Runs(state, states.period)
        if self.layout.horizon is not None:
            goes_on = states.period + 1 < self.layout.horizon
            state = {name: jnp.where(goes_on, each, self.start[name][..., None]) for name, each in state.items()}
            following = Runs(state, jnp.where(goes_on, states.period + 1, 0))
        gained, credits = self._gained(states, following), profit[None]
        if self.layout.separable:
            _, credits = step_of_each_product(self.code, jax.lax.stop_gradient(moment), self.products)
        return Transition(following, profit + gained.sum(axis=0), credits + gained)

    def _gained(self, before: Runs, after: Runs) -> Array:
        """Parts × runs: the change in the state's worth."""
        parts = self.parts
        gained = jnp.zeros((parts, len(before.period)))
        for name, shape in self.layout.state:
            change = self.worth[name] * (after.state[name] - before.state[name])
            change = change[None] if parts == 1 else jnp.moveaxis(change, shape.index(parts), 0)
            gained += change.sum(axis=range(1, change.ndim - 1))
        return gained

    def recovered(self, states: Runs) -> Runs:
        usual, reach = self.usual
        near = [jnp.abs(each - usual[name]) <= reach[name] for name, each in states.state.items()]
        is_near = jnp.concatenate([each.reshape(-1, len(states.period)) for each in near]).all(axis=0)
        return states._replace(
            state={name: jnp.where(is_near, each, usual[name]) for name, each in states.state.items()}
        )


@jax.custom_jvp
def _squashed(value: Array) -> Array:
    return value * jax.lax.rsqrt(1 + value * value)


@_squashed.defjvp
def _squashed_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = jax.lax.rsqrt(1 + primals[0] * primals[0])
    return primals[0] * factor, factor * factor * factor * tangents[0]


def by_name(rows: Any, shapes: Shapes) -> dict[str, Any]:
    """Rows × runs as arrays by name that end in the runs."""
    named, first = {}, 0
    for name, shape in shapes:
        named[name] = rows[first : (first := first + math.prod(shape))].reshape(*shape, rows.shape[1])
    return named


def step_of_each_product(code: Code, moment: Moment, products: Arrays) -> tuple[dict[str, Array], Array]:
    """The step in a shop of one product, for each product. Every array must have just one axis of their length."""
    count = len(moment.demand)

    def alone(each: Array, runs: int) -> Array:
        axis = each.shape[: each.ndim - runs].index(count)
        return jnp.expand_dims(jnp.moveaxis(each, axis, 0), axis + 1)

    def step(moment: Moment, products: Mapping[str, Array]) -> tuple[dict[str, Array], Array]:
        return code.step(moment._replace(period=period), products, None)

    period, own = moment.period, jax.tree.map(lambda each: alone(each, 1), moment._replace(period=None))
    return jax.vmap(step)(own, jax.tree.map(lambda each: alone(each, 0), products))
