"""Stock that keeps. Its plan is a rule for every order, which is trained through a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxnv.core.instance import Instance, Job
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Runtime
from jaxnv.core.traits import POLICIES, Traits
from jaxnv.errors import InputError
from jaxnv.models.replenishment.exact import RuleEvaluator
from jaxnv.models.replenishment.interim import with_interim
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.polish import todays_orders
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.substituting import SubstitutingModel

if TYPE_CHECKING:
    from jaxnv.core.pytree import SmoothModel


class ReplenishmentModel(SubstitutingModel):
    name = "replenishment"
    traits = Traits(quick_evaluator=False, self_contained=True, policies=POLICIES)

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> RuleEvaluator:
        return RuleEvaluator(instance, stocked)

    def pytree(self, instance: Instance) -> SmoothModel:
        raise InputError("has no smooth profit of one set of orders, as its profit comes from a rule", place=self.name)

    def solve(self, jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
        return [_best_rule(job, runtime) for job in jobs]

    def baseline(self, instance: Instance, best: Found, runtime: Runtime) -> Found:
        """The best levels to order up to, for the same range."""
        from jaxnv.models.replenishment.search import trained_rule

        assert isinstance(best.rule, OrderingRule)
        levels = trained_rule(replace(best.rule.shop, projects=False), runtime)
        return _found(levels, "order-up-to")._replace(multipliers=None, converged=None)


REPLENISHMENT = ReplenishmentModel()


def _best_rule(job: Job, runtime: Runtime) -> Found:
    from jaxnv.models.replenishment.search import best_rule, is_one_season, standing_order

    instance, feasible, choices = job
    shop = Shop(instance, feasible, choices.pinned | choices.free, instance.settings.seed)
    if is_one_season(shop):
        return _found(standing_order(shop, choices, runtime), "one-season")
    best = partial(best_rule, runtime=runtime)
    return _found(with_interim(best(shop, choices), shop, choices, best), "trained-rule")


def _found(rule: OrderingRule, search: str) -> Found:
    return Found(rule.carried, todays_orders(rule.for_now), rule.multipliers, rule.settled, search, rule)
