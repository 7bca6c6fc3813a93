"""The protocol that every model follows, whether it is built in or a user's own.

A model must say three things: what a plan earns exactly (`evaluator`), what it earns smoothly (`pytree`), and how the
best plan is found (`solve`). The other methods have defaults. Nothing here imports JAX, so that a plan can be evaluated
without it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxnv.core.feasible import Feasible, FillFloors
from jaxnv.core.plan import Found, Plan
from jaxnv.core.runtime import Clock, Runtime
from jaxnv.core.traits import Traits

if TYPE_CHECKING:
    from jaxnv.core.evaluator import Evaluator
    from jaxnv.core.instance import Instance, Job
    from jaxnv.core.pytree import SmoothModel, Units


class Bound(NamedTuple):
    """An objective that no plan can exceed on the instance's scenarios, and how that was proved."""

    value: float  # It is infinite if no bound applies.
    method: str
    orders: np.ndarray | None = None  # The best plan that the proof came across, if it looked at any.


class Solved(NamedTuple):
    """What the search found. It may guide a proof, which must hold whatever is here."""

    plan: Plan
    multipliers: np.ndarray  # of the resources
    feasible: Feasible
    clock: Clock


class Hints(NamedTuple):
    """What a model may tell the assortment search, to make it quicker or surer. The search needs none of it.

    Attributes:
        closed_form: the plans of a job for which no search is needed, or else None.
        nearest_season: a season of the default model whose best plans are like this instance's. The search takes its
            starts, its step sizes and the moves worth trying from it. Without one it measures each product's profit.
        start: orders from which to ascend an assortment, or None.
        in_units: the pytree in about the given units, so that float32 sees the same numbers in any, and the units that
            it chose. Otherwise the quantities are converted on their way to the profit.
        rounding: takes the place of the search for whole packs. `search/packs.py` gives its arguments.
        patches: estimates the gain of a move from the few products that it disturbs, as in `search/patches.py`.
        stacks: whether these, the pytree and the evaluator's `objectives` all take a stack of problems.
        explain_failure: raises an error that says why a plan's profit, or else its slope, is not a number.
    """

    closed_form: Callable[[Job, Runtime], list[Found] | None] = lambda job, runtime: None
    nearest_season: Callable[[Instance], Instance | None] = lambda instance: None
    start: Callable[[Instance, np.ndarray], np.ndarray | None] | None = None
    in_units: Callable[[Instance, Units], tuple[SmoothModel, Units]] | None = None
    rounding: Callable[..., Any] | None = None
    patches: Callable[[SmoothModel, np.ndarray, np.ndarray], Any] | None = None
    stacks: bool = False
    explain_failure: Callable[[Instance, np.ndarray, np.ndarray, bool], None] = lambda *plan: None


class AbstractModel(ABC):
    name: str  # what messages and reports call it
    traits: Traits

    @abstractmethod
    def evaluator(self, instance: Instance, stocked: np.ndarray) -> Evaluator:
        """What evaluates the orders of one assortment exactly, in float64."""

    @abstractmethod
    def pytree(self, instance: Instance) -> SmoothModel:
        """The instance's numbers, still in NumPy and without its limits, with the smooth profit that reads them."""

    @abstractmethod
    def solve(self, jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
        """The best plan for each problem of a batch."""

    @property
    def hints(self) -> Hints:
        return Hints()

    def assumed(self, instance: Instance, policy: str) -> Instance:
        """The instance as one of its `traits.policies` sees it."""
        return instance

    def fill_floors(self, instance: Instance) -> FillFloors:
        """The orders that the products' `min_fill_rate` needs. It is asked only if some product has one."""
        cause = f"the model {self.name} does not say what orders a fill rate needs; use min_order for min_fill_rate"
        instance.products.forbid(instance.products["min_fill_rate"] > 0, "min_fill_rate", cause.replace("{", "{{"))
        raise AssertionError("some product has a min_fill_rate")

    def bound(self, instance: Instance, solved: Solved) -> Bound:
        """For `certify`: an objective that no plan can exceed on the instance's scenarios."""
        return Bound(np.inf, f"no bound applies: the model {self.name} gives none")

    def baseline(self, instance: Instance, best: Found, runtime: Runtime) -> Found | None:
        """The textbook plan to compare the best one with, if the model has one of its own."""
        return None
