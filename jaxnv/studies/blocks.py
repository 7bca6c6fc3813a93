"""Solve a block of a problem's variations as one batch, and many blocks on every core."""

import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import optax

from jaxnv.errors import InfeasibleError, warnings_held
from jaxnv.exact.feasible import Feasible
from jaxnv.exact.plans import as_evaluated
from jaxnv.models.base import Rule
from jaxnv.models.choice import checked, instance_of, model_of
from jaxnv.problem.instance import Instance
from jaxnv.problem.problem import Problem
from jaxnv.solver.at_stake import least_allowed
from jaxnv.solver.policies import Planner, check_optimizer, check_policy
from jaxnv.solver.runtime.batch import Batch
from jaxnv.solver.runtime.clock import Clock, Progress
from jaxnv.solver.runtime.devices import cores, find_device, find_devices, one_blas_thread
from jaxnv.solver.search.candidates import Found
from jaxnv.solver.search.stack import is_plain, most_in_a_stack, search_stack
from jaxnv.studies.points import variations
from jaxnv.studies.stacks import Point, Stacker, alike, stacked_keys

_LARGEST_BLOCK = 128
_RULES = 2
_ON_AN_ACCELERATOR = 8  # times as many
_CELLS = 2**22  # products × scenarios in a block, which bounds its memory
_WORK = 4096  # products², which keeps a block to seconds, so that a killed sweep loses little
_MOST_THREADS = 4  # the searches' own Python runs on one core at a time, and keeps about this many busy

Block = Sequence[tuple[int, Point]]  # points with their numbers
Item = TypeVar("Item")


class Answer(NamedTuple):
    """One policy's plan at one point, evaluated exactly. If the point is infeasible, `cause` says why."""

    status: str
    expected_profit: float | None = None
    assumed_profit: float | None = None
    objective: float | None = None
    assortment_size: int | None = None
    orders: list[float] | None = None
    cause: str | None = None
    search: str | None = None
    rule: Rule | None = None  # only if the study `keeps_rules`, as no file holds one


Answers = dict[int, list[Answer]]  # by the point's number, one for each policy


@dataclass(frozen=True, eq=False)
class Study:
    problem: Problem
    policies: tuple[str, ...]
    optimizer: optax.GradientTransformation | None = None
    keeps_rules: bool = False  # Its caller prices them, so a rule's answer has no profit.

    @classmethod
    def of(
        cls,
        problem: Problem,
        policies: str | Sequence[str] | None,
        optimizer: optax.GradientTransformation | None = None,
    ) -> "Study":
        problem = checked(problem)
        check_optimizer(optimizer, problem)
        names = ["global"] if policies is None else [policies] if isinstance(policies, str) else list(policies)
        names = list(model_of(problem).traits.policies) if names == ["all"] else names
        for name in names or [""]:
            check_policy(name, problem)
        return cls(problem, tuple(dict.fromkeys(names)), optimizer)

    @property
    def batch_size(self) -> int:
        """The points in a block. A time limit is for each point, so those cannot share their time."""
        products, scenarios = self.problem.scenarios.demand.shape
        if self.problem.solver.time_limit is not None or self.problem.solver.method != "gradient":
            return 1
        if self.problem.replenishment is not None:  # Each point trains a rule, which takes a second or more.
            return _RULES
        if model_of(self.problem).ascent() is not None:  # It may keep a state for each pair of products.
            products *= products
        return max(min(_LARGEST_BLOCK, _CELLS // (products * scenarios), _WORK // products**2), 1)

    @property
    def batch_size_here(self) -> int:
        """An accelerator needs more to keep it busy."""
        is_cpu = find_device(self.problem.solver.device).platform == "cpu"
        return self.batch_size * (1 if is_cpu or self.batch_size == 1 else _ON_AN_ACCELERATOR)

    def solve_block(self, block: Block, stop: threading.Event | None = None) -> Answers:
        """Points that stack are solved as arrays. The rest, and any that a stack leaves, have a search each."""
        batch = Batch(self.batch_size_here, find_devices(self.problem.solver.device), self.optimizer)
        stop = stop or threading.Event()
        answers: Answers = {}
        with one_blas_thread():
            for solved in batch.run(self._stack_jobs(block, batch), stop) or ():
                answers |= solved
            with warnings_held():  # They were given when the points were checked.
                rest = {number: self._stacker.at(point) for number, point in block if number not in answers}
            results = batch.run([functools.partial(self._solve_one, each, batch) for each in rest.values()], stop)
        return {} if results is None else answers | dict(zip(rest, results, strict=True))

    @functools.cached_property
    def _stacker(self) -> Stacker:
        return Stacker(variations(self.problem, self.batch_size))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_stacker"}

    def _stack_jobs(self, block: Block, batch: Batch) -> Iterator[Callable[[], Answers]]:
        if self.policies != ("global",) or self.optimizer is not None or self.problem.model is not None:
            return
        if not model_of(self.problem).defines("profits_of_a_stack"):
            return
        keys = stacked_keys(self.problem, block[0][1])
        for run in alike(block, [key for key in block[0][1] if key not in keys]):
            with warnings_held():
                first = self._stacker.at(run[0][1])
                feasible, points = Feasible(instance_of(first), first.constraints), [point for _, point in run]
                stack = self._stacker.stack(first, points, keys) if is_plain(feasible, first.solver) else None
            if stack is None:
                continue
            # Which search a problem has must not depend on the others in its stack.
            kinds = 2 * stack.customers.ever_substitute + stack.products["shortage_cost"].any(axis=1)
            for kind in np.unique(kinds):
                for rows in in_blocks(np.flatnonzero(kinds == kind).tolist(), most_in_a_stack(len(first.names))):
                    part, numbers = stack.part_of_stack(np.array(rows)), [run[row][0] for row in rows]
                    yield functools.partial(_solve_stack, part, numbers, feasible, first, batch)

    def solve_here(self, points: Iterable[tuple[int, Point]], count: int) -> Generator[Answers]:
        """Each block's answers as it ends."""
        threads, stop = min(cores() + 1, _MOST_THREADS) if self.batch_size > 1 else 1, threading.Event()
        blocks = in_blocks(points, min(self.batch_size_here, -(-count // threads)))
        with one_blas_thread(), ThreadPoolExecutor(threads, thread_name_prefix="jaxnv-block") as pool:
            try:
                yield from as_finished(
                    lambda block: pool.submit(self.solve_block, block, stop), blocks, lambda: threads
                )
            finally:
                stop.set()

    def solve_all(self, points: Sequence[Point], stage: str, progress: Progress | None) -> list[list[Answer]]:
        answers: Answers = {}
        with closing(self.solve_here(enumerate(points), len(points))) as blocks:
            for block in blocks:
                answers |= block
                Clock(None, progress).report(stage, len(answers), len(points))
        return [answers[number] for number in range(len(points))]

    def _solve_one(self, problem: Problem, batch: Batch) -> list[Answer]:
        alone = problem.solver.time_limit is not None or (self.batch_size == 1 and len(batch.devices) == 1)
        planner = Planner(problem, self.optimizer, None, None if alone else batch)
        try:
            decided = {policy: planner.decide(policy, Clock(problem.solver.time_limit)) for policy in self.policies}
        except InfeasibleError as error:
            return [Answer("infeasible", cause=error.cause)] * len(self.policies)
        answers = {policy: _answer(planner, policy, *each, self.keeps_rules) for policy, each in decided.items()}
        # Where a fill rate is not a floor on the order, a policy that misjudges substitution may gain by missing it.
        may_miss_fill_rates = (
            model_of(problem).defines("profit_and_shortfall") and problem.products["min_fill_rate"].any()
        )
        if "global" in answers and not may_miss_fill_rates:  # as in `compare`, it may take any other policy's plan
            others = [(answers[policy], found) for policy, (found, _) in decided.items() if policy != "global"]
            safe = [answer for answer, found in others if planner.is_safe(found.orders, found.rule)]
            best = max([answers["global"], *safe], key=lambda answer: answer.objective or 0.0)
            answers["global"] = best._replace(status=answers["global"].status, assumed_profit=best.expected_profit)
        return list(answers.values())


def _solve_stack(stack: Instance, numbers: list[int], feasible: Feasible, first: Problem, batch: Batch) -> Answers:
    """`first` is one of its problems. Those that have not converged, or put too much at stake, are left unanswered."""
    orders, converged, search = search_stack(stack, feasible, first.solver, batch)
    stocked, profits = (orders > 0) | stack.products["required"], _profits(stack, orders)
    if (most := first.substitution.most_at_stake) is not None:
        nobody = replace(stack, customers=stack.customers.fewer_substituting(0))
        best = _profits(nobody, search_stack(nobody, feasible, first.solver, batch).orders)
        converged = converged & (_profits(nobody, orders) >= least_allowed(best, most))
    figures = zip(numbers, profits.tolist(), stocked.sum(axis=1).tolist(), orders.tolist(), strict=True)
    return {
        number: [Answer("converged", profit, profit, profit, size, own, search=search)]
        for number, profit, size, own in itertools.compress(figures, converged)
    }


def _profits(stack: Instance, orders: np.ndarray) -> np.ndarray:
    stocked, profits = (orders > 0) | stack.products["required"], np.zeros(len(orders))
    codes = stocked @ 2 ** np.arange(stocked.shape[1])
    for code in np.unique(codes):
        rows = np.flatnonzero(codes == code)
        profits[rows] = stack.model.profits_of_a_stack(stack.part_of_stack(rows), stocked[rows[0]], orders[rows])
    return profits


def _answer(planner: Planner, policy: str, found: Found, status: str, keeps_rules: bool) -> Answer:
    problem = planner.problem
    if keeps_rules and found.rule is not None:
        return Answer(status, orders=found.orders.tolist(), search=found.search, rule=found.rule)
    instance, stocked, quantities = as_evaluated(instance_of(problem), found.orders, found.rule)
    evaluator = instance.evaluator(stocked)
    profit = evaluator.profit(quantities)
    objective = profit if instance.risk is None else evaluator.objective(quantities)
    assumed = planner.assumed_profit(policy, found.orders, found.rule, profit)
    return Answer(status, profit, assumed, objective, int(stocked.sum()), found.orders.tolist(), search=found.search)


def in_blocks(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    remaining = iter(items)
    while block := list(itertools.islice(remaining, max(size, 1))):
        yield block


def as_finished(
    submit: Callable[[Block], Future[Answers]], blocks: Iterator[Block], window: Callable[[], int]
) -> Iterator[Answers]:
    """Keep `window()` blocks in hand and no more, so that memory does not grow with the sweep.

    `window` is asked each second while blocks are running, and never once all have ended.
    """
    running: set[Future[Answers]] = set()
    waiting = next(blocks, None)
    while running or waiting is not None:
        room = window()
        while waiting is not None and len(running) < room:
            running.add(submit(waiting))
            waiting = next(blocks, None)
        finished, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)
        for future in finished:
            yield future.result()
