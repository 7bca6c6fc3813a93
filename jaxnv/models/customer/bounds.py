"""Prove an objective that no plan can exceed on the problem's scenarios."""

import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxnv.core.choices import subsets
from jaxnv.core.instance import Instance
from jaxnv.core.model import Bound, Solved
from jaxnv.core.newsvendor import newsvendors
from jaxnv.core.risk import objective
from jaxnv.models.customer.assortment import Assortment
from jaxnv.models.customer.dual import dual_bound
from jaxnv.models.customer.network import Network
from jaxnv.models.customer.program import Solution, solve_program

_PROGRAM_CELLS = 600  # products × scenarios, about the number of binaries
PROGRAM_SECONDS = 60.0
_SCALE_RANGE = 1e-5
_DUAL_STEPS = 300
_DUAL_CELLS = 8_000_000  # products × scenarios; the relaxation holds some twenty float64 arrays of this size
_DUAL_WORK = 400_000_000  # cells × steps
_ENUMERATED_CELLS = 300_000_000  # assortments × products × scenarios
_ENUMERATED_PRODUCTS = 14


class Prover:
    """Uses the tightest bound that the problem's size allows."""

    def __init__(self, instance: Instance, solved: Solved) -> None:
        self._instance = instance
        self._plan, self._multipliers, self._feasible, self._clock = solved
        self._program_seconds = PROGRAM_SECONDS

    @cached_property
    def _riskless(self) -> Instance:
        return (
            Assortment(self._instance, self._plan.stocked)
            .linearised(self._plan.quantities[self._plan.stocked])
            .instance
        )

    def bound(self) -> Bound:
        feasible, instance, clock = self._feasible, self._instance, self._clock
        products, required, customers = instance.products, instance.products["required"], instance.customers
        cells, free = len(products) * len(instance.scenarios), int((~required).sum())
        if customers.never_substitute and not feasible.constrains and instance.risk is None:
            alone = newsvendors(instance)
            best = required | (alone.worth > products["fixed_cost"])
            return Bound(instance.evaluator(best).profit(alone.orders), "closed form")
        if cells <= _DUAL_CELLS and (customers.matrix is not None or customers.never_substitute):
            clock.report("Proving a bound", 0, 1)
            return self._of_network(Network.of(instance), self._plan.objective)
        if cells > _DUAL_CELLS or free > _ENUMERATED_PRODUCTS or 2**free * cells > _ENUMERATED_CELLS:
            return with_foresight(instance, instance.scenarios.mean)
        assortments = subsets(~required, required)
        assortments = assortments[feasible.allows(assortments)]
        assortments = assortments[np.argsort((assortments != self._plan.stocked).sum(axis=1), kind="stable")]
        highest, method = -np.inf, ""
        for done, assortment in enumerate(assortments):
            if clock.remaining <= 0:
                return with_foresight(instance, instance.scenarios.mean)
            clock.report("Proving a bound", done, len(assortments))
            bound = self._of_network(Network.of(instance, assortment), max(self._plan.objective, highest))
            if bound.value > highest:
                highest, method = bound.value, bound.method
        return Bound(highest, f"{method}, over every assortment")

    def _of_network(self, network: Network, enough: float) -> Bound:
        cells = network.first.size
        if not cells:
            return Bound(objective(-network.sunk, network.weights, network.risk).item(), "closed form")
        # Fixed weights in place of the risk, and a charge in place of the resources, can only raise the optimum.
        weights, charge = self._riskless.scenarios.weights, self._multipliers @ network.usage
        relaxed = replace(network, weights=weights, risk=None, overage=network.overage + charge)
        refund = self._multipliers @ network.caps
        steps = min(_DUAL_STEPS, _DUAL_WORK // cells)
        dual = refund + dual_bound(relaxed, enough - refund, steps, stop=lambda: self._clock.remaining <= 0)
        seconds = min(self._program_seconds, self._clock.remaining)
        if dual <= enough or cells > _PROGRAM_CELLS or seconds <= 0 or is_badly_scaled(network):
            return Bound(dual, "Lagrangian dual")
        began = time.monotonic()
        solution = solve_program(network, seconds)
        self._program_seconds -= time.monotonic() - began
        if dual < solution.bound and not solution.proved:
            return Bound(dual, "Lagrangian dual", solution.orders)
        return Bound(min(dual, solution.bound), program_method(solution), solution.orders)


def program_method(solution: Solution) -> str:
    return "integer program" if solution.proved else "integer program, stopped at its time limit"


def is_badly_scaled(network: Network) -> bool:
    """HiGHS takes very small coefficients for zero, and its bound would then be another problem's."""
    sizes = (network.first.max(axis=1), network.overage, *network.usage)
    return any(size.any() and size[size > 0].min() < _SCALE_RANGE * size.max() for size in sizes)


def with_foresight(instance: Instance, mean: np.ndarray) -> Bound:
    """Nothing is left over, and each customer who would substitute may be sold the best margin within reach."""
    products, customers = instance.products, instance.customers
    margin = np.maximum(products["price"] - products["cost"], 0)
    if customers.matrix is not None:
        elsewhere = customers.matrix @ margin
    elif customers.scaled and not np.allclose(customers.share * mean.sum(), mean, rtol=1e-12, atol=0):
        return Bound(
            np.inf, "no bound applies: at this size, a scaled transfer needs shares in proportion to mean demand"
        )
    else:
        elsewhere = (1 - customers.walk_away) * margin.max()
    displaced = elsewhere - products["shortage_cost"]
    if_stocked = np.maximum(margin, displaced) * mean - products["fixed_cost"]
    best = np.where(products["required"], if_stocked, np.maximum(if_stocked, displaced * mean))
    return Bound(float(best.sum()), "relaxation with perfect foresight")
