"""Solve a whole shop as a batch of its categories, with any shared resources charged at their multipliers.

That is Dantzig and Wolfe's decomposition (1960). At given multipliers each category is a problem by itself. A few sets
of multipliers give each category a few plans, and a linear program picks among those so that the resources suffice. It
blends the plans of no more categories than there are resources, and those are solved again within what is left.
"""

import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxnv.core.choices import Choices
from jaxnv.core.instance import Job
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Clock, Runtime
from jaxnv.models.customer.categories import members_of, part_of
from jaxnv.solver.runtime.threads import cores
from jaxnv.solver.search.assortments import search
from jaxnv.solver.search.surrogate import Surrogate

_SIZES = np.sort(np.outer([2, 3], 2 ** np.arange(2, 12)), axis=None)  # Categories up to each are padded to one size.
_LARGEST_BLOCK, _BLOCK_PAIRS, _BLOCK_CELLS = 64, 8192, 2**22  # categories; × products²; × products × scenarios
_MOST_ROUNDS = 8
_NEAR_THE_BOUND = 5e-5  # Of the profit. The rounds end once the linear program is this near to the dual bound.
_OVERSHOOT = 0.003  # Each round aims this far to the other side of a limit, so that its plans lie on both.
_HALVINGS, _SWEEPS = 24, 6
_MARGIN = 1e-11  # of a resource, for the rounding of a long sum


class _Plans(NamedTuple):
    """One for each category."""

    found: list[Found]
    profits: np.ndarray
    used: np.ndarray  # categories × resources


def solve_by_category(job: Job, runtime: Runtime) -> Found:
    shop = _Shop(job, runtime)
    if not job.feasible.has_resources:
        return shop.whole(shop.solved(job.feasible.no_multipliers()).found, job.feasible.no_multipliers())
    return shop.within_resources()


class _Shop:
    def __init__(self, job: Job, runtime: Runtime) -> None:
        self._job, self._runtime, (instance, feasible, _) = job, runtime, job
        groups, count = instance.customers.group, len(instance.products)
        # Where nobody substitutes, any products may be solved together.
        self._members = members_of(np.arange(count) // _SIZES[0] if groups is None else groups)
        sizes = np.array(list(map(len, self._members)))
        buckets = np.searchsorted(_SIZES, sizes)
        self._sizes = np.array([sizes[buckets == each].max(initial=0) for each in range(len(_SIZES))])[buckets]
        self._room = feasible.caps - feasible.uses(feasible.on_hand)  # for what is bought

    def _part(self, category: int, multipliers: np.ndarray, room: np.ndarray | None = None) -> Job:
        """With the resources charged at their `multipliers`, or else held to this `room`."""
        (instance, feasible, choices), members = self._job, self._members[category]
        part = part_of(instance, members, self._sizes[category])

        def own(values: np.ndarray) -> np.ndarray:
            padded = np.zeros((*values.shape[:-1], len(part.products)), values.dtype)
            padded[..., : len(members)] = values[..., members]
            return padded

        columns = {f"use of {at}": each for at, each in enumerate(own(feasible.usage))}
        products = part.products.with_columns(cost=part.products["cost"] + multipliers @ own(feasible.usage), **columns)
        part = replace(part, products=products)
        if room is not None:
            part = replace(
                part, constraints=part.constraints.with_limits(dict(zip(columns, room.tolist(), strict=True)))
            )
        limits, pinned = part.feasible.allowing_empty(own(feasible.may_be_empty)), own(choices.pinned)
        return Job(part, limits, Choices(pinned, own(choices.free) & limits.stockable(), pinned))

    def _searched(self, categories: Sequence[int], multipliers: np.ndarray, capacity: int, clock: Clock) -> list[Found]:
        jobs = [self._part(each, multipliers) for each in categories]
        return search(jobs, self._runtime._replace(clock=clock, capacity=capacity))

    def solved(self, multipliers: np.ndarray) -> _Plans:
        clock, blocks, scenarios = self._runtime.clock, [], len(self._job.instance.scenarios)
        for size in np.unique(self._sizes)[::-1].tolist():
            alike = np.flatnonzero(self._sizes == size)
            capacity = max(min(_LARGEST_BLOCK, _BLOCK_PAIRS // size**2, _BLOCK_CELLS // (size * scenarios)), 1)
            blocks += [(each, capacity) for each in np.array_split(alike, -(-len(alike) // capacity))]
        quiet, found = Clock(clock.remaining), dict[int, Found]()
        pool = ThreadPoolExecutor(min(cores() + 1, 4), thread_name_prefix="jaxnv-categories")
        try:
            results = pool.map(lambda block: self._searched(block[0], multipliers, block[1], quiet), blocks)
            for (categories, _), plans in zip(blocks, results, strict=True):
                found |= zip(categories.tolist(), plans, strict=True)
                clock.report("Solving the categories", len(found), len(self._members))
        finally:
            pool.shutdown(cancel_futures=True)
        clock.cut_short |= quiet.cut_short
        return self._evaluated([found[each] for each in range(len(found))])

    def _evaluated(self, found: list[Found]) -> _Plans:
        instance, feasible, _ = self._job
        found = [
            plan._replace(stocked=plan.stocked[: len(members)], orders=plan.orders[: len(members)])
            for members, plan in zip(self._members, found, strict=True)
        ]
        if not feasible.has_resources:
            return _Plans(found, np.zeros(0), np.zeros(0))
        pairs = list(zip(self._members, found, strict=True))
        profits = np.concatenate([part_of(instance, members).profits([plan]) for members, plan in pairs])
        return _Plans(found, profits, np.array([feasible.usage[:, members] @ plan.orders for members, plan in pairs]))

    def whole(self, found: Sequence[Found], multipliers: np.ndarray) -> Found:
        place = np.argsort(np.concatenate(self._members))
        stocked, orders = (np.concatenate(each)[place] for each in zip(*(plan[:2] for plan in found), strict=True))
        name = "local" if any(plan.search == "local" for plan in found) else "exhaustive"
        return Found(stocked, orders, multipliers, all(plan.converged for plan in found), name)

    def within_resources(self) -> Found:
        tried, bound, offset = [self._least()], np.inf, 0.0
        newsvendors, aim = Surrogate(self._job.instance, self._job.feasible), self._room
        for _ in range(_MOST_ROUNDS):
            multipliers, expected = self._clearing(newsvendors, aim - offset)
            tried.append(plans := self.solved(multipliers))
            used = plans.used.sum(axis=0)
            if (dual := plans.profits.sum() + multipliers @ (self._room - used)) < bound:
                bound, tightest = dual, multipliers
            weights, profit = _blended(tried, self._room * (1 - _MARGIN))
            if bound - profit <= _NEAR_THE_BOUND * abs(profit) or self._runtime.clock.expired():
                break
            offset, aim = used - expected, self._room * (1 + _OVERSHOOT * np.sign(self._room - used))
        found = [tried[choice].found[category] for category, choice in enumerate(weights.argmax(axis=0))]
        each_used = np.array([plans.used for plans in tried])
        is_blend = weights.max(axis=0) < 1 - 1e-9
        used = np.where(is_blend[:, None], tried[0].used, each_used[weights.argmax(axis=0), np.arange(len(found))])
        shares = np.einsum("tc,tcr->cr", weights, each_used)
        for category in (blends := np.flatnonzero(is_blend)).tolist():
            # The later blends keep their shares, and this one has all that the others leave.
            taken = np.where(np.isin(np.arange(len(found)), blends[blends > category])[:, None], shares, used)
            room = self._room * (1 - _MARGIN) - taken.sum(axis=0) + taken[category]
            job = self._part(category, 0 * tightest, np.maximum(room, used[category] * (1 + 1e-14)))
            members = self._members[category]
            (plan,) = search([job], self._runtime._replace(capacity=1))
            found[category] = plan._replace(stocked=plan.stocked[: len(members)], orders=plan.orders[: len(members)])
            used[category] = self._job.feasible.usage[:, members] @ found[category].orders
        # The multipliers that give the lowest bound are the nearest to the shadow prices.
        return self.whole(found, tightest)

    def _least(self) -> _Plans:
        """The least that each category must order, which fits the resources."""
        feasible, pinned = self._job.feasible, self._job.choices.pinned
        orders = feasible.bought(feasible.floors(pinned[None])[0])
        return self._evaluated([Found(pinned[members], orders[members], converged=True) for members in self._members])

    def _clearing(self, newsvendors: Surrogate, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The multipliers at which products that were each alone would just fit into the room, and what they use."""
        feasible, choices = self._job.feasible, self._job.choices

        def used(multipliers: np.ndarray) -> np.ndarray:
            charged = newsvendors.at(multipliers)
            stocked = choices.pinned | (choices.free & (charged.worth > 0))
            return feasible.uses(stocked * charged.alone.orders - feasible.on_hand)

        multipliers = feasible.no_multipliers()
        highest = np.divide(newsvendors.unit_profit, feasible.usage, 0 * feasible.usage, where=feasible.usage > 0).max(
            axis=1
        )
        for _, resource in itertools.product(range(_SWEEPS if len(room) > 1 else 1), range(len(room))):
            multipliers[resource], low, high = 0, 1e-6 * highest[resource], highest[resource]
            for _ in range(_HALVINGS if used(multipliers)[resource] > room[resource] else 0):
                multipliers[resource] = middle = np.sqrt(low * high)
                low, high = (middle, high) if used(multipliers)[resource] > room[resource] else (low, middle)
        return multipliers, used(multipliers)


def _blended(tried: Sequence[_Plans], room: np.ndarray) -> tuple[np.ndarray, float]:
    """The best weights of each category's plans, as rounds × categories, and their profit."""
    profits, used = np.array([plans.profits for plans in tried]), np.array([plans.used for plans in tried])
    money, unit = np.abs(profits).mean() or 1.0, np.maximum(used.mean(axis=(0, 1)), 1e-300)
    best = optimize.linprog(
        -profits.ravel() / money,
        (used / unit).reshape(profits.size, -1).T,
        np.maximum(room, used[0].sum(axis=0)) / unit,
        sparse.hstack([sparse.eye_array(profits.shape[1])] * len(tried)),
        np.ones(profits.shape[1]),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return best.x.reshape(profits.shape), -best.fun * money
