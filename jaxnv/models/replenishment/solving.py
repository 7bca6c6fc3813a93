"""The plans of a batch of problems, whose rules are trained side by side."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from jaxnv.core.instance import Job
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Runtime
from jaxnv.errors import InfeasibleError
from jaxnv.models.replenishment.impossible import check_backorders, check_minimums
from jaxnv.models.replenishment.interim import with_interim
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.own_range import Range, StoreRule
from jaxnv.models.replenishment.search import best_rule, is_one_season, standing_order, trained_rule
from jaxnv.models.replenishment.service import with_fill_rates
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.today import todays_steps, with_todays_shift
from jaxnv.solver.training.ascent import Training, trained_together


def best_plans(jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
    return _together([_best_plan(job, runtime) for job in jobs], runtime)


def best_levels(plans: Sequence[Found], runtime: Runtime) -> list[Found]:
    """For the range of each plan, the best levels to order up to."""

    def levels(plan: Found) -> Training[Found]:
        if isinstance(plan.rule, StoreRule):
            return plan.rule.range.found((yield from levels(plan._replace(rule=plan.rule.own))))
        assert isinstance(plan.rule, OrderingRule)
        rule = yield from trained_rule(replace(plan.rule.shop, projects=False, penalty=0.0), runtime.clock)
        with suppress(InfeasibleError):  # The baseline then breaks that promise, and its plan says so.
            rule = yield from with_fill_rates(rule, runtime.clock)
        return _found(rule, "order-up-to")._replace(multipliers=None, converged=None)

    return _together(list(map(levels, plans)), runtime)


def _together(trainings: Sequence[Training[Found]], runtime: Runtime) -> list[Found]:
    """One shop's runs already fill a core's vectors, and a CPU is five times as slow at the gathers of vmapped ones."""
    return trained_together(
        trainings, runtime._replace(capacity=1) if runtime.devices[0].platform == "cpu" else runtime
    )


def _best_plan(job: Job, runtime: Runtime) -> Training[Found]:
    if own := Range.of(job.instance):
        return own.found((yield from _best_plan(own.job(job), runtime)))
    instance, feasible, choices = job
    shop = Shop(instance, feasible, choices.pinned | choices.free, instance.settings.seed)
    check_minimums(shop)
    check_backorders(shop)
    if is_one_season(shop):
        return _found(standing_order(shop, choices, runtime), "one-season")
    best = partial(best_rule, runtime=runtime)
    rule = yield from best(shop, choices)
    return _found((yield from with_interim(rule, shop, choices, best)), "trained-rule")


def _found(rule: OrderingRule, search: str) -> Found:
    today = with_todays_shift(rule.for_now)
    rule = today if rule.interim is None else replace(rule, interim=today)
    return Found(
        rule.carried, todays_steps(today, rule.shop.details.fixed).orders, rule.multipliers, rule.settled, search, rule
    )
