"""The exact mixed-integer program of a network, solved by HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxnv.models.customer.network import Network

_FINEST_PACK = 1e-5  # of the largest order; HiGHS would lose a finer one, so it is relaxed to any amount
_SOLVER_TOLERANCE = 1e-6  # added to HiGHS's bound, in the program's own units, so that it holds exactly


class Solution(NamedTuple):
    orders: np.ndarray | None  # the best found, if any
    bound: float
    proved: bool


class _Program:
    """Collects variables and constraints, a block at a time."""

    def __init__(self) -> None:
        self.size, self._rows = 0, 0
        self._columns: list[np.ndarray] = []
        self._entries: list[np.ndarray] = []
        self._limits: list[np.ndarray] = []

    def variables(self, upper: np.ndarray, profit: Any = 0.0, whole: bool = False) -> np.ndarray:
        self._columns.append(np.stack([part.ravel() for part in np.broadcast_arrays(upper, profit, float(whole))]))
        self.size += upper.size
        return np.arange(self.size - upper.size, self.size).reshape(upper.shape)

    def at_most(self, limit: Any, *terms: tuple[Any, np.ndarray]) -> None:
        """Σ coefficient × variable ≤ limit, for each place in the arrays."""
        shape = np.broadcast_shapes(np.shape(limit), *(variables.shape for _, variables in terms))
        rows = self._rows + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        for term in terms:
            self._entries.append(np.stack([part.ravel() for part in np.broadcast_arrays(*term, rows)]))
        self._limits.append(np.broadcast_to(limit, shape).ravel())
        self._rows += rows.size

    def maximise(self, seconds: float, gap: float) -> optimize.OptimizeResult:
        upper, profit, whole = np.hstack(self._columns)
        values, columns, rows = np.hstack(self._entries)
        matrix = sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=(self._rows, self.size))
        return optimize.milp(
            -profit,
            integrality=whole,
            bounds=optimize.Bounds(0, upper),
            constraints=optimize.LinearConstraint(matrix, ub=np.concatenate(self._limits)),
            options={"time_limit": seconds, "mip_rel_gap": gap},
        )


def solve_program(network: Network, seconds: float = np.inf, gap: float = 1e-7) -> Solution:
    """Maximise the objective exactly, or for `seconds` and return the bound reached."""
    quantity, price = network.first.mean() or 1.0, (network.sale + network.overage + network.shortage).mean()
    first, substitutes, weights = (network.first / quantity, network.most_substitutes() / quantity, network.weights)
    sale, overage, shortage = network.sale / price, network.overage / price, network.shortage / price
    fixed, lost = network.fixed / price / quantity, network.sunk / price / quantity + shortage @ first
    floors, ceilings, packs = network.floors / quantity, network.ceilings / quantity, network.packs / quantity
    on_mean = 1.0 if network.risk is None else 1 - network.risk.weight
    program = _Program()
    largest = np.maximum((first + substitutes).max(axis=1), floors) + packs
    orders = program.variables(np.minimum(largest, ceilings), -on_mean * overage)
    stocked = program.variables(np.ones(len(first)), -on_mean * fixed, whole=True)
    second = program.variables(substitutes, on_mean * np.outer(sale, weights))
    worth = on_mean * np.outer(sale + shortage, weights)
    sales = _seller_allocates if network.seller else _customers_choose
    direct = sales(program, first, np.asarray(network.alpha), worth, orders, stocked, second, largest)
    program.at_most(0, (1, direct), (1, second), (-1, orders[:, None]))

    program.at_most(-1, (-1, stocked[network.forced]))
    program.at_most(network.most_products, *((1, one) for one in stocked))
    program.at_most(0, (np.where(floors > 1e-9, floors, 0), stocked), (-1, orders))
    for usage, cap in zip(network.usage, network.caps, strict=True):
        if usage.any():
            program.at_most(cap / quantity / usage.max(), *zip(usage / usage.max(), orders, strict=True))
    packed = packs > _FINEST_PACK * largest
    counts = program.variables(np.ceil(largest[packed] / packs[packed]), whole=True)
    for sign in (1, -1):
        program.at_most(
            sign * network.on_hand[packed] / quantity, (sign, orders[packed]), (-sign * packs[packed], counts)
        )

    constant = on_mean * lost @ weights
    if network.risk is not None:
        # Rockafellar and Uryasev's form. The tail's edge is counted from the worst profit, to keep it positive.
        worst = lost.max() + overage @ largest + fixed.sum()
        value_at_risk = program.variables(np.array(worst + sale @ largest), network.risk.weight)
        shortfall = program.variables(np.full(len(weights), np.inf), -network.risk.weight * weights / network.risk.tail)
        losses = ((-sale - shortage, direct), (-sale, second), (overage, orders), (fixed, stocked))
        each = (term for rates, variables in losses for term in zip(rates, variables, strict=True))
        program.at_most(worst - lost, (1, value_at_risk), (-1, shortfall), *each)
        constant += network.risk.weight * worst

    result = program.maximise(seconds, gap)
    dual = result.get("mip_dual_bound")
    bound = np.inf if dual is None else (_SOLVER_TOLERANCE - dual - constant) * price * quantity
    found = None if result.x is None else np.maximum(result.x[orders], 0) * result.x[stocked].round() * quantity
    if found is not None:
        found[packed] = network.on_hand[packed] + result.x[counts].round() * network.packs[packed]
    return Solution(found, float(bound), result.status == 0)


def _customers_choose(
    program: _Program,
    first: np.ndarray,
    alpha: np.ndarray,
    worth: np.ndarray,
    orders: np.ndarray,
    stocked: np.ndarray,
    second: np.ndarray,
    largest: np.ndarray,
) -> np.ndarray:
    """The variables of direct sales, which must equal min(order, demand), or stock would be held back to steer.

    So an order fills the gaps between its product's sorted demands in turn, with a binary for each that is full.
    """
    direct, substitutes = np.empty_like(second), alpha.T @ first
    for product, demand in enumerate(first):
        levels, level_of = np.unique(np.append(demand, 0), return_inverse=True)
        served = program.variables(levels, np.bincount(level_of[:-1], worth[product], len(levels)))
        direct[product] = served[level_of[:-1]]
        full = program.variables(np.ones(len(levels) - 1), whole=True)
        begun = np.append(stocked[product], full)
        filled = np.append(served, orders[product])
        gaps = np.diff(np.append(levels, largest[product]))
        program.at_most(0, (1, filled[1:]), (-1, filled[:-1]), (-gaps, begun))
        program.at_most(0, (-1, served[1:]), (1, served[:-1]), (gaps[:-1], full))
        # Substitutes buy only once the product's own customers are served, which tightens the relaxation.
        program.at_most(0, (1, second[product]), (-substitutes[product], begun[level_of[:-1]]))
    program.at_most(substitutes, (1, second), *((row[:, None], sold) for row, sold in zip(alpha, direct, strict=True)))
    return direct


def _seller_allocates(
    program: _Program,
    first: np.ndarray,
    alpha: np.ndarray,
    worth: np.ndarray,
    orders: np.ndarray,
    stocked: np.ndarray,
    second: np.ndarray,
    largest: np.ndarray,
) -> np.ndarray:
    """The variables of direct sales, under Vaagen et al.'s equations 2 to 4."""
    direct = program.variables(first, worth)
    pairs = program.variables(alpha[:, :, None] * first[:, None])  # wanted × bought × scenarios
    program.at_most(first, (1, direct), *((1, sales) for sales in pairs.swapaxes(0, 1)))
    wanted, bought = np.nonzero(alpha)
    fraction = alpha[wanted, bought, None]
    program.at_most(fraction * first[wanted], (1, pairs[wanted, bought]), (fraction, direct[wanted]))
    program.at_most(0, (1, second), *((-1, sales) for sales in pairs))
    program.at_most(0, (1, orders), (-largest, stocked))
    return direct
