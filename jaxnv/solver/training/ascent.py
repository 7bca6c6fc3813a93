"""Adam on a rule's parameters, with any estimate of the gradient, for many problems at once.

Each step goes on from the states that the last one ended in, so the runs soon forget how they began.

A model's training is a generator, written for one problem, that yields each `Ascent` and is sent what came of it.
`trained_together` runs many of those side by side, and vmaps the ascents that have the same shapes.
"""

from collections.abc import Callable, Generator, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxnv.core.runtime import Runtime
from jaxnv.solver.training.system import TRAINING_OPTIONS, Parameters, States, System, in_float32, shuffled

STEPS_IN_A_CALL = 20  # gradient steps in one call of the compiled function


class Gradient(NamedTuple):
    slopes: Parameters
    states: States  # to go on from
    profit: Array  # of a period, as seen on the way
    notes: Any  # what else the estimator found out


Estimator = Callable[[Any, Parameters, States, Array, Array, Array], Gradient]


class Adam(NamedTuple):
    """Its constants. Each slope is first divided by its `slope_unit`, and each step multiplied by its `step_size`."""

    slope_unit: Parameters
    step_size: Parameters
    b1: float
    b2: float
    eps: float


class Position(NamedTuple):
    parameters: Parameters
    states: States
    moments: optax.OptState

    @classmethod
    def at(cls, parameters: Parameters, states: States) -> "Position":
        zeros = np.zeros(sum(np.size(each) for each in jax.tree.leaves(parameters)))
        return cls(parameters, states, optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros))


class Ascent(NamedTuple):
    """A number of steps for one problem.

    Attributes:
        counted: the weight of each simulated period.
        rates: the learning rate of each step, for a multiple of `STEPS_IN_A_CALL` steps.
        blurs: the blur of each step.
        cycle: a run keeps its scenario for this many periods, where one scenario is a path through them.
    """

    estimator: Estimator
    system: System
    position: Position
    adam: Adam
    counted: np.ndarray
    rates: np.ndarray
    blurs: np.ndarray
    rng: np.random.Generator
    cycle: int = 1


class Ascended(NamedTuple):
    position: Position
    levels: list[np.ndarray]  # the parameters' `level` before each call, and after the last
    profits: np.ndarray  # in each step that was taken
    notes: Any  # the estimator's, averaged over the last call
    is_finite: bool  # whether every gradient was a number


Result = TypeVar("Result")
Training = Generator[Ascent, Ascended, Result]


def cosine(first: float, last: float, steps: int) -> np.ndarray:
    return last + (first - last) * (1 + np.cos(np.linspace(0, np.pi, steps))) / 2


def trained_together(trainings: Sequence[Training[Result]], runtime: Runtime) -> list[Result]:
    """What each returns. No problem's result depends on the others, apart from rounding."""
    results: dict[int, Result] = {}
    waiting: dict[int, Ascent] = {}

    def resume(number: int, ascended: Any) -> None:
        try:
            waiting[number] = trainings[number].send(ascended)
        except StopIteration as end:
            results[number] = end.value

    with jax.default_device(runtime.devices[0]), jax.enable_x64(False):
        for number in range(len(trainings)):
            resume(number, None)
        while waiting:
            alike: dict[Hashable, list[int]] = {}
            for number, ascent in waiting.items():
                alike.setdefault(_shape_of(ascent), []).append(number)
            # Each width compiles anew, so there are only two: the batch's capacity, and one.
            numbers = max(alike.values(), key=len)
            width = runtime.capacity if 2 * len(numbers) > runtime.capacity else 1
            ascents = [waiting.pop(number) for number in numbers[:width]]
            for number, ascended in zip(numbers, _ascended(ascents, width, runtime), strict=False):
                resume(number, ascended)
    return [results[number] for number in range(len(trainings))]


def _shape_of(ascent: Ascent) -> Hashable:
    leaves, structure = jax.tree.flatten((ascent.system, ascent.position, ascent.adam, ascent.counted, ascent.rates))
    return ascent.estimator, structure, tuple(map(np.shape, leaves))


def _ascended(ascents: Sequence[Ascent], width: int, runtime: Runtime) -> list[Ascended]:
    def stacked(trees: Sequence[Any]) -> Any:
        trees = [*trees, *[trees[-1]] * (width - len(trees))]
        return jax.tree.map(lambda *leaves: in_float32(leaves[0] if width == 1 else np.stack(leaves)), *trees)

    def own(tree: Any, at: int) -> Any:
        return jax.tree.map(lambda leaf: leaf if width == 1 else leaf[at], tree)

    first, clock = ascents[0], runtime.clock
    fixed = jax.device_put(stacked([(each.system, each.adam, each.counted) for each in ascents]))
    position, runs = stacked([each.position for each in ascents]), jax.tree.leaves(first.position.states)[0].shape[-1]
    position, levels, records = jax.device_put(position), [position.parameters.level], []
    for begin in range(0, len(first.rates), STEPS_IN_A_CALL):
        clock.report("Training the rule", begin, len(first.rates))
        if begin and clock.expired():
            break
        steps = slice(begin, begin + STEPS_IN_A_CALL)
        # The draws are made while the last call is still running.
        schedule = stacked([(_draws(each, runs), each.rates[steps], each.blurs[steps]) for each in ascents])
        jax.block_until_ready(levels[-1])
        position, record = _steps(first.estimator, *fixed, position, *schedule)
        levels.append(position.parameters.level)
        records.append(record)
    position, levels, records = jax.device_get((position, levels, records))
    profits, are_finite, notes = zip(*records, strict=True)
    return [
        Ascended(
            own(position, at),
            own(levels, at),
            np.concatenate(own(profits, at)),
            own(notes[-1], at),
            bool(np.all(own(are_finite, at))),
        )
        for at in range(len(ascents))
    ]


def _draws(ascent: Ascent, runs: int) -> np.ndarray:
    shape = STEPS_IN_A_CALL, len(ascent.counted) // ascent.cycle, runs
    return np.repeat(shuffled(ascent.system.scenarios, shape, ascent.rng), ascent.cycle, axis=1)


@partial(jax.jit, static_argnums=0, compiler_options=TRAINING_OPTIONS)
def _steps(estimator: Estimator, *arguments: Any) -> tuple[Position, Any]:
    """The last argument has the blur of each step, and a leading axis too if there are several problems."""
    of_one = partial(_steps_of_one, estimator)
    with jax.default_matmul_precision("highest"):  # A GPU would otherwise keep only three digits.
        return (jax.vmap(of_one) if arguments[-1].ndim > 1 else of_one)(*arguments)


def _steps_of_one(
    estimator: Estimator, system: System, adam: Adam, counted: Array, position: Position, *schedule: Array
) -> tuple[Position, Any]:
    def flat(tree: Parameters) -> Array:
        return ravel_pytree(jax.tree.map(lambda each, like: each + 0 * like, tree, position.parameters))[0]

    scaling, slope_unit = optax.scale_by_adam(adam.b1, adam.b2, adam.eps), flat(adam.slope_unit)
    step_size = flat(adam.step_size)

    def step(position: Position, now: tuple[Array, ...]) -> tuple[Position, Any]:
        draws, rate, blur = now
        gradient = estimator(system, position.parameters, position.states, draws, counted, blur)
        slopes = ravel_pytree(gradient.slopes)[0] / slope_unit
        is_finite = jnp.isfinite(slopes @ slopes)
        update, moments = scaling.update(jnp.where(is_finite, slopes, 0), position.moments)
        parameters, unravel = ravel_pytree(position.parameters)
        position = Position(unravel(parameters + rate * step_size * update), system.recovered(gradient.states), moments)
        return position, (gradient.profit, is_finite, gradient.notes)

    position, (profits, are_finite, notes) = jax.lax.scan(step, position, schedule)
    return position, (profits, are_finite, jax.tree.map(lambda each: each.mean(axis=0), notes))
