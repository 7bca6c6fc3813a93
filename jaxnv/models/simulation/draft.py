"""A rule in training, with what has been measured of the model under it."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.models.simulation import network
from jaxnv.models.simulation.blame import refuse_rule, refuse_step
from jaxnv.models.simulation.keys import Terms
from jaxnv.models.simulation.layout import Layout
from jaxnv.models.simulation.pinning import Traced
from jaxnv.models.simulation.scales import first_parameters, first_system, measured, revalued, with_layout
from jaxnv.models.simulation.system import Runs, SimulatedSystem, by_name
from jaxnv.solver.training.trials import PERIODS_IN_A_CALL, Played, Trials

_TRIAL_CELLS, _LEAST_RUNS, _MOST_RUNS = 2**14, 256, 1024  # units × runs, and limits on the runs
# A simulation's length is part of its compiled shape, so it takes only a few values.
_MEMORIES = np.array([4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_LONGEST_RUN_DOWN = 2**14  # periods
_DIRECTIONS = 16  # With more outputs than this, each action's are searched together.
_DIVERGED = 1e15  # A number this large is the fault of a poor rule, and not of the user's step.


class Draft:
    """Its methods and those of the stages change it in place.

    Attributes:
        parameters: the best so far.
        strides: for a user's rule, the scale of each parameter.
        delay: the periods that an action takes to reach the whole state.
        memory: the periods that the rule takes to undo a change of an action. It is at least the delay.
        money: the spread of a period's profit, summed over the parts. Gains are judged against it.
    """

    def __init__(self, instance: Instance, traced: Traced) -> None:
        self.terms: Terms = instance.details.terms
        self.rng, scenarios = np.random.default_rng([instance.settings.seed, 0]), instance.scenarios
        self.system, guess = first_system(instance, traced, self.rng)
        self.parameters, self.strides = first_parameters(instance, self.system, guess, self.rng)
        self._variation = max(scenarios.std.sum() / (scenarios.mean.sum() or 1), 0.02)
        runs = int(np.clip(2 ** int(np.log2(_TRIAL_CELLS / len(instance.products))), _LEAST_RUNS, _MOST_RUNS))
        state = {name: np.repeat(each[..., None], runs, -1) for name, each in self.terms.start.items()}
        # The runs are spread over the horizon. They are all on a true path once each has begun again.
        period = self.rng.permutation(np.arange(runs, dtype=np.int32) * (self.terms.horizon or 1) // runs)
        self.trials = Trials(self.system, Runs(state, period), self.rng, self._explain)
        self.delay = self.memory = int(_MEMORIES[0])
        self._run_down()
        self.lengthen(self.trials.delay(self.parameters, 2 * self.nudge, _MEMORIES[-1], 1.0) + 2)
        self.delay = self.memory

    @property
    def layout(self) -> Layout:
        return self.system.layout

    @property
    def nudge(self) -> np.ndarray:
        """A change of the level that moves every action, by about its spread and at least a unit."""
        if self.strides is not None:
            return self.strides
        return self.layout.amounts * np.maximum(self.system.spread, self.system.bounds.unit)

    def directions(self, together: bool = True) -> list[np.ndarray]:
        """In which to move the level: each action's outputs `together`, and each by itself, in all the units."""
        layout, steps = self.layout, np.maximum(self.system.spread, self.system.bounds.unit)
        outputs: list[Any] = [each.outputs for each in layout.blocks]
        if layout.outputs <= _DIRECTIONS:
            outputs = [each for each in outputs if together and each.stop - each.start > 1] + [*range(layout.outputs)]
        return [steps * layout.rows_in(each) for each in outputs]

    def use(self, system: SimulatedSystem) -> None:
        self.system = system
        self.trials.use(system)

    def respread(self, spread: np.ndarray, gated: tuple[str, ...] | None = None) -> None:
        layout = self.layout if gated is None else replace(self.layout, gated=gated)
        self.use(with_layout(self.system, layout, self.terms.actions, spread, self.rng))

    def lengthen(self, memory: float) -> None:
        self.memory = max(self.memory, int(_MEMORIES[np.searchsorted(_MEMORIES[:-1], memory)]))

    def go_on(self, blur: float) -> Played:
        """Bring the runs to the states that the rule now reaches."""
        periods = max(2 * self.memory, self.terms.horizon or 0) + PERIODS_IN_A_CALL
        played = self.trials.go_on(self.parameters, periods, blur)
        self.money = float(played.credits.std(axis=(0, 2), dtype=float).sum() or np.abs(played.credits).mean() or 1.0)
        return played

    def rescale(self, blur: float, actions: bool = True) -> None:
        """Measure the scales again. The rule stays the same, as long as its network adds nothing to its line."""
        old, played = self.system, self.go_on(blur)
        self.use(measured(old, played))
        if isinstance(weights := self.parameters, network.Weights):
            assert self.system.scales is not None
            assert old.scales is not None
            moved = (weights.linear * (self.system.scales.centre - old.scales.centre)).sum(axis=1)
            self.parameters = weights._replace(level=weights.level + self.layout.as_rows(np, moved))
        if actions:
            within = np.clip(played.proposed, old.bounds.low, old.bounds.high)
            spread = np.maximum(within.std(axis=(0, 2)), self._variation / 2 * np.abs(within.mean(axis=(0, 2))))
            # An action that is mostly at a bound would have its spread shrink to nothing, and could never leave it.
            is_free = (within == played.proposed).mean(axis=(0, 2))[:, None] > 0.5
            self.respread(np.where(is_free, spread[:, None].clip(old.spread / 8, old.spread * 8), old.spread))

    def revalue(self) -> None:
        """Fit the worth of the state, so that it offsets as much as it can of what a nudge of the actions earns.

        For stock that is paid for when it is ordered, this comes out at about its cost.
        """
        nudges = self.nudge * self.rng.choice([-1, 1], (len(self.nudge), self.trials.runs // 2))
        calls = self.trials.responses(self.parameters, nudges, self.delay, 0.5)
        played = jax.tree.map(lambda *each: np.concatenate(each)[: self.delay], *calls)
        self.use(revalued(self.system, played))

    def _run_down(self) -> None:
        """While profit rises with nothing done, there is stock left over from the start, which would mislead."""
        (low, _, _), level = self.system.bounds, self.parameters.level
        idle = self.parameters
        if self.strides is None:
            idle = idle._replace(level=np.where(np.isfinite(low), low, level))
        best, its_states, since = -np.inf, self.trials.states, 0
        for _ in range(0, _LONGEST_RUN_DOWN, PERIODS_IN_A_CALL):
            states, profit = (
                self.trials.states,
                self.trials.go_on(idle, PERIODS_IN_A_CALL, 0.0).credits.sum(dtype=float),
            )
            best, its_states, since = (profit, states, 0) if profit > best else (best, its_states, since + 1)
            if since > 1 or self.terms.horizon is not None:
                break
        self.trials.states = its_states

    def measure_memory(self) -> None:
        """It grows only if it is well short, as each new length compiles anew."""
        units = np.concatenate([*map(np.ravel, jax.tree.leaves(self.system.usual[1])), [np.inf]])  # The period is last.
        memory = self.trials.memory(self.parameters, self.nudge, units, self.delay, 4 * self.memory)
        if memory > 1.4 * self.memory:
            self.lengthen(memory)

    def _explain(self, before: Runs, played: Played, blur: float) -> None:
        """Find the first period that went wrong, and refuse the user's function if the fault is its own."""
        record = played.states.state, played.proposed, played.credits
        is_finite = [np.isfinite(each).reshape(len(each), -1, each.shape[-1]) for each in jax.tree.leaves(record)]
        for at, run in np.argwhere(~np.concatenate(is_finite, axis=1).all(axis=1))[:1]:
            states = jax.tree.map(lambda each, at=at: each[at - 1], played.states) if at else before
            system = jax.tree.map(jax.numpy.asarray, self.system)
            moment = system.moment(states, played.proposed[at], played.draws[at], np.float32(blur))
            moment = jax.tree.map(lambda each, run=run: np.asarray(each)[..., run], moment)
            if _has_diverged(moment.state):
                return
            simulation = system.code.simulation
            if system.own_parameters and not np.isfinite(played.proposed[at, :, run]).all():
                level = np.float32(self.system.within_limits(np, self.parameters.level))
                parameters = {name: each[..., 0] for name, each in by_name(level, system.own_parameters).items()}
                refuse_rule(simulation, self.layout.actions, parameters, moment.state, system.products, moment.period)
            if not _has_diverged(moment.action):
                refuse_step(simulation, moment, system.products)


def _has_diverged(arrays: Any) -> bool:
    return not all((np.abs(each) < _DIVERGED).all() for each in arrays.values())
