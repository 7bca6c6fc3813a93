"""Which products to stock and how many to order, when demand is uncertain and customers substitute."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxnv.demand.distribution import Distribution
    from jaxnv.demand.history import History
    from jaxnv.errors import InputError, InputWarning
    from jaxnv.files.problem_file import load
    from jaxnv.problem.constraints import Constraints, Risk
    from jaxnv.problem.plan import Plan
    from jaxnv.problem.problem import Problem
    from jaxnv.problem.settings import Settings
    from jaxnv.problem.substitution import Substitution
    from jaxnv.reference.pricing import evaluate
    from jaxnv.smooth.season import smooth_model, smooth_profit
    from jaxnv.solver.implicit import optimal_orders
    from jaxnv.solver.policies import compare, solve
    from jaxnv.studies.sensitivity import Sensitivity, sensitivity
    from jaxnv.studies.sweep import sweep

__version__ = "0.1.0"
__all__ = [
    "Constraints",
    "Distribution",
    "History",
    "InputError",
    "InputWarning",
    "Plan",
    "Problem",
    "Risk",
    "Sensitivity",
    "Settings",
    "Substitution",
    "compare",
    "evaluate",
    "load",
    "optimal_orders",
    "sensitivity",
    "smooth_model",
    "smooth_profit",
    "solve",
    "sweep",
]

# Each name is imported when first used, so that `jaxnv --help` and `jaxnv evaluate` never wait for JAX.
_HOMES = {
    "Constraints": "problem.constraints",
    "Distribution": "demand.distribution",
    "History": "demand.history",
    "InputError": "errors",
    "InputWarning": "errors",
    "Plan": "problem.plan",
    "Problem": "problem.problem",
    "Risk": "problem.constraints",
    "Sensitivity": "studies.sensitivity",
    "Settings": "problem.settings",
    "Substitution": "problem.substitution",
    "compare": "solver.policies",
    "evaluate": "reference.pricing",
    "load": "files.problem_file",
    "optimal_orders": "solver.implicit",
    "sensitivity": "studies.sensitivity",
    "smooth_model": "smooth.season",
    "smooth_profit": "smooth.season",
    "solve": "solver.policies",
    "sweep": "studies.sweep",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("jaxnv.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxnv' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxnv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
