"""Turn a problem's variations into batches for the solver, and solve many batches on every core."""

import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import optax

from jaxnv.core.instance import Instance, by_instance
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Clock, Progress, Runtime
from jaxnv.demand.sampler import Sampler
from jaxnv.demand.together import draw_together
from jaxnv.devices import find_device, find_devices, on_device
from jaxnv.errors import InfeasibleError, InputError, warnings_held
from jaxnv.problem.instances import checked, instance_of, model_of
from jaxnv.problem.planning import check_optimizer, check_policy
from jaxnv.problem.plans import on_fresh_scenarios
from jaxnv.problem.problem import Problem
from jaxnv.solver.policies import Planner
from jaxnv.solver.runtime.threads import cores, one_blas_thread
from jaxnv.studies.points import Variations
from jaxnv.studies.stacks import Point, Stacker, alike, stacked_keys

_LARGEST_BLOCK = 128
_RULES = 2  # points in a block under replenishment, where each trains an ordering rule
_SIMULATIONS = 8  # points in a block of a user's simulation, whose rules are trained together
_ON_AN_ACCELERATOR = 8  # A batch is larger by this factor on a GPU or TPU, to keep it busy.
_CELLS = 2**22  # products × scenarios in a block, which bounds its memory
_WORK = 4096  # The most points × products² in a block. It then takes seconds, so a killed sweep loses little.
_MOST_THREADS = 4  # The searches' Python code runs on one core at a time, so more threads would only wait.

Block = Sequence[tuple[int, Point]]  # points with their numbers
Sequel = Callable[[dict[int, dict[str, Found]], Runtime], dict[int, Any]]  # from a block's plans, by point and policy
Item = TypeVar("Item")
Result = TypeVar("Result")


class Answer(NamedTuple):
    """One policy's plan at one point, as a checkpoint holds it. If the point is infeasible, `cause` says why."""

    status: str
    expected_profit: float | None = None
    assumed_profit: float | None = None
    objective: float | None = None
    assortment_size: int | None = None
    orders: list[float] | None = None
    cause: str | None = None
    search: str | None = None
    decisions: dict[str, list[float]] | None = None
    parameters: dict[str, list[float]] | None = None  # of a rule of the user's own form
    fresh: list[float] | None = None  # the profit on new scenarios, and the ends of its interval


class Decided(NamedTuple):
    """One batch, solved. `plans` has a list for each policy, with a plan for each of the batch's problems."""

    instances: list[Instance]
    planner: Planner
    plans: dict[str, list[Found]]


Answers = dict[int, list[Answer]]  # by the point's number, one for each policy


@dataclass(frozen=True, eq=False)
class Study:
    problem: Problem
    policies: tuple[str, ...]
    optimizer: optax.GradientTransformation | None = None
    fresh: bool = False  # whether each plan is evaluated on new scenarios too

    @classmethod
    def of(
        cls,
        problem: Problem,
        policies: str | Sequence[str] | None,
        optimizer: optax.GradientTransformation | None = None,
        fresh: bool = False,
    ) -> "Study":
        problem = checked(problem)
        check_optimizer(optimizer, problem)
        names = ["global"] if policies is None else [policies] if isinstance(policies, str) else list(policies)
        names = list(model_of(problem).traits.policies) if names == ["all"] else names
        for name in names or [""]:
            check_policy(name, problem)
        if fresh and not problem.has_a_rule and problem.review is None:
            if problem.sampler is None:
                cause = "needs a distribution, as a history has no other scenarios; use a backtest"
                raise InputError(cause, problem.source, "fresh")
            if problem.sources.random.given:
                cause = "cannot draw random values again that were given as rows; give their distribution"
                raise InputError(cause, problem.source, "fresh")
        return cls(problem, tuple(dict.fromkeys(names)), optimizer, bool(fresh))

    @property
    def batch_size(self) -> int:
        """The points in a block. A time limit is for each point, so those cannot share their time."""
        products, scenarios = self.problem.scenarios.demand.shape
        if self.problem.solver.time_limit is not None or self.problem.solver.method != "gradient":
            return 1
        if self.problem.replenishment is not None:  # Each point trains a rule, which takes a second or more.
            return _RULES
        if self.problem.simulation is not None:
            return _SIMULATIONS
        if (traits := model_of(self.problem).traits).pairwise and traits.concave:  # It keeps a state for each pair.
            products *= products
        return max(min(_LARGEST_BLOCK, _CELLS // (products * scenarios), _WORK // products**2), 1)

    @property
    def batch_size_here(self) -> int:
        return self.batch_size_on(find_device(self.problem.solver.device).platform)

    def batch_size_on(self, device: str) -> int:
        """An accelerator needs more to keep it busy."""
        is_small = device.startswith(("cpu", "auto")) or self.batch_size == 1
        return self.batch_size * (1 if is_small else _ON_AN_ACCELERATOR)

    def solve_block(self, block: Block, report: Progress | None = None) -> Answers:
        """Each point's answers, evaluated exactly."""
        answers: Answers = {}
        with one_blas_thread(), on_device(self.problem.solver.device):
            stacker = self._stacker(block)
            for numbers, outcome in self._decided(block, stacker, report):
                if isinstance(outcome, InfeasibleError):
                    answers |= {
                        number: [Answer("infeasible", cause=outcome.cause)] * len(self.policies) for number in numbers
                    }
                else:
                    samplers = self._samplers(stacker, dict(block), numbers, outcome.instances)
                    answers |= dict(zip(numbers, _answers(outcome, samplers), strict=True))
        return answers

    def _samplers(
        self, stacker: Stacker, points: dict[int, Point], numbers: list[int], batch: list[Instance]
    ) -> list[Sampler | None] | None:
        """What draws each instance's new scenarios, if those are wanted."""
        if not self.fresh:
            return None
        firsts = np.cumsum([0, *(instance.problems for instance in batch[:-1])])
        with warnings_held():
            return [stacker.at(points[numbers[first]]).sampler for first in firsts]

    def find_all(
        self,
        points: Sequence[Point],
        places: Sequence[str],
        stage: str,
        progress: Progress | None,
        then: Sequel | None = None,
    ) -> list[Any]:
        """Each point's plan by each policy, not yet evaluated, or what `then` makes of those on the block's thread.

        An infeasible point is an error, named by its place.
        """

        def found_in(block: Block, report: Progress) -> dict[int, Any]:
            found = {}
            for numbers, outcome in self._decided(block, self._stacker(block), report):
                if isinstance(outcome, InfeasibleError):
                    raise InfeasibleError(outcome.cause, self.problem.source, places[numbers[0]])
                for at, number in enumerate(numbers):
                    found[number] = {policy: plans[at] for policy, plans in outcome.plans.items()}
            return then(found, self._runtime(report)) if then else found

        every: dict[int, Any] = {}
        with closing(self.on_every_core(found_in, enumerate(points), len(points))) as blocks:
            for block in blocks:
                every |= block
                Clock(None, progress).report(stage, len(every), len(points))
        return [every[number] for number in range(len(points))]

    def _runtime(self, report: Progress | None) -> Runtime:
        devices = tuple(find_devices(self.problem.solver.device))
        return Runtime(Clock(None, report), devices, self.optimizer, self.batch_size_here)

    def _decided(
        self, block: Block, stacker: Stacker, report: Progress | None
    ) -> Iterator[tuple[list[int], Decided | InfeasibleError]]:
        """A batch is halved until its infeasible points stand alone. So does a point that has a time limit."""
        with warnings_held():  # They were given when the points were checked.
            waiting = [list(self._instances(block, stacker))]
        runtime = self._runtime(report)
        while waiting:
            batch = waiting.pop()
            numbers, instances = [number for own, _ in batch for number in own], [instance for _, instance in batch]
            seconds = next(filter(None, (instance.settings.time_limit for instance in instances)), None)
            try:
                if len(batch) == 1 or seconds is None:
                    planner = Planner(instances, runtime)
                    plans = {policy: planner.decide(policy, Clock(seconds, report)) for policy in self.policies}
                    yield numbers, Decided(instances, planner, plans)
                    continue
            except InfeasibleError as error:
                if len(batch) == 1:
                    yield numbers, error
                    continue
            waiting += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]

    def _instances(self, block: Block, stacker: Stacker) -> Iterator[tuple[list[int], Instance]]:
        """With the numbers of their points. Points that differ only in what can be stacked need no problem each."""
        keys = stacked_keys(self.problem, block[0][1]) if self.policies == ("global",) else []
        for run in alike(block, [key for key in block[0][1] if key not in keys]):
            numbers, points = np.array([number for number, _ in run]), [point for _, point in run]
            stack = stacker.stack(points, keys) if len(run) > 1 else None
            if stack is None:
                yield from (([number], instance_of(stacker.at(point))) for number, point in run)
                continue
            # The search branches on these two, and must treat a problem in a stack as it would treat it alone.
            kinds = 2 * stack.customers.ever_substitute + stack.products["shortage_cost"].any(axis=1)
            for rows in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
                yield numbers[rows].tolist(), stack.of(rows)

    def _stacker(self, block: Block) -> Stacker:
        """Where the block's points vary a distribution, their scenarios are drawn now, on the device."""
        variations, matrices = self._shared_by_blocks
        with warnings_held():
            ready = variations.ready_for(point for _, point in block) if self.problem.sampler else variations
        return Stacker(ready, matrices)

    @functools.cached_property
    def _shared_by_blocks(self) -> tuple[Variations, dict[Any, Any]]:
        draw = functools.partial(draw_together, platform=find_device(self.problem.solver.device).platform)
        return Variations.of(self.problem, draw, self.batch_size), {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_shared_by_blocks"}

    def on_every_core(
        self, work: Callable[[Block, Progress], Result], points: Iterable[tuple[int, Point]], count: int
    ) -> Generator[Result]:
        """What `work` makes of each block, as it ends. Closing this stops those that are under way."""
        threads, stop = min(cores() + 1, _MOST_THREADS) if self.batch_size > 1 else 1, threading.Event()
        blocks = in_blocks(points, min(self.batch_size_here, -(-count // threads)))

        def unless_stopped(*_: Any) -> None:
            if stop.is_set():
                raise CancelledError

        def in_a_thread(block: Block) -> Result:
            with jax.default_device(device):
                return work(block, unless_stopped)

        device = find_device(self.problem.solver.device)
        with one_blas_thread(), ThreadPoolExecutor(threads, thread_name_prefix="jaxnv-block") as pool:
            try:
                yield from as_finished(lambda block: pool.submit(in_a_thread, block), blocks, lambda: threads)
            finally:
                stop.set()


def _answers(decided: Decided, samplers: list[Sampler | None] | None) -> Iterator[list[Answer]]:
    """For each problem, one for each policy. As in `compare`, the global one may take any other policy's plan."""
    instances, planner, plans = decided
    by_policy = {
        policy: [answer for pair in by_instance(instances, found) for answer in _evaluated(*pair, policy)]
        for policy, found in plans.items()
    }
    for policy, answers in by_policy.items() if samplers else ():
        own = zip(samplers or (), by_instance(instances, plans[policy]), strict=True)
        estimates = (
            _afresh(sampler, each.of(at), found[at]) for sampler, (each, found) in own for at in range(len(found))
        )
        by_policy[policy] = [answer._replace(fresh=fresh) for answer, fresh in zip(answers, estimates, strict=True)]
    for policy in (policy for policy in plans if policy != "global" and "global" in plans):
        is_safe, pairs = planner.are_safe(plans[policy]), zip(by_policy["global"], by_policy[policy], strict=True)
        for at, (best, other) in enumerate(pairs):
            is_better = (other.objective or 0.0) > (best.objective or 0.0)
            if is_better and is_safe[at] and _meets_fill_rates(instances[at], plans[policy][at]):
                by_policy["global"][at] = other._replace(status=best.status, assumed_profit=other.expected_profit)
    return map(list, zip(*by_policy.values(), strict=True))


def _afresh(sampler: Sampler | None, instance: Instance, found: Found) -> list[float]:
    """A rule, and periodic review, are evaluated on demand that they were not fitted to in any case."""
    if sampler is not None and found.rule is None:
        estimate = on_fresh_scenarios(sampler, instance, found)
    else:
        evaluator, quantities = instance.under(found)
        if (interval := evaluator.outcome(quantities).interval) is None:
            return [evaluator.profit(quantities)] * 3
        estimate = interval
    return [estimate.mean, estimate.low, estimate.high]


def _meets_fill_rates(instance: Instance, found: Found) -> bool:
    """Where a fill rate is not a floor on the order, a policy that misjudges substitution may gain by missing it."""
    if not (rates := instance.products["min_fill_rate"]).any():
        return True
    evaluator, quantities = instance.under(found)
    outcome = evaluator.outcome(quantities)
    return outcome.fill_rate is None or bool((outcome.fill_rate + outcome.fill_error >= rates)[evaluator.stocked].all())


def _evaluated(instance: Instance, plans: Sequence[Found], policy: str) -> Iterator[Answer]:
    profits, assumed = instance.profits(plans), instance.model.assumed(instance, policy)
    figures = (
        profits,
        profits if assumed is instance else assumed.profits(plans),
        profits if instance.risk is None else instance.objectives(plans),
    )
    for found, (profit, believed, objective) in zip(plans, np.transpose(figures).tolist(), strict=True):
        stocked = found.rule.carried if found.rule else (found.orders > 0) | instance.products["required"]
        decisions, parameters = (
            {name: values.ravel().tolist() for name, values in each.items()} or None
            for each in (found.decisions or {}, found.rule.parameters if found.rule else {})
        )
        size, orders = int(stocked.sum()), found.orders.tolist()
        yield Answer(found.status, profit, believed, objective, size, orders, None, found.search, decisions, parameters)


def in_blocks(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    remaining = iter(items)
    while block := list(itertools.islice(remaining, max(size, 1))):
        yield block


def as_finished(
    submit: Callable[[Block], Future[Result]], blocks: Iterator[Block], window: Callable[[], int]
) -> Iterator[Result]:
    """Keep `window()` blocks in hand and no more, so that memory does not grow with the sweep.

    `window` is asked each second while blocks are running, and never once all have ended.
    """
    running: set[Future[Result]] = set()
    waiting = next(blocks, None)
    while running or waiting is not None:
        room = window()
        while waiting is not None and len(running) < room:
            running.add(submit(waiting))
            waiting = next(blocks, None)
        finished, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)
        for future in finished:
            yield future.result()
