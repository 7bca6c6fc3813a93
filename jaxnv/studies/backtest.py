"""Plan on earlier periods, and score on later ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxnv.demand.periods import Periods
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InfeasibleError, InputError, blaming, counted, warn, warnings_held
from jaxnv.problem.plan import CONFIDENCE, FORMAT
from jaxnv.problem.problem import Problem, check_problem
from jaxnv.problem.season import full_season
from jaxnv.reference.feasible import Feasible
from jaxnv.reference.shelves import shelf_of
from jaxnv.solver.clock import Progress
from jaxnv.studies.blocks import Study
from jaxnv.studies.stores import split_history

MEAN = "mean"

_LONGEST_WINDOW = 364  # by default: a year of days, with every weekday equally often
_PLANS = 24  # by default
_BATCHES = 20


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """How each policy would have done, against ordering each product's mean.

    Attributes:
        window: the periods before it that each plan was made on.
        every: the periods that each plan was used for.
        profits: a row for each period scored, and a column for "mean" and for each policy.
        orders: a row for each plan, by its first period and policy, and a column for each product.
    """

    window: int
    every: int
    profits: pd.DataFrame
    orders: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """For each policy: its profit in a period, its gain over the mean, and a 95% interval on that gain.

        Neighbouring periods are alike, so the interval comes from the scatter of up to twenty long runs of them.
        """
        gains = self.profits.sub(self.profits[MEAN], axis="index")
        runs = np.array([run.mean(axis=0) for run in np.array_split(gains.to_numpy(), min(_BATCHES, len(gains)))])
        reach = special.stdtrit(len(runs) - 1, (1 + CONFIDENCE) / 2) * runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
        figures = {
            "profit": self.profits.mean(),
            "gain": gains.mean(),
            "low": gains.mean() - reach,
            "high": gains.mean() + reach,
        }
        return pd.DataFrame(figures).rename_axis("policy").reset_index()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "format": FORMAT,
            "window": self.window,
            "every": self.every,
            "confidence": CONFIDENCE,
            "policies": self.to_frame().to_dict("records"),
            "periods": self.profits.reset_index().to_dict("records"),
            "plans": [
                {"from": first, "policy": policy, "orders": row.to_dict()}
                for (first, policy), row in self.orders.iterrows()
            ],
        }

    def __repr__(self) -> str:
        return f"<Backtest: {len(self.profits)} periods, planned every {self.every} on the {self.window} before>"


def backtest(
    problem: Problem,
    policies: str | Sequence[str] = "all",
    *,
    window: int | None = None,
    every: int | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """Roll through the history. Nothing from a period, or from after it, goes into the plan that it is scored with.

    Each period's sales are taken as its demand, and customers substitute as the problem says.

    Args:
        problem: one whose demand is a history.
        policies: one name, several, or "all".
        window: the periods that each plan is made on. By default half of the history, and at most 364.
        every: the periods between plans. By default, so that there are about 24 plans.
        progress: as for `solve`.
    """
    check_problem(problem)
    with blaming(problem.source):
        if problem.periods is None:
            raise InputError('a backtest needs a history; give one, as in history = "sales.csv"', place="[demand]")
        _check(problem.periods, window, every)
        roll = _Roll(problem.periods, *_spans(len(problem.periods), window, every))
    return _backtests(problem, [roll], policies, progress)[0]


def backtest_each(
    problem: Problem,
    by: str,
    policies: str | Sequence[str] = "all",
    *,
    window: int | None = None,
    every: int | None = None,
    progress: Progress | None = None,
) -> dict[str, Backtest]:
    """A `backtest` for each value of the history's column `by`. One that is too short is left out, with a warning."""
    rolls, too_short = {}, []
    for store, periods in split_history(problem, by).items():
        with blaming(problem.source):
            _check(periods, window, every)
        try:
            rolls[store] = _Roll(periods, *_spans(len(periods), window, every))
        except InputError as error:
            too_short.append(InputError(error.cause, problem.source, f"{by} {store}"))
    if not rolls:
        raise too_short[0]
    for refusal in too_short:
        warn(f"{refusal}. It was left out")
    return dict(zip(rolls, _backtests(problem, list(rolls.values()), policies, progress), strict=True))


class _Roll(NamedTuple):
    periods: Periods
    window: int
    every: int

    @property
    def starts(self) -> range:
        return range(self.window, len(self.periods), self.every)


def _backtests(
    problem: Problem, rolls: Sequence[_Roll], policies: str | Sequence[str], progress: Progress | None
) -> list[Backtest]:
    study = Study.of(problem, policies)
    points = [{"demand": roll.periods[start - roll.window : start]} for roll in rolls for start in roll.starts]
    solved = zip(points, study.solve_all(points, "Backtesting", progress), strict=True)
    names, results = (MEAN, *study.policies), []
    for roll in rolls:
        profits = []
        orders: dict[tuple[str, str], np.ndarray] = {}
        for start, (point, answers) in zip(roll.starts, solved, strict=False):
            first = str(roll.periods.labels[start])
            if answers[0].cause:
                raise InfeasibleError(answers[0].cause, problem.source, f"the plan from {first}")
            with warnings_held():
                known = problem.changed(point)
            plans = [_mean_orders(known), *(np.array(answer.orders) for answer in answers)]
            profits.append([_earned(known, plan, roll.periods[start : start + roll.every]) for plan in plans])
            orders |= {(first, name): plan for name, plan in zip(names, plans, strict=True)}
        scored = pd.Index(roll.periods.labels[roll.window :].astype(str), name="period")
        index = pd.MultiIndex.from_tuples(orders, names=["from", "policy"])
        frames = pd.DataFrame(np.hstack(profits).T, scored, names), pd.DataFrame(orders.values(), index, problem.names)
        results.append(Backtest(roll.window, roll.every, *frames))
    return results


def _earned(known: Problem, orders: np.ndarray, later: Periods) -> np.ndarray:
    """In each of the later periods. No policy orders a product in a period in which the shop did not have it."""
    profits, (ranges, which) = np.zeros(len(later)), np.unique(later.known, axis=1, return_inverse=True)
    for number, on_sale in enumerate(ranges.T):
        alike, stocked = which.ravel() == number, ((orders > 0) | known.products["required"]) & on_sale
        # Even the shares are those of the window, where the problem leaves them to follow demand.
        season = replace(full_season(known), scenarios=Scenarios.equally_likely(later.demand[:, alike]))
        profits[alike] = shelf_of(season, stocked).scenario_profits(orders[stocked])
    return profits


def _check(periods: Periods, window: int | None, every: int | None) -> None:
    if periods.weights is not None:
        raise InputError("a backtest counts every period alike; remove it", place="[demand] weight")
    periods.need_order("a backtest")
    for name, given in (("window", window), ("every", every)):
        if given is not None and (not isinstance(given, int | np.integer) or given < 1):
            raise InputError(f"should be a whole number of periods, 1 or more, not {given!r}", place=name)


def _spans(count: int, window: int | None, every: int | None) -> tuple[int, int]:
    if count < 3:
        raise InputError(f"a backtest needs at least 3 periods, and the history has {count}", place="[demand] history")
    window = int(window or min(max(count // 2, 1), _LONGEST_WINDOW))
    if count - window < 2:
        cause = f"{window} of the history's {counted(count, 'period')} leaves fewer than 2 to score; use a shorter one"
        raise InputError(cause, place="window")
    return window, int(every or -(-(count - window) // _PLANS))


def _mean_orders(known: Problem) -> np.ndarray:
    """Each product's mean, to the nearest pack, brought within the limits on orders, products, budget and space.

    A sensible planner orders none of a product if that is nearer to its mean, or if its sales could not pay for it.
    """
    feasible, mean, products = Feasible(full_season(known), known.constraints), known.scenarios.mean, known.products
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
