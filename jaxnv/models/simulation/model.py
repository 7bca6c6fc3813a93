"""A user's `Simulation`, as the rest of jaxnv sees it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxnv.core.instance import Instance, Job
from jaxnv.core.model import AbstractModel
from jaxnv.core.plan import Found
from jaxnv.core.pytree import SmoothModel
from jaxnv.core.runtime import Runtime
from jaxnv.core.traits import Traits
from jaxnv.errors import InputError
from jaxnv.models.own.base import name_of
from jaxnv.models.simulation.actions import Bounds
from jaxnv.models.simulation.exact import SimulationEvaluator
from jaxnv.models.simulation.keys import Terms
from jaxnv.models.simulation.layout import Layout
from jaxnv.models.simulation.network import Network
from jaxnv.models.simulation.own_rule import OwnRule
from jaxnv.models.simulation.pinning import Traced
from jaxnv.models.simulation.rule import Arrays, Form, Given, SimulationRule
from jaxnv.models.simulation.saved import is_of_own_form, saved_network, saved_parameters
from jaxnv.models.simulation.system import by_name
from jaxnv.models.simulation.training import Trained, Trainer
from jaxnv.solver.training.ascent import trained_together


class SimulationModel(AbstractModel):
    """It is pinned to what the user's code computed when it was traced."""

    traits = Traits(quick_evaluator=False, policies=("global",))

    def __init__(self, traced: Traced) -> None:
        self._traced, self.given, self.reads = traced, traced.code.simulation, traced.reads
        self.name = name_of(self.given.step)

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> SimulationEvaluator:
        return SimulationEvaluator(instance, stocked, self._traced.code)

    def pytree(self, instance: Instance) -> SmoothModel:
        raise InputError("has no smooth profit of one set of orders, as its profit comes from a rule", place=self.name)

    def solve(self, jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
        trainings = [Trainer(job.instance, self._traced, runtime.clock).trained() for job in jobs]
        return [
            self._found(job.instance, *each)
            for job, *each in zip(jobs, trained_together(trainings, runtime), strict=True)
        ]

    def following(self, instance: Instance, function: Callable[..., Any]) -> Found:
        """The plan of any rule that a user gives."""
        rule = self._rule(instance, Given(function), self._traced.layout)
        if isinstance(function, SimulationRule):
            _check_fits(function, rule)
            rule = replace(rule, parameters=function.parameters)
        return _first_actions(instance, rule)

    def restored(self, instance: Instance, saved: Any) -> SimulationRule:
        """A rule that was saved."""
        if not is_of_own_form(saved):
            _check_fits(rule := saved_network(saved), self._rule(instance, rule.form, self._traced.layout))
            return rule
        shapes = {name: each.low.shape for name, each in instance.details.terms.parameters.items()}
        return self._with_parameters(instance, saved_parameters(saved, shapes))

    def _with_parameters(self, instance: Instance, parameters: Arrays) -> SimulationRule:
        form = OwnRule(self._traced.code, parameters, {name: instance.details.columns[name] for name in self.reads})
        return replace(self._rule(instance, form, self._traced.layout), parameters=parameters)

    def identity(self, instance: Instance) -> Iterator[Any]:
        """All that tells it from another model, or from itself before an edit, in any process."""
        given = self.given
        yield from (self._traced.code.key, given.start, given.actions, given.horizon, given.parameters)

    def _found(self, instance: Instance, trained: Trained) -> Found:
        system, parameters = trained.system, jax.tree.map(lambda each: np.asarray(each, float), trained.parameters)
        if system.scales is not None:
            rule = self._rule(instance, Network(parameters, system.scales), system.layout)
        else:
            named = by_name(system.within_limits(np, parameters.level), system.own_parameters)
            rule = self._with_parameters(instance, {name: each[..., 0] for name, each in named.items()})
        warm_up = self.evaluator(replace(instance, rule=rule), rule.carried).warm_up
        found = _first_actions(instance, replace(rule, curve=tuple(trained.curve), warm_up=warm_up))
        is_steady = not set(warm_up[1]) & dict(system.layout.state).keys()
        return found._replace(converged=trained.settled and is_steady, search="trained-rule")

    def _rule(self, instance: Instance, form: Form, layout: Layout) -> SimulationRule:
        terms: Terms = instance.details.terms
        state = tuple((name, each.shape) for name, each in terms.start.items())
        return SimulationRule(form, layout, state, Bounds.of(layout, terms.actions), len(instance.products))


def _check_fits(rule: SimulationRule, wanted: SimulationRule) -> None:
    def described(rule: SimulationRule) -> dict[str, Any]:
        return {"state": dict(rule.state), "actions": dict(rule.layout.actions), "horizon": rule.layout.horizon}

    for (what, has), needs in zip(described(rule).items(), described(wanted).values(), strict=True):
        if has != needs:
            raise InputError(f"is for another Simulation: it has the {what} {has}, and this one {needs}", place="rule")


def _first_actions(instance: Instance, rule: SimulationRule) -> Found:
    terms, carried = instance.details.terms, rule.carried
    actions = rule(terms.start, None if terms.horizon is None else 0)
    orders = next((each for each in actions.values() if each.shape == carried.shape), 0.0 * carried)
    return Found(carried, orders, np.zeros(0), rule=rule, decisions=actions)
