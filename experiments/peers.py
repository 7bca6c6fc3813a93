"""What a skilled SciPy user would write. It takes a problem's numbers from jaxnv, and none of its code.

It gets its best shot: an analytic gradient, O(n) work a scenario under the market-share rule, arrays cut down
to the stocked products, variables scaled by their spread, and a start at the newsvendor orders.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

import jaxnv

_MOST_WEIGHTS = 8


class Result(NamedTuple):
    profit: float
    stocked: np.ndarray
    orders: np.ndarray


@functools.lru_cache(maxsize=64)
def _dense_matrix(problem: jaxnv.Problem) -> np.ndarray:
    return np.asarray(problem.customers.matrix)


class Assortment:
    def __init__(self, problem: jaxnv.Problem, stocked: np.ndarray) -> None:
        products, customers, demand = problem.products, problem.customers, problem.scenarios.demand
        self.stocked, self.weights = stocked, problem.scenarios.weights
        self.sale = (products["price"] - products["salvage"])[stocked]
        self.overage = (products["cost"] - products["salvage"])[stocked]
        self.shortage = products["shortage_cost"][stocked]
        self.constant = (
            products["fixed_cost"] @ stocked + (products["shortage_cost"] * problem.scenarios.mean) @ ~stocked
        )
        self.first = self.base = demand[stocked]
        self.alpha = None
        if customers.matrix is not None:
            matrix = _dense_matrix(problem)
            self.alpha = matrix[np.ix_(stocked, stocked)]
            self.base = self.first + matrix[np.ix_(~stocked, stocked)].T @ demand[~stocked]
        elif stocked.any():
            self.share, moved = customers.share[stocked], (1 - customers.walk_away) * ~stocked
            total = self.share.sum() or np.inf
            rivals = self.share.sum() - self.share
            self.leaving = (1 - customers.walk_away[stocked]) / np.where(rivals > 0, rivals, np.inf)
            if customers.scaled:
                self.first = self.base = self.first * (1 + moved @ customers.share / total)
            else:
                self.first = self.base = self.first + np.outer(self.share / total, moved @ demand)

    def newsvendor_orders(self) -> np.ndarray:
        ratio = np.clip(1 - self.overage / np.maximum(self.sale + self.shortage, 1e-300), 0, 1)
        ranks = (ratio * (self.base.shape[1] - 1)).round().astype(int)
        return np.array([np.partition(row, rank)[rank] for row, rank in zip(self.base, ranks, strict=True)])

    def profit_and_gradient(self, orders: np.ndarray) -> tuple[float, np.ndarray]:
        column = orders[:, None]
        short = np.maximum(self.first - column, 0)
        if self.alpha is None:
            wanted = self.leaving @ short - self.leaving[:, None] * short
            wanted *= self.share[:, None]
        else:
            wanted = self.alpha.T @ short
        wanted += self.base
        has_stock, is_short = (wanted < column).astype(float), np.sign(short)
        if self.alpha is None:
            worth = self.share * self.sale
            # A product that is short has no stock, so its own term in the sum is zero.
            recovered = self.leaving * (is_short @ (worth @ has_stock * self.weights))
        else:
            recovered = ((self.alpha * self.sale) @ has_stock * is_short) @ self.weights
        profit = self.sale @ np.minimum(wanted, column) @ self.weights - self.overage @ orders - self.constant
        gradient = self.sale * (1 - has_stock @ self.weights) - self.overage - recovered
        if self.shortage.any():
            profit -= self.shortage @ short @ self.weights
            gradient += self.shortage * (is_short @ self.weights)
        return float(profit), gradient

    def solve(self, start: np.ndarray | None = None, tolerance: float = 1e-6) -> Result:
        """L-BFGS-B. The default tolerance is about the loosest that leaves it within 0.001% of its optimum."""
        orders = np.zeros(len(self.stocked))
        if not self.stocked.any():
            return Result(-self.constant, self.stocked, orders)
        spread = np.maximum(self.base[:, :256].std(axis=1), 0.05 * self.base[:, :256].mean(axis=1) + 1e-12)
        # With this scale the Hessian is near the identity, which is what L-BFGS-B assumes at first.
        scale = np.sqrt(2.5 * spread / (np.abs(self.sale) + self.shortage + 1e-12))

        def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
            profit, gradient = self.profit_and_gradient(position * scale)
            return -profit, -gradient * scale

        start = self.newsvendor_orders() if start is None else start
        bounds, options = optimize.Bounds(0, np.inf), {"ftol": tolerance}
        found = optimize.minimize(loss, start / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        orders[self.stocked] = found.x * scale
        return Result(-found.fun, self.stocked, orders)

    def solve_from_many_starts(self, starts: int, rng: np.random.Generator) -> Result:
        """From the newsvendor orders, then from random multiples of them with some products starved."""
        usual = self.newsvendor_orders()
        trials = [usual * rng.uniform(0.5, 2, len(usual)) * (rng.random(len(usual)) > 0.25) for _ in range(starts - 1)]
        return best(self.solve(start, tolerance=1e-8) for start in [usual, *trials])


class Blend(Assortment):
    """Profit with this weight on that in which nobody substitutes: the Lagrangian of `most_at_stake`."""

    def __init__(self, problem: jaxnv.Problem, stocked: np.ndarray, weight: float) -> None:
        super().__init__(problem, stocked)
        self.weight = weight

    def if_nobody_substitutes(self, orders: np.ndarray) -> tuple[float, np.ndarray]:
        sold, sale = np.minimum(self.first, orders[:, None]) @ self.weights, self.sale + self.shortage
        profit = sale @ sold - self.shortage @ self.first @ self.weights - self.overage @ orders - self.constant
        return float(profit), sale * ((self.first > orders[:, None]) @ self.weights) - self.overage

    def profit_and_gradient(self, orders: np.ndarray) -> tuple[float, np.ndarray]:
        (profit, gradient), weight = super().profit_and_gradient(orders), self.weight
        if not weight:
            return profit, gradient
        safe, its_gradient = self.if_nobody_substitutes(orders)
        return profit + weight * (safe - profit), gradient + weight * (its_gradient - gradient)


def best(results: Iterable[Result]) -> Result:
    return max(results, key=lambda result: result.profit)


def assortments(problem: jaxnv.Problem) -> np.ndarray:
    count = len(problem.names)
    every = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
    return every[(every >= problem.products["required"]).all(axis=1)]


def enumeration(problem: jaxnv.Problem) -> Result:
    return best(Assortment(problem, stocked).solve() for stocked in assortments(problem))


def many_start_enumeration(
    problem: jaxnv.Problem, starts: int = 3, leaders: int = 24, leader_starts: int = 24
) -> Result:
    """Every assortment from a few starts, then the leading ones from many more."""
    rng = np.random.default_rng(0)
    results = [Assortment(problem, stocked).solve_from_many_starts(starts, rng) for stocked in assortments(problem)]
    leading = sorted(results, key=lambda result: -result.profit)[:leaders]
    return best(
        [*leading, *(Assortment(problem, r.stocked).solve_from_many_starts(leader_starts, rng) for r in leading)]
    )


def add_drop(
    problem: jaxnv.Problem,
    with_assortment: Callable[[jaxnv.Problem, np.ndarray], Assortment] = Assortment,
    start: Result | None = None,
) -> Result:
    """From the full range, or from `start`, add or drop one product at a time until no such move pays.

    It tries the least profitable products first, and makes each gain as soon as it is found, which is several times
    quicker than looking for the best move. Each solve starts from the safety stocks reached so far.
    """
    count = len(problem.names)
    everything = with_assortment(problem, np.ones(count, bool))
    current = everything.solve()
    safety = current.orders - everything.base @ everything.weights

    def flip(product: int) -> Result:
        assortment = with_assortment(problem, current.stocked ^ (np.arange(count) == product))
        return assortment.solve(np.maximum(assortment.base @ assortment.weights + safety[assortment.stocked], 0))

    sold = np.minimum(everything.base, current.orders[:, None]) @ everything.weights
    profits = everything.sale * sold - everything.overage * current.orders - problem.products["fixed_cost"]
    if start is not None:
        current = with_assortment(problem, start.stocked).solve(start.orders[start.stocked])
    failures, turns = 0, itertools.cycle(np.argsort(profits))
    while failures < count:
        trial = flip(next(turns))
        failures += 1
        if trial.profit > current.profit + 1e-6 * abs(current.profit):
            current, failures = trial, 1  # Undoing this move need not be tried.
            reached = Assortment(problem, current.stocked)
            safety[current.stocked] = current.orders[current.stocked] - reached.base @ reached.weights
    return current


def add_drop_at_stake(categories: Sequence[jaxnv.Problem], most: float, within: float = 0.01) -> Result:
    """Add/drop on each category by itself, held to `most_at_stake` over them all. It gives the products in that order.

    If the first answer is not safe, the weight of a `Blend` is found by false position, each search starting from
    the last one's plan, until a safe plan leaves no more than `within` of the allowance unused.
    """
    most_earned = 0.0
    for problem in categories:
        alone = Blend(problem, np.ones(len(problem.names), bool), 1)
        alone.base = alone.first
        orders = alone.newsvendor_orders()
        each = alone.sale * (np.minimum(alone.first, orders[:, None]) @ alone.weights) - alone.overage * orders
        most_earned += np.maximum(each - problem.products["fixed_cost"], 0).sum()
    plans: list[Result | None] = [None] * len(categories)
    bold, safe, weight, chosen = (0.0, np.inf), (1.0, 0.0), 0.0, None
    for _ in range(_MOST_WEIGHTS):
        blend = functools.partial(Blend, weight=weight)
        plans = found = [add_drop(problem, blend, plan) for problem, plan in zip(categories, plans, strict=True)]
        priced = [
            (Blend(problem, plan.stocked, 0), plan.orders[plan.stocked])
            for problem, plan in zip(categories, found, strict=True)
        ]
        at_stake = 1 - sum(each.if_nobody_substitutes(orders)[0] for each, orders in priced) / most_earned
        if at_stake <= most:
            profit = sum(each.profit_and_gradient(orders)[0] for each, orders in priced)
            chosen = Result(profit, *(np.concatenate(parts) for parts in list(zip(*found, strict=True))[1:]))
            if not weight or at_stake >= (1 - within) * most:
                break
        bold, safe = (bold, (weight, at_stake)) if at_stake <= most else ((weight, at_stake), safe)
        # What is at stake grows about as the square of the weight on substitution.
        weight = np.interp(((1 - within / 2) * most) ** 0.5, np.sqrt([max(safe[1], 0), bold[1]]), [safe[0], bold[0]])
    assert chosen is not None
    return chosen


def two_stage_program(problem: jaxnv.Problem, method: str = "highs-ipm", seconds: float = np.inf) -> Result | None:
    """Vaagen et al.'s equations 1 to 10 as one linear program, with any budget. None if it runs out of time."""
    products, alpha, demand = problem.products, problem.customers.matrix, problem.scenarios.demand
    (count, scenarios), (wanted, bought) = demand.shape, np.nonzero(alpha)
    eye, fraction = sparse.eye_array(count, format="csr"), alpha[wanted, bought][:, None]
    second_stage = sparse.block_array(
        [[eye, eye[:, bought]], [eye, eye[:, wanted]], [eye[wanted] * fraction, sparse.eye_array(len(wanted))]]
    )
    stock = sparse.kron(np.ones((scenarios, 1)), -sparse.eye_array(second_stage.shape[0], count))
    matrix = sparse.hstack([stock, sparse.kron(sparse.eye_array(scenarios), second_stage)])
    limits = np.vstack([0 * demand, demand, fraction * demand[wanted]]).T.ravel()
    if problem.constraints.budget is not None:
        matrix = sparse.vstack([matrix, np.pad(products["cost"], (0, matrix.shape[1] - count))[None]])
        limits = np.append(limits, problem.constraints.budget)
    sale = products["price"] - products["salvage"]
    gains = np.outer(problem.scenarios.weights, np.concatenate([sale + products["shortage_cost"], sale[bought]]))
    costs = scenarios * np.concatenate([products["cost"] - products["salvage"], -gains.ravel()])
    found = optimize.linprog(costs, matrix.tocsc(), limits, method=method, options={"time_limit": seconds})
    if not found.success:
        return None
    profit = -found.fun / scenarios - products["shortage_cost"] @ problem.scenarios.mean
    return Result(profit, found.x[:count] > 0, found.x[:count])
