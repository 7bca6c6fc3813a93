"""The stages in which a simulation's rule is trained. Each round is judged on new demand, and may be undone."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.core.runtime import Clock
from jaxnv.models.simulation import gates, network, starts
from jaxnv.models.simulation.draft import Draft
from jaxnv.models.simulation.pinning import Traced
from jaxnv.models.simulation.system import OwnParameters, SimulatedSystem, by_name
from jaxnv.solver.training.ascent import Adam, Ascent, Position, Training, cosine
from jaxnv.solver.training.pathwise import Pathwise
from jaxnv.solver.training.rollouts import Rollouts, fading


class Stage(NamedTuple):
    """Rounds of ascent. They end when one gains less than `enough`, which is a part of the spread of profit."""

    name: str
    steps: tuple[int, ...]  # in each round
    rate: float
    blur: tuple[float, float]  # in a round's first step and its last
    enough: float
    by_rollouts: bool = False
    least_rounds: int = 1


_LINE = Stage("line", (100,) * 6, 0.05, (0.3, 0.0), 0.05)
_NETWORK = Stage("network", (240, 480, 960, 1920), 0.02, (0.3, 0.0), 0.01)
_NETWORK_ALONE = _NETWORK._replace(enough=0.001, least_rounds=2)  # No rollouts follow, so it has the last word.
_ROLLOUTS = Stage("rollouts", (200, 400, 800, 1600), 0.01, (0.4, 0.12), 0.0015, by_rollouts=True)
_GATES = Stage("rollouts", (600, 600, 1200, 1200), 0.02, (0.5, 0.1), 0.0015, by_rollouts=True, least_rounds=2)
_OWN_RULE = Stage("gradient", (200, 400, 800), 0.1, (0.0, 0.0), 0.005)
_DOUBT = 2.0  # A round of gradient steps is undone if it loses more than this many standard errors.
_UNSETTLED = 0.01  # Training has not settled if its last round still gains this part of the spread of profit.
_PATHWISE_RUNS, _ROLLOUT_RUNS = 64, 512
# The step sizes of the network's layers. Rollouts must put sharp edges into the rule, which the first layer makes.
_EVEN, _SHARPENING = network.Hidden(1.0, 1.0, 1.0, 1.0, 1.0), network.Hidden(3.0, 3.0, 1.0, 1.0, 0.3)
_LEAST_WINDOW = 12  # periods that count in a simulation for a gradient
_COARSE = 0.1  # A whole unit matters if it is more than this part of the action's spread.
_EXPLORING = 0.3  # the blur under which scales are measured
_SEARCHES = (64, 256, 1024, 1024, 1024)  # For a user's rule, the periods that each search judges by.
_MOST_DIRECTIONS = 32  # With more parameters than this, the search moves only all those of a name together.


class Trained(NamedTuple):
    system: SimulatedSystem
    parameters: Any
    curve: list[tuple[str, np.ndarray]]  # each round that was run, with the profit of a period in each of its steps
    settled: bool


class Trainer:
    def __init__(self, instance: Instance, traced: Traced, clock: Clock) -> None:
        self._instance, self._traced, self._clock, self._effort = instance, traced, clock, instance.settings.effort
        self._has_slopes, self._curve = traced.differentiable, list[tuple[str, np.ndarray]]()
        self._last_gain = np.inf  # of the latest round, less its doubt, as a part of the spread of profit

    def trained(self) -> Training[Trained]:
        self._clock.report("Finding the scales", 0, 1)
        self._draft = draft = Draft(self._instance, self._traced)
        yield from self._own_rule() if draft.system.own_parameters else self._network()
        return Trained(draft.system, draft.parameters, self._curve, self._last_gain < _UNSETTLED)

    def _network(self) -> Training[None]:
        """First its line alone, which is quick and finds the scales; then all of it; and then what slopes miss."""
        draft = self._draft
        starts.find_sizes(draft)
        draft.rescale(1.0, actions=False)
        gated = gates.with_fixed_costs(draft)
        draft.revalue()
        starts.order_up_to(draft)
        draft.rescale(_EXPLORING)
        draft.revalue()
        yield from self._rounds(_LINE)
        draft.measure_memory()
        if gated:
            gates.add_gates(draft, gated)
            gates.order_less_often(draft)
            draft.rescale(_EXPLORING, actions=False)
            draft.measure_memory()
        is_coarse = (draft.system.bounds.unit > _COARSE * draft.system.spread).any()
        if is_coarse or gated or self._traced.jumps:
            yield from self._rounds(_NETWORK)
            yield from self._rounds(_GATES if gated else _ROLLOUTS)
        else:
            yield from self._rounds(_NETWORK_ALONE)

    def _own_rule(self) -> Training[None]:
        """A parameter may have no slope at all, as a reorder point has none, so a search has the last word."""
        draft, limits = self._draft, self._draft.system.limits
        assert limits is not None
        for number, periods in enumerate(_SEARCHES):
            self._clock.report("Searching", number, len(_SEARCHES))
            draft.go_on(0.0)
            draft.revalue()
            directions = [each / (1 if number < 2 else 4) for each in self._own_directions()]
            periods, warm_up = max(periods * self._effort, 4 * draft.memory), max(4 * draft.memory, 32)
            tried = draft.trials.searched(draft.parameters, directions, warm_up, periods, sweeps=8)
            self._keep_if_better(OwnParameters(draft.system.within_limits(np, tried.level)), _OWN_RULE)
            draft.rescale(0.0)
            draft.measure_memory()
            self._curve.append(("search", draft.trials.earned(draft.parameters, 0, 64).sum(axis=0).mean(keepdims=True)))
            if (number > 1 and self._last_gain < _OWN_RULE.enough) or self._clock.expired():
                break
            if number == 0 and self._has_slopes and not limits.unit.all():
                yield from self._rounds(_OWN_RULE)

    def _own_directions(self) -> list[np.ndarray]:
        """Each parameter, in all the parts at once, or else each name; and then all together."""
        draft, parts = self._draft, self._draft.system.parts
        rows = np.arange(len(draft.nudge))[:, None]
        groups = [np.isin(rows, each) for each in by_name(rows, draft.system.own_parameters).values()]
        if len(rows) // parts <= _MOST_DIRECTIONS:
            groups = [rows // parts == at for at in range(len(rows) // parts)]
        return [draft.nudge * each for each in groups] + [draft.nudge] * (len(groups) > 1)

    def _rounds(self, stage: Stage) -> Training[None]:
        draft, rate = self._draft, stage.rate
        for number, steps in enumerate(stage.steps, 1):
            if self._clock.expired():
                return
            before = first = draft.parameters
            if stage is _LINE:
                first = before._replace(level=starts.revived(draft), hidden=None)
            ascended = yield self._ascent(stage, first, steps * self._effort, rate)
            self._curve.append((stage.name, ascended.profits))
            if not ascended.is_finite and self._has_slopes and not stage.by_rollouts:
                self._has_slopes = False  # A root or a logarithm has met zero, so trials take the place of slopes.
                if stage is _OWN_RULE:
                    return
                continue
            tried = ascended.position.parameters
            gain = self._keep_if_better(tried._replace(hidden=before.hidden) if stage is _LINE else tried, stage)
            if stage is _LINE and draft.parameters is not before:
                draft.rescale(_EXPLORING)
            # A clear loss means that the steps were too long, unless gates are there, which slopes misjudge.
            overshot = gain < -stage.enough and (stage.by_rollouts or not draft.layout.gated) and number < 3
            if number >= stage.least_rounds and self._last_gain < stage.enough and not overshot:
                return
            rate *= 0.3 if overshot else 1.0 if stage is _LINE else 0.7
            if stage is not _LINE:
                draft.go_on(0.0)
                draft.measure_memory()

    def _keep_if_better(self, tried: Any, stage: Stage) -> float:
        """It gives the gain, as a part of the spread of profit, moved toward zero by its doubt."""
        draft = self._draft
        periods, small = max(384, 16 * draft.memory), stage.enough * draft.money
        gain, error = draft.trials.gain(tried, draft.parameters, 2 * draft.memory, periods, small)
        # More gradient steps usually help, so they are undone only if they have surely done harm.
        if gain > (-_DOUBT * error if stage.name in (_LINE.name, _NETWORK.name) else 0):
            draft.parameters = tried
        self._last_gain = float(np.sign(gain) * max(abs(gain) - error, 0) / draft.money)
        return self._last_gain

    def _ascent(self, stage: Stage, parameters: Any, steps: int, rate: float) -> Ascent:
        draft, memory, blur = self._draft, self._draft.memory, stage.blur
        estimator: Pathwise | Rollouts
        if stage.by_rollouts or not self._has_slopes:
            estimator, runs, counted, blur = Rollouts(), _ROLLOUT_RUNS, fading(2 * memory), max(blur, _ROLLOUTS.blur)
        else:
            # A window with soft ends adds less noise, as what is bought within it is then nearly all sold within it.
            window = np.sqrt(np.hanning(max(memory, _LEAST_WINDOW) + 2)[1:-1])
            estimator, runs, counted = Pathwise(), _PATHWISE_RUNS, np.append(np.zeros(memory), window / window.sum())
        # Units that share weights learn from one another's runs, so each needs fewer.
        runs = min(
            runs // 2 ** int(np.clip(np.log2(draft.layout.units) - 1, 0, 3 if runs > _PATHWISE_RUNS else 2)),
            draft.trials.runs,
        )
        position = Position.at(parameters, jax.tree.map(lambda each: each[..., :runs], draft.trials.states))
        sizes = self._step_sizes(parameters, _SHARPENING if stage.by_rollouts else _EVEN)
        adam = Adam(jax.tree.map(lambda each: draft.money / each, sizes), sizes, b1=0.9, b2=0.95, eps=1e-8)
        rates = cosine(rate, rate / 50, steps) * np.minimum(np.arange(1, steps + 1) / 10, 1)
        return Ascent(estimator, draft.system, position, adam, counted, rates, np.linspace(*blur, steps), draft.rng)

    def _step_sizes(self, parameters: Any, hidden: network.Hidden) -> Any:
        """A step in each moves the actions by about the same part of their spread."""
        system = self._draft.system
        if system.scales is None:
            return OwnParameters(self._draft.nudge / 4)
        linear = system.scales.action_spread[:, None] / system.scales.state_spread / max(system.layout.inputs, 1) ** 0.5
        return network.Weights(system.spread, linear, parameters.hidden and hidden)
