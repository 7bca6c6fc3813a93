"""Studies as tables for the terminal."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxnv.core.plan import Plan
from jaxnv.errors import counted, listing
from jaxnv.problem.problem import Problem
from jaxnv.report.layout import formatter, new_table, plain, print_fields, print_table, print_text
from jaxnv.report.plan_tables import breaches, without_substitution
from jaxnv.report.purchase_orders import Buying
from jaxnv.report.purchase_tables import print_alerts, print_totals

if TYPE_CHECKING:
    from jaxnv.report.results import Backtests
    from jaxnv.studies.backtest import Backtest
    from jaxnv.studies.model_error import ModelError
    from jaxnv.studies.sensitivity import Sensitivity

_ROWS_IF_SAVED = 20
_MOST_ORDERS = 12
_STRONGEST_PAIRS = 10
_MOST_CORRELATIONS = 16
_FIRST = {"mean": "the mean", "order-up-to": "the levels"}
_ASSUMED = ("assumed, from\nsubstitution",)
_BASELINES = {
    "mean": "order the mean",
    "order-up-to": "the best levels to order up to",
    "weekday": "a quantile by weekday",
    "quantile": "the last year's quantile",
    "forecast": "the forecast, without substitution",
}


def print_sensitivity(result: "Sensitivity") -> None:
    plan, profit, orders = result.plan, result.profit_gradient, result.order_gradient
    money, columns = formatter([plan.objective], 2), [key for key, slope in profit.items() if slope.ndim == 1]
    print_text(f"Stock {plan.assortment_size} of {len(plan.names)} products, for {money(plan.objective)}.\n", "bold")
    for title, slopes in (
        ("Profit changes by this for one unit more of a product's", {key: profit[key] for key in columns}),
        ("Its own order changes by", {key: orders[key].diagonal() for key in columns if key != "fixed_cost"}),
    ):
        table, formats = (
            new_table(("product", *(key.replace("_", "\n") for key in slopes))),
            [formatter(s, 2) for s in slopes.values()],
        )
        for at, name in enumerate(plan.names):
            cells = [shown(slope[at]) for shown, slope in zip(formats, slopes.values(), strict=True)]
            table.add_row(plain(name), *cells, style=None if plan.stocked[at] else "dim")
        print_text(title, "bold")
        print_table(table)
    if "matrix" in profit:
        strength = np.abs(profit["matrix"]) * (1 - np.eye(len(plan.names)))
        table = new_table(("wanted", "tries", "profit"))
        for flat in np.argsort(-strength, axis=None)[: min(_STRONGEST_PAIRS, np.count_nonzero(strength))]:
            wanted, tried = divmod(flat, len(plan.names))
            table.add_row(plain(plan.names[wanted]), plain(plan.names[tried]), money(profit["matrix"][wanted, tried]))
        print_text("The substitution fractions that matter most, for a change of 1", "bold")
        print_table(table)
    fields = [
        (key, f"one unit more changes profit by {slope:.4g}, and the total order by {orders[key].sum():z.3g}")
        for key, slope in profit.items()
        if not slope.ndim
    ]
    rival = "none: no other assortment is possible and worth ordering"
    if result.distance is not None:
        changes = " and ".join(f"{verb} {listing(names)}" for verb, names in result.rival_changes.items() if names)
        part = f" ({result.distance / abs(plan.objective):.2%})" if plan.objective else ""
        rival = f"{changes}, and earns {money(result.distance)} less{part}"
    print_fields([*fields, ("Nearest rival", rival)])
    print_text("\n".join(("", *result.notes)))


def print_rows(frame: pd.DataFrame, saved_in: Path | None = None) -> None:
    shown = frame if saved_in is None else frame.head(_ROWS_IF_SAVED)
    table, cells = new_table([column.replace("_", "\n", 1) if "." not in column else column for column in shown]), []
    for name, column in shown.items():
        figures = column.dtype.kind == "f" and "." not in name
        text = formatter(column.dropna(), 2) if figures else "{:g}".format if column.dtype.kind == "f" else str
        cells.append([plain("" if pd.isna(value) else text(value)) for value in column])
    for row in zip(*cells, strict=True):
        table.add_row(*row)
    print_table(table)
    if len(shown) < len(frame):
        print_text(f"These are the first {len(shown)} of the {len(frame):,} rows in {saved_in}.")


def print_model_error(result: "ModelError") -> None:
    best = result.best
    units, money = formatter(best.orders, 1), formatter([result.expected, best.expected_profit], 2)
    table = new_table(
        ("product", "order", "best order"), ("total", units(result.actual.total_order), units(best.total_order))
    )
    for name, order, best_order in result.to_frame().itertuples(index=False):
        table.add_row(plain(name), units(order), units(best_order))
    print_table(table)
    part = f" ({result.forgone / abs(best.expected_profit):.2%} of the best)" if best.expected_profit else ""
    fields = [
        ("Profit expected", f"{money(result.expected)}, under the assumed model"),
        ("Profit earned", f"{money(result.earned)}, under the true one"),
        ("Best possible", money(best.expected_profit)),
        ("Profit forgone", money(result.forgone) + part),
    ]
    print_fields([*fields, *breaches(result.actual)])


def print_moments(problem: Problem) -> None:
    frame, names = problem.scenario_frame(), list(problem.names)
    weight, *state = (column for column in frame if column not in names)
    parts = [(f"State {name}", part) for name, part in frame.groupby(state[0], sort=False)] if state else []
    for title, part in [*parts, ("All", frame)]:
        weights = part[weight] if part[weight].any() else None
        mean = np.average(part[names], axis=0, weights=weights)
        covariance = np.atleast_2d(np.cov(part[names], rowvar=False, ddof=0, aweights=weights))
        std = np.sqrt(covariance.diagonal())
        shown = names if len(names) <= _MOST_CORRELATIONS else []
        table, units = new_table(("product", "mean", "std", *shown)), formatter(mean, 1)
        for name, its_mean, its_std, row in zip(names, mean, std, covariance, strict=True):
            pairs = [
                f"{each / (its_std * other):z.2f}" if its_std * other else ""
                for each, other in zip(row, std, strict=True)
            ]
            table.add_row(plain(name), units(its_mean), units(its_std), *pairs[: len(shown)])
        print_text(f"{title}: {len(part):,} scenarios, with probability {part[weight].sum():.4g}", "bold")
        print_table(table)


def _print_backtest(result: "Backtest") -> None:
    summary, scored = result.to_frame(assumed=True), result.profits.index
    money, first = formatter(summary["profit"], 2), summary["policy"].iloc[0]
    columns = ("policy", "profit\na period", "gain over\n" + _FIRST[first], "95% interval")
    table = new_table((*columns, *_ASSUMED * ("assumed" in summary)))
    plans = f"planned every {counted(result.every, 'period')} on the {result.window:,} before"
    if first != "mean":
        plans = f"with the rule trained again every {counted(result.every, 'period')}"
    elif result.ahead is not None:
        plans = f"ordered for {counted(result.ahead, 'period')} at a time, "
        plans += f"on a forecast fitted again every {result.every:,}"
    print_text(f"{len(scored):,} periods, {scored[0]} to {scored[-1]}, {plans}.", "bold")
    for policy, profit, gain, low, high, *assumed in summary.itertuples(index=False):
        cells = ("", "") if policy == first else (money(gain), f"{money(low)} to {money(high)}")
        table.add_row(_BASELINES.get(policy, policy), money(profit), *cells, *map(money, assumed))
    print_table(table)
    if result.ahead is not None:
        table = new_table(("the gain", "a period", "95% interval"))
        for of, over, gain, low, high in result.gains().itertuples(index=False):
            what = (
                "of planning for substitution" if of == "substitution" else f"of the forecast, over {_BASELINES[over]}"
            )
            table.add_row(what.replace("order the", "the"), money(gain), f"{money(low)} to {money(high)}")
        print_table(table)
    print_text(result.scored_on)


def print_backtests(result: "Backtests") -> None:
    """Every policy of one store, or a row for each store with the last of its policies."""
    if result.by is None:
        _print_backtest(*result.backtests.values())
        return
    summaries = {store: backtest.to_frame(assumed=True) for store, backtest in result.backtests.items()}
    first, *_, last = (any_one := next(iter(summaries.values())))["policy"]
    money = formatter([profit for summary in summaries.values() for profit in summary["profit"]], 2)
    columns = (result.by, "periods", "order\nthe mean" if first == "mean" else first, last, "gain", "95% interval")
    table = new_table((*columns, *_ASSUMED * ("assumed" in any_one)))
    for store, summary in summaries.items():
        baseline, (_, profit, gain, low, high, *assumed) = summary["profit"].iloc[0], summary.iloc[-1]
        periods, interval = f"{len(result.backtests[store].profits):,}", f"{money(low)} to {money(high)}"
        table.add_row(plain(store), periods, *map(money, (baseline, profit, gain)), interval, *map(money, assumed))
    print_text("Profit in a period.", "bold")
    print_table(table)
    print_text(f"{next(iter(result.backtests.values())).scored_on} --out saves every policy's figures.")


def print_stores(by: str, plans: Mapping[str, Plan]) -> None:
    if buying := Buying.of(plans, by):
        print_alerts(buying)
        print_totals(buying)
        print_fields((label, f"give up about {cost:,.2f} of profit {span}") for label, cost, span in buying.costs())
    names, profits = next(iter(plans.values())).names, [plan.expected_profit for plan in plans.values()]
    shown = names if len(names) <= _MOST_ORDERS else ()
    money, units = formatter(profits, 2), formatter([plan.total_order for plan in plans.values()], 1)
    total = units(sum(plan.total_order for plan in plans.values()))
    table = new_table(
        (by, *shown, "stocked", "total\norder", "expected\nprofit", "if nobody\nsubstitutes", "status"),
        (
            "total",
            *[""] * (len(shown) + 1),
            total,
            money(sum(profits)),
            money(sum(map(without_substitution, plans.values()))),
            "",
        ),
    )
    for store, plan in plans.items():
        orders = [
            units(order) if stocked else "left out" for order, stocked in zip(plan.orders, plan.stocked, strict=True)
        ]
        table.add_row(
            plain(store),
            *orders[: len(shown)],
            str(plan.assortment_size),
            units(plan.total_order),
            money(plan.expected_profit),
            money(without_substitution(plan)),
            plan.status,
        )
    print_table(table)
    if not shown and not (buying and buying.has_terms):
        print_text("Save the orders with --out.")
