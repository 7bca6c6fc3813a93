"""Plan for each step of a backtest, in batches, and score the plans on the periods that followed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Clock, Progress, Runtime
from jaxnv.demand.forecast.forecaster import Prediction
from jaxnv.demand.periods import Periods
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import warnings_held
from jaxnv.models.replenishment.replay import Replay
from jaxnv.models.replenishment.solving import best_levels
from jaxnv.problem.instances import instance_of
from jaxnv.problem.problem import Problem
from jaxnv.studies.blocks import Sequel, Study
from jaxnv.studies.rolling import Step

MEAN, WEEKDAY, QUANTILE, FORECAST, ORDER_UP_TO = "mean", "weekday", "quantile", "forecast", "order-up-to"
_PLANS_AT_ONCE = 2**23  # products × scenarios, summed over the plans that are held in memory together


class Scored(NamedTuple):
    store: str
    periods: Periods
    orders: dict[str, np.ndarray]  # by policy
    profits: dict[str, np.ndarray]  # by policy: a row for each of the instances `as_scored`, a column for each period


def score(
    problem: Problem, steps: Iterator[Step], policies: str | Sequence[str], total: int, progress: Progress | None
) -> Iterator[Scored]:
    """`total` is the number of periods that the steps score. The first policy in each result is the baseline.

    A plan with a rule is followed until its store's demand is fitted again, and carries its stock from step to step.
    """
    latest: dict[str, tuple[int, dict[str, Found]]] = {}  # by store, the last fit and its plans
    replays: dict[tuple[str, str, int], Replay] = {}  # by store, policy and instance as scored
    done = 0
    for block in _in_blocks(steps):
        fits = {
            (step.store, step.fit): step for step in reversed(block) if latest.get(step.store, [None])[0] != step.fit
        }
        planned = [step for step in block if problem.replenishment is None or fits.get((step.store, step.fit)) is step]
        Clock(None, progress).report("Backtesting", done, total)
        plans = dict(zip(map(id, planned), _plans(problem, planned, policies) if planned else [], strict=True))
        for step in block:
            latest[step.store] = (step.fit, plans[id(step)]) if id(step) in plans else latest[step.store]
            yield from _scored(problem, step, latest[step.store][1], replays)
        done += sum(len(step.later) for step in block)
    Clock(None, progress).report("Backtesting", done, total)


def _plans(problem: Problem, steps: Sequence[Step], policies: str | Sequence[str]) -> list[dict[str, Found]]:
    """For each step, the baselines' plans and then the policies'."""
    demands = [step.demand for step in steps]
    if problem.replenishment is not None:
        return _solved(problem, steps, demands, policies, partial(_with_levels, problem.solver.time_limit))
    plans = _solved(problem, steps, demands, policies)
    last = [list(own.values())[-1] for own in plans]
    means = (_mean_orders(_instance(problem, step.point(step.recent))) for step in steps)
    baselines = [{MEAN: Found(orders > 0, orders)} for orders in means]
    if problem.forecaster is not None:
        with warnings_held():
            alone = problem.changed({"demand": steps[0].demand}).ignoring_substitution()
        by_rote = WEEKDAY if problem.forecaster.calendar.unit == "day" else QUANTILE
        for name, own_demands in (
            (by_rote, [step.alike or step.recent for step in steps]),
            (FORECAST, demands),
        ):
            for own, found in zip(baselines, _solved(alone, steps, own_demands, "global"), strict=True):
                own[name] = found["global"]
    # A baseline knows only orders, so it takes any other decisions from the last policy.
    return [
        {name: found._replace(decisions=best.decisions) for name, found in own.items()} | policies_plans
        for own, policies_plans, best in zip(baselines, plans, last, strict=True)
    ]


def _with_levels(seconds: float | None, plans: dict[int, dict[str, Found]], runtime: Runtime) -> dict[int, Any]:
    last = [list(own.values())[-1] for own in plans.values()]
    levels = best_levels(last, runtime._replace(clock=Clock(seconds, runtime.clock.report)))
    return {at: {ORDER_UP_TO: found} | own for found, (at, own) in zip(levels, plans.items(), strict=True)}


def _solved(
    problem: Problem,
    steps: Sequence[Step],
    demands: Sequence[Periods | Prediction],
    policies: str | Sequence[str],
    then: Sequel | None = None,
) -> list[dict[str, Found]]:
    points = [step.point(demand) for step, demand in zip(steps, demands, strict=True)]
    with warnings_held():
        study = Study.of(problem.changed(points[0]), policies)
    return study.find_all(
        points, [f"the plan from {step.later.labels[0]}" for step in steps], "Backtesting", None, then
    )


def _instance(problem: Problem, point: Mapping[str, Any]) -> Instance:
    with warnings_held():
        return instance_of(problem.changed(point))


def _scored(
    problem: Problem, step: Step, plans: Mapping[str, Found], replays: dict[tuple[str, str, int], Replay]
) -> Iterator[Scored]:
    """Fixed orders are scored on all the step's periods at once. A rule orders anew in each."""
    with warnings_held():
        scored = as_scored(problem, step)
    rules = {name: found.rule for name, found in plans.items() if found.rule is not None}
    if not rules:
        profits = {
            name: np.array([_earned(problem, each, found, step.later) for each in scored])
            for name, found in plans.items()
        }
        yield Scored(step.store, step.later, {name: found.orders for name, found in plans.items()}, profits)
        return
    expected = _instance(problem, step.point(step.demand))
    for period in (step.later[at : at + 1] for at in range(len(step.later))):
        orders, profits = {}, {}
        for name, rule in rules.items():
            results = []
            for view, real in enumerate(scored):
                if (key := (step.store, name, view)) not in replays:
                    replays[key] = Replay(expected, period.known[:, 0])
                day = None if period.days is None else period.days[0]
                results.append(replays[key].period(rule, expected, real, period.demand[:, 0], period.known[:, 0], day))
            orders[name], profits[name] = results[0][0], np.array([[profit] for _, profit in results])
        yield Scored(step.store, period, orders, profits)


def has_given_rates(problem: Problem) -> bool:
    """Whether customers substitute at rates that the user gave, which a history can neither confirm nor refute."""
    waits = problem.replenishment is not None and problem.replenishment.customers_wait
    return not (problem.model or problem.substitution.estimate or problem.substitution.rule == "none" or waits)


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


def _earned(problem: Problem, instance: Instance, found: Found, later: Periods) -> np.ndarray:
    """In each of the later periods. No policy orders a product in a period in which the shop did not have it."""
    profits, (ranges, which) = np.zeros(len(later)), np.unique(later.known, axis=1, return_inverse=True)
    for number, on_sale in enumerate(ranges.T):
        alike, stocked = which.ravel() == number, ((found.orders > 0) | instance.products["required"]) & on_sale
        # Even the shares are those of the window, where the problem leaves them to follow demand. Other random values
        # were not recorded, so a period's profit is the mean over their draws.
        scenarios = problem.sources.random.with_periods(Scenarios.equally_likely(later.demand[:, alike]))
        evaluator = replace(instance, scenarios=scenarios, decisions=found.decisions).evaluator(stocked)
        profits[alike] = evaluator.scenario_profits(found.orders * stocked).reshape(alike.sum(), -1).mean(axis=1)
    return profits


def _mean_orders(known: Instance) -> np.ndarray:
    """Each product's mean, to the nearest pack, brought within the limits on orders, products, budget and space.

    A sensible planner orders none of a product if that is nearer to its mean, or if its sales could not pay for it.
    """
    feasible, mean, products = known.feasible, known.scenarios.mean, known.products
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
