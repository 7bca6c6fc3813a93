"""Batched local search: try many moves at once from warm starts, and make all those that pay together."""

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.halving import contenders, distinct, successive_halving
from jaxnv.solver.search.moves import KEEP, Neighbourhood, flippable
from jaxnv.solver.search.patches import PatchEvaluator, has_patches
from jaxnv.solver.search.starts import surrogate_starts
from jaxnv.solver.tuning import FAIR, FINE, ROUGH


class LocalSearch:
    def __init__(self, engine: Engine) -> None:
        choices, effort, rng = engine.choices, engine.instance.settings.effort, engine.instance.settings.rng()
        self._engine, self._choices, self._rng, self._effort = engine, choices, rng, effort
        self._flippable = flippable(choices, engine.surrogate)
        self._shortlist = effort * max(
            tuning.SHORTEST_LIST, tuning.SHORTLIST_CELLS // len(choices.free)
        )  # plans worth a closer look at once
        self.runners_up: list[Candidates] = []  # each round's closer look
        self._explored: set[bytes] = set()
        self._has_patches = has_patches(engine)

    def search(self) -> Candidates:
        """Improve the best of many starts. Returns the plans reached, best first."""
        starts = surrogate_starts(self._engine, self._choices, tuning.STARTS * self._effort, self._rng)
        candidates = successive_halving(self._engine, starts, [ROUGH._replace(least=len(starts))], "Choosing starts")
        if self._engine.surrogate.is_measured or candidates.stocked[0].sum() > tuning.LARGE_ASSORTMENT:
            near = candidates.gains_over(0) >= -tuning.HOPELESS_START * candidates.profit_scale.max()
            candidates = candidates[near] if near.any() else candidates
        if self._engine.surrogate.is_measured:
            # These starts are far from their optima, so their ranks say little, and a range of any size may win.
            sizes = np.log(np.maximum((candidates.stocked & self._choices.free).sum(axis=1), 1)) // np.log(4)
            firsts = np.sort(np.unique(sizes, return_index=True)[1])
            candidates = candidates[np.concatenate([firsts, np.setdiff1d(np.arange(len(candidates)), firsts)])]
        fewer = tuning.FEWER_CHAINS_IF_PAIRWISE if self._engine.traits.pairwise else 1
        return self._improve(candidates, tuning.CHAINS * self._effort // fewer)

    def refine(self, candidates: Candidates) -> Candidates:
        """Improve the leaders of an exhaustive search, which has tried all that a chain could reach."""
        return self._improve(candidates, chains=0)

    def _improve(self, candidates: Candidates, chains: int) -> Candidates:
        if not self._flippable.any():
            return candidates
        reached: list[Candidates] = []
        descents = tuning.MEASURED_DESCENTS if self._engine.surrogate.is_measured and chains else tuning.DESCENTS
        for row in range(min(len(candidates), descents * self._effort)):
            # A start that differs from a finished plan in a small part of a large assortment ends there too.
            # A budget leaves many products on the margin, where they come and go at little cost.
            near = (
                (1 + self._engine.feasible.has_resources)
                * tuning.SAME_BASIN
                / self._effort
                * candidates.stocked[row].sum()
            )
            if all((candidates.stocked[row] != plan.stocked[0]).sum() >= int(near) for plan in reached):
                reached.append(self._descend(candidates[[row]], chains))
        # In a large range each step is dear, and a start that was never improved is far behind.
        also_ran = candidates[: 0 if self._has_patches else tuning.LEADERS]
        candidates = distinct(self._engine, Candidates.joined(*reached, also_ran))
        if len(candidates) == 1 and not self._has_patches:
            return candidates
        return successive_halving(self._engine, candidates, [FINE], "Comparing plans")

    def _descend(self, plan: Candidates, chains: int) -> Candidates:
        plan, gained = successive_halving(self._engine, plan, [FAIR], "Improving"), False
        for number in range(1, tuning.MOST_ROUNDS + 1):
            around = Neighbourhood(plan, self._choices, self._engine.surrogate, self._engine.feasible)
            key = plan.stocked.tobytes() + around.served.tobytes()
            if (key in self._explored and not gained) or self._engine.clock.expired():
                break
            self._explored.add(key)
            reached, gained = self._round(plan, around, chains, f"Improving, round {number}")
            # Every round ends on the same scenarios, so one that sets no record has only wandered on a plateau.
            gain = reached.profit[0] - plan.profit[0] if number > 1 else np.inf
            if not gain > tuning.LEAST_GAIN * plan.profit_scale[0]:
                break
            plan = reached
            if (
                around.is_large
                and self._engine.feasible.has_packs
                and gain < tuning.LOST_IN_ROUNDING * plan.profit_scale[0]
            ):
                break
        return plan

    def _round(self, plan: Candidates, around: Neighbourhood, most_chains: int, stage: str) -> tuple[Candidates, bool]:
        """The best plan found nearby, and whether a move gained."""
        engine, (products, flip_gains) = self._engine, around.worth_flipping(tuning.MOST_FLIPS * self._effort)
        restarts = self._rng.permutation(around.restarts()[0])[: 4 * self._shortlist if around.is_large else None]
        moves = np.vstack([around.flips(products), restarts])
        patches = PatchEvaluator(engine, plan) if around.is_large and self._has_patches else None
        tried, gains = self._try(around, moves, stage, patches)
        if engine.clock.cut_short:
            return plan, False
        if most_chains or engine.surrogate.empty_shelf_may_pay:
            flip_gains[products] = gains[: len(products)]
            seeds = products[np.argsort(-flip_gains[products], kind="stable")][: 2 * most_chains]
            chains = around.chains(flip_gains, seeds, least=self._shortlist, most=most_chains)
            chains = np.vstack([chains, around.swaps(flip_gains, tried[: len(products)])])
            chains = chains[around.allows(chains)]
            tried_chains, chain_gains = self._try(around, chains, stage, patches)
            moves, gains = np.vstack([moves, chains]), np.concatenate([gains, chain_gains])
            tried = Candidates.joined(tried, tried_chains)

        # A flip that the constraints forbid was tried only to rank the chains and swaps that it is part of.
        allowed = around.allows(moves)
        trusted = patches is not None and patches.is_trusted
        if around.is_large:
            allowed &= gains > (0 if trusted else -tuning.TRIAL_ERROR * plan.profit_scale[0] / plan.stocked.sum())
            # If all the moves together could not pay, neither can another round.
            if not allowed.any() or (trusted and gains[allowed].sum() < tuning.LEAST_GAIN * plan.profit_scale[0]):
                return plan, False
        moves, gains, tried = moves[allowed], gains[allowed], tried[allowed]
        singly = tried[np.argsort(-gains, kind="stable")]
        together = engine.within_reach(around.after(around.combined(moves, gains)), stage)
        if trusted:  # Only how they add up is in doubt.
            run = engine.run(Candidates.joined(plan, together[:2], singly[:1]), tuning.AFTER_PATCHES, stage)
            return run.ranked()[:1] if np.isfinite(run.profit[0]) else plan, bool(run.profit.argmax())
        candidates = distinct(engine, Candidates.joined(plan, together, singly), self._shortlist + 4)
        run = engine.run(candidates, FAIR.schedule, stage)
        self.runners_up.append(run)
        rivals = contenders(engine, run[1:], FAIR._replace(least=1, most=self._shortlist - 1)) if len(run) > 1 else run
        if engine.clock.cut_short:
            return (run.ranked()[:1] if np.isfinite(run.profit[0]) else plan), False
        final = engine.run(Candidates.joined(run[:1], rivals), FINE.schedule, stage)
        best = int(final.profit.argmax())
        gained = bool(final.profit[best] > final.profit[0] + tuning.LEAST_GAIN * final.profit_scale[0])
        return final[[best if gained else 0]], gained

    def _try(
        self, around: Neighbourhood, moves: np.ndarray, stage: str, patches: PatchEvaluator | None
    ) -> tuple[Candidates, np.ndarray]:
        """Each move's plan, and its gain over making no move. Both take the same steps, so their noise cancels.

        In a large assortment, only the moves that a patch or a screen leaves in doubt are ascended in full.
        """
        engine = self._engine
        moves = np.vstack([np.full((1, moves.shape[1]), KEEP, np.int8), moves])
        candidates = engine.within_reach(around.after(moves), stage)
        gains, promising = np.zeros(len(moves)), np.ones(len(moves), bool)
        if patches is not None:
            engine.clock.report(stage, 0, len(moves))
            gains, neglected = patches.gains(candidates, moves != KEEP)
            if patches.is_trusted:
                promising = (gains > 0) & (gains < neglected)
            else:
                promising = gains >= min(0, np.sort(gains)[-min(2 * self._shortlist, len(gains))])
            if not promising[1:].any():
                return candidates[1:], gains[1:]
            promising[0] = True
        elif around.is_large and not engine.surrogate.is_measured and len(moves) > 2 * self._shortlist:
            run = engine.run(candidates, tuning.SCREEN, stage)
            gains = run.gains_over(0)
            disturbed = np.where(
                moves == KEEP, np.abs(candidates.orders - candidates.orders[0]), engine.surrogate.alone.demand_scale
            )
            adjustment = self._effort * tuning.SCREEN_SLACK * disturbed @ engine.surrogate.unit_profit
            optimistic = gains + run.margins_of_error(0) + adjustment
            promising = optimistic >= min(0, np.sort(optimistic)[-2 * self._shortlist])
            # An estimate from the screen may lead to a chain, but never counts as a gain.
            promising[0], gains = True, np.minimum(gains, 0)
        run = engine.run(candidates[promising], tuning.TRIAL, stage)
        candidates.orders[promising], gains[promising] = run.orders, run.gains_over(0)
        return candidates[1:], gains[1:]
