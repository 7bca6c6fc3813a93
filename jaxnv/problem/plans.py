"""The one place where a plan is made: any orders, evaluated exactly and checked against their limits."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxnv.core import audit
from jaxnv.core.instance import Instance
from jaxnv.core.plan import PRODUCT_FIELDS, Estimate, Found, Plan, PlanWarning
from jaxnv.core.risk import tail_weights
from jaxnv.demand.sampler import Sampler
from jaxnv.demand.scenarios import Scenarios, quantiles
from jaxnv.errors import InputError, blaming, warn
from jaxnv.models.own.decisions import broken_bounds
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.own_range import StoreRule
from jaxnv.problem.doubts import Past, warnings_of
from jaxnv.problem.instances import checked, instance_of, model_of, refuse_a_rule
from jaxnv.problem.orders import read_chosen, read_orders
from jaxnv.problem.problem import Problem
from jaxnv.tables.table import Table

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_STAKE_ROUNDING = 1e-11
_UNSETTLED = "training has not settled, as the rule was still improving when it ended; raise [solver] effort"


def evaluate(problem: Problem, orders: Any, decisions: Mapping[str, Any] | None = None) -> Plan:
    """Evaluate a plan exactly, under the full model. A product is stocked if it is ordered or required.

    Args:
        problem: the problem.
        orders: a sequence in the products' order, a mapping or Series by name, a DataFrame with the columns
            `name` and `order`, or a `Plan` or its `to_dict()`. Named orders may omit products, which are then
            not ordered. Under a `Simulation` it is a plan, its `to_dict()`, a rule, or a function that is called as a
            rule is.
        decisions: the value of each of the problem's decisions, unless `orders` is a plan or a table that has them.

    >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
    >>> evaluate(problem, {"bread": 15}).expected_profit
    22.5
    """
    problem = checked(problem)
    if problem.simulation is not None:
        return _of_a_rule(problem, orders.rule if isinstance(orders, Plan) else orders, decisions)
    refuse_a_rule(problem, "evaluate", "use compare for order-up-to levels, or backtest")
    if isinstance(orders, Mapping) and isinstance(orders.get("products"), list):
        orders = Table.of(orders["products"], "products")
    quantities, claimed = read_orders(orders, problem.names, whole=model_of(problem).traits.whole_orders)
    with blaming(problem.source):
        return plan_of(problem, Found(claimed, quantities, decisions=read_chosen(problem, orders, decisions)))


def _of_a_rule(problem: Problem, rule: Any, decisions: Any) -> Plan:
    if isinstance(rule, Mapping) and "rule" in rule:
        rule = problem.model.restored(instance_of(problem), rule["rule"])
    if not callable(rule) or decisions is not None:
        cause = (
            "a Simulation is evaluated under a rule; give only a plan, its rule, or a function that is called like one"
        )
        raise InputError(cause, place="orders")
    with blaming(problem.source):
        return plan_of(problem, problem.model.following(instance_of(problem), rule))


def plan_of(problem: Problem, found: Found, policy: str | None = None) -> Plan:
    """`found.stocked` marks the products that are said to be stocked, whatever their orders."""
    instance, blank = instance_of(problem), np.full(len(found.orders), np.nan)
    evaluator, quantities = instance.under(found)
    orders, stocked, decisions = found.orders.copy(), evaluator.stocked, dict(found.decisions or {})
    for array in (orders, stocked, *decisions.values()):
        array.setflags(write=False)  # the plan's figures are of exactly these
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
    feasible = instance.feasible
    held = None if outcome.ahead is None else outcome.ahead.taking_space
    broken = audit.violations(
        feasible, stocked, orders, figures["fill_rate"], outcome.fill_error, (orders == 0) & ~found.stocked, held
    )
    broken += tuple(broken_bounds(problem.variables, decisions, problem.names))
    named = {(limit.constraint, limit.product) for limit in broken}
    reached = audit.binding(
        feasible, stocked, orders, figures["fill_rate"], outcome.fill_per_unit, found.multipliers, held
    )
    if outcome.purchases is not None:  # A rule knows which of its fill rates bind.
        reached = tuple(limit for limit in reached if limit.constraint != "min_fill_rate")
    reached += tuple(limit for limit in outcome.limits if limit.value >= limit.limit)
    broken += tuple(limit for limit in outcome.limits if limit.value < limit.limit)
    if (stake := found.at_stake) is not None:
        is_met = stake.value <= stake.limit + _STAKE_ROUNDING
        reached, broken = ((stake, *reached), broken) if is_met else (reached, (stake, *broken))
    assumed, doubts = instance.model.assumed(instance, policy or "global"), outcome.warnings
    if problem.simulation is not None and found.status == "not-converged" and not doubts:
        doubts = (PlanWarning("unsettled", None, _UNSETTLED),)
    for doubt in doubts:
        warn(doubt.message)
    return Plan(
        policy=policy,
        status=found.status,
        search=found.search,
        expected_profit=profit,
        assumed_profit=profit if assumed is instance else float(assumed.profits([found])[0]),
        objective=objective,
        cvar=cvar,
        profit_quantiles=dict(zip(_QUANTILES, quantiles(profits, weights, np.array(_QUANTILES)).tolist(), strict=True)),
        loss_probability=min(
            float(weights @ (profits < -1e-12 * np.nan_to_num(problem.products["cost"]) @ np.abs(orders))), 1.0
        ),
        binding=tuple(limit for limit in reached if (limit.constraint, limit.product) not in named),
        violations=broken,
        shared_limits=tuple(audit.totals(feasible, stocked, orders, held)),
        optimality_residual=outcome.optimality_residual,
        _fresh=_fresh_profit(problem, instance, found),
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
        purchases=outcome.purchases,
        runs=outcome.runs,
        trained=found.rule,
        decisions=decisions,
        sales_matrix=np.outer(blank, blank) if outcome.sales_matrix is None else outcome.sales_matrix,
        **figures,
        **({"_warnings": partial(_known, doubts)} if problem.model else _checks(problem, instance, found, profit)),
    )


def _known(warnings: tuple[PlanWarning, ...], plan: Plan) -> tuple[PlanWarning, ...]:
    return warnings


def _checks(problem: Problem, instance: Instance, found: Found, profit: float) -> dict[str, Any]:
    """The fields of a plan that wait to be asked for, as a study of many plans seldom reads them."""
    periods, past = problem.periods, None
    if periods is not None:
        spans = found.rule.spans if isinstance(found.rule, OrderingRule | StoreRule) else np.ones(len(found.orders))
        past = Past(periods.demand if periods.sales is None else periods.sales, periods.dropped, spans.astype(int))
    return {
        "_without_substitution": partial(_without_substitution, instance, found, profit),
        "_warnings": partial(warnings_of, instance, problem.substitution, past),
    }


def _without_substitution(instance: Instance, found: Found, profit: float) -> float:
    if instance.customers.never_substitute:
        return profit
    return float(instance.model.assumed(instance, "independent").profits([found])[0])


def _fresh_profit(problem: Problem, instance: Instance, found: Found) -> Callable[[], Estimate] | None:
    """It waits to be asked for, unless a variable that the model reads could change in the meantime.

    A rule has been evaluated on fresh demand already, and random values that were given as rows cannot be drawn again.
    """
    if problem.sampler is None or found.rule is not None or problem.sources.random.given:
        return None
    later = partial(on_fresh_scenarios, problem.sampler, instance, found)
    return later if problem.model is None else partial(replace, later())


def on_fresh_scenarios(sampler: Sampler, instance: Instance, found: Found) -> Estimate:
    """Sobol points are not independent, so the interval comes from the scatter of independent sets of them.

    Where demand is in counts, the sets are so even that they can all agree, and still have each count's probability
    wrong by a part of one scenario. So the interval is never narrower than three scenarios' worth of the largest step
    in profit, which is the rule of three for an event that has not been seen.
    """

    def profits_on(scenarios: Scenarios) -> np.ndarray:
        evaluator, quantities = replace(instance, scenarios=scenarios).under(found)
        return evaluator.scenario_profits(quantities)

    means, count = [], 0
    for scenarios in sampler.fresh(instance.model.traits.fresh_scenarios):
        profits = profits_on(scenarios)
        means.append(profits @ scenarios.weights)
        count += len(scenarios)
    if not np.ptp(profits):
        profits = np.append(profits, profits_on(sampler.extremes()))
    is_stepped = scenarios.random or not scenarios.continuous or not np.ptp(means)
    steps = np.diff(np.sort(profits)) if is_stepped and len(np.unique(profits)) < len(profits) else np.zeros(0)
    return Estimate.of_sets(means, count, 3 * float(steps.max(initial=0)) / count)
