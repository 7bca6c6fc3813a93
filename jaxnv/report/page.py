"""One self-contained HTML page that a buyer can read without the manual."""

import base64
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from jaxnv.core.plan import Plan, entry_labels
from jaxnv.demand.forecast.forecaster import Prediction
from jaxnv.errors import InputError, counted, printable, warnings_held
from jaxnv.models.replenishment.wording import amount
from jaxnv.models.simulation.rule import SimulationRule
from jaxnv.problem.instances import checked, instance_of, model_of
from jaxnv.problem.plans import evaluate
from jaxnv.problem.problem import Problem, check_problem
from jaxnv.problem.reasons import reasons
from jaxnv.report import forecast_plots, plan_plots, rule_plots
from jaxnv.report.figures import rendered
from jaxnv.report.flows import diversions
from jaxnv.report.layout import day_and_date, formatter
from jaxnv.report.plan_tables import breaches, decision_rows, first_run
from jaxnv.report.purchase_orders import Buying, on_limits
from jaxnv.report.purchase_tables import HEADINGS, summary_of
from jaxnv.report.results import Stores
from jaxnv.report.stock_plots import stock_ahead
from jaxnv.report.stock_tables import in_all, period_names
from jaxnv.report.warnings import of_periods, warning_lines
from jaxnv.tables.products import CATEGORY
from jaxnv.tables.table import folded
from jaxnv.version import __version__

if TYPE_CHECKING:
    from jaxnv.core.runtime import Progress
    from jaxnv.studies.estimate import DemandEstimate

_IGNORING, _TEXTBOOK, _WHOLE_RANGE = "ignoring substitution", "textbook orders", "and keeping every product"
_LEVELS = "order-up-to levels"
_PERIODS_OF_A_RUN, _MOST_ACTIONS = 16, 4  # that the page of a rule shows


def html_report(
    problem: Problem, plan: Plan | Mapping[str, Plan], *, by: str | None = None, progress: "Progress | None" = None
) -> str:
    """The page for one of the problem's plans. It also solves the problem as if nobody substituted, to compare.

    Where stock keeps, it compares with the best levels to order up to. For a `Simulation`, it shows the rule.

    For the plans of a forecast's periods, it has the order sheet, and goes into detail on the first. For those
    of stores, `by` names their column, and the page has each one's orders and the totals by supplier.
    """
    check_problem(problem)
    if by is not None and isinstance(plan, Mapping):
        return _stores_page(problem, plan, by)
    plans = list(plan.values()) if isinstance(plan, Mapping) else [plan]
    predictions = {prediction.period: prediction for prediction in problem.predictions}
    if not plans or not all(
        isinstance(each, Plan) and each.names == problem.names and each.period in (predictions or [None])
        for each in plans
    ):
        raise InputError("should be a plan of this problem, as solve and evaluate return", place="plan")
    if problem.simulation is not None:
        return _rule_page(problem, plans[0])
    plan, by_period = plans[0], {each.period: each for each in plans if each.period}
    warnings = of_periods(by_period or {"": plan})
    notes = [
        *(
            each.replace(f"{problem.count.source}: ", "Stock count: ", 1) if problem.count else each
            for each in problem.sources.stock_messages
        ),
        *(problem.periods.notes if problem.periods else ()),
        *(problem.forecaster.notes if problem.forecaster else ()),
    ]
    changes = problem.forecaster.own_changes() if problem.forecaster else []
    coming, found = [each for period in by_period for each in predictions[period].with_following], None
    if problem.estimator is not None:
        from jaxnv.studies.estimate import estimate

        with warnings_held():
            found = estimate(problem, progress=progress)
        notes += found.notes
    with warnings_held():
        problem = (problem.for_period(coming[0]) if coming else problem).as_fitted()
    problem = checked(problem)
    instance, rivals = instance_of(problem), _rivals(problem, plan, progress)
    ignoring, whole_range = next(iter(rivals.values()), None), rivals.get(_WHOLE_RANGE)
    money, whole = (
        formatter([*plan.profit, plan.expected_profit], 2),
        not any((amounts % 1).any() for each in plans for amounts in _counted(each)),
    )
    units = formatter([*plan.orders, *plan.demand], 1)
    template = _template(
        "page.html",
        money=money,
        units=units,
        order="{:,.0f}".format if whole else units,
        grouped=partial(_grouped, problem.products.labels(problem.substitution.within or CATEGORY)),
    )
    flows = diversions(plan) if plan.knows_sales else []
    withdrawn = None if problem.periods is None else problem.periods.dropped
    is_ordered = np.any([each.orders > 0 if each.ahead else each.stocked for each in plans], axis=0)
    is_held = plan.stocked | (plan.ahead.on_hand + plan.ahead.on_order > 0 if plan.ahead else False)
    return template.render(
        problem=problem,
        plan=plan,
        own_model=problem.model and model_of(problem).name,
        title=problem.files[0].name if problem.files else "",
        stocked=np.flatnonzero(plan.stocked),
        ordered=np.flatnonzero(is_ordered),
        resting=np.flatnonzero(is_held & ~is_ordered),
        review=problem.review is not None,
        at_stake=[each.message for each in warnings if each.kind == "substitution"],
        warnings=[each.message for each in warnings if each.kind != "substitution"],
        is_assumed=_IGNORING in rivals and not (problem.substitution.estimate or problem.customers.never_substitute),
        spend=plan.orders * instance.products["cost"],
        dropped=reasons(instance, plan, withdrawn, money, ~plan.stocked),
        flows=flows,
        decisions=decision_rows(plan),
        missed=[at for at in np.argsort([-flow.missed for flow in flows], kind="stable") if flows[at].missed],
        ignoring=ignoring,
        whole_range=whole_range,
        gain=ignoring and plan.expected_profit - ignoring.expected_profit,
        breaches=[text for _, text in breaches(plan)],
        limits=[limit for limit in plan.binding if limit.product is None],
        pictures={
            "spread": _picture(plan_plots.profit_spread(plan)),
            "gain": _picture(plan_plots.profits({"this plan": plan} | rivals)),
        }
        | ({"ahead": _picture(stock_ahead(plan))} if plan.ahead else {"orders": _picture(plan_plots.orders(plan))})
        | ({"substitution": _picture(plan_plots.substitution(plan))} if flows else {})
        | ({"outlook": _picture(forecast_plots.outlook(coming, by_period, found is not None))} if coming else {})
        | ({"demand": _picture(plan_plots.sales_and_demand(found.products))} if found else {}),
        buying=Buying.of(plan),
        varies=problem.sources.timetable is not None and bool(problem.sources.timetable.varies.any()),
        plans=by_period,
        period_names=plan.ahead and period_names(plan),
        in_all=plan.ahead and in_all(plan.ahead),
        rival=next(iter(rivals), None),
        coming=coming,
        estimate=found and _sell_outs(found),
        learnt=found is not None and bool((found.products["walk_away_low"] < found.products["walk_away_high"]).any()),
        causes=_causes(coming),
        most_drawn=forecast_plots.MOST_PRODUCTS,
        notes=notes,
        changes=changes,
        version=__version__,
    )


def _stores_page(problem: Problem, plans: Mapping[str, Plan], by: str) -> str:
    if not plans or not all(isinstance(each, Plan) and each.names == problem.names for each in plans.values()):
        raise InputError("should be the plans of this problem's stores, as solve_each returns", place="plan")
    spend = {
        store: plan.purchases.lines["line_cost"].sum() if plan.purchases else plan.orders @ problem.products["cost"]
        for store, plan in plans.items()
    }
    return _template("stores.html", money="{:z,.2f}".format).render(
        by=by,
        plans=plans,
        title=problem.files[0].name if problem.files else "",
        period=min(filter(None, (plan.period for plan in plans.values())), default=None),
        spend=spend,
        buying=Buying.of(plans, by),
        limits=on_limits(plans, by),
        warnings=list(warning_lines(Stores(by, plans))),
        version=__version__,
    )


def _rule_page(problem: Problem, plan: Plan) -> str:
    rule = plan.rule
    if not isinstance(rule, SimulationRule):
        raise InputError("should be a plan of this problem, as solve and evaluate return", place="plan")
    firsts = [label for name, shape in rule.layout.actions for label in entry_labels(name, shape, plan.names)[:1]]
    return _template("rule.html", money=formatter([plan.expected_profit], 2)).render(
        plan=plan,
        title=problem.files[0].name if problem.files else "",
        model=model_of(problem).name,
        horizon=rule.layout.horizon,
        parameters=decision_rows(plan, rule.parameters),
        decisions=decision_rows(plan),
        run=first_run(plan, _PERIODS_OF_A_RUN),
        actions=[_picture(rule_plots.rule(plan, label)) for label in firsts[:_MOST_ACTIONS]],
        spread=_picture(plan_plots.profit_spread(plan)),
        learning=rule.curve and _picture(rule_plots.learning_curve(plan)),
        version=__version__,
    )


def _template(name: str, **filters: Callable[..., Any]) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxnv.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= filters | {
        "percent": "{:z.0%}".format,
        "fine_percent": "{:z.1%}".format,
        "text": printable,
        "sentence": lambda text: printable(text[:1].upper() + text[1:]) + "." * (not text.endswith("?")),
        "counted": counted,
        "amount": amount,
        "summary": lambda supplier: printable((text := summary_of(supplier))[:1].upper() + text[1:]),
        "date": day_and_date,
        "change": lambda multiple: f"{multiple - 1:+.0%}" if abs(multiple - 1) >= 0.005 else "",
    }
    environment.globals["headings"] = HEADINGS
    return environment.get_template(name)


def _grouped(categories: Sequence[str] | None, products: np.ndarray) -> list[tuple[str, list[int]]]:
    """These products by category, with the blank one last. If the whole range has only one, it has no heading."""
    if categories is None or len(set(map(folded, categories))) == 1:
        return [("", products.tolist())]
    groups: dict[str, list[int]] = {}
    for at in products:
        groups.setdefault(folded(categories[at]), []).append(at)
    return [
        (categories[groups[key][0]] or "No category", groups[key])
        for key in sorted(groups, key=lambda key: (not key, key))
    ]


def _counted(plan: Plan) -> list[np.ndarray]:
    """The amounts that are shown as they are, and are not averages."""
    return [
        plan.orders,
        *([] if plan.on_hand is None else [plan.on_hand]),
        *([plan.ahead.on_order] if plan.ahead else []),
    ]


def _rivals(problem: Problem, plan: Plan, progress: "Progress | None") -> dict[str, Plan]:
    """The plans to compare with, each evaluated under the full model and with this plan's other decisions."""
    from jaxnv.problem.planning import baseline_of, solve

    if plan.purchases is not None and plan.purchases.has_terms:
        return {}  # A weekly order should not wait for a second rule to be trained. `compare` gives that.
    if plan.ahead is not None and (levels := baseline_of(problem, plan)) is not None:
        return {_LEVELS: levels}
    try:
        with warnings_held():
            alone = problem.ignoring_substitution()
    except InputError:
        if problem.model is None:
            raise
        return {}  # The table's prices and costs alone make no newsvendor.
    label = _IGNORING if problem.model is None else _TEXTBOOK
    rivals = {label: evaluate(problem, solve(alone, progress=progress), plan.decisions)}
    if "independent" in model_of(problem).traits.policies:
        # Part of the gain over that policy is only from dropping what cannot pay, which needs no model of customers.
        whole_range = plan if plan.policy == "independent" else solve(problem, "independent", progress=progress)
        if (whole_range.stocked != rivals[label].stocked).any():
            rivals[_WHOLE_RANGE] = whole_range
    return rivals


def _sell_outs(found: "DemandEstimate") -> list[dict[str, Any]]:
    """A record for each product, with what its customers bought instead, the most first."""
    (flows,), records = found.flows.values(), found.products.to_dict("records")
    for record, bought in zip(records, flows, strict=True):
        parts = bought / (record["turned_away"] or 1)
        record["went"] = [
            (records[at]["name"], parts[at]) for at in np.argsort(-parts, kind="stable")[:3] if parts[at] >= 0.005
        ]
        record["left"] = max(1 - parts.sum(), 0)
    return records


def _causes(coming: Sequence[Prediction]) -> list[str]:
    """Of the forecast's moves, those that change some product's demand by a percent or more."""
    effects = coming[0].effects if coming else {}
    return [cause for cause in effects if any(np.abs(each.effects[cause] - 1).max() >= 0.01 for each in coming)]


def _picture(figure: Figure) -> str:
    """As an image, an SVG can run nothing, and its styles stay its own."""
    return "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg")).decode()
