"""Plan on earlier periods, and score on later ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxnv.core.plan import CONFIDENCE, FORMAT
from jaxnv.core.runtime import Progress
from jaxnv.demand.periods import Periods
from jaxnv.errors import InputError, blaming, counted, warn, warnings_held
from jaxnv.problem.instances import checked
from jaxnv.problem.problem import Problem, check_problem
from jaxnv.problem.sources import WHOLE
from jaxnv.studies.parts import split_history
from jaxnv.studies.rolling import AsKnown, Roll, steps_on_forecast, steps_on_history
from jaxnv.studies.scoring import FORECAST, has_given_rates, score
from jaxnv.studies.store_limits import limits_by_store

_LONGEST_WINDOW = 364  # The default window is at most a year of days, with every weekday equally often.
_PLANS = 24  # By default, a backtest plans at most this number of times.
_BATCHES = 20
_SALES = "Sales are taken as demand. "
_SALES_THAT_SOLD_OUT = (
    "The plans were made on estimated demand, but the true demand was never seen, so they are scored on the recorded "
    "sales. A unit beyond what sold out earns nothing here, so this understates the gain from stocking more. "
)
_PRICES = "Prices are as the problem gives them."
_GIVEN_RATES = (
    "Prices are as the problem gives them. Profit counts only the sales that really happened. What is called assumed "
    "would come on top if customers substituted at the problem's rates, which the history cannot show."
)
_NO_RATES = "Prices are as the problem gives them, and no substitute sales are credited, as the rates were estimated."
_CARRIED = (
    "Each policy carries its own stock, and starts with a mean period's demand due in each period of the lead time. "
    "A unit is paid for when it is sold or expires."
)
_OWN_MODEL = "Every policy's profit is that of your own model, which is taken as true."


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """How each policy would have done, against ordering each product's mean.

    Where stock keeps, it is against the best levels to order up to: "order-up-to" takes the place of "mean".

    Attributes:
        window: the periods before it that each plan was made on. A forecast's first had this many.
        every: the periods that each plan was used for, or after which a forecast was fitted again.
        profits: on the sales that really happened, with nobody substituting. It has a row for each period scored, and
            a column for "mean" and for each policy. With a forecast there are two more: "weekday", or "quantile" if the
            periods are not days, plans on the last year's like periods, and "forecast" on the forecast. Both ignore
            substitution.
        orders: a row for each plan, by its first period and policy, and a column for each product.
        ahead: with a forecast, the periods that were ordered for at one time.
        scored_on: what the profits take as true, in words.
        assumed: like `profits`, what would come on top if customers substituted at the problem's rates. None if it
            gives no rates.
    """

    window: int
    every: int
    profits: pd.DataFrame
    orders: pd.DataFrame
    ahead: int | None = None
    scored_on: str = ""
    assumed: pd.DataFrame | None = None

    def to_frame(self, *, assumed: bool = False) -> pd.DataFrame:
        """For each policy: its profit in a period, its gain over the first, and a 95% interval on that gain.

        With `assumed`, a last column has what the problem's rates would add to the profit, if it gives any.
        """
        figures = _with_interval(self.profits.sub(self.profits.iloc[:, 0], axis="index"))
        if assumed and self.assumed is not None:
            figures["assumed"] = self.assumed.mean()
        return pd.DataFrame({"profit": self.profits.mean(), **figures}).rename_axis("policy").reset_index()

    def gains(self) -> pd.DataFrame:
        """With a forecast: what it gained over each baseline, and what planning for substitution added to that."""
        if self.ahead is None:
            return pd.DataFrame(columns=["of", "over", "gain", "low", "high"])
        mean, spreadsheet, *_, last = self.profits.columns
        pairs = {(FORECAST, mean): FORECAST, (FORECAST, spreadsheet): FORECAST, ("substitution", FORECAST): last}
        gains = pd.DataFrame(
            {(of, over): self.profits[policy] - self.profits[over] for (of, over), policy in pairs.items()}
        )
        return pd.DataFrame(_with_interval(gains)).rename_axis(["of", "over"]).reset_index()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "format": FORMAT,
            "window": self.window,
            "every": self.every,
            "confidence": CONFIDENCE,
            "scored_on": self.scored_on,
            "policies": self.to_frame(assumed=True).to_dict("records"),
            **({} if self.ahead is None else {"ahead": self.ahead, "gains": self.gains().to_dict("records")}),
            "periods": self.profits.reset_index().to_dict("records"),
            **({} if self.assumed is None else {"assumed": self.assumed.reset_index().to_dict("records")}),
            "plans": [
                {"from": first, "policy": policy, "orders": row.to_dict()}
                for (first, policy), row in self.orders.iterrows()
            ],
        }

    def __repr__(self) -> str:
        return f"<Backtest: {len(self.profits)} periods, planned every {self.every} on the {self.window} before>"


def _with_interval(gains: pd.DataFrame) -> dict[str, pd.Series]:
    """Neighbouring periods are alike, so the interval comes from the scatter of up to twenty long runs of them."""
    runs = np.array([run.mean(axis=0) for run in np.array_split(gains.to_numpy(), min(_BATCHES, len(gains)))])
    reach = special.stdtrit(len(runs) - 1, (1 + CONFIDENCE) / 2) * runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    return {"gain": gains.mean(), "low": gains.mean() - reach, "high": gains.mean() + reach}


def backtest(
    problem: Problem,
    policies: str | Sequence[str] | None = None,
    *,
    window: int | None = None,
    every: int | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """Roll through the history. Nothing from a period, or from after it, goes into the plan that it is scored with.

    Profit is on the sales that really happened. What substitution at the problem's rates would add is kept apart.

    Args:
        problem: one whose demand is a history.
        policies: one name, several, or "all". By default all; with a forecast or stock that keeps, only "global".
        window: the periods that each plan is made on. By default half of the history, and at most 364; a
            forecast then starts with this many, and goes on to learn from all that came before.
        every: the periods between plans, or between a forecast's fits. By default, so that there are about 24 plans.
        progress: as for `solve`.
    """
    check_problem(problem)
    if problem.periods is None:
        raise InputError(
            'a backtest needs a history; give one, as in history = "sales.csv"', problem.source, "[demand]"
        )
    return _backtests(problem, None, policies, window, every, progress)[WHOLE]


def backtest_each(
    problem: Problem,
    by: str,
    policies: str | Sequence[str] | None = None,
    *,
    window: int | None = None,
    every: int | None = None,
    progress: Progress | None = None,
) -> dict[str, Backtest]:
    """A `backtest` for each value of the history's column `by`. One that is too short is left out, with a warning."""
    return _backtests(problem, by, policies, window, every, progress)


def _backtests(
    problem: Problem,
    by: str | None,
    policies: str | Sequence[str] | None,
    window: int | None,
    every: int | None,
    progress: Progress | None,
) -> dict[str, Backtest]:
    problem = checked(problem)
    if problem.simulation is not None:
        cause = "a backtest does not apply; solve on the earlier periods, and evaluate that rule on the later ones"
        raise InputError(cause, problem.source, "the Simulation")
    keeps = problem.replenishment is not None
    if problem.products["on_hand"].any():
        if not keeps:
            warn("on_hand is today's, so the backtest starts each period with an empty shelf")
        with warnings_held():
            problem = problem.changed({"products.on_hand": 0})
    stores, estimator, forecaster = split_history(problem, by)
    policies = ("global" if forecaster or keeps else "all") if policies is None else policies
    rolls, too_short = {}, []
    for store, periods in stores.items():
        with blaming(problem.source):
            _check(periods, window, every)
        if getattr(problem.demand, "discontinued", None) is None:
            periods = replace(periods, dropped=None)  # Nobody knew then which products would stop selling.
        try:
            rolls[store] = Roll(periods, *_spans(len(periods), window, every), growing=window is None)
        except InputError as error:
            too_short.append(InputError(error.cause, problem.source, error.place if by is None else f"{by} {store}"))
    if not rolls:
        raise too_short[0]
    for refusal in too_short:
        warn(f"{refusal}. It was left out")
    together = None if forecaster is None else forecaster.forecast.periods or max(map(len, forecaster.planned.values()))
    demand, scored_on = AsKnown(rolls, estimator), _SALES if estimator is None else _SALES_THAT_SOLD_OUT
    if has_given_rates(problem):
        scored_on += _GIVEN_RATES
    else:
        scored_on += _OWN_MODEL if problem.model else _NO_RATES if problem.substitution.estimate else _PRICES
    if keeps:
        together, scored_on = None, f"{scored_on} {_CARRIED}"
        with warnings_held():
            problem = problem.changed(_without_today(problem))
    steps = (
        steps_on_forecast(rolls, demand, forecaster, together or 1) if forecaster else steps_on_history(rolls, demand)
    )
    with blaming(problem.source):
        limits = {} if by is None else limits_by_store(problem, by, list(stores))
    steps = (step._replace(constraints=limits.get(step.store)) for step in steps)
    profits: dict[str, list[pd.DataFrame]] = {store: [] for store in rolls}
    assumed: dict[str, list[pd.DataFrame]] = {store: [] for store in rolls}
    orders: dict[str, dict[tuple[str, str], np.ndarray]] = {store: {} for store in rolls}
    total = sum(len(roll.periods) - roll.window for roll in rolls.values())
    for store, periods, plans, earned in score(problem, steps, policies, total, progress):
        labels = pd.Index(periods.labels.astype(str), name="period")
        profits[store].append(pd.DataFrame({policy: rows[0] for policy, rows in earned.items()}, labels))
        assumed[store].append(pd.DataFrame({policy: rows[-1] - rows[0] for policy, rows in earned.items()}, labels))
        orders[store] |= {(labels[0], policy): plan for policy, plan in plans.items()}
    results = {}
    for store, roll in rolls.items():
        index = pd.MultiIndex.from_tuples(orders[store], names=["from", "policy"])
        plans_made = pd.DataFrame(orders[store].values(), index, problem.names)
        on_top = pd.concat(assumed[store]) if has_given_rates(problem) else None
        results[store] = Backtest(
            roll.window, roll.every, pd.concat(profits[store]), plans_made, together, scored_on, on_top
        )
    return results


def _without_today(problem: Problem) -> dict[str, Any]:
    """Today's stock, orders and date do not apply to the past. The lead times that were learnt still do."""
    placed = problem.sources.placed
    changes = dict.fromkeys(("stock", "fixed", "counted_on")) | {"orders": placed and placed.past_only()}
    return {f"replenishment.{key}": value for key, value in changes.items()}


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
