"""The search's one way to the compiled ascent: candidates in, and the same candidates ascended and evaluated out."""

import copy
import dataclasses
from typing import Any

import numpy as np

from jaxnv.core.instance import Job
from jaxnv.core.runtime import Runtime
from jaxnv.solver import tuning
from jaxnv.solver.ascent.task import Starts, for_optimizer
from jaxnv.solver.runtime.rows import RowProgram
from jaxnv.solver.runtime.runner import Runner
from jaxnv.solver.schedule import Schedule
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.measured import refuse_failure
from jaxnv.solver.search.stack import Stack


class Engine:
    """It holds a stack of problems on the device. Each candidate says which of them it is for.

    A stage that only some problems need takes each as a stack of one, by `only`.
    """

    def __init__(self, stack: Stack, runtime: Runtime) -> None:
        task = stack.tasks[0]
        self.clock, self.optimizer, self.layout = runtime.clock, runtime.optimizer, stack.layout
        self.traits, self.own_ascent = stack.instance.model.traits, task.model.profit.ascent
        self.chunks, self.coarse, self.is_smooth = int(task.chunks.used), stack.coarse, stack.is_smooth
        self._runner = Runner(stack.tasks, stack.layout, runtime, stack.cells_per_pass)
        self._hold(stack, 0)

    @classmethod
    def of(cls, job: Job, runtime: Runtime) -> "Engine":
        return cls(Stack(job, runtime), runtime)

    def _hold(self, stack: Stack, first_on_device: int) -> None:
        self.stack, self._first_on_device, self.surrogate = stack, first_on_device, stack.surrogate
        self.instance, self.feasible, self.choices = stack.instance, stack.feasible, stack.choices

    def __len__(self) -> int:
        return len(self.stack)

    def only(self, problem: int) -> "Engine":
        one = copy.copy(self)
        one._hold(self.stack.only(problem), self._first_on_device + problem)
        return one

    def in_units(self, candidates: Candidates, held: np.ndarray | None = None) -> Starts:
        """The candidates as the compiled ascent takes them."""
        return self.stack.in_units(candidates, held)._replace(problem=candidates.problem + self._first_on_device)

    def demand_scale(self, candidates: Candidates) -> np.ndarray:
        return self.surrogate.of(candidates.problem).demand_scale(candidates.stocked, candidates.orders)

    def each_row(
        self, program: RowProgram, problem: np.ndarray, rows: Any, shared: Any = None, chunks: int | None = None
    ) -> Any:
        """A compiled program's results for rows of arrays, each on the first `chunks` of its problem's scenarios."""
        chunks = self.chunks if chunks is None else min(chunks, self.chunks)
        return self._runner.each_row(program, problem + self._first_on_device, rows, shared, chunks)

    def no_candidates(self) -> Candidates:
        nothing = np.zeros((0, len(self.instance.products)))
        return Candidates.unevaluated(nothing > 0, nothing, self.feasible.no_multipliers())

    def fitted(self, schedule: Schedule) -> Schedule:
        """The schedule for these scenarios, and for the caller's optimiser or the model's ascent if there is one."""
        if self.own_ascent is not None:
            return self.own_ascent.fitted(
                schedule, self.chunks, self.stack.cells_per_pass, self.instance.risk is not None
            )
        per_step = min(schedule.chunks_per_step, self.chunks)
        more = min(schedule.chunks_per_step // per_step, tuning.MOST_EXTRA_STEPS_AMONG_KINKS if self.coarse else 1)
        evaluated = min(schedule.chunks_evaluated, self.chunks)
        schedule = schedule._replace(steps=schedule.steps * more, chunks_per_step=per_step, chunks_evaluated=evaluated)
        return for_optimizer(schedule, self.optimizer)

    def cells(self, schedule: Schedule) -> int:
        """The work of one candidate, as products × scenarios × passes."""
        return self.fitted(schedule).passes * self.stack.cells_per_pass

    def starts(self, served: np.ndarray, stocked: np.ndarray, stage: str, problem: np.ndarray | int = 0) -> Candidates:
        """Orders to ascend these assortments from. A product that is stocked but not `served` starts with none."""
        candidates = self.surrogate.of(problem).starts(served, stocked)
        candidates.problem[:] = problem
        if (start := self.instance.model.hints.start) is not None:
            for row, assortment in enumerate(stocked):
                if (own := start(self.instance, assortment)) is not None:
                    candidates.orders[row] = served[row] * own
        return self.within_reach(candidates, stage)

    def within_reach(self, candidates: Candidates, stage: str) -> Candidates:
        """The candidates near their optima, if the surrogate cannot put them there.

        A schedule's steps add up to only a few demand scales. So each candidate travels in long steps, and one that
        used most of them goes again with longer ones, which covers any distance in a time that grows as its logarithm.
        """
        if not self.surrogate.is_measured or self.own_ascent is not None:
            return candidates
        reached, rows, stride = Candidates.joined(candidates), np.arange(len(candidates)), 1.0
        for _ in range(tuning.MOST_APPROACHES):
            if not len(rows):
                break
            before, longer = reached[rows], {"first_step": stride * tuning.APPROACH.first_step}
            after = self.run(before, tuning.APPROACH._replace(**longer), stage)
            covered = np.abs(after.orders - before.orders) / self.demand_scale(before)
            reached.orders[rows], reached.multipliers[rows] = after.orders, after.multipliers
            rows, stride = rows[(covered > stride * tuning.STILL_APPROACHING).any(axis=1)], min(2 * stride, 8.0)
        return reached

    def run(
        self,
        candidates: Candidates,
        schedule: Schedule,
        stage: str,
        held: np.ndarray | None = None,
        finishing: bool = False,
    ) -> Candidates:
        """Ascend and evaluate each candidate. Those that time does not allow for are left as they are.

        The `held` products keep their orders, and a run that is `finishing` ignores the time limit. An assortment
        that the constraints forbid is evaluated all the same.
        """
        return self.run_as_given(candidates, self.fitted(schedule), stage, held, finishing)

    def run_as_given(
        self, candidates: Candidates, schedule: Schedule, stage: str, held: np.ndarray | None, finishing: bool
    ) -> Candidates:
        """`run`, for a schedule that has been `fitted`."""
        run = dataclasses.replace(
            Candidates.joined(candidates), deviations=np.zeros((len(candidates), tuning.BATCH_MEANS))
        )
        for at, ends in self._runner.ascend(self.in_units(candidates, held), schedule, stage, finishing):
            quantity, money, multipliers = self.stack.units(run.problem[at])
            run.orders[at], run.multipliers[at] = ends.orders * quantity, ends.multipliers * multipliers
            for row in at.start + np.flatnonzero(~np.isfinite(ends.profit))[:1]:
                refuse_failure(self.only(run.problem[row]).instance, run.stocked[row], run.orders[row])
            run.profit[at], run.deviations[at] = ends.profit * money, ends.deviations * money[:, None]
            run.profit_scale[at], run.shortfall[at] = ends.profit_scale * money, ends.shortfall * quantity
            run.residual[at] = ends.residual
        if held is not None:
            run.orders[:, held] = candidates.orders[:, held]  # to the last digit
        return run
