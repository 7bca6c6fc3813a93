"""Price any orders exactly, as a plan."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxnv.demand.sampler import Sampler
from jaxnv.demand.scenarios import quantiles
from jaxnv.errors import InputError, blaming, listing, suggestion, warn
from jaxnv.exact import audit
from jaxnv.exact.doubts import Past, warnings_of
from jaxnv.exact.feasible import Feasible
from jaxnv.exact.risk import tail_weights
from jaxnv.models.base import Rule
from jaxnv.models.choice import checked, instance_of, model_of, refuse_a_rule
from jaxnv.problem.instance import Instance
from jaxnv.problem.plan import CONFIDENCE, PRODUCT_FIELDS, Estimate, Plan
from jaxnv.problem.problem import Problem
from jaxnv.tables.footers import without_footers
from jaxnv.tables.table import Table, is_unlabelled, positions_among

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def evaluate(problem: Problem, orders: Any) -> Plan:
    """Price a plan exactly, under the full model. A product is stocked if it is ordered or required.

    Args:
        problem: the problem.
        orders: a sequence in the products' order, a mapping or Series by name, a DataFrame with the columns
            `name` and `order`, or a `Plan`. Named orders may omit products, which are then not ordered.

    >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
    >>> evaluate(problem, {"bread": 15}).expected_profit
    22.5
    """
    problem = checked(problem)
    refuse_a_rule(problem, "evaluate", "use compare for order-up-to levels, or backtest")
    quantities, claimed = read_orders(orders, problem.names, whole=model_of(problem).traits.whole_orders)
    with blaming(problem.source):
        return evaluated(problem, quantities, claimed)


def as_evaluated(instance: Instance, orders: np.ndarray, rule: Rule | None) -> tuple[Instance, np.ndarray, np.ndarray]:
    """The instance that evaluates a plan, the products that it stocks, and the quantities that are evaluated."""
    if rule is None:
        quantities = orders if instance.on_hand is None else orders + instance.on_hand
        return instance, (orders > 0) | instance.products["required"], quantities
    return replace(instance, rule=rule), rule.carried.copy(), orders


def evaluated(
    problem: Problem,
    orders: np.ndarray,
    claimed: np.ndarray,
    multipliers: np.ndarray | None = None,
    rule: Rule | None = None,
) -> Plan:
    """`claimed` marks the products that are said to be stocked, and `multipliers` are the resources' if known."""
    instance, stocked, quantities = as_evaluated(instance_of(problem), orders, rule)
    for array in (orders, stocked):
        array.setflags(write=False)  # the plan's figures are of exactly these
    evaluator, blank = instance.evaluator(stocked), np.full(len(orders), np.nan)
    outcome, profits = evaluator.outcome(quantities), evaluator.scenario_profits(quantities)
    weights = instance.scenarios.weights if outcome.weights is None else outcome.weights
    if np.shape(profits) != weights.shape or not np.isfinite(profits).all():
        cause = f"its evaluator's scenario_profits must give a finite number for each of {len(weights):,} scenarios"
        raise InputError(cause, place=f"model {instance.model.name}")
    figures: dict[str, Any] = {
        field: blank if getattr(outcome, field) is None else getattr(outcome, field) for field in PRODUCT_FIELDS
    }
    # Where periods are simulated only for their spread, the products' profits are the more exact.
    profit = objective = float(profits @ weights if outcome.profit is None else outcome.profit.sum())
    cvar = None
    if problem.risk is not None:
        cvar = float(profits @ tail_weights(profits, weights, problem.risk.tail))
        objective = (1 - problem.risk.weight) * profit + problem.risk.weight * cvar
    feasible = Feasible(instance, problem.constraints)
    held = None if outcome.ahead is None else outcome.ahead.taking_space
    broken = audit.violations(
        feasible, stocked, orders, figures["fill_rate"], outcome.fill_error, (orders == 0) & ~claimed, held
    )
    named = {(limit.constraint, limit.product) for limit in broken}
    reached = audit.binding(feasible, stocked, orders, figures["fill_rate"], outcome.fill_per_unit, multipliers, held)
    return Plan(
        policy=None,
        status="evaluated",
        search=None,
        expected_profit=profit,
        assumed_profit=profit,
        objective=objective,
        cvar=cvar,
        profit_quantiles=dict(zip(_QUANTILES, quantiles(profits, weights, np.array(_QUANTILES)).tolist(), strict=True)),
        loss_probability=min(float(weights @ (profits < -1e-12 * problem.products["cost"] @ orders)), 1.0),
        binding=tuple(limit for limit in reached if (limit.constraint, limit.product) not in named),
        violations=broken,
        optimality_residual=outcome.optimality_residual,
        _fresh=_fresh_profit(problem.sampler, instance, stocked, quantities) if problem.sampler and not rule else None,
        names=problem.names,
        stocked=stocked,
        orders=orders,
        demand=instance.scenarios.mean if outcome.demand is None else outcome.demand,
        period_profits=profits,
        period_weights=weights,
        priced_by=outcome.priced_by,
        profit_interval=outcome.interval,
        period=problem.period,
        mean_stock=outcome.mean_stock,
        on_hand=instance.on_hand if outcome.ahead is None else outcome.ahead.on_hand,
        ahead=outcome.ahead,
        trained=rule,
        sales_matrix=np.outer(blank, blank) if outcome.sales_matrix is None else outcome.sales_matrix,
        **figures,
        **({} if problem.model else _checks(problem, instance, stocked, quantities, profit)),
    )


def _checks(
    problem: Problem, instance: Instance, stocked: np.ndarray, orders: np.ndarray, profit: float
) -> dict[str, Any]:
    """The fields of a plan that wait to be asked for, as a study of many plans seldom reads them."""
    periods = problem.periods
    past = (
        None if periods is None else Past(periods.demand if periods.sales is None else periods.sales, periods.dropped)
    )
    return {
        "_without_substitution": partial(_without_substitution, instance, stocked, orders, profit),
        "_warnings": partial(warnings_of, instance, problem.constraints, problem.substitution, past),
    }


def _without_substitution(instance: Instance, stocked: np.ndarray, orders: np.ndarray, profit: float) -> float:
    if instance.customers.never_substitute:
        return profit
    return instance.model.assumed(instance, "independent").evaluator(stocked).profit(orders)


def _fresh_profit(
    sampler: Sampler, instance: Instance, stocked: np.ndarray, orders: np.ndarray
) -> Callable[[], Estimate]:
    """It waits to be asked for, unless a variable that the model reads could change in the meantime."""
    later = partial(_on_fresh_scenarios, sampler, instance, stocked, orders)
    return later if instance.model.traits.self_contained else partial(replace, later())


def _on_fresh_scenarios(sampler: Sampler, instance: Instance, stocked: np.ndarray, orders: np.ndarray) -> Estimate:
    """Sobol points are not independent, so the interval comes from the scatter of independent sets of them."""
    profits, count = [], 0
    for scenarios in sampler.fresh(instance.model.traits.fresh_scenarios):
        profits.append(replace(instance, scenarios=scenarios).evaluator(stocked).profit(orders))
        count += len(scenarios)
    mean, error = float(np.mean(profits)), np.std(profits, ddof=1) / np.sqrt(len(profits))
    reach = float(special.stdtrit(len(profits) - 1, (1 + CONFIDENCE) / 2) * error)
    return Estimate(mean, mean - reach, mean + reach, CONFIDENCE, count)


def read_orders(orders: Any, names: tuple[str, ...], whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The orders, and which products a `stocked` column says are stocked."""
    if isinstance(orders, Plan):
        orders = orders.to_frame()
    elif isinstance(orders, Mapping) or (isinstance(orders, pd.Series) and not is_unlabelled(orders.index)):
        orders = pd.DataFrame(list(orders.items()), columns=["name", "order"])
    elif not isinstance(orders, pd.DataFrame | Table):
        values = np.asarray(orders, dtype=None if hasattr(orders, "dtype") else object)
        if values.shape != (len(names),):
            raise InputError(
                f"give one order for each of the {len(names)} products, not shape {values.shape}", place="orders"
            )
        orders = pd.DataFrame({"name": names, "order": values.tolist()})
    table = without_footers(Table.of(orders, "orders"), ["order"], names)
    listed, given = table.names("name"), table.numbers("order")
    positions = np.array(positions_among(listed, names), int)
    for row in np.flatnonzero(pd.Index(positions).duplicated() & (positions >= 0)):
        table.fail(f"{listed[row]!r} is a second row for {names[positions[row]]!r}; keep one", int(row), "name")
    for row in np.flatnonzero(positions < 0):
        table.fail(f"{listed[row]!r} is not a product; {suggestion(listed[row], names)}", int(row), "name")
    for row in np.flatnonzero(whole & (given % 1 > 0)):
        table.fail(f"{given[row]:g} is not whole, as a level of periodic review must be; round it", int(row), "order")
    if len(listed) < len(names):
        absent = [names[at] for at in np.setdiff1d(np.arange(len(names)), positions)]
        warn(f"{table.source or table.title}: no order is given for {listing(absent)}, so none is placed")
    quantities, claimed = np.zeros(len(names)), np.zeros(len(names), bool)
    quantities[positions] = given
    if table.find("stocked") is not None:
        claimed[positions] = table.texts("stocked").str.casefold().isin(["true", "wahr", "vrai", "1"])
    return quantities, claimed
