"""A first system for a user's simulation, and the measuring of its scales as the rule takes shape."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import lsqr

from jaxnv.core.instance import Instance
from jaxnv.models.own.decisions import Variable
from jaxnv.models.simulation import network
from jaxnv.models.simulation.actions import Bounds
from jaxnv.models.simulation.calling import Moment
from jaxnv.models.simulation.details import SimulationDetails
from jaxnv.models.simulation.layout import Layout
from jaxnv.models.simulation.pinning import Traced
from jaxnv.models.simulation.system import OwnParameters, SimulatedSystem, by_name, step_of_each_product
from jaxnv.solver.training.system import Parameters
from jaxnv.solver.training.trials import Played

_SCENARIOS, _LEAST_SCENARIOS, _SCENARIO_CELLS = 2**14, 2**11, 2**22
_NOISE_VALUES = 251  # a prime, so that it has no rhythm in common with the runs
_BANDWIDTH = 0.08  # of a period's spread of demand
_LEAST_VARIATION = 0.2  # Until it has been measured, an action's spread is at least this part of its size.
_ASTRAY = 30  # spreads, and sizes, from the usual state
_TEST_STATES = 256
_VALUE_ITERATIONS = 64
_LEFT_OVER = 0.6  # A worth is used if it shrinks the responses to less than this part. Otherwise it only adds noise.
_NARROW, _WIDE = 16, 32  # the width of the network's layers
_FEW_INPUTS = 8  # With no more, and one output, it is narrow.


def first_system(instance: Instance, traced: Traced, rng: np.random.Generator) -> tuple[SimulatedSystem, np.ndarray]:
    """With a guess at the actions, as rows: those that have no `start` are taken to be like the demand."""
    details: SimulationDetails = instance.details
    terms, scenarios, count = details.terms, instance.scenarios, len(instance.products)
    pool = scenarios.resampled(int(np.clip(_SCENARIO_CELLS // count, _LEAST_SCENARIOS, _SCENARIOS)), rng)
    mean = np.where(scenarios.mean > 0, scenarios.mean, scenarios.mean.mean() or 1.0)
    system = SimulatedSystem(
        code=traced.code,
        layout=traced.layout,
        own_parameters=tuple((name, each.low.shape) for name, each in terms.parameters.items()),
        products={name: details.columns[name] for name in traced.reads},
        demand=pool.demand,
        random=dict(pool.random),
        bandwidth=np.maximum(_BANDWIDTH * scenarios.std, 1e-3 * mean),
        noise=None,
        start=terms.start,
        bounds=Bounds.of(traced.layout, terms.actions),
        spread=None,
        scales=None,
        limits=_limits(terms.parameters) if terms.parameters else None,
        worth={name: np.zeros((*shape, 1)) for name, shape in traced.layout.state},
        usual=tuple({name: each[..., None] + more for name, each in terms.start.items()} for more in (0, np.inf)),
    )
    if count > 1 and _is_separable(system, terms.actions, mean, rng):
        system = replace(system, layout=replace(system.layout, units=count, separable=True))
    layout, given = system.layout, traced.code.simulation.actions
    sizes, guesses = {}, {}
    for name, action in terms.actions.items():
        like = like_demand(mean, action.low.shape)
        is_near = (action.low <= like) & (like <= action.high)
        guesses[name] = np.where(is_near & (given[name].start is None), like, action.start)
        variation = np.maximum(like_demand(scenarios.std, action.low.shape) / like, _LEAST_VARIATION)
        size = np.where(guesses[name] != 0, np.abs(guesses[name]), like)
        sizes[name] = np.minimum(
            variation * size, np.where(action.high > action.low, action.high - action.low, np.inf) / 3
        )
    spread, guess = (layout.rows_of(np, {name: x[..., None] for name, x in each.items()}) for each in (sizes, guesses))
    return with_layout(system, layout, terms.actions, spread, rng), guess


def first_parameters(
    instance: Instance, system: SimulatedSystem, guess: np.ndarray, rng: np.random.Generator
) -> tuple[Parameters, np.ndarray | None]:
    """For a user's rule they come with their scales. One without a first guess is taken to be like the demand."""
    if system.limits is None:
        is_small = system.layout.inputs <= _FEW_INPUTS and system.layout.outputs == 1
        return network.first_weights(system.layout, guess, _NARROW if is_small else _WIDE, rng), None
    simulation, variables = system.code.simulation, instance.details.terms.parameters
    starts, sizes = [], []
    for name, each in variables.items():
        is_guessed = getattr((simulation.parameters or {})[name], "start", 0) is not None
        like = like_demand(np.maximum(instance.scenarios.mean, instance.scenarios.std), each.low.shape)
        starts.append(each.start.ravel())
        sizes.append(np.where(is_guessed & (each.start != 0), np.abs(each.start), like).ravel())
    (low, high, unit), size = system.limits, np.concatenate(sizes)[:, None]
    strides = np.maximum(np.minimum(np.where(size > 0, size, 1) / 2, np.where(high > low, high - low, 1) / 4), unit)
    return OwnParameters(np.concatenate(starts)[:, None]), strides


def like_demand(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The products' values along their axis of the shape, or else their total."""
    if len(values) not in shape:
        return np.full(shape, values.sum())
    return np.broadcast_to(values.reshape(-1, *[1] * (len(shape) - 1 - shape.index(len(values)))), shape)


def with_layout(
    system: SimulatedSystem, layout: Layout, actions: dict[str, Variable], spread: np.ndarray, rng: np.random.Generator
) -> SimulatedSystem:
    """`spread` may lack the rows of the gates, which count in units of their own and are not explored by noise."""
    bounds, gates = Bounds.of(layout, actions), (0, layout.rows - len(spread))
    noise = layout.amounts * rng.standard_normal((layout.rows, _NOISE_VALUES))
    spread = np.maximum(np.pad(spread, (gates, (0, 0)), constant_values=1), bounds.unit / 2)
    scales = system.scales or network.Scales(*np.ones((3, layout.inputs, layout.units, 1)))
    scales = scales._replace(action_spread=layout.as_outputs(spread))
    return replace(
        system, layout=layout, bounds=bounds, noise=noise, spread=spread, scales=None if system.limits else scales
    )


def measured(system: SimulatedSystem, played: Played) -> SimulatedSystem:
    """With the scales of the states that a rule has reached."""
    layout, last = system.layout, jax.tree.map(lambda each: np.concatenate(each[::-4], axis=-1), played.states)
    state = {name: np.asarray(each, float) for name, each in last.state.items()}
    typical = {name: each[..., :1] for name, each in state.items()}
    reach = {
        name: _ASTRAY
        * ((each.std() if each.size else 0) + np.abs(each).mean(axis=-1, keepdims=True) + system.spread.max())
        if name in dict(layout.state)
        else np.full(typical[name].shape, np.inf)
        for name, each in state.items()
    }
    system = replace(system, usual=(typical, reach))
    if system.scales is None:
        return system
    features = layout.features(np, state, last.period)
    centre, spread = features.mean(axis=2, keepdims=True), features.std(axis=2, keepdims=True)
    # An entry that seldom moves would otherwise be huge when it does.
    spread = np.maximum(spread, np.abs(features - centre).max(axis=2, keepdims=True) / 6)
    spread = np.where(spread > 1e-5 * np.abs(centre), spread, np.maximum(np.abs(centre), system.spread.mean()))
    spread[len(spread) - len(layout.period_features) :] = 0.5
    return replace(system, scales=system.scales._replace(centre=centre, state_spread=spread))


def revalued(system: SimulatedSystem, responses: Played) -> SimulatedSystem:
    """With the worth that offsets most of the responses in profit, or with none if that would offset little."""
    shapes, (periods, runs) = system.layout.state, responses.draws.shape
    if not shapes or not np.isfinite(responses.credits).all():
        return system
    changes = np.hstack([responses.states.state[name].reshape(periods, -1, runs) for name, _ in shapes])
    changes = np.diff(changes, axis=0, prepend=0).swapaxes(0, 1).reshape(-1, periods * runs)
    old = np.concatenate([system.worth[name].ravel() for name, _ in shapes])
    profits, size = responses.credits.sum(axis=1, dtype=float).ravel() - old @ changes, np.linalg.norm(changes, axis=1)
    size = np.where(size > 1e-4 * size.max(initial=0), size, np.inf)
    worth = lsqr((changes / size[:, None]).T, -profits, damp=1e-3, iter_lim=_VALUE_ITERATIONS)[0] / size
    is_useful = np.linalg.norm(profits + worth @ changes) < _LEFT_OVER * np.linalg.norm(profits)
    return replace(system, worth=by_name(is_useful * worth[:, None], shapes))


def _limits(parameters: dict[str, Variable]) -> Bounds:
    fields = ((each.low, each.high, np.full(each.low.shape, 1.0 * each.whole)) for each in parameters.values())
    return Bounds._make(np.concatenate(list(map(np.ravel, each)))[:, None] for each in zip(*fields, strict=True))


def _is_separable(
    system: SimulatedSystem, actions: dict[str, Variable], mean: np.ndarray, rng: np.random.Generator
) -> bool:
    """Whether the step does for each product what it would do in a shop of that product alone.

    It is tried on random numbers of very different sizes, with many zeros, so that a shared limit or cost shows.
    """
    count, sizes = len(mean), mean.mean() * np.geomspace(1e-2, 1e3, _TEST_STATES)

    def at_random(like: np.ndarray) -> np.ndarray:
        shape = *like.shape, _TEST_STATES
        return sizes * rng.uniform(-0.3, 1, shape).clip(np.where(rng.random(_TEST_STATES) < 0.2, -1, 0), None)

    action = {
        name: at_random(each.low).clip(each.low[..., None], each.high[..., None]) for name, each in actions.items()
    }
    demand, random = jax.tree.map(lambda each: each[..., :_TEST_STATES], (system.demand, system.random))
    period = rng.integers(system.layout.horizon or 1, size=_TEST_STATES, dtype=np.int32)
    moment = Moment(jax.tree.map(at_random, system.start), action, demand, random, period)
    shapes = [each.shape[:-1] for each in jax.tree.leaves(moment._replace(period=None))]
    shapes += [each.shape for each in system.products.values()]
    # The trainer tells a parameter's product by its place, so the products must be the last axis there.
    shapes += [shape[-1:] for _, shape in system.own_parameters]
    if any(shape.count(count) != 1 for shape in shapes):
        return False
    try:
        with jax.enable_x64():
            (state, profit), (states, profits) = jax.device_get(_both_ways(system.code, moment, system.products))
    except Exception:  # A step may hold numbers of its own for each product, and so fail on one product.
        return False
    pairs = [(profit, profits.sum(axis=0))] + [
        (np.moveaxis(each, each.shape.index(count), 0).ravel(), states[name].ravel()) for name, each in state.items()
    ]
    return all(np.isfinite(one).any() and np.allclose(one, other, 1e-9, 1e-9, equal_nan=True) for one, other in pairs)


@jax.jit(static_argnums=0)
def _both_ways(code: Any, moment: Moment, products: dict[str, Any]) -> Any:
    return code.step(moment, products, None), step_of_each_product(code, moment, products)
