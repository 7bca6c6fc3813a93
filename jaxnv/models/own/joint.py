"""The best plan of a user's model, whose orders may gain only by moving together, or with other decisions.

The assortment search holds the other decisions fixed, and the joint ascent holds the assortment fixed. They take turns,
from the best joint plan of the whole range. A product or a whole number that pays only once the rest have adjusted is
found by making that move and then ascending the rest.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxnv.core.choices import subsets
from jaxnv.core.instance import Job
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Runtime
from jaxnv.models.own.ascending import JointAscent, JointPlan
from jaxnv.smooth.variables import as_variables, split_variables
from jaxnv.solver.search.assortments import search

_LEAST_GAIN = 1e-7  # of the objective; a smaller gain is the ascent's own error
_WORTH_ANOTHER_TURN = 2e-5  # of the objective
_MOST_TURNS, _MOST_ROUNDS = 4, 12
_MOST_MOVES = 128  # in a round
_MOVE_CELLS = 2**19  # All a round's moves together ascend on this many products × scenarios, or on a chunk each.
_FINALISTS, _ROUGH_ERROR = 3, 2e-3  # The best moves that come within this part of the plan's objective are made exact.
_ENUMERATED = 5  # Up to this many optional products, every assortment is a move.
_FEW_VALUES = 12  # A whole decision with no more values than this tries them all.
_PROBED = 24  # entries of the decisions, in the last check


def solve_jointly(jobs: Sequence[Job], runtime: Runtime) -> list[Found]:
    searches = [_JointSearch(job, runtime) for job in jobs]
    plans = search([each.job_at(each.whole_range) for each in searches], runtime)
    return [each.best(found) for each, found in zip(searches, plans, strict=True)]


class _JointSearch:
    def __init__(self, job: Job, runtime: Runtime) -> None:
        self._job, self._runtime, self._ascent = job, runtime, JointAscent(job, runtime)
        self._is_order, self._steps = self._ascent.is_order, self._ascent.steps
        self._is_whole, self._has_decisions = (self._steps > 0) & ~self._is_order, not self._is_order.all()
        self._rng = job.instance.settings.rng()
        self.whole_range = self._best_of_whole_range()

    def job_at(self, point: JointPlan) -> Job:
        decisions = split_variables(point.variables, self._ascent.starts_at)[1]
        return self._job._replace(instance=dataclasses.replace(self._job.instance, decisions=decisions))

    def _best_of_whole_range(self) -> JointPlan:
        """It may break the limits on the assortment, and its orders are in any amounts."""
        ascent, stocked = self._ascent, self._job.choices.pinned | self._job.choices.free
        self._runtime.clock.report("Measuring", 0, 1)
        points = [JointPlan(stocked, start, self._job.feasible.no_multipliers()) for start in ascent.starts(stocked)]
        best = max((ascent.ascended(point, self._steps < 0, 1, relaxed=True) for point in points), key=_value)
        if (
            self._has_decisions
            and (unordered := stocked & (best.variables[self._is_order] <= self._job.feasible.negligible_order)).any()
        ):
            # With no order a product's price has no slope, so it starts again from the values that suited it alone.
            again = self._restocked(best._replace(stocked=~unordered & stocked), stocked, points[-1])
            best = max(best, ascent.ascended(again, self._steps < 0, 1, relaxed=True), key=_value)
        if not self._is_whole.any():
            return best
        # A whole number that opens or buys something may be small and still be needed, so it is rounded up as well.
        x = best.variables
        rounded = (np.where(self._is_whole, way(x), x) for way in (np.round, lambda x: np.ceil(x - 1e-6)))
        return max(
            (ascent.ascended(best._replace(variables=x), self._is_whole, 1, relaxed=True) for x in rounded), key=_value
        )

    def best(self, found: Found) -> Found:
        """`found` is the assortment search's plan at the decisions of `whole_range`."""
        clock, searched = self._runtime.clock, self._ascent.evaluated(self._point(found, self.whole_range))
        if clock.expired():
            return found._replace(decisions=split_variables(searched.variables, self._ascent.starts_at)[1])
        clock.report("Polishing", 0, 1)
        plan = self._polished(searched)
        ordered = self._job.choices.pinned | (
            self.whole_range.variables[self._is_order] > self._job.feasible.negligible_order
        )
        rival = self._ascent.evaluated(self._in_packs(self.whole_range._replace(stocked=ordered), 1))
        if self._has_decisions or _gains(rival, plan):
            plan = self._after_moves(self._polished(rival) if _gains(rival, plan) else plan)
        for _ in range(_MOST_TURNS * self._has_decisions):
            if not _gains(plan, searched, _WORTH_ANOTHER_TURN) or clock.expired():
                break
            found = search([self.job_at(plan)], self._runtime)[0]
            searched = self._ascent.evaluated(self._point(found, plan))
            if not _gains(searched, plan, _WORTH_ANOTHER_TURN):
                break
            plan = self._after_moves(self._polished(searched))
        plan = self._probed(plan)
        orders, decisions = split_variables(plan.variables, self._ascent.starts_at)
        is_moved = _gains(plan, searched, _WORTH_ANOTHER_TURN)
        # Whole packs earn in jumps, so their multipliers are those of the same assortment in any amounts.
        multipliers = (
            self._ascent.ascended(plan, self._is_whole, self._ascent.chunks).multipliers
            if self._needs_relaxing(is_moved)
            else plan.multipliers
        )
        converged = plan.is_stationary and (is_moved or bool(found.converged))
        return found._replace(
            stocked=plan.stocked, orders=orders, multipliers=multipliers, converged=converged, decisions=decisions
        )

    def _needs_relaxing(self, is_moved: bool) -> bool:
        feasible = self._job.feasible
        return feasible.has_packs and feasible.has_resources and (is_moved or self._has_decisions)

    def _point(self, found: Found, decided: JointPlan) -> JointPlan:
        assert found.multipliers is not None
        return JointPlan(found.stocked, np.append(found.orders, decided.variables[~self._is_order]), found.multipliers)

    def _polished(self, point: JointPlan) -> JointPlan:
        """It ascends all that may be any amount, on all the scenarios. An exact point stays unless that gains."""
        ascent = self._ascent
        reached = ascent.evaluated(ascent.ascended(point, self._steps > 0, ascent.chunks, exactly=True))
        if not _gains(reached, point):
            multipliers = point.multipliers if self._job.feasible.has_packs else reached.multipliers
            reached = point._replace(is_stationary=reached.is_stationary, multipliers=multipliers)
        is_empty = (
            reached.stocked
            & self._job.choices.free
            & (reached.variables[self._is_order] <= 2 * self._job.feasible.negligible_order)
        )
        if not is_empty.any():
            return reached
        without = ascent.evaluated(self._restocked(reached, reached.stocked & ~is_empty))
        return reached if _gains(reached, without) else without

    def _in_packs(self, point: JointPlan, chunks: int) -> JointPlan:
        """With its orders in the nearest packs that fit, and the rest ascended around those."""
        feasible, stocked = self._job.feasible, point.stocked
        floors, x = feasible.floors(stocked[None])[0], point.variables.copy()
        orders = stocked * np.clip(x[self._is_order], floors, feasible.ceilings)
        x[self._is_order] = feasible.in_packs(orders)
        if not feasible.fits(x[None, self._is_order])[0]:
            x[self._is_order] = np.maximum(
                feasible.rounded_down(feasible.repaired(stocked, orders[None], floors, keep_packs=False)[0]), floors
            )
        point = point._replace(variables=x)
        return self._ascent.ascended(point, self._steps > 0, chunks) if feasible.has_packs else point

    def _restocked(self, point: JointPlan, stocked: np.ndarray, source: JointPlan | None = None) -> JointPlan:
        """A product that comes in takes its order and its own decisions from `source`, or else from `whole_range`."""
        coming, (orders, decisions) = stocked & ~point.stocked, split_variables(point.variables, self._ascent.starts_at)
        usual, usual_decisions = split_variables((source or self.whole_range).variables, self._ascent.starts_at)
        usual = np.where(usual > 0, usual, usual.mean() or self._job.instance.scenarios.mean)
        decisions = {
            name: np.where(coming, usual_decisions[name], values) if values.shape == coming.shape else values
            for name, values in decisions.items()
        }
        return point._replace(
            stocked=stocked, variables=as_variables(stocked * np.where(coming, usual, orders), decisions, np)
        )

    def _after_moves(self, plan: JointPlan) -> JointPlan:
        ascent, clock = self._ascent, self._runtime.clock
        for number in range(_MOST_ROUNDS):
            moves = [*self._assortment_moves(plan, number), *self._whole_moves(plan)]
            most = _MOST_MOVES * self._job.instance.settings.effort
            moves = [moves[at] for at in self._rng.permutation(len(moves))[:most]]
            chunks = max(_MOVE_CELLS // (ascent.cells * len(moves) or 1), 1)
            reached = []
            for done, (point, held) in enumerate(moves):
                if clock.expired():
                    return plan
                clock.report("Trying moves", done, len(moves))
                reached.append(self._in_packs(ascent.ascended(point, held, chunks), chunks))
            pace = ascent.ascended(plan, self._steps > 0, chunks) if moves else plan
            reached = sorted((each for each in reached if _gains(each, pace, -_ROUGH_ERROR)), key=_value, reverse=True)
            if self._is_whole.any() and len(gaining := [each for each in reached if _gains(each, pace)]) > 1:
                together = ascent.ascended(self._together(plan, gaining), self._is_whole, chunks)
                reached.insert(0, self._in_packs(together, chunks))
            finalists = (self._polished(ascent.evaluated(each)) for each in reached[:_FINALISTS])
            best = max(finalists, key=_value, default=plan)
            if not _gains(best, plan, 10 * _LEAST_GAIN):
                break
            plan = best
        return plan

    def _together(self, plan: JointPlan, gaining: Sequence[JointPlan]) -> JointPlan:
        """With every change to a whole decision that gained by itself, which saves a round for each."""
        x = plan.variables
        for each in reversed(gaining):
            x = np.where(self._is_whole & (each.variables != plan.variables), each.variables, x)
        return plan._replace(variables=x)

    def _assortment_moves(self, plan: JointPlan, number: int) -> Iterator[tuple[JointPlan, np.ndarray]]:
        """Each with the variables that it holds. In a large range they are left to the assortment search."""
        free, now = self._job.choices.free, plan.stocked
        flips = (
            np.eye(len(free), dtype=bool)[free] if free.sum() <= _MOST_MOVES // 4 else np.zeros((0, len(free)), bool)
        )
        if free.sum() <= _ENUMERATED and not number:
            rows = subsets(free, now)
        else:
            swaps = [now ^ leaving ^ coming for leaving in flips[flips @ now] for coming in flips[flips @ ~now]]
            rows = np.vstack(
                [now ^ flips, *(swaps if len(swaps) <= _MOST_MOVES // 2 or self._job.feasible.constrains else [])]
            )
        for stocked in rows[(rows != now).any(axis=1) & self._job.feasible.allows(rows)]:
            yield self._restocked(plan, stocked), self._is_whole

    def _whole_moves(self, plan: JointPlan) -> Iterator[tuple[JointPlan, np.ndarray]]:
        """One whole decision or order changes, or a unit passes from one whole decision's entry to another's."""
        ascent, x, steps = self._ascent, plan.variables, self._steps
        lowest, one = (
            np.append(self._job.feasible.least_floors, ascent.lowest[~self._is_order]),
            np.eye(len(x), dtype=bool),
        )
        is_packed = (steps > 0) & np.append(plan.stocked, np.zeros(len(x) - ascent.products, bool))
        changes = []
        for at in np.flatnonzero(self._is_whole | (is_packed & (is_packed.sum() <= _MOST_MOVES // 4))):
            few = self._is_whole[at] and ascent.highest[at] - lowest[at] < _FEW_VALUES
            values = np.arange(lowest[at], ascent.highest[at] + 1) if few else x[at] + steps[at] * np.array([-1, 1])
            changes += [np.where(one[at], value, x) for value in values if value != x[at]]
        if self._is_whole.sum() <= 2 * _ENUMERATED:
            changes += [x + up - down for up, down in itertools.permutations(1.0 * one[self._is_whole], 2)]
        for changed in changes:
            moved = changed != x
            if ((changed >= lowest) & (changed <= ascent.highest))[moved].all():
                yield self._with_revived(plan._replace(variables=changed), moved), self._is_whole | moved

    def _with_revived(self, point: JointPlan, moved: np.ndarray) -> JointPlan:
        """A product that has no use without some whole decision comes back in when its own entry of that changes."""
        if moved[self._is_order].any():
            return point
        own = [
            each
            for each in split_variables(moved, self._ascent.starts_at)[1].values()
            if each.shape == point.stocked.shape
        ]
        stocked = point.stocked | (self._job.choices.free & (np.any(own, axis=0) | (not point.stocked.any())))
        if not self._job.feasible.allows(stocked[None])[0]:
            return point
        revived = self._restocked(point, stocked)
        return revived._replace(variables=np.where(self._is_whole, point.variables, revived.variables))

    def _probed(self, plan: JointPlan) -> JointPlan:
        """Slopes cannot see a jump, so each decision is also moved a little either way on the exact profit."""
        ascent = self._ascent
        entries = self._rng.permutation(np.flatnonzero(~self._is_order & ~self._is_whole))[:_PROBED]
        for _ in range(_MOST_ROUNDS if len(entries) else 0):
            x, spans = plan.variables, ascent.highest - ascent.lowest
            sizes = np.where(x != 0, np.minimum(np.abs(x), spans), np.where(np.isfinite(spans), spans, 1))
            steps = [part * sizes * (np.arange(len(x)) == at) for at in entries for part in (-0.02, 0.02)]
            trials = (plan._replace(variables=np.clip(x + step, ascent.lowest, ascent.highest)) for step in steps)
            best = max(map(ascent.evaluated, trials), key=_value)
            if not _gains(best, plan, _WORTH_ANOTHER_TURN):
                return plan
            # An order that sits on a jump stops the whole ascent, so the decisions first ascend by themselves.
            alone = ascent.evaluated(
                ascent.ascended(best, self._is_order | self._is_whole, ascent.chunks, exactly=True)
            )
            plan = self._polished(max(best, alone, key=_value))
        return plan._replace(is_stationary=plan.is_stationary and not len(entries))


def _value(point: JointPlan) -> float:
    return point.value


def _gains(point: JointPlan, over: JointPlan, part: float = _LEAST_GAIN) -> bool:
    return point.value > (over.value + part * abs(over.value) if np.isfinite(over.value) else over.value)
