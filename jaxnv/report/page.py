"""One self-contained HTML page that a buyer can read without the manual."""

import base64
from importlib import resources
from typing import TYPE_CHECKING

import jinja2
import numpy as np
from matplotlib.figure import Figure

import jaxnv
from jaxnv.errors import InputError, printable, warnings_held
from jaxnv.problem.plan import Plan
from jaxnv.problem.problem import Problem, check_problem
from jaxnv.report import plan_plots
from jaxnv.report.figures import rendered
from jaxnv.report.flows import diversions
from jaxnv.report.layout import formatter
from jaxnv.report.plan_tables import breaches
from jaxnv.report.reasons import reasons

if TYPE_CHECKING:
    from jaxnv.solver.clock import Progress


def html_report(problem: Problem, plan: Plan, *, progress: "Progress | None" = None) -> str:
    """The page for one of the problem's plans. It also solves the problem as if nobody substituted, to compare."""
    check_problem(problem)
    if not isinstance(plan, Plan) or plan.names != problem.names:
        raise InputError("should be a plan of this problem, as solve and evaluate return", place="plan")
    whole_range = plan if plan.policy == "independent" else jaxnv.solve(problem, "independent", progress=progress)
    # Part of the gain over that policy is only from dropping what cannot pay, which needs no model of customers.
    with warnings_held():
        alone = problem.changed({"substitution.rule": "none"})
    ignoring = jaxnv.evaluate(problem, jaxnv.solve(alone, progress=progress))
    rivals = {"ignoring substitution": ignoring}
    if (whole_range.stocked != ignoring.stocked).any():
        rivals["and keeping every product"] = whole_range
    money, whole = formatter([*plan.profit, plan.expected_profit], 2), bool((plan.orders % 1 == 0).all())
    units = formatter([*plan.orders, *plan.demand], 1)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "money": money,
        "units": units,
        "order": "{:,.0f}".format if whole else units,
        "percent": "{:z.0%}".format,
        "fine_percent": "{:z.1%}".format,
        "text": printable,
    }
    template = environment.from_string(
        resources.files("jaxnv.report").joinpath("page.html").read_text(encoding="utf-8")
    )
    flows = diversions(plan)
    return template.render(
        problem=problem,
        plan=plan,
        title=problem.files[0].name if problem.files else "",
        stocked=np.flatnonzero(plan.stocked),
        spend=plan.orders * problem.products["cost"],
        dropped=reasons(problem, plan, money),
        flows=flows,
        missed=[at for at in np.argsort([-flow.missed for flow in flows], kind="stable") if flows[at].missed],
        ignoring=ignoring,
        whole_range=whole_range if len(rivals) > 1 else None,
        gain=plan.expected_profit - ignoring.expected_profit,
        breaches=[text for _, text in breaches(plan)],
        limits=[limit for limit in plan.binding if limit.product is None],
        pictures={
            "orders": _picture(plan_plots.orders(plan)),
            "substitution": _picture(plan_plots.substitution(plan)),
            "spread": _picture(plan_plots.profit_spread(plan)),
            "gain": _picture(plan_plots.profits({"this plan": plan} | rivals)),
        },
        notes=[note[:1].upper() + note[1:] for note in problem.periods.notes] if problem.periods else [],
        version=jaxnv.__version__,
    )


def _picture(figure: Figure) -> str:
    """As an image, an SVG can run nothing, and its styles stay its own."""
    return "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg")).decode()
