"""Roll through a history: make each plan from what was known before it, and score it on what followed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxnv.demand.dates import weekday
from jaxnv.demand.estimation.estimator import Estimator
from jaxnv.demand.forecast.forecaster import Forecaster, Prediction, joined
from jaxnv.demand.periods import Periods
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InfeasibleError, warnings_held
from jaxnv.exact.feasible import Feasible
from jaxnv.models.choice import instance_of
from jaxnv.problem.instance import Instance
from jaxnv.problem.problem import Problem
from jaxnv.solver.runtime.clock import Clock, Progress
from jaxnv.studies.blocks import Study

MEAN, WEEKDAY, QUANTILE, FORECAST = "mean", "weekday", "quantile", "forecast"

_ESTIMATES = 6
_PLANS_AT_ONCE = 2**23  # products × scenarios, summed over the plans that are held in memory together


class Roll(NamedTuple):
    periods: Periods
    window: int  # the periods before the first that is scored
    every: int
    growing: bool  # a forecast learns from all the earlier periods, and not only from a window of them


class Step(NamedTuple):
    """One set of plans, and the periods that they are scored on."""

    store: str
    demand: Periods | Prediction
    later: Periods
    recent: Periods  # what the mean is taken from
    alike: Periods | None = None  # with a forecast, what the spreadsheet's quantile is taken from
    fit: int = 0  # It changes when the store's demand is fitted again.


class Scored(NamedTuple):
    step: Step
    orders: dict[str, np.ndarray]  # by policy
    profits: dict[str, np.ndarray]  # by policy: a row for each of the instances `as_scored`, a column for each period


class AsKnown:
    """Each store's demand as it could be estimated at the time. That is slow, so it is done only a few times."""

    def __init__(self, rolls: Mapping[str, Roll], estimator: Estimator | None) -> None:
        self._rolls, self._estimator = rolls, estimator
        self._times = {
            store: np.arange(len(roll.periods)) if roll.periods.days is None else roll.periods.days.astype(int)
            for store, roll in rolls.items()
        }
        origins = np.unique(np.concatenate([self._times[store][roll.window - 1 : -1] for store, roll in rolls.items()]))
        self._refits = origins[:: max(-(-len(origins) // _ESTIMATES), *(roll.every for roll in rolls.values()))]
        self._fitted: dict[int, Mapping[str, Periods]] = {}

    def after(self, store: str, last: int) -> Mapping[str, Periods]:
        """Once this period of this store was over."""
        if self._estimator is None:
            return {name: roll.periods for name, roll in self._rolls.items()}
        refit = self._refits[np.searchsorted(self._refits, self._times[store][last], "right") - 1]
        if refit not in self._fitted:
            ends = {name: int(np.searchsorted(times, refit, "right")) - 1 for name, times in self._times.items()}
            starts = {name: 0 if roll.growing else ends[name] + 1 - roll.window for name, roll in self._rolls.items()}
            found = self._estimator.demand_as_known(starts, ends)
            self._fitted[refit] = found | {
                name: replace(found[name], dropped=roll.periods.dropped) for name, roll in self._rolls.items()
            }
        return self._fitted[refit]


def steps_on_history(rolls: Mapping[str, Roll], demand: AsKnown) -> Iterator[Step]:
    for store, (periods, window, every, _) in rolls.items():
        for start in range(window, len(periods), every):
            known = slice(start - window, start)
            estimated = demand.after(store, start - 1)[store][known]
            yield Step(store, estimated, periods[start : start + every], periods[known], fit=start)


def steps_on_forecast(
    rolls: Mapping[str, Roll], demand: AsKnown, forecaster: Forecaster, together: int
) -> Iterator[Step]:
    """Orders are placed for `together` periods at a time. The stores are fitted again on the same dates.

    If the forecaster has a `span`, each prediction has that many periods' predictions following it.
    """
    span = 1 if forecaster.span is None else forecaster.span[1]
    numbers = {store: forecaster.numbers(store) for store in rolls}
    scored = {store: np.arange(roll.window, len(roll.periods)) for store, roll in rolls.items()}
    # The last period whose sales were known when each was ordered for.
    known = {store: at - (at - at[0]) % together - 1 for store, at in scored.items()}
    longest = max(rolls, key=lambda store: len(scored[store]))
    window, every, growing = rolls[longest][1:]
    first = min(numbers[store][at[0]] for store, at in known.items())
    refits = np.unique([first, *numbers[longest][known[longest][::every]]])
    for refit, following in zip(refits, [*refits[1:], np.inf], strict=True):
        due = {store: (numbers[store][at] >= refit) & (numbers[store][at] < following) for store, at in known.items()}
        reach = {store: forecaster.within_reach(store) for store in rolls}
        targets = {store: [reach[store][at : at + span] for at in scored[store][due[store]]] for store in rolls}
        asked = {
            store: (np.concatenate(own), np.repeat(numbers[store][known[store][due[store]]], list(map(len, own))))
            for store, own in targets.items()
            if own
        }
        start = 0 if growing else numbers[longest][max(np.searchsorted(numbers[longest], refit, "right") - window, 0)]
        whose = next(store for store in rolls if refit in numbers[store][known[store]])
        histories = {**forecaster.stores, **demand.after(whose, int(np.searchsorted(numbers[whose], refit)))}
        for store, predictions in forecaster.learning_from(histories.copy).predict(asked, int(start), int(refit) + 1):
            periods, in_turn = rolls[store].periods, iter(predictions)
            for own, at, last in zip(targets[store], scored[store][due[store]], known[store][due[store]], strict=True):
                prediction = joined([next(in_turn) for _ in own])
                past = periods[max(last + 1 - rolls[store].window, 0) : last + 1]
                alike = _alike(
                    periods[0 if growing else last + 1 - len(past) : last + 1], periods[at : at + 1], forecaster
                )
                yield Step(store, prediction, periods[at : at + 1], past, alike, int(refit))


def _alike(past: Periods, target: Periods, forecaster: Forecaster) -> Periods:
    """The last year's periods, and in a daily history only those of the same weekday."""
    assert past.days is not None
    assert target.days is not None
    kept = past.days > past.days[-1] - np.timedelta64(364, "D")
    same = kept & (weekday(past.days) == weekday(target.days))
    return past[same if forecaster.calendar.unit == "day" and same.any() else kept]


def score(
    problem: Problem, steps: Iterator[Step], policies: str | Sequence[str], total: int, progress: Progress | None
) -> Iterator[Scored]:
    """`total` is the number of periods that the steps score."""
    done, daily = 0, problem.forecaster is not None and problem.forecaster.calendar.unit == "day"
    for block in _in_blocks(steps):
        plans = _solved(problem, block, [step.demand for step in block], policies)
        if block[0].alike is not None:
            with warnings_held():
                alone = problem.changed({"demand": block[0].demand}).ignoring_substitution()
            spreadsheet = _solved(alone, block, [step.alike or step.recent for step in block], "global")
            forecast = _solved(alone, block, [step.demand for step in block], "global")
            plans = [
                {WEEKDAY if daily else QUANTILE: first["global"], FORECAST: second["global"], **own}
                for first, second, own in zip(spreadsheet, forecast, plans, strict=True)
            ]
        for step, orders in zip(block, plans, strict=True):
            with warnings_held():
                recent, scored = problem.changed({"demand": step.recent}), as_scored(problem, step)
            orders = {MEAN: _mean_orders(recent), **orders}
            profits = {
                name: np.array([_earned(each, plan, step.later) for each in scored]) for name, plan in orders.items()
            }
            yield Scored(step, orders, profits)
        done += sum(len(step.later) for step in block)
        Clock(None, progress).report("Backtesting", done, total)


def has_given_rates(problem: Problem) -> bool:
    """Whether customers substitute at rates that the user gave, which a history can neither confirm nor refute."""
    return not (problem.model or problem.substitution.estimate or problem.substitution.rule == "none")


def as_scored(problem: Problem, step: Step) -> list[Instance]:
    """The shop in which only the recorded sales are made, and then, if there are given rates, that in which they hold.

    A gain must not rest on an estimate, so estimated demand and rates have no part in either.
    """
    unlearnt = {"substitution.rule": "none"} if problem.substitution.estimate and not problem.model else {}
    instance = instance_of(problem.changed({"demand": step.recent if problem.estimator else step.demand, **unlearnt}))
    if problem.estimator and isinstance(step.demand, Prediction):
        instance = replace(instance, products=step.demand.priced(instance.products))
    return [instance.model.assumed(instance, "independent"), instance] if has_given_rates(problem) else [instance]


def _in_blocks(steps: Iterator[Step]) -> Iterator[list[Step]]:
    block, cells = [], 0
    for step in steps:
        block.append(step)
        cells += (step.demand.scenarios if isinstance(step.demand, Prediction) else step.demand).demand.size
        if cells >= _PLANS_AT_ONCE or len(block) >= 192:
            yield block
            block, cells = [], 0
    if block:
        yield block


def _solved(
    problem: Problem, steps: Sequence[Step], demands: Sequence[Periods | Prediction], policies: str | Sequence[str]
) -> list[dict[str, np.ndarray]]:
    points = [{"demand": demand} for demand in demands]
    with warnings_held():
        study = Study.of(problem.changed(points[0]), policies)
    plans = []
    for step, answers in zip(steps, study.solve_all(points, "Backtesting", None), strict=True):
        if answers[0].cause:
            raise InfeasibleError(answers[0].cause, problem.source, f"the plan from {step.later.labels[0]}")
        plans.append({policy: np.array(each.orders) for policy, each in zip(study.policies, answers, strict=True)})
    return plans


def _earned(instance: Instance, orders: np.ndarray, later: Periods) -> np.ndarray:
    """In each of the later periods. No policy orders a product in a period in which the shop did not have it."""
    profits, (ranges, which) = np.zeros(len(later)), np.unique(later.known, axis=1, return_inverse=True)
    for number, on_sale in enumerate(ranges.T):
        alike, stocked = which.ravel() == number, ((orders > 0) | instance.products["required"]) & on_sale
        # Even the shares are those of the window, where the problem leaves them to follow demand.
        scored = replace(instance, scenarios=Scenarios.equally_likely(later.demand[:, alike]))
        profits[alike] = scored.evaluator(stocked).scenario_profits(orders * stocked)
    return profits


def _mean_orders(known: Problem) -> np.ndarray:
    """Each product's mean, to the nearest pack, brought within the limits on orders, products, budget and space.

    A sensible planner orders none of a product if that is nearer to its mean, or if its sales could not pay for it.
    """
    feasible, mean, products = Feasible(instance_of(known), known.constraints), known.scenarios.mean, known.products
    required, margin = products["required"], products["price"] - products["cost"] + products["shortage_cost"]
    least = feasible.rounded_up(np.maximum(products["min_order"], feasible.packs))
    stocked = required | (feasible.stockable() & (mean > least / 2) & (margin * mean > products["fixed_cost"]))
    for product in np.argsort(mean, kind="stable"):  # the smallest go first
        if feasible.allows(stocked[None])[0]:
            break
        stocked[product] = required[product]
    floors = feasible.floors(stocked[None])[0]
    nearest = stocked * np.clip(feasible.in_packs(mean), floors, feasible.ceilings)
    orders = feasible.repaired(stocked, nearest[None], floors, keep_packs=False)[0]
    return np.maximum(feasible.rounded_down(orders), floors)
