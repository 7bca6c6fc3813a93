"""Prove an objective that no plan can exceed on the problem's scenarios."""

import time
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxnv.problem.plan import Plan
from jaxnv.problem.problem import Problem
from jaxnv.problem.season import Season, full_season
from jaxnv.reference.dual import dual_bound
from jaxnv.reference.feasible import Feasible
from jaxnv.reference.network import Network
from jaxnv.reference.newsvendor import newsvendors
from jaxnv.reference.pricing import priced
from jaxnv.reference.program import Solution, solve_program
from jaxnv.reference.risk import objective
from jaxnv.reference.season import Shelf
from jaxnv.reference.shelves import expected_profit
from jaxnv.solver.choices import subsets
from jaxnv.solver.clock import Clock

_PROGRAM_CELLS = 600  # products × scenarios, about the number of binaries
_SELLER_VARIABLES = 150_000  # products² × scenarios
_PROGRAM_SECONDS = 60.0
_SCALE_RANGE = 1e-5
_DUAL_STEPS = 300
_DUAL_CELLS = 8_000_000  # products × scenarios; the relaxation holds some twenty float64 arrays of this size
_DUAL_WORK = 400_000_000  # cells × steps
_ENUMERATED_CELLS = 300_000_000  # assortments × products × scenarios
_ENUMERATED_PRODUCTS = 14


class Bound(NamedTuple):
    value: float  # infinite if no bound applies
    method: str
    orders: np.ndarray | None = None  # the best plan that the proof came across, if it looked at any


def certified(problem: Problem, plan: Plan, prices: np.ndarray, clock: Clock) -> Plan:
    """The plan with its bound. The plan and its `prices` only guide the proof, which holds whatever they are."""
    feasible = Feasible(full_season(problem), problem.constraints)
    bound = _Prover(feasible, plan, prices, clock).bound()
    if bound.orders is not None and plan.policy == "global":
        stocked = (bound.orders > 1e3 * feasible.token) | problem.products["required"]
        orders = feasible.repaired(stocked, feasible.in_packs(bound.orders)[None], feasible.floors(stocked[None]))[0]
        proved = priced(problem, orders, stocked, prices)
        if not proved.violations and proved.objective > plan.objective + 1e-9 * abs(plan.objective):
            plan = replace(proved, policy=plan.policy, status=plan.status, search="integer-program")
    # A tight bound and the plan that attains it are summed in different orders, and may cross by rounding.
    value = bound.value + 1e-12 * (abs(bound.value) + np.abs(plan.profit).sum())
    return replace(plan, upper_bound=float(value) if np.isfinite(value) else None, bound_method=bound.method)


class _Prover:
    def __init__(self, feasible: Feasible, plan: Plan, prices: np.ndarray, clock: Clock) -> None:
        self._feasible, self._plan, self._prices, self._clock = feasible, plan, prices, clock
        self._program_seconds = _PROGRAM_SECONDS

    @cached_property
    def _riskless(self) -> Season:
        return Shelf(self._feasible.season, self._plan.stocked).linearised(self._plan.orders[self._plan.stocked]).season

    def bound(self) -> Bound:
        feasible, season, clock = self._feasible, self._feasible.season, self._clock
        products, required, customers = season.products, season.products["required"], season.customers
        if season.review is not None:
            return with_foresight(season)
        cells, free = len(products) * len(season.scenarios), int((~required).sum())
        if customers.never_substitute and not feasible.constrains and season.risk is None:
            alone = newsvendors(season)
            best = required | (alone.worth > products["fixed_cost"])
            return Bound(expected_profit(season, best, alone.orders), "closed form")
        if customers.seller:
            return self._of_seller(cells * len(products))
        if cells <= _DUAL_CELLS and (customers.matrix is not None or customers.never_substitute):
            clock.report("Proving a bound", 0, 1)
            return self._of_network(Network.of(feasible), self._plan.objective)
        if cells > _DUAL_CELLS or free > _ENUMERATED_PRODUCTS or 2**free * cells > _ENUMERATED_CELLS:
            return with_foresight(season)
        assortments = next(subsets(~required, required, 2**free))
        assortments = assortments[feasible.allows(assortments)]
        assortments = assortments[np.argsort((assortments != self._plan.stocked).sum(axis=1), kind="stable")]
        highest, method = -np.inf, ""
        for done, assortment in enumerate(assortments):
            if clock.remaining <= 0:
                return with_foresight(season)
            clock.report("Proving a bound", done, len(assortments))
            bound = self._of_network(Network.of(feasible, assortment), max(self._plan.objective, highest))
            if bound.value > highest:
                highest, method = bound.value, bound.method
        return Bound(highest, f"{method}, over every assortment")

    def _of_seller(self, variables: int) -> Bound:
        wide, network = with_foresight(self._feasible.season), Network.of(self._feasible)
        seconds = min(self._program_seconds, self._clock.remaining)
        if variables > _SELLER_VARIABLES or seconds <= 0 or _is_badly_scaled(network):
            return wide
        self._clock.report("Proving a bound", 0, 1)
        solution = solve_program(network, seconds)
        return (
            Bound(solution.bound, _program_method(solution), solution.orders) if solution.bound < wide.value else wide
        )

    def _of_network(self, network: Network, enough: float) -> Bound:
        cells = network.first.size
        if not cells:
            return Bound(objective(-network.sunk, network.weights, network.risk).item(), "closed form")
        # Fixed weights in place of the risk, and a charge in place of the resources, can only raise the optimum.
        weights, charge = self._riskless.scenarios.weights, self._prices @ network.usage
        relaxed = replace(network, weights=weights, risk=None, overage=network.overage + charge)
        refund = self._prices @ np.where(self._prices > 0, network.caps, 0)
        steps = min(_DUAL_STEPS, _DUAL_WORK // cells)
        dual = refund + dual_bound(relaxed, enough - refund, steps, stop=lambda: self._clock.remaining <= 0)
        seconds = min(self._program_seconds, self._clock.remaining)
        if dual <= enough or cells > _PROGRAM_CELLS or seconds <= 0 or _is_badly_scaled(network):
            return Bound(dual, "Lagrangian dual")
        began = time.monotonic()
        solution = solve_program(network, seconds)
        self._program_seconds -= time.monotonic() - began
        if dual < solution.bound and not solution.proved:
            return Bound(dual, "Lagrangian dual", solution.orders)
        return Bound(min(dual, solution.bound), _program_method(solution), solution.orders)


def _program_method(solution: Solution) -> str:
    return "integer program" if solution.proved else "integer program, stopped at its time limit"


def _is_badly_scaled(network: Network) -> bool:
    """HiGHS takes very small coefficients for zero, and its bound would then be another problem's."""
    sizes = (network.first.max(axis=1), network.overage, *network.usage)
    return any(size.any() and size[size > 0].min() < _SCALE_RANGE * size.max() for size in sizes)


def with_foresight(season: Season) -> Bound:
    """Nothing is left over, and each customer who would substitute may be sold the best margin within reach."""
    products, customers, mean = season.products, season.customers, season.scenarios.mean
    mean = mean if season.review is None else products["rate"] * season.review.period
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
