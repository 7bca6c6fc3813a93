"""Stock that keeps. Its plan is a rule for every order, which is trained through a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxnv.core.evaluator import Evaluator
from jaxnv.core.feasible import FillFloors
from jaxnv.core.instance import Instance, Job
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Runtime
from jaxnv.core.traits import POLICIES, Traits
from jaxnv.errors import InputError
from jaxnv.models.replenishment.exact import RuleEvaluator
from jaxnv.models.replenishment.own_range import StoreEvaluator, StoreRule
from jaxnv.models.substituting import SubstitutingModel

if TYPE_CHECKING:
    from jaxnv.core.pytree import SmoothModel


class ReplenishmentModel(SubstitutingModel):
    name = "replenishment"
    traits = Traits(quick_evaluator=False, self_contained=True, policies=POLICIES)

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> Evaluator:
        return (StoreEvaluator if isinstance(instance.rule, StoreRule) else RuleEvaluator)(instance, stocked)

    def fill_floors(self, instance: Instance) -> FillFloors:
        """A fill rate holds for the rule in the long run, and puts no floor on any one order."""
        promised = int((instance.products["min_fill_rate"] > 0).sum())
        return FillFloors(partial(_no_floors, promised), vary=False)

    def pytree(self, instance: Instance) -> SmoothModel:
        raise InputError("has no smooth profit of one set of orders, as its profit comes from a rule", place=self.name)

    def solve(self, jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
        from jaxnv.models.replenishment.solving import best_plans

        return best_plans(jobs, runtime)

    def baseline(self, instance: Instance, best: Found, runtime: Runtime) -> Found:
        from jaxnv.models.replenishment.solving import best_levels

        return best_levels([best], runtime)[0]


def _no_floors(promised: int, stocked: np.ndarray, roughly: bool) -> np.ndarray:
    return np.zeros((*stocked.shape[:-1], promised))


REPLENISHMENT = ReplenishmentModel()
