"""Save a `Simulation`'s rule, and load it again. The file holds only numbers and names."""

import json
import os
from pathlib import Path
from typing import Any

from jaxnv.core.plan import FORMAT, Plan
from jaxnv.errors import InputError, blaming
from jaxnv.files.output import check_output, write_whole
from jaxnv.files.plans import read_document
from jaxnv.models.simulation.rule import SimulationRule
from jaxnv.models.simulation.saved import is_of_own_form, saved_network
from jaxnv.problem.instances import checked, instance_of
from jaxnv.problem.problem import Problem


def save_rule(rule: Plan | SimulationRule, path: str | os.PathLike[str]) -> None:
    """Write the rule of a `Simulation`'s plan as JSON. Give the plan, or its `rule`."""
    given: Any = rule.rule if isinstance(rule, Plan) else rule
    if not isinstance(given, SimulationRule):
        cause = "should be a Simulation's plan or its rule; for a built-in model, keep the problem and solve it again"
        raise InputError(cause, place="rule")
    if (saved := given.saved()) is None:
        raise InputError("is a function of your own, and a file holds no code; keep its source", place="rule")
    check_output(Path(path), ())
    write_whole(Path(path), json.dumps({"format": FORMAT, "rule": saved}, allow_nan=False) + "\n")


def load_rule(path: str | os.PathLike[str], problem: Problem | None = None) -> SimulationRule:
    """Read a rule from `save_rule`, or from a plan that was saved as JSON. Nothing in the file is run.

    Args:
        path: the file.
        problem: one with a `Simulation`, which the rule is checked against. A rule of your own form needs it, as only
            its parameters are saved.
    """
    document = read_document(Path(path))
    if not isinstance(document, dict) or "rule" not in document:
        raise InputError(
            "holds no rule; save one with save_rule, or a Simulation's plan with --out PLAN.json", str(path)
        )
    if problem is not None and (problem := checked(problem)).simulation is None:
        raise InputError("has no Simulation for the rule to act in; give it one as its model", place="problem")
    with blaming(str(path)):
        if problem is not None:
            return problem.model.restored(instance_of(problem), document["rule"])
        if is_of_own_form(document["rule"]):
            raise InputError("holds only the parameters of your own rule; give its problem too, which has the function")
        return saved_network(document["rule"])
