"""A user's `Model`, as the rest of jaxnv sees it. `pinning` makes one."""

import dataclasses
import inspect
from collections.abc import Iterator, Sequence
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxnv.core.evaluator import Evaluator
from jaxnv.core.instance import Instance, Job
from jaxnv.core.model import AbstractModel, Bound, Hints, Solved
from jaxnv.core.plan import Found
from jaxnv.core.pytree import SmoothModel, SmoothProfit
from jaxnv.core.runtime import Runtime
from jaxnv.core.settings import Settings
from jaxnv.errors import InputError, warn
from jaxnv.models.own.base import FunctionModel, Model
from jaxnv.models.own.blame import refuse_plan
from jaxnv.models.own.evaluator import UnsmoothedEvaluator
from jaxnv.models.own.joint import solve_jointly
from jaxnv.solver.search.assortments import search_by_slopes

_AGREEMENT = 1e-3  # Of profit. A smooth profit may be an approximation, but should not be further out than this.


class OwnModel(AbstractModel):
    """It is pinned to what the user's code computed when it was traced.

    Attributes:
        given: the user's own object.
        profit: its JAX functions.
        reads: the columns that it reads, or None if it has parameters of its own that may come from any.
    """

    def __init__(self, given: Model, profit: SmoothProfit, reads: frozenset[str] | None) -> None:
        self.given, self.profit, self.reads, self.name = given, profit, reads, given.name
        self.traits = given.traits

    @property
    def hints(self) -> Hints:
        start = None if type(self.given).start is Model.start else self._start
        return Hints(nearest_season=self.given.nearest_season, start=start, explain_failure=refuse_plan)

    def evaluator(self, instance: Instance, stocked: np.ndarray) -> Evaluator:
        return self.given.evaluator(instance, stocked)

    def pytree(self, instance: Instance) -> SmoothModel:
        # The resources are used at the table's numbers, whatever else the model leaves out.
        table = {name: instance.products[name] for name in ("price", "cost")}
        model = SmoothModel.of(self.profit, table | self.given.parameters(instance), instance.scenarios, instance.risk)
        decisions: dict[str, Any] = dict(instance.decisions or {})
        return dataclasses.replace(model, decisions=decisions)

    def solve(self, jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
        """The joint ascent and the scan for peaks take one problem at a time, so a study uses them only if it must."""
        may_skip = runtime.capacity > 1 and not self.profit.may_jump and runtime.optimizer is None
        plain = [at for at, job in enumerate(jobs) if may_skip and _is_plain(job.instance)]
        plans = {plain[at]: found for at, found in search_by_slopes([jobs[at] for at in plain], runtime).items()}
        rest = [at for at in range(len(jobs)) if at not in plans]
        plans |= zip(rest, solve_jointly([jobs[at] for at in rest], runtime), strict=True)
        return [plans[at] for at in range(len(jobs))]

    def bound(self, instance: Instance, solved: Solved) -> Bound:
        bound = self.given.bound(instance, solved)
        return bound if isinstance(bound, Bound) else Bound(float(bound), f"the model {self.name}'s own")

    def _start(self, instance: Instance, stocked: np.ndarray) -> np.ndarray | None:
        if (orders := self.given.start(instance, stocked.copy())) is None:
            return None
        orders = np.asarray(orders, float)
        if orders.shape != stocked.shape or not np.isfinite(orders).all():
            cause = f"its start must be a finite order for each of the {len(stocked)} products, or None, and not"
            raise InputError(f"{cause} {orders}", place=f"model {self.name}")
        return np.maximum(orders, 0)

    def check_evaluator(self, instance: Instance, found: Found, reported: float) -> None:
        """Say so if the user's evaluator and profit disagree on this plan. Either may be the one at fault."""
        evaluator, orders = instance.under(found)
        if type(evaluator) is UnsmoothedEvaluator:
            return
        unsmoothed = UnsmoothedEvaluator(evaluator.instance, evaluator.stocked).scenario_profits(orders)
        mean, size = (values @ instance.scenarios.weights for values in (unsmoothed, np.abs(unsmoothed)))
        if abs(mean - reported) > _AGREEMENT * size:
            warn(
                f"the model {self.name} gives this plan a profit of {mean:.6g}, but its evaluator gives "
                f"{reported:.6g}; the search followed the first, and the plan reports the second"
            )

    def identity(self, instance: Instance) -> Iterator[Any]:
        """All that tells it from another model, or from itself before an edit, in any process."""
        yield self.profit.key
        if isinstance(self.given, FunctionModel):
            return
        # The rest of a class is NumPy, which cannot be traced. So its code counts, and so do its results for a plan.
        classes = [each for each in type(self.given).__mro__ if each not in Model.__mro__]
        everything = np.ones(len(instance.products), bool)
        # A sweep on a cluster may name a device that only the workers have.
        evaluator = dataclasses.replace(instance, settings=Settings(device="cpu")).evaluator(everything)
        for each in (*classes, type(evaluator)):
            for name, member in sorted(vars(each).items()):
                yield from (name, *_instructions(member.__code__)) if inspect.isfunction(member) else ()
        yield vars(self.given)
        yield jax.tree.leaves(self.given.parameters(instance))
        yield evaluator.profit(np.ceil(instance.scenarios.mean)), self.given.start(instance, everything)


def _is_plain(instance: Instance) -> bool:
    settings, is_small = instance.settings, len(instance.products) <= instance.model.traits.enumerated_products
    is_usual = settings.effort == 1 and settings.search == "auto"
    return is_small and is_usual and not instance.decisions and instance.risk is None


def _instructions(code: CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield from _instructions(constant) if isinstance(constant, CodeType) else [constant]
