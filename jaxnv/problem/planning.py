"""Solve one problem, which is a batch of one."""

from collections.abc import Iterator
from contextlib import contextmanager

import optax

from jaxnv.core.plan import Found, Plan
from jaxnv.core.runtime import Clock, Progress, Runtime
from jaxnv.core.traits import POLICIES
from jaxnv.devices import find_device, on_device
from jaxnv.errors import InputError, blaming, listing, suggestion, warn
from jaxnv.models.own.model import OwnModel
from jaxnv.problem.certify import certified
from jaxnv.problem.instances import checked, instance_of, model_of, refuse_a_rule, refuse_a_whole_shop
from jaxnv.problem.plans import plan_of
from jaxnv.problem.problem import Problem
from jaxnv.solver.policies import Planner
from jaxnv.solver.runtime.threads import one_blas_thread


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
        refuse_a_whole_shop(problem, "certify")
    check_optimizer(optimizer, problem)
    if problem.constraints.stores is not None:
        warn("[constraints] stores is not used, as the stores are not being planned apart; --by does that")
    with solving(problem, optimizer, progress) as runtime:
        (found,) = Planner([instance_of(problem)], runtime).decide(policy, runtime.clock)
        runtime.clock.report("Evaluating", 0, 1)
        plan = checked_plan(problem, found, policy)
        assert found.multipliers is not None
        return certified(problem, plan, found.multipliers, runtime.clock) if certify else plan


def compare(
    problem: Problem, *, optimizer: optax.GradientTransformation | None = None, progress: Progress | None = None
) -> dict[str, Plan]:
    """Each policy's plan, in the paper's order: independent, assorted, substituted, sequential, global.

    A model may add baselines, such as the levels that ignore substitution and give every product one fill rate.
    """
    problem = checked(problem)
    for policy in POLICIES:
        check_policy(policy, problem)
    check_optimizer(optimizer, problem)
    with solving(problem, optimizer, progress) as runtime:
        planner, seconds = Planner([instance_of(problem)], runtime), problem.solver.time_limit
        plans = {each: plan_of(problem, planner.decide(each, Clock(seconds, progress))[0], each) for each in POLICIES}
        # The global policy may choose any other's plan, so it must not do worse through rounding or a missed move.
        best = plans["global"]
        for plan in plans.values():
            if plan.objective > best.objective and not plan.violations and planner.are_safe([plan.found])[0]:
                best = plan.in_place_of(best)
    return plans | {"global": best} | ({"baseline": baseline} if (baseline := baseline_of(problem, best)) else {})


def baseline_of(problem: Problem, best: Plan) -> Plan | None:
    with solving(problem, None, None) as runtime:
        found = model_of(problem).baseline(instance_of(problem), best.found, runtime)
        return found and plan_of(problem, found, "baseline")


def checked_plan(problem: Problem, found: Found, policy: str) -> Plan:
    """The plan, with a warning if a user's evaluator and profit disagree on it."""
    plan = plan_of(problem, found, policy)
    if isinstance(problem.model, OwnModel):
        problem.model.check_evaluator(instance_of(problem), found, plan.expected_profit)
    return plan


@contextmanager
def solving(
    problem: Problem, optimizer: optax.GradientTransformation | None, progress: Progress | None
) -> Iterator[Runtime]:
    """Where and for how long one problem is solved. An error within names the problem's file."""
    with one_blas_thread(), blaming(problem.source), on_device(problem.solver.device):
        yield Runtime(Clock(problem.solver.time_limit, progress), (find_device(problem.solver.device),), optimizer)


def check_policy(policy: object, problem: Problem) -> None:
    if policy not in POLICIES:
        raise InputError(f"{policy!r} is not a policy; {suggestion(str(policy), POLICIES)}", place="policy")
    if policy != "global" and problem.simulation is not None:
        cause = 'has only the policy "global"; to compare rules, evaluate each of them'
        raise InputError(cause, problem.source, "the Simulation")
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
    if optimizer is not None and (model := model_of(problem)).pytree(instance_of(problem)).profit.ascent is not None:
        raise InputError(f"the {model.name} model has an ascent of its own; leave it out", place="optimizer")
