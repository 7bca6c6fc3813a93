"""Hold a plan to `most_at_stake`: if nobody substituted, it must still earn nearly all that could then be earned.

The Lagrangian of that constraint is a blend of the profits with and without substitution. To first order, a blend
with the weight t on the first is the profit when every rate of substitution is t times its size. So the usual search
is run at smaller rates, for the largest t whose plan is safe. Assortments change in jumps, which leaves some of the
allowance unused. Where plans can be evaluated quickly, a walk from a safe plan towards a bolder one uses that up.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance, Job
from jaxnv.core.plan import Found, Limit
from jaxnv.core.runtime import Clock
from jaxnv.solver import tuning
from jaxnv.solver.search.safe_moves import after_safe_moves

Search = Callable[[Instance, Choices], Found]
_GOLDEN = (5**0.5 - 1) / 2  # The fractional parts of its multiples are spread evenly, however many there are.


def least_allowed(best: np.ndarray | float, most: float) -> np.ndarray:
    """What a plan must earn if nobody substitutes, where `best` is the most that any can."""
    return best - (most + tuning.SUM_ROUNDING) * np.abs(best)


class _Trial(NamedTuple):
    found: Found
    earned: float  # if nobody substitutes
    part: float = 1.0  # of the rates, at which it was planned


class Stake:
    """The constraint of one problem. `plain` is the best plan if nobody substitutes, which then has `earned`."""

    def __init__(self, job: Job, plain: Found, earned: float) -> None:
        assert job.instance.most_at_stake is not None
        self._nobody, self._most = job.instance.model.assumed(job.instance, "independent"), job.instance.most_at_stake
        self._choices, self.without_substitution = job.choices, _Trial(plain, earned, 0.0)
        self._least, self.is_quick = float(least_allowed(earned, self._most)), self._nobody.model.traits.quick_evaluator

    def _tried(self, found: Found, part: float = 1.0) -> _Trial:
        return _Trial(found, self._nobody.objectives([found])[0], part)

    def best(self, job: Job, unsafe: Found, search: Search, clock: Clock) -> Found:
        """The best plan that is safe. If none of the job's choices is, it is held to the best that they allow.

        `unsafe` is the job's best plan without the limit, and `search` finds that for other customers or choices.
        """
        (instance, feasible, choices), bold = job, self._tried(unsafe)
        is_free = (choices.pinned == self._choices.pinned).all() and (choices.free == self._choices.free).all()
        plain = self.without_substitution if is_free else self._tried(search(self._nobody, choices), 0.0)
        least = self._least if plain.earned >= self._least else float(least_allowed(plain.earned, self._most))
        trials = self._at_smaller_rates(instance, plain, bold, least, lambda each: search(each, choices), clock)
        safe: list[tuple[_Trial, float | None]] = [(trial, None) for trial in trials if trial.earned >= least]
        if self.is_quick:
            safe += self._walks(instance, feasible, trials, least, search, clock)
        chosen, rate = max(safe, key=lambda pair: instance.objectives([pair[0].found])[0])
        if self.is_quick:
            known = np.array([trial.found.orders for trial in trials])
            orders = after_safe_moves(
                instance, self._nobody, least, feasible, choices, chosen.found.orders, known, clock
            )
            chosen = self._tried(chosen.found._replace(stocked=(orders > 0) | choices.pinned, orders=orders))
        size = abs(self.without_substitution.earned) or 1.0
        at_stake = (self.without_substitution.earned - chosen.earned) / size
        limit = Limit("most_at_stake", None, self._most, at_stake, rate and rate * size)
        return chosen.found._replace(search=bold.found.search, at_stake=limit)

    def _at_smaller_rates(
        self,
        instance: Instance,
        safe: _Trial,
        bold: _Trial,
        least: float,
        search: Callable[[Instance], Found],
        clock: Clock,
    ) -> list[_Trial]:
        """What is lost if nobody substitutes grows about as the square of the rates, so its root is interpolated."""
        trials, best = [safe, bold], safe.earned
        for _ in range(tuning.SEARCHES_AT_SMALLER_RATES):
            low, aim, high = (max(best - earned, 0) ** 0.5 for earned in (safe.earned, least, bold.earned))
            if (
                high <= aim
                or (min(aim - low, high - aim) <= tuning.NEAR_THE_STAKE * aim and len(trials) > 2)
                or clock.expired()
            ):
                break
            part = safe.part + (bold.part - safe.part) * float(np.clip((aim - low) / (high - low), 0.2, 0.8))
            customers = instance.customers.fewer_substituting(part)
            trials.append(trial := self._tried(search(replace(instance, customers=customers)), part))
            safe, bold = (trial, bold) if trial.earned >= least else (safe, trial)
        return sorted(trials, key=lambda trial: trial.part)

    def _walks(
        self, instance: Instance, feasible: Feasible, trials: list[_Trial], least: float, search: Search, clock: Clock
    ) -> list[tuple[_Trial, float | None]]:
        """Across the edge of safety: between the two nearest plans, and within the assortment of each."""
        safe = [trial for trial in trials if trial.earned >= least][-1]
        bold = next((trial for trial in trials if trial.part > safe.part), safe)
        pairs = [(safe, bold)]
        if (safe.found.stocked != bold.found.stocked).any() and not clock.expired():
            pairs.append((safe, self._tried(search(instance, Choices.only(safe.found.stocked)))))
            pairs.append((self._tried(search(self._nobody, Choices.only(bold.found.stocked))), bold))
        return [self._walk(instance, feasible, start, end, least) for start, end in pairs if start.earned >= least]

    def _walk(
        self, instance: Instance, feasible: Feasible, start: _Trial, end: _Trial, least: float
    ) -> tuple[_Trial, float | None]:
        """The last safe plan on the way. In any amounts, also the profit that each unit more at stake adds there."""
        if end.earned >= least:
            return end, None
        reached, low, high = start, 0.0, 1.0
        for _ in range(tuning.HALVINGS_OF_A_WALK):
            found = _between(feasible, start.found, end.found, (low + high) / 2)
            if found is not None and (trial := self._tried(found)).earned >= least:
                reached, low = trial, (low + high) / 2
            else:
                high = (low + high) / 2
        if feasible.has_packs or (start.found.stocked != end.found.stocked).any():
            return reached, None
        ends = [_between(feasible, start.found, end.found, np.clip(low + step, 0, 1)) for step in (-0.05, 0.05)]
        gain, loss = (
            np.diff([each.objectives([at or reached.found])[0] for at in ends])[0] for each in (instance, self._nobody)
        )
        return reached, float(max(gain, 0) / -loss) if loss < 0 else None


def _between(feasible: Feasible, start: Found, end: Found, way: float) -> Found | None:
    """The plan that is this part of the way from one to another, or None if it breaks a limit.

    What can change only in a jump, such as a pack or the assortment, does so at a different point for each product.
    """
    turn = np.arange(1, 1 + len(start.orders)) * _GOLDEN % 1
    jumps = (start.stocked != end.stocked) | ((start.orders > 0) != (end.orders > 0)) & (
        feasible.least_order > feasible.negligible_order
    )
    stocked = np.where(way > turn, end.stocked, start.stocked)
    bought = start.orders + np.where(jumps, way > turn, way) * (end.orders - start.orders)
    if not feasible.allows(stocked[None])[0]:
        return None
    assert start.multipliers is not None
    assert end.multipliers is not None
    floors, multipliers = (
        feasible.floors(stocked[None]),
        start.multipliers + way * (end.multipliers - start.multipliers),
    )
    for rounding in (turn, 0 * turn):
        orders = feasible.on_hand + feasible.rounded_down(bought + rounding * feasible.packs, start=0.0)
        orders = feasible.repaired(stocked, orders[None], floors)
        if feasible.fits(orders)[0]:
            return Found(stocked, feasible.bought(orders[0]), multipliers, start.converged and end.converged)
    return None
