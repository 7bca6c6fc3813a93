"""A backtest in which stock is carried from each period to the next, and each policy has shelves of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxnv.errors import warnings_held
from jaxnv.exact.feasible import Feasible
from jaxnv.models.base import Rule
from jaxnv.models.choice import instance_of, model_of
from jaxnv.problem.problem import Problem
from jaxnv.problem.stock import Stock
from jaxnv.solver.policies import Planner
from jaxnv.solver.runtime.clock import Clock, Progress
from jaxnv.solver.runtime.devices import one_blas_thread
from jaxnv.studies.blocks import Study
from jaxnv.studies.rolling import Scored, Step, as_scored

ORDER_UP_TO = "order-up-to"


@dataclass
class _Store:
    fit: int | None = None
    periods: int = 0
    rules: dict[str, Rule | None] = field(default_factory=dict)
    stocks: dict[str, list[Stock]] = field(default_factory=dict)  # one for each of the instances `as_scored`


def carry(
    problem: Problem, steps: Iterator[Step], policies: str | Sequence[str], total: int, progress: Progress | None
) -> Iterator[Scored]:
    """As `rolling.score`, a period at a time. The rules are trained again whenever demand is fitted again."""
    names, stores, done = Study.of(problem, policies).policies, dict[str, _Store](), 0
    with warnings_held():
        problem = problem.changed({"replenishment.stock": None})  # It is today's.
    for step in steps:
        Clock(None, progress).report("Backtesting", done, total)
        store = stores.setdefault(step.store, _Store())
        with warnings_held():
            planned, scored = problem.changed({"demand": step.demand}), as_scored(problem, step)
        expected = instance_of(planned)
        assert expected.keeping is not None
        if store.fit != step.fit:
            store.fit, store.rules = step.fit, _trained(planned, names)
        if not store.stocks:
            mean = Feasible(expected, planned.constraints).in_packs(expected.scenarios.mean)
            store.stocks = dict.fromkeys(store.rules, [Stock.delivering(mean, expected.products)] * len(scored))
        for at in range(len(step.later)):
            period, orders, profits = step.later[at : at + 1], {}, {}
            for name, rule in store.rules.items():
                shops = [
                    replace(each, keeping=expected.keeping._replace(stock=stock), rule=rule)
                    for each, stock in zip(scored, store.stocks[name], strict=True)
                ]
                ordered, earned, left = zip(
                    *(shop.model.after_period(shop, period.demand[:, 0], store.periods) for shop in shops), strict=True
                )
                orders[name], profits[name], store.stocks[name] = ordered[0], np.array(earned)[:, None], list(left)
            store.periods, done = store.periods + 1, done + 1
            yield Scored(step._replace(later=period), orders, profits)
    Clock(None, progress).report("Backtesting", done, total)


def _trained(problem: Problem, policies: Sequence[str]) -> dict[str, Rule | None]:
    """The best levels to order up to, for the last policy's range and assumptions, and then each policy's rule."""
    planner, seconds = Planner(problem, None, None), problem.solver.time_limit
    with one_blas_thread():
        rules = {policy: planner.decide(policy, Clock(seconds))[0].rule for policy in policies}
        last = rules[policies[-1]]
        assert last is not None
        return {ORDER_UP_TO: model_of(problem).order_up_to(last, problem.solver, Clock(seconds)).rule, **rules}
