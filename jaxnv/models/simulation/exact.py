"""Evaluate a rule by playing the user's step, without smoothing, in float64, on demand that training has not seen."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxnv.core.evaluator import Evaluator, Outcome
from jaxnv.core.instance import Instance
from jaxnv.core.plan import Estimate, PlanWarning, entry_labels
from jaxnv.demand.sampler import FRESH_SETS
from jaxnv.demand.scenarios import Scenarios
from jaxnv.devices import on_device
from jaxnv.errors import listing
from jaxnv.models.simulation.blame import refuse_step
from jaxnv.models.simulation.calling import Code, Moment
from jaxnv.models.simulation.details import SimulationDetails
from jaxnv.models.simulation.rule import Arrays, SimulationRule

_COUNTED = 252  # periods of each run. Weeks, months of a year and most short cycles fit into it.
_CELLS = 2**13  # products × runs, or entries of the state × runs / 8
_MOST_RUNS, _LEAST_RUNS = 1024, 2 * FRESH_SETS
_LARGEST_SET = 2**13  # Fresh scenarios are slow to draw, so beyond this number each is used several times.
_FIRST_WARM_UP, _LONGEST_WARM_UP = 32, 4096
_MOVED = 0.1  # An entry has settled if its mean moves by less than this part of its spread, beyond chance,
_WIDENED = 1.2  # and its spread grows by less than this. A random walk's grows by √2.
_SAMPLE_RUNS, _SAMPLE_CELLS, _SAMPLE_PERIODS = 8, 2**18, 256


class Period(NamedTuple):
    moment: Moment
    profit: np.ndarray


class Simulator:
    """Runs of one rule from the start. Arrays end in the runs."""

    def __init__(self, instance: Instance, code: Code, rule: SimulationRule) -> None:
        self._instance, self._code, self._rule = instance, code, rule
        self._details: SimulationDetails = instance.details
        self.horizon, self._start = self._details.terms.horizon, self._details.terms.start
        size = max(len(instance.products), sum(each.size for each in self._start.values()) // 8)
        self.runs = int(np.clip(2 ** int(np.log2(max(_CELLS // size, 1))), _LEAST_RUNS, _MOST_RUNS))

    def from_start(self, scenarios: Iterable[tuple[np.ndarray, Arrays]]) -> Iterator[Period]:
        """A period for each demand and its random values. A horizon starts again when it ends."""
        columns, first = (
            self._details.columns,
            jax.tree.map(lambda each: each[..., None].repeat(self.runs, -1), self._start),
        )
        for number, (demand, random) in enumerate(scenarios):
            period = np.full(self.runs, number % (self.horizon or 1), np.int32)
            if not number or (self.horizon and not period[0]):
                state = {name: first[name] for name in self._start}
            with on_device(self._instance.settings.device):
                moment = Moment(state, self._rule.in_runs(state, period), demand, random, period)
                with jax.enable_x64():
                    following, profit = _step(self._code, moment, columns)
            state, profit = {name: np.asarray(following[name]) for name in state}, np.asarray(profit)
            if not np.isfinite(sum(each.sum() for each in (profit, *state.values()))):
                run = np.argmin(
                    np.isfinite(profit + sum(each.reshape(-1, self.runs).sum(axis=0) for each in state.values()))
                )
                refuse_step(self._code.simulation, jax.tree.map(lambda each, run=run: each[..., run], moment), columns)
            yield Period(moment, profit)

    def known_scenarios(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, Arrays]]:
        """Without end."""
        while True:
            yield from _by_period([self._instance.scenarios.resampled(_FIRST_WARM_UP * self.runs, rng)], self.runs)

    def fresh_scenarios(self, periods: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, Arrays]]:
        """Each of a few equal shares of the runs has a set of its own."""
        share = self.runs // FRESH_SETS
        sets = self._details.paths.fresh_scenarios(min(periods * share, _LARGEST_SET), rng)
        return _by_period([each.resampled(periods * share, rng) for each in sets], share)


@partial(jax.jit, static_argnums=0)
def _step(code: Code, moment: Moment, products: Arrays) -> Any:
    with jax.default_matmul_precision("highest"):
        return code.step(moment, products, None)


def _by_period(sets: list[Scenarios], runs: int) -> Iterator[tuple[np.ndarray, Arrays]]:
    def side_by_side(*arrays: np.ndarray) -> np.ndarray:
        return np.concatenate([each.reshape(*each.shape[:-1], -1, runs) for each in arrays], axis=-1)

    demand, random = jax.tree.map(side_by_side, *((each.demand, dict(each.random)) for each in sets))
    for period in range(demand.shape[1]):
        yield demand[:, period], {name: each[..., period, :] for name, each in random.items()}


def warmed_up(periods: Iterator[Period], relevant: Collection[str]) -> tuple[int, list[str]]:
    """Play on until the state has forgotten its start. It gives the periods played, and the entries that never did.

    The periods are taken in stretches that double in length, and each is compared with the one before. An entry that
    is not `relevant` to profit is not waited for long.
    """
    played = _FIRST_WARM_UP // 4
    _moments(periods, played)
    before, played = _moments(periods, played), 2 * played
    while True:
        after, played = _moments(periods, played), 2 * played
        drifting = [name for name in after if _has_moved(before[name], after[name])]
        if not drifting or played >= (_LONGEST_WARM_UP if set(drifting) & set(relevant) else _COUNTED):
            return played, drifting
        before = after


def _moments(periods: Iterator[Period], count: int) -> dict[str, np.ndarray]:
    """The mean and the mean square of the state in each run, over the next periods."""
    sums: dict[str, np.ndarray] = {}
    for moment, _ in itertools.islice(periods, count):
        for name, each in moment.state.items():
            sums[name] = sums.get(name, 0) + np.array([each, each * each]) / count
    return sums


def _has_moved(before: np.ndarray, after: np.ndarray) -> bool:
    change, (mean, square) = after[0] - before[0], np.swapaxes([before.mean(axis=-1), after.mean(axis=-1)], 0, 1)
    (old, new), chance = np.sqrt(np.maximum(square - mean**2, 0)), 4 / np.sqrt(change.shape[-1])
    rounding = 1e-6 * np.abs(mean).max(initial=0) + 1e-12
    shifted = np.abs(change.mean(axis=-1)) > _MOVED * new + chance * change.std(axis=-1) + rounding
    # An entry that is seldom far from zero has a spread that is known only roughly.
    doubt = chance * after[1].std(axis=-1) / np.maximum(2 * square[1], 1e-300)
    return bool((shifted | (new * (1 - doubt) > _WIDENED * old + rounding)).any())


class SimulationEvaluator(Evaluator):
    """The profit is for one period: in the long run, or on average over the horizon."""

    def __init__(self, instance: Instance, stocked: np.ndarray, code: Code) -> None:
        super().__init__(instance, stocked)
        assert isinstance(instance.rule, SimulationRule)
        self._rule, self._simulator = instance.rule, Simulator(instance, code, instance.rule)

    def _periods(self) -> Iterator[Period]:
        rng = np.random.default_rng([self.instance.settings.seed, 10])
        return self._simulator.from_start(self._simulator.known_scenarios(rng))

    @cached_property
    def warm_up(self) -> tuple[int, list[str]]:
        """As from `warmed_up`. A horizon has none."""
        if self._simulator.horizon:
            return 0, []
        return self._rule.warm_up or warmed_up(self._periods(), dict(self._rule.layout.state))

    @cached_property
    def _profits(self) -> np.ndarray:
        """Periods × runs."""
        simulator, rng = self._simulator, np.random.default_rng([self.instance.settings.seed, 11])
        length, warm_up = simulator.horizon or _COUNTED, self.warm_up[0]
        counted = length * -(-max(_COUNTED, min(4 * warm_up, 4 * _COUNTED)) * self.instance.settings.effort // length)
        fresh = simulator.fresh_scenarios(counted, rng)
        periods = simulator.from_start(
            itertools.chain(itertools.islice(simulator.known_scenarios(rng), warm_up), fresh)
        )
        return np.array([period.profit for period in itertools.islice(periods, warm_up, None)])

    def profit(self, orders: np.ndarray) -> float:
        return float(self._profits.mean())

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        """Of the simulated periods."""
        return self._profits.ravel()

    def outcome(self, orders: np.ndarray) -> Outcome:
        profits, (periods, drifting) = self._profits, self.warm_up
        means = profits.reshape(len(profits), FRESH_SETS, -1).mean(axis=(0, 2))
        cause = (
            f"the state {listing(drifting)} drifts without limit: it is still moving after {periods:,} periods, so a "
            "profit that depends on it has no long run; let the actions keep up with it, bound it, or give a horizon"
        )
        return Outcome(
            priced_by="simulation",
            weights=np.full(profits.size, 1 / profits.size),
            interval=Estimate.of_sets(means, profits.size),
            runs=self._sample_runs(),
            warnings=(PlanWarning("drift", None, cause),) * bool(drifting),
        )

    def _sample_runs(self) -> pd.DataFrame:
        """A row for each run and period, from the start."""
        names, length = self.instance.products.names, self._simulator.horizon or self.warm_up[0] + _FIRST_WARM_UP
        rows = []
        for moment, profit in itertools.islice(self._periods(), min(length, _SAMPLE_PERIODS)):
            arrays = {
                f"{kind}.{name}": each for kind in ("state", "action") for name, each in getattr(moment, kind).items()
            }
            arrays |= {"demand": moment.demand} | {f"random.{name}": each for name, each in moment.random.items()}
            rows.append(
                np.vstack([each.reshape(-1, len(profit))[:, :_SAMPLE_RUNS] for each in (*arrays.values(), profit)])
            )
        values = np.transpose(rows, (2, 0, 1))
        values = values[: max(_SAMPLE_CELLS // values[0].size, 1)]
        labels = [label for name, each in arrays.items() for label in entry_labels(name, each.shape[:-1], names)]
        index = pd.MultiIndex.from_product(list(map(range, values.shape[:2])), names=["run", "period"])
        return pd.DataFrame(values.reshape(len(index), -1), index, [*labels, "profit"]).reset_index()
