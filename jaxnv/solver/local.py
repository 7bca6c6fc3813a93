"""Batched local search: try many moves at once from warm starts, and make all those that pay together."""

import numpy as np

from jaxnv.solver.candidates import Candidates
from jaxnv.solver.choices import Choices
from jaxnv.solver.engine import Engine
from jaxnv.solver.moves import KEEP, Neighbourhood, flippable
from jaxnv.solver.race import FAIR, FINE, GLANCE, ROUGH, contenders, distinct, race
from jaxnv.solver.starts import fluid_starts
from jaxnv.solver.task import Schedule

_SCREEN = GLANCE.schedule._replace(chunks_priced=2)
_TRIAL = Schedule(6, 1, 0.2, 0.04, 0.15, 0.08, chunks_priced=8)
_SCREEN_SLACK = 0.06  # of what a move puts at stake: how much the orders may yet gain by adjusting to it
_TRIAL_ERROR = 0.02  # of one product's stake
_RESTART_SLACK = 0.005  # of the stake
_LEAST_GAIN = 1e-5  # of the stake; float32 cannot vouch for less
_LOST_IN_ROUNDING = 5e-4  # of the stake; a round that gains less is the last before rounding to packs
_MOST_ROUNDS = 60
_CHAINS = 128
_STARTS = 16
_DESCENTS = 2
_SAME_BASIN = 0.1  # of the products stocked
_SETTLED = 0.5  # in spreads


class LocalSearch:
    def __init__(self, engine: Engine, choices: Choices, rng: np.random.Generator, effort: int) -> None:
        self._engine, self._choices, self._rng, self._effort = engine, choices, rng, effort
        self._flippable = flippable(choices, engine.fluid)
        self._field_size = effort * max(4, 144 // len(choices.free))  # plans worth a closer look at once
        self.runners_up: list[Candidates] = []  # each round's closer look
        self._explored: set[bytes] = set()

    def search(self) -> Candidates:
        """Improve the best of many starts. Returns the plans reached, best first."""
        starts = fluid_starts(self._engine, self._choices, _STARTS * self._effort, self._rng)
        field = race(self._engine, starts, [ROUGH._replace(least=len(starts))], "Choosing starts")
        return self._improve(field, _CHAINS * self._effort // (1 if self._engine.kind == "season" else 8))

    def refine(self, field: Candidates) -> Candidates:
        """Improve the leaders of a race of every assortment, which has tried all that a chain could reach."""
        return self._improve(field, chains=0)

    def might_improve(self, field: Candidates) -> bool:
        """Whether any of a race's leaders has a restart that comes near the best of them."""
        engine, groups = self._engine, []
        for row in range(len(field) * engine.fluid.starvable.any()):
            around = Neighbourhood(field[[row]], self._choices, engine.fluid, engine.feasible)
            pinned = around.flips(np.flatnonzero(self._flippable & ~self._choices.free))
            groups.append(around.after(np.vstack([around.restarts(), pinned])))
        if not groups:
            return False
        run = engine.run(Candidates.joined(field, *groups), _TRIAL, "Improving")
        near = run.gains_over(0) + run.margins_of_error(0) + _RESTART_SLACK * run.stake[0] >= 0
        return bool(near[len(field) :].any())

    def _improve(self, field: Candidates, chains: int) -> Candidates:
        if not self._flippable.any():
            return field
        reached: list[Candidates] = []
        for row in range(min(len(field), _DESCENTS * self._effort)):
            # A start that differs from a finished plan in a small part of a large assortment ends there too.
            # A budget leaves many products on the margin, where they come and go at little cost.
            near = (1 + self._engine.feasible.has_resources) * _SAME_BASIN / self._effort * field.stocked[row].sum()
            if all((field.stocked[row] != plan.stocked[0]).sum() >= int(near) for plan in reached):
                reached.append(self._descend(field[[row]], chains))
        field = distinct(self._engine, Candidates.joined(*reached, field[:4]))
        return race(self._engine, field, [FINE], "Comparing plans") if len(field) > 1 else field

    def _descend(self, plan: Candidates, chains: int) -> Candidates:
        plan, gained = race(self._engine, plan, [FAIR], "Improving"), False
        for number in range(1, _MOST_ROUNDS + 1):
            around = Neighbourhood(plan, self._choices, self._engine.fluid, self._engine.feasible)
            key = plan.stocked.tobytes() + around.served.tobytes()
            if (key in self._explored and not gained) or self._engine.clock.expired():
                break
            self._explored.add(key)
            reached, gained = self._round(plan, around, chains, f"Improving, round {number}")
            # Every round ends on the same scenarios, so one that sets no record has only wandered on a plateau.
            gain = reached.profit[0] - plan.profit[0] if number > 1 else np.inf
            if not gain > _LEAST_GAIN * plan.stake[0]:
                break
            plan = reached
            if around.is_large and self._engine.feasible.has_packs and gain < _LOST_IN_ROUNDING * plan.stake[0]:
                break
        return plan

    def _round(self, plan: Candidates, around: Neighbourhood, most_chains: int, stage: str) -> tuple[Candidates, bool]:
        """The best plan found nearby, and whether it is far enough from this one to look again."""
        engine, products = self._engine, np.flatnonzero(self._flippable)
        restarts = self._rng.permutation(around.restarts())[: 4 * self._field_size if around.is_large else None]
        moves = np.vstack([around.flips(products), restarts])
        tried, gains = self._try(around, moves, stage)
        if engine.clock.cut_short:
            return plan, False
        if most_chains or engine.fluid.empty_shelf_may_pay:
            flip_gains = np.zeros(len(self._flippable))
            flip_gains[products] = gains[: len(products)]
            seeds = products[np.argsort(-flip_gains[products], kind="stable")][: 2 * most_chains]
            chains = around.chains(flip_gains, seeds, least=self._field_size, most=most_chains)
            chains = np.vstack([chains, around.swaps(flip_gains)])
            chains = chains[around.allows(chains)]
            tried_chains, chain_gains = self._try(around, chains, stage)
            moves, gains = np.vstack([moves, chains]), np.concatenate([gains, chain_gains])
            tried = Candidates.joined(tried, tried_chains)

        # A flip that the constraints forbid was tried only to rank the chains and swaps that it is part of.
        allowed = around.allows(moves)
        if around.is_large:
            allowed &= gains > -_TRIAL_ERROR * plan.stake[0] / plan.stocked.sum()
            if not allowed.any():
                return plan, False
        moves, gains, tried = moves[allowed], gains[allowed], tried[allowed]
        singly = tried[np.argsort(-gains, kind="stable")]
        field = Candidates.joined(plan, around.after(around.combined(moves, gains)), singly)
        run = engine.run(distinct(engine, field, self._field_size + 4), FAIR.schedule, stage)
        self.runners_up.append(run)
        rivals = contenders(engine, run[1:], FAIR._replace(least=1), self._field_size - 1) if len(run) > 1 else run
        if engine.clock.cut_short:
            return (run.ranked()[:1] if np.isfinite(run.profit[0]) else plan), False
        final = engine.run(Candidates.joined(run[:1], rivals), FINE.schedule, stage)
        best = int(final.profit.argmax())
        gained = bool(final.profit[best] > final.profit[0] + _LEAST_GAIN * final.stake[0])
        unsettled = np.abs(final.orders[0] - plan.orders[0]) > _SETTLED * engine.fluid.spread(plan.stocked, plan.orders)
        return final[[best if gained else 0]], gained or bool(unsettled.any())

    def _try(self, around: Neighbourhood, moves: np.ndarray, stage: str) -> tuple[Candidates, np.ndarray]:
        """Each move's plan, and its gain over making no move. Both take the same steps, so their noise cancels.

        In a large assortment, the moves that clearly lose as they stand are not ascended.
        """
        engine = self._engine
        moves = np.vstack([np.full((1, moves.shape[1]), KEEP, np.int8), moves])
        field, gains, hopeful = around.after(moves), np.zeros(len(moves)), np.ones(len(moves), bool)
        if around.is_large and len(moves) > 2 * self._field_size:
            run = engine.run(field, _SCREEN, stage)
            gains = run.gains_over(0)
            disturbed = np.where(moves == KEEP, np.abs(field.orders - field.orders[0]), engine.fluid.alone.spread)
            hope = gains + run.margins_of_error(0) + self._effort * _SCREEN_SLACK * disturbed @ engine.fluid.unit_stake
            hopeful = hope >= min(0, np.sort(hope)[-2 * self._field_size])
            hopeful[0] = True
        run = engine.run(field[hopeful], _TRIAL, stage)
        field.orders[hopeful], gains[hopeful] = run.orders, run.gains_over(0)
        # An estimate from the screen may lead to a chain, but never counts as a gain.
        return field[1:], np.where(hopeful, gains, np.minimum(gains, 0))[1:]
