"""Play a rule without gradients: to compare two, to time an action's effects, and to search along a line."""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.solver.training.system import TRAINING_OPTIONS, Parameters, States, System, in_float32, shuffled

PERIODS_IN_A_CALL = 16
# The multiples of a direction that a line search tries. Of equally good ones, the first is taken.
_LADDER = np.array([0, *(sign * size for size in (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8) for sign in (-1, 1)), 32])
RUNGS = len(_LADDER)
_NEAR = 0.3  # A search ends after a sweep in which no level moved by this part of its direction.
_SURE = 2.5  # standard errors
_RUINOUS = 1e40  # the loss that stands for a profit that is not a number
_FORGOTTEN = 0.05  # An action is forgotten once its mean effect on the state is this part of its largest.


class Played(NamedTuple):
    """Each period's record. Arrays start with the periods, and end with the runs."""

    states: States  # at the period's end
    proposed: np.ndarray
    credits: np.ndarray
    draws: np.ndarray


Explain = Callable[[States, Played, float], None]  # from the states before these periods, and the blur


class Trials:
    """One system, and the states that its runs have reached. Every call has the same shapes, so it compiles once.

    `explain` is shown any periods in which a rule that is meant for use met a NaN or an infinity, and may raise.
    """

    def __init__(self, system: System, states: States, rng: np.random.Generator, explain: Explain) -> None:
        self.states, self.runs, self._rng, self._explain = states, jax.tree.leaves(states)[0].shape[-1], rng, explain
        self.use(system)

    def use(self, system: System) -> None:
        self._system = jax.device_put(jax.tree.map(in_float32, system))

    def new_seed(self) -> int:
        """Calls that are given the same seed meet the same demand."""
        return int(self._rng.integers(2**63))

    def play(
        self,
        parameters: Parameters,
        periods: int,
        copies: int = 1,
        shifts: np.ndarray | float = 0.0,
        shifted_periods: float = np.inf,
        blur: float = 0.0,
        seed: int | None = None,
    ) -> Iterator[Played]:
        """The first runs, in `copies` that meet the same demand. `shifts` add to the level, for each entry and run."""
        runs, rng = self.runs // copies, self._rng if seed is None else np.random.default_rng(seed)
        states = jax.tree.map(lambda each: np.tile(each[..., :runs], copies), self.states)
        shifts = np.broadcast_to(shifts, (len(parameters.level), self.runs))
        parameters, states, *more = jax.device_put(jax.tree.map(in_float32, (parameters, states, shifts, blur)))
        for first in range(0, periods, PERIODS_IN_A_CALL):
            draws = np.tile(shuffled(self._system.scenarios, (PERIODS_IN_A_CALL, runs), rng), copies)
            numbers, before = np.arange(first, first + PERIODS_IN_A_CALL, dtype=np.int32), states
            schedule = numbers, draws, in_float32(numbers < shifted_periods)
            states, record, is_finite = _played(self._system, parameters, states, *more, schedule)
            played = Played._make((*jax.tree.map(np.asarray, record), draws))
            if copies == 1 and not is_finite:
                self._explain(jax.device_get(before), played, blur)
            yield played

    def go_on(self, parameters: Parameters, periods: int, blur: float) -> Played:
        """Move every run on, and return the last few periods."""
        (played,) = collections.deque(self.play(parameters, periods, blur=blur), maxlen=1)
        self.states = jax.tree.map(lambda each: each[-1], played.states)
        return played

    def earned(self, parameters: Parameters, warm_up: int, periods: int, **how: Any) -> np.ndarray:
        """Parts × runs: the mean of a period after the warm-up. Both lengths are rounded up to whole calls."""
        return collections.deque(self._earned_so_far(parameters, warm_up, periods, **how), maxlen=1)[0]

    def _earned_so_far(self, parameters: Parameters, warm_up: int, periods: int, **how: Any) -> Iterator[np.ndarray]:
        skipped = -(-warm_up // PERIODS_IN_A_CALL)
        calls = itertools.islice(self.play(parameters, skipped * PERIODS_IN_A_CALL + periods, **how), skipped, None)
        total: np.ndarray | float = 0.0
        for count, played in enumerate(calls, 1):
            with np.errstate(invalid="ignore"):
                total = total + played.credits.mean(axis=0, dtype=float)
            yield np.where(np.isfinite(total), total / count, -_RUINOUS)

    def gain(
        self, new: Parameters, old: Parameters, warm_up: int, periods: int, small: float = 0.0
    ) -> tuple[float, float]:
        """What a period earns under `new` over `old`, on the same demand, and the standard error of that.

        It plays fewer than `periods` if it is then plain how the gain compares with zero and with `small`.
        """
        seed = self.new_seed()
        for after, before in zip(
            *(self._earned_so_far(each, warm_up, periods, seed=seed) for each in (new, old)), strict=True
        ):
            gains = (after - before).sum(axis=0)
            gain, error = float(gains.mean()), float(gains.std() / np.sqrt(self.runs))
            if min(abs(gain), abs(gain - small)) > _SURE * error or _SURE * error < small / 2:
                break
        return gain, error

    def along(
        self,
        parameters: Parameters,
        direction: np.ndarray,
        multiples: np.ndarray,
        warm_up: int,
        periods: int,
        seed: int | None = None,
    ) -> np.ndarray:
        """Parts × `RUNGS`: what a period earns with each multiple of the direction added to the level."""
        shifts = direction * np.repeat(multiples, self.runs // RUNGS)
        earned = self.earned(parameters, warm_up, periods, copies=RUNGS, shifts=shifts, seed=seed)
        return earned.reshape(len(earned), RUNGS, -1).mean(axis=2)

    def searched(
        self, parameters: Parameters, directions: Sequence[np.ndarray], warm_up: int, periods: int, sweeps: int
    ) -> Parameters:
        """With the best level along each direction in turn, which needs no slope. Each part takes its own best."""
        lengths = np.ones((len(directions), *parameters.level.shape))

        def move_along(direction: np.ndarray) -> np.ndarray:
            nonlocal parameters
            best = _LADDER[self.along(parameters, direction, _LADDER, warm_up, periods).argmax(axis=1)]
            best = np.resize(best, len(direction))[:, None] * (direction != 0)
            parameters = parameters._replace(level=parameters.level + best * direction)
            return np.abs(best)

        for _ in range(sweeps):
            before = parameters.level
            moved = lengths * [move_along(each) for each in lengths * directions]
            if moved.max() < _NEAR:
                break
            lengths = np.maximum(moved / 2, lengths / 4)
            if len(directions) > 1:  # A narrow ridge is followed by repeating the whole sweep's move (Powell, 1964).
                move_along(parameters.level - before)
        return parameters

    def responses(self, parameters: Parameters, nudge: np.ndarray, periods: int, blur: float) -> Iterator[Played]:
        """What it changes, in each of half of the runs, to nudge the level in the first period alone."""
        half = self.runs // 2
        shifts = np.hstack([np.zeros((len(nudge), half)), np.broadcast_to(nudge, (len(nudge), half))])
        for played in self.play(parameters, periods, 2, shifts, 1, blur):
            yield jax.tree.map(lambda each: each[..., half:] - each[..., :half], played)

    def delay(self, parameters: Parameters, nudge: np.ndarray, longest: int, blur: float) -> int:
        """The periods that a change of one action takes to reach every entry of the state that it ever reaches."""
        first: np.ndarray | float = np.inf
        for number, changes in enumerate(map(_flattened, self.responses(parameters, nudge, longest, blur))):
            periods = number * PERIODS_IN_A_CALL + 1 + np.arange(PERIODS_IN_A_CALL)[:, None]
            first = np.minimum(first, np.where(changes.any(axis=2), periods, np.inf).min(axis=0))
            if (last := int(np.max(first, initial=0, where=np.isfinite(first)))) < periods[PERIODS_IN_A_CALL // 2]:
                break
        return last

    def memory(self, parameters: Parameters, nudge: np.ndarray, units: np.ndarray, least: int, longest: int) -> int:
        """The periods after which the rule has undone a change of one action, on average over as many again.

        `units` has the scale of each entry of the flattened state.
        """
        means = np.zeros((0, len(units)))
        for changes in map(_flattened, self.responses(parameters, nudge, 2 * longest, 0.0)):
            means = np.concatenate([means, changes.mean(axis=2) / units])
            largest = np.linalg.norm(means, axis=1).max()
            for periods in range(least, len(means) // 2 + 1):
                if np.linalg.norm(means[periods : 2 * periods].mean(axis=0)) <= _FORGOTTEN * largest:
                    return periods
        return longest


def _flattened(played: Played) -> np.ndarray:
    """Its states, as periods × entries × runs."""
    return np.concatenate(
        [each.reshape(len(each), -1, each.shape[-1]) for each in jax.tree.leaves(played.states)], axis=1
    )


@partial(jax.jit, compiler_options=TRAINING_OPTIONS)
def _played(
    system: System, parameters: Parameters, states: States, shifts: Array, blur: Array, schedule: tuple[Array, ...]
) -> tuple[States, tuple[States, Array, Array], Array]:
    def one_period(states: States, now: tuple[Array, ...]) -> tuple[States, tuple[States, Array, Array]]:
        period, drawn, is_shifted = now
        proposed = system.propose(parameters._replace(level=parameters.level + is_shifted * shifts), states, period)
        transition = system.advance(parameters, states, proposed, period, drawn, system.probes, blur)
        return transition.states, (
            transition.states,
            proposed,
            transition.credits,
        )

    with jax.default_matmul_precision("highest"):
        states, record = jax.lax.scan(one_period, states, schedule)
    return states, record, jnp.isfinite(sum(each.sum() for each in jax.tree.leaves(record)))
