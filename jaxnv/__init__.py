"""Which products to stock and how many to order, when demand is uncertain and customers substitute."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxnv.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxnv.core.constraints import Constraints, Risk
    from jaxnv.core.evaluator import Evaluator, Outcome
    from jaxnv.core.plan import Plan
    from jaxnv.core.settings import Settings
    from jaxnv.core.traits import Traits
    from jaxnv.demand.distribution import Distribution, State
    from jaxnv.demand.forecast.keys import Forecast
    from jaxnv.demand.history import History
    from jaxnv.errors import InputError, InputWarning
    from jaxnv.files.problem_file import load
    from jaxnv.files.rules import load_rule, save_rule
    from jaxnv.models.own.base import Model
    from jaxnv.models.own.decisions import Decision
    from jaxnv.models.replenishment.keys import Replenishment
    from jaxnv.models.replenishment.suppliers import Supplier
    from jaxnv.models.review.keys import Review
    from jaxnv.models.simulation.keys import Simulation
    from jaxnv.problem.differentiable import optimal_orders, smooth_model, smooth_profit
    from jaxnv.problem.planning import compare, solve
    from jaxnv.problem.plans import evaluate
    from jaxnv.problem.problem import Problem
    from jaxnv.problem.substitution import Substitution
    from jaxnv.report.page import html_report
    from jaxnv.studies.backtest import Backtest, backtest, backtest_each
    from jaxnv.studies.closed_forms import approximate, fuzzy_pair
    from jaxnv.studies.estimate import DemandEstimate, estimate
    from jaxnv.studies.forecast import forecast
    from jaxnv.studies.model_error import ModelError, model_error, simplified
    from jaxnv.studies.sensitivity import Sensitivity, sensitivity
    from jaxnv.studies.stores import solve_each
    from jaxnv.studies.sweep import sweep
    from jaxnv.studies.trace import trace

__all__ = [
    "Backtest",
    "Constraints",
    "Decision",
    "DemandEstimate",
    "Distribution",
    "Evaluator",
    "Forecast",
    "History",
    "InputError",
    "InputWarning",
    "Model",
    "ModelError",
    "Outcome",
    "Plan",
    "Problem",
    "Replenishment",
    "Review",
    "Risk",
    "Sensitivity",
    "Settings",
    "Simulation",
    "State",
    "Substitution",
    "Supplier",
    "Traits",
    "approximate",
    "backtest",
    "backtest_each",
    "compare",
    "estimate",
    "evaluate",
    "forecast",
    "fuzzy_pair",
    "html_report",
    "load",
    "load_rule",
    "model_error",
    "optimal_orders",
    "save_rule",
    "sensitivity",
    "simplified",
    "smooth_model",
    "smooth_profit",
    "solve",
    "solve_each",
    "sweep",
    "trace",
]

# Each name is imported when first used, so that `jaxnv --help` and `jaxnv evaluate` never wait for JAX.
_HOMES = {
    "Backtest": "studies.backtest",
    "Constraints": "core.constraints",
    "Decision": "models.own.decisions",
    "DemandEstimate": "studies.estimate",
    "Distribution": "demand.distribution",
    "Evaluator": "core.evaluator",
    "Forecast": "demand.forecast.keys",
    "History": "demand.history",
    "InputError": "errors",
    "InputWarning": "errors",
    "Model": "models.own.base",
    "ModelError": "studies.model_error",
    "Outcome": "core.evaluator",
    "Plan": "core.plan",
    "Problem": "problem.problem",
    "Replenishment": "models.replenishment.keys",
    "Review": "models.review.keys",
    "Risk": "core.constraints",
    "Sensitivity": "studies.sensitivity",
    "Settings": "core.settings",
    "Simulation": "models.simulation.keys",
    "State": "demand.distribution",
    "Substitution": "problem.substitution",
    "Supplier": "models.replenishment.suppliers",
    "Traits": "core.traits",
    "approximate": "studies.closed_forms",
    "backtest": "studies.backtest",
    "backtest_each": "studies.backtest",
    "compare": "problem.planning",
    "estimate": "studies.estimate",
    "evaluate": "problem.plans",
    "forecast": "studies.forecast",
    "fuzzy_pair": "studies.closed_forms",
    "html_report": "report.page",
    "load": "files.problem_file",
    "load_rule": "files.rules",
    "model_error": "studies.model_error",
    "optimal_orders": "problem.differentiable",
    "save_rule": "files.rules",
    "sensitivity": "studies.sensitivity",
    "simplified": "studies.model_error",
    "smooth_model": "problem.differentiable",
    "smooth_profit": "problem.differentiable",
    "solve": "problem.planning",
    "solve_each": "studies.stores",
    "sweep": "studies.sweep",
    "trace": "studies.trace",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("jaxnv.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxnv' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxnv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
