"""Evaluate many moves from one plan, each on a *patch*: the few products whose orders it disturbs most."""

from typing import Protocol

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine


class Patches(Protocol):
    """Orders are patches × products."""

    def gains(self, orders: np.ndarray) -> np.ndarray:
        """In expected profit, over the plan."""

    def slopes(self, orders: np.ndarray, blur: np.ndarray, scenarios: int) -> np.ndarray:
        """On that number of leading scenarios, with each kink spread over `blur` units."""


class Around(Protocol):
    def patches(self, products: np.ndarray, stocked: np.ndarray) -> Patches:
        """Each row lists a patch's products, and says which of them it stocks."""


def has_patches(engine: Engine) -> bool:
    instance = engine.instance
    large = len(instance.products) >= tuning.PATCHES_FROM
    return (
        large and instance.model.hints.patches is not None and instance.risk is None and not engine.feasible.floors_vary
    )


class PatchEvaluator:
    """It works in the engine's units and precision."""

    def __init__(self, engine: Engine, plan: Candidates) -> None:
        self._engine, self._plan, model = engine, plan, engine.stack.sampled_model(tuning.APPRAISE.chunks_evaluated)
        orders, stocked, self._scale, lower, upper = (
            np.asarray(field[0], np.float32) for field in engine.in_units(plan)[:5]
        )
        around = engine.instance.model.hints.patches
        assert around is not None
        self._around: Around = around(model, orders, stocked)
        self._scenarios = len(model.weights)
        # A patch leaves out how the rest make room for it in a resource, and its few steps do not settle among kinks.
        self.is_trusted = not (plan.multipliers.any() or engine.coarse)
        price = engine.stack.money / engine.stack.quantity
        self._unit_profits = (engine.surrogate.unit_profit / price).astype(np.float32)
        self._charge = (plan.multipliers[0] @ engine.feasible.usage / price).astype(np.float32)
        # The plan counts as stationary, so that a step answers only to the move and not to this sample's noise.
        alone = self._around.patches(np.arange(len(orders))[:, None], stocked[:, None])
        slopes = alone.slopes(orders[:, None], tuning.PATCH_BLUR * self._scale[:, None], tuning.PATCH_SCENARIOS)[:, 0]
        is_free = np.minimum(orders - lower, upper - orders) > tuning.ON_A_BOUND * self._scale
        self._orders, self._level = orders, np.where(is_free, slopes, self._charge)

    def gains(self, candidates: Candidates, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's gain, net of resources at the plan's multipliers, and how much too high that may be.

        `moved` marks the products that each move is about. The candidates' orders are updated.
        """
        engine, rows = self._engine, np.arange(len(candidates))[:, None]
        shifts = np.abs(candidates.orders - self._plan.orders) / (self._scale * engine.stack.quantity)
        shifts[moved] = np.inf
        usual = np.quantile((shifts > tuning.NOTICEABLE_SHIFT).sum(axis=1), 0.9)
        size = int(max(min(usual, tuning.LARGEST_PATCH), moved.sum(axis=1).max(), 1))
        products = np.argpartition(-shifts, size, axis=1)[:, :size]
        fields = [np.asarray(field[rows, products], np.float32) for field in engine.in_units(candidates)[:5]]
        level, gains = (
            np.where(moved[rows, products], self._charge[products], self._level[products]),
            np.zeros(len(rows)),
        )
        step = max(tuning.PATCH_CELLS // (size * self._scenarios), 1)
        for some in (slice(first, first + step) for first in range(0, len(rows), step)):
            orders, stocked, scale, lower, upper = (field[some] for field in fields)
            patches, own = self._around.patches(products[some], stocked), products[some]
            orders = np.clip(orders, lower, upper)
            for length in tuning.PATCH_STEPS:
                slopes = patches.slopes(orders, tuning.PATCH_BLUR * scale, tuning.PATCH_SCENARIOS) - level[some]
                newton = np.clip(tuning.NEWTON_STEP * slopes / self._unit_profits[own], -1, 1)
                orders = np.clip(orders + length * scale * newton, lower, upper)
            gains[some] = patches.gains(orders) - (self._charge[own] * (orders - self._orders[own])).sum(axis=1)
            candidates.orders[rows[some], own] = orders * np.float64(engine.stack.quantity)
        shifts[rows, products] = 0
        return gains * engine.stack.money, tuning.NEGLECTED * shifts**2 @ (
            self._scale * self._unit_profits
        ) * engine.stack.money
