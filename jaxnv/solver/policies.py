"""Ma et al.'s five policies: what each assumes of customers, and which products it may leave out."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance, Job, by_instance
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Clock, Runtime
from jaxnv.solver.at_stake import Stake, least_allowed


class Planner:
    """It plans for a batch of instances. Each of its methods has a result for every problem in them, in order."""

    def __init__(self, instances: Sequence[Instance], runtime: Runtime) -> None:
        """It raises `InfeasibleError` if some instance's constraints leave no plan."""
        self._jobs, self._runtime = [Job.of(instance) for instance in instances], runtime
        self._problems = [(job, at) for job in self._jobs for at in range(job.instance.problems)]
        self._assorted: list[Found] | None = None  # The sequential policy starts from these.
        # For each problem with a `most_at_stake`: the best plan if nobody substitutes, and what it then earns.
        self._without_substitution: dict[int, tuple[Found, float]] | None = None

    def decide(self, policy: str, clock: Clock) -> list[Found]:
        if policy == "global":
            return self._search(policy, self._jobs, clock)
        if policy in ("independent", "substituted"):
            # They carry the whole range, and choose only if the constraints forbid that.
            jobs = [_within(job, job.choices.pinned | job.choices.free, policy) or job for job in self._jobs]
            return self._search(policy, jobs, clock)
        if self._assorted is None:
            # The sequential policy keeps half of its time for its second step.
            first = clock if policy == "assorted" else Clock(clock.remaining / 2, clock.report)
            self._assorted = self._search("assorted", self._jobs, first)
        if policy == "assorted":
            return self._assorted
        ranges = zip(self._problems, self._assorted, strict=True)
        jobs = [_within(job.only(at), found.stocked, policy) or job.only(at) for (job, at), found in ranges]
        return [
            then._replace(search=first.search, cut_short=first.cut_short or then.cut_short)
            for first, then in zip(self._assorted, self._search(policy, jobs, clock), strict=True)
        ]

    def within(self, stocked: np.ndarray, clock: Clock) -> list[Found]:
        """The global policy's orders for one assortment, which the limits on orders must allow."""
        return self._search("global", [job._replace(choices=Choices.only(stocked)) for job in self._jobs], clock)

    def are_safe(self, plans: Sequence[Found]) -> np.ndarray:
        """Whether each plan keeps to `most_at_stake`. The planner must have decided on plans of its own first."""
        safe, first = np.ones(len(plans), bool), 0
        for instance, own in by_instance((job.instance for job in self._jobs), plans):
            if (
                self._without_substitution
                and first in self._without_substitution
                and instance.most_at_stake is not None
            ):
                best = np.array([self._without_substitution[first + at][1] for at in range(len(own))])
                earned = instance.model.assumed(instance, "independent").objectives(own)
                safe[first : first + len(own)] = earned >= least_allowed(best, instance.most_at_stake)
            first += len(own)
        return safe

    def stake(self, problem: int) -> Stake | None:
        """Once it has searched, if the problem has a `most_at_stake`."""
        if not self._without_substitution or problem not in self._without_substitution:
            return None
        job, at = self._problems[problem]
        return Stake(job.only(at), *self._without_substitution[problem])

    def _search(self, policy: str, jobs: Sequence[Job], clock: Clock) -> list[Found]:
        runtime = self._runtime._replace(clock=clock)
        if self._without_substitution is None:
            self._without_substitution = self._best_if_nobody_substitutes(runtime)
        jobs = [_assumed(job, policy) for job in jobs]
        plans, problems = _solved(jobs, runtime), [(job, at) for job in jobs for at in range(job.instance.problems)]
        for number in np.flatnonzero(~self.are_safe(plans)).tolist():
            job, stake = problems[number][0].only(problems[number][1]), self.stake(number)
            assert stake is not None
            plans[number] = stake.best(job, plans[number], partial(_solved_alone, job.feasible, runtime), clock)
        return [found._replace(cut_short=True) for found in plans] if clock.cut_short else plans

    def _best_if_nobody_substitutes(self, runtime: Runtime) -> dict[int, tuple[Found, float]]:
        jobs = [_assumed(job, "independent") for job in self._jobs if _has_a_stake(job.instance)]
        plans = _solved(jobs, runtime)
        instances = (job.instance for job in jobs)
        earned = [value for instance, own in by_instance(instances, plans) for value in instance.objectives(own)]
        numbers = [number for number, (job, _) in enumerate(self._problems) if _has_a_stake(job.instance)]
        return dict(zip(numbers, zip(plans, earned, strict=True), strict=True))


def _has_a_stake(instance: Instance) -> bool:
    return instance.most_at_stake is not None and not instance.customers.never_substitute


def _assumed(job: Job, policy: str) -> Job:
    return job._replace(instance=job.instance.model.assumed(job.instance, policy))


def _solved(jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
    runs = itertools.groupby(jobs, lambda job: job.instance.model)
    return [found for model, own in runs for found in model.solve(list(own), runtime)]


def _solved_alone(feasible: Feasible, runtime: Runtime, instance: Instance, choices: Choices) -> Found:
    return instance.model.solve([Job(instance, feasible, choices)], runtime)[0]


def _within(job: Job, stocked: np.ndarray, policy: str) -> Job | None:
    """The job of finding one assortment's orders, or None if the constraints forbid that assortment."""
    instance, customers = job.instance, _assumed(job, policy).instance.customers
    # Where an empty shelf is the same as no product, a product may leave by having no order. It is not the same under
    # the market-share rule, where it still draws its share of other products' customers, and it may not be under a
    # model whose customers cannot be switched off.
    is_noticed = (
        job.feasible.floors_vary
        or "independent" not in instance.model.traits.policies
        or (customers.matrix is None and not customers.never_substitute)
    )
    feasible = job.feasible.allowing_empty(~(is_noticed & (instance.customers.share + instance.scenarios.mean > 0)))
    return Job(instance, feasible, Choices.only(stocked)) if feasible.allows(stocked[None])[0] else None
