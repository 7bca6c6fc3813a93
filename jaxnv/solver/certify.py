"""Prove a profit that no plan can exceed on the problem's scenarios."""

import time
from typing import NamedTuple

import numpy as np

from jaxnv.reference.dual import dual_bound
from jaxnv.reference.network import Network
from jaxnv.reference.newsvendor import newsvendors
from jaxnv.reference.program import solve_program
from jaxnv.reference.season import Season, expected_profit
from jaxnv.solver.choices import subsets
from jaxnv.solver.clock import Clock

_PROGRAM_CELLS = 600  # products × scenarios, about the number of binaries
_PROGRAM_SECONDS = 60.0
_DUAL_STEPS = 300
_DUAL_CELLS = 8_000_000  # products × scenarios; the relaxation holds some twenty float64 arrays of this size
_DUAL_WORK = 400_000_000  # cells × steps
_ENUMERATED_CELLS = 300_000_000  # assortments × products × scenarios
_ENUMERATED_PRODUCTS = 14


class Bound(NamedTuple):
    value: float  # infinite if no bound applies
    method: str
    orders: np.ndarray | None = None  # the best plan that the proof came across, if it looked at any


def upper_bound(season: Season, stocked: np.ndarray, profit: float, clock: Clock) -> Bound:
    """`stocked` and `profit` are a good plan's. They only tell the proof where to look first and when to stop."""
    products, required = season.products, season.products["required"]
    cells, free = len(products) * len(season.scenarios), int((~required).sum())
    if season.customers.never_substitute:
        alone = newsvendors(season)
        best = required | (alone.worth > products["fixed_cost"])
        return Bound(expected_profit(season, best, alone.orders), "closed form")
    prover = _Prover(clock)
    if cells <= _DUAL_CELLS and season.customers.matrix is not None:
        clock.report("Proving a bound", 0, 1)
        return prover.bound(Network.of_matrix_rule(season), profit)
    if cells <= _DUAL_CELLS and free <= _ENUMERATED_PRODUCTS and 2**free * cells <= _ENUMERATED_CELLS:
        others = next(subsets(~required, required, 2**free))
        assortments = others[np.argsort((others != stocked).sum(axis=1), kind="stable")]
        highest, method = -np.inf, ""
        for done, assortment in enumerate(assortments):
            if clock.remaining <= 0:
                return _with_foresight(season)
            clock.report("Proving a bound", done, len(assortments))
            bound = prover.bound(Network.of_assortment(season, assortment), max(profit, highest))
            if bound.value > highest:
                highest, method = bound.value, bound.method
        return Bound(highest, f"{method}, over every assortment")
    return _with_foresight(season)


class _Prover:
    def __init__(self, clock: Clock) -> None:
        self._clock, self._program_seconds = clock, _PROGRAM_SECONDS

    def bound(self, network: Network, enough: float) -> Bound:
        cells = network.first.size
        if not cells:
            return Bound(-network.sunk, "closed form")
        steps = min(_DUAL_STEPS, _DUAL_WORK // cells)
        dual = dual_bound(network, enough, steps, stop=lambda: self._clock.remaining <= 0)
        seconds = min(self._program_seconds, self._clock.remaining)
        if dual <= enough or cells > _PROGRAM_CELLS or seconds <= 0:
            return Bound(dual, "Lagrangian dual")
        began = time.monotonic()
        solution = solve_program(network, seconds)
        self._program_seconds -= time.monotonic() - began
        if dual < solution.bound and not solution.proved:
            return Bound(dual, "Lagrangian dual", solution.orders)
        method = "integer program" if solution.proved else "integer program, stopped at its time limit"
        return Bound(min(dual, solution.bound), method, solution.orders)


def _with_foresight(season: Season) -> Bound:
    """Nothing is left over, and each customer who would substitute may be sold the best margin within reach."""
    products, customers, mean = season.products, season.customers, season.scenarios.mean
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
