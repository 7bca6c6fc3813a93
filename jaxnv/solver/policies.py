"""Ma et al.'s five policies: what each assumes of customers, and which products it may leave out."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import optax

from jaxnv.errors import InputError, blaming, listing, suggestion
from jaxnv.exact.feasible import Feasible
from jaxnv.exact.plans import as_evaluated, evaluated
from jaxnv.models.base import POLICIES, Rule
from jaxnv.models.choice import checked, instance_of, model_of, refuse_a_rule
from jaxnv.models.custom import check_evaluator
from jaxnv.problem.instance import Instance
from jaxnv.problem.plan import Plan
from jaxnv.problem.problem import Problem
from jaxnv.solver.at_stake import Stake, most_at_stake
from jaxnv.solver.certify import certified
from jaxnv.solver.runtime.batch import Batch
from jaxnv.solver.runtime.clock import Clock, Progress
from jaxnv.solver.runtime.devices import find_device, one_blas_thread
from jaxnv.solver.search.assortments import search
from jaxnv.solver.search.candidates import Found
from jaxnv.solver.search.choices import Choices


def solve(
    problem: Problem,
    policy: str = "global",
    *,
    optimizer: optax.GradientTransformation | None = None,
    certify: bool = False,
    progress: Progress | None = None,
) -> Plan:
    """Choose the products to stock and their orders.

    Args:
        problem: the problem. Its `solver` settings say how to solve it.
        policy: "global" is the best plan. The others ignore part of the model, as `compare` shows.
        optimizer: any Optax transformation, in place of the tuned Adam. It sees orders in standard deviations of
            demand, and its updates are annealed. Reuse one object, as each new one compiles anew.
        certify: also prove an `upper_bound` on what any plan can earn on the problem's scenarios.
        progress: called with the name of a stage, the parts of it that are done, and their total.

    >>> products = {"name": ["navy", "red"], "price": 9, "cost": 6, "fixed_cost": 15, "walk_away": 0.5}
    >>> solve(Problem(products, demand=[[20, 4], [26, 8]])).orders
    array([22.,  0.])
    """
    problem = checked(problem)
    check_policy(policy, problem)
    if certify:
        refuse_a_rule(problem, "certify", "leave it out")
    return Planner(problem, optimizer, progress).plan(policy, certify)


def compare(
    problem: Problem, *, optimizer: optax.GradientTransformation | None = None, progress: Progress | None = None
) -> dict[str, Plan]:
    """Each policy's plan, in the paper's order: independent, assorted, substituted, sequential, global.

    A model may add baselines, such as the levels that ignore substitution and give every product one fill rate.
    """
    problem = checked(problem)
    for policy in POLICIES:
        check_policy(policy, problem)
    planner = Planner(problem, optimizer, progress)
    plans = {policy: planner.plan(policy) for policy in POLICIES}
    # Any policy's plan is open to the global one, so it must not trail by a rounding error or a missed move.
    best = max(
        (
            plan
            for plan in reversed(plans.values())
            if plan.policy == "global" or (not plan.violations and planner.is_safe(plan.orders, plan.trained))
        ),
        key=lambda plan: plan.objective,
    )
    kept: dict[str, Any] = {field: getattr(plans["global"], field) for field in ("policy", "status", "search")}
    plans["global"] = replace(best, assumed_profit=best.expected_profit, **kept)
    return plans | model_of(problem).baselines(problem, plans["global"])


def check_policy(policy: object, problem: Problem) -> None:
    if policy not in POLICIES:
        raise InputError(f"{policy!r} is not a policy; {suggestion(str(policy), POLICIES)}", place="policy")
    if policy not in (model := model_of(problem)).traits.policies:
        cause = (
            f"{policy!r} needs to switch substitution off, and the model {model.name} does not say which part that is"
        )
        raise InputError(f"{cause}; it has only {listing(model.traits.policies)}", place="policy")


def check_optimizer(optimizer: object, problem: Problem) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"should be an Optax transformation, such as optax.adam(0.3), not {optimizer!r}", place="optimizer"
        )
    if optimizer is not None and problem.solver.method == "random-walk":
        raise InputError('the random walk takes no optimizer; use method = "gradient"', place="optimizer")
    if optimizer is not None:
        refuse_a_rule(problem, "an optimizer", "leave it out")
    if optimizer is not None and (model := model_of(problem)).ascent() is not None:
        raise InputError(f"the {model.name} model has an ascent of its own; leave it out", place="optimizer")


class Planner:
    def __init__(
        self,
        problem: Problem,
        optimizer: optax.GradientTransformation | None,
        progress: Progress | None,
        batch: Batch | None = None,
    ) -> None:
        check_optimizer(optimizer, problem)
        self.problem, self._optimizer, self._progress, self._batch = problem, optimizer, progress, batch
        self._assorted: tuple[Found, bool] | None = None  # the sequential policy starts from it
        self.stake: Stake | None = None  # once it has searched, if the problem has a `most_at_stake`

    def plan(self, policy: str, certify: bool = False) -> Plan:
        clock = Clock(self.problem.solver.time_limit, self._progress)
        with one_blas_thread(), blaming(self.problem.source):
            found, status = self.decide(policy, clock)
            clock.report("Pricing", 0, 1)
            plan = evaluated(self.problem, found.orders, found.stocked, found.multipliers, found.rule)
        if self.problem.model is not None and model_of(self.problem).defines("evaluator"):
            check_evaluator(instance_of(self.problem), plan.stocked, plan.orders, plan.expected_profit)
        assumed = self.assumed_profit(policy, plan.orders, found.rule, plan.expected_profit)
        plan = replace(plan, policy=policy, status=status, search=found.search, assumed_profit=assumed)
        if (limit := found.at_stake) is not None and self.is_safe(found.orders, found.rule):
            plan = replace(plan, binding=(limit, *plan.binding))
        elif limit is not None:
            plan = replace(plan, violations=(limit, *plan.violations))
        return certified(self.problem, plan, found.multipliers, clock) if certify else plan

    def decide(self, policy: str, clock: Clock) -> tuple[Found, str]:
        """The policy's orders, not yet evaluated, and their status."""
        found = self._find(policy, clock)
        return found, "time-limit" if clock.cut_short else "converged" if found.converged else "not-converged"

    def assumed_profit(self, policy: str, orders: np.ndarray, rule: Rule | None, expected: float) -> float:
        if policy not in ("independent", "assorted"):
            return expected
        instance, stocked, quantities = as_evaluated(instance_of(self.problem), orders, rule)
        return instance.model.assumed(instance, policy).evaluator(stocked).profit(quantities)

    def is_safe(self, orders: np.ndarray, rule: Rule | None) -> bool:
        """Whether a plan keeps to `most_at_stake`. The planner must have decided on a plan of its own first."""
        return self.stake is None or self.stake.holds(orders, rule)

    def _assumed(self, policy: str) -> Instance:
        instance = instance_of(self.problem)
        return instance.model.assumed(instance, policy)

    def _find(self, policy: str, clock: Clock) -> Found:
        feasible = Feasible(instance_of(self.problem), self.problem.constraints)
        choices = Choices.any_feasible(feasible)
        if policy in ("independent", "substituted"):
            # They carry the whole range, and choose only if the constraints forbid that.
            return self._search_within(choices.pinned | choices.free, policy, feasible, clock) or self._search(
                policy, feasible, choices, clock
            )
        if policy == "global":
            return self._search(policy, feasible, choices, clock)
        if self._assorted is None:
            # The sequential policy keeps half of its time for its second step.
            first = clock if policy == "assorted" else Clock(clock.remaining / 2, self._progress)
            self._assorted = self._search("assorted", feasible, choices, first), first.cut_short
        found, cut_short = self._assorted
        if policy == "sequential":
            found = (self._search_within(found.stocked, policy, feasible, clock) or found)._replace(search=found.search)
        clock.cut_short |= cut_short
        return found

    def _search_within(self, stocked: np.ndarray, policy: str, feasible: Feasible, clock: Clock) -> Found | None:
        """The orders of one assortment, or None if the constraints forbid it."""
        instance, assumed = feasible.instance, self._assumed(policy)
        # Where an empty shelf is the same as no product, a product may leave by having no order.
        listing_matters = feasible.floors_vary or assumed.model.empty_shelf_matters(assumed)
        noticed = listing_matters & (instance.customers.share + instance.scenarios.mean > 0)
        feasible = Feasible(instance, feasible.constraints, may_be_empty=instance.products["required"] | ~noticed)
        return (
            self._search(policy, feasible, Choices.only(stocked), clock) if feasible.allows(stocked[None])[0] else None
        )

    def _search(self, policy: str, feasible: Feasible, choices: Choices, clock: Clock) -> Found:
        settings, instance = self.problem.solver, self._assumed(policy)
        where = self._batch or find_device(settings.device)

        def best(instance: Instance, choices: Choices, limits: Feasible = feasible) -> Found:
            return search(instance, limits, choices, settings, self._optimizer, where, clock)

        most = most_at_stake(self.problem)
        if most is not None and self.stake is None:
            limits = Feasible(feasible.instance, feasible.constraints)
            self.stake = Stake(limits, most, partial(best, limits=limits))
        return (
            best(instance, choices) if self.stake is None else self.stake.best(instance, feasible, choices, best, clock)
        )

    def within(self, stocked: np.ndarray, clock: Clock) -> Found:
        """The global policy's orders for one assortment, which the limits on orders must allow."""
        feasible = Feasible(instance_of(self.problem), self.problem.constraints)
        return self._search("global", feasible, Choices.only(stocked), clock)
