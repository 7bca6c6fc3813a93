"""The exact evaluator when the seller allocates: Vaagen, Wallace and Kaut's second stage, solved by HiGHS."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxnv.demand.scenarios import Scenarios
from jaxnv.exact.evaluator import PROBE, TOLERANCE, Evaluator, Outcome, Surroundings
from jaxnv.exact.risk import objective_weights
from jaxnv.problem.substitution import Customers
from jaxnv.tables.products import Products

_VARIABLES_AT_ONCE = 1200  # the scenarios are separate programs, and HiGHS's time grows faster than their size
_FIRST_CHOICE = 1e-6  # of a typical price: among equally good allocations, prefer the one that substitutes least
_NOTHING = 1e-9  # of a typical demand


class Allocation(NamedTuple):
    direct: np.ndarray  # products × scenarios
    sold: np.ndarray  # products × scenarios
    worth: np.ndarray  # of one more unit in stock, products × scenarios
    sales_matrix: np.ndarray  # expected


class SellerEvaluator(Evaluator):
    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        return self._profits(orders).sum(axis=0)

    def is_stationary(self, orders: np.ndarray, around: Surroundings) -> bool:
        """The objective is concave, so a slope that looks open must have closed a little further on."""
        products = self.instance.products
        scale = np.maximum(products["price"], products["cost"]) - products["salvage"]
        slopes = (self._slopes(orders) - around.charge) / scale
        blocked = np.where(slopes < 0, orders - around.blur <= around.floors, orders + around.blur >= around.ceilings)
        move = np.sign(slopes) * PROBE * around.blur * (self.stocked & ~blocked & (np.abs(slopes) > TOLERANCE))
        return not self.gains_from(move[None], orders, around._replace(unit_profits=scale))

    def _slopes(self, orders: np.ndarray) -> np.ndarray:
        """A supergradient of the objective, from the programs' dual values."""
        instance, products = self.instance, self.instance.products
        weights = objective_weights(self.scenario_profits(orders), instance.scenarios.weights, instance.risk)
        return self._allocated(orders).worth @ weights - products["cost"] + products["salvage"]

    def outcome(self, orders: np.ndarray) -> Outcome:
        scenarios, matrix = self.instance.scenarios, self._allocated(orders).sales_matrix
        direct, sold, mean = matrix.diagonal(), matrix.sum(axis=0), scenarios.mean
        return Outcome(
            direct_sales=direct,
            substitute_sales=sold - direct,
            leftovers=np.maximum(orders - sold, 0),
            lost_demand=np.maximum(mean - matrix.sum(axis=1), 0),
            fill_rate=np.divide(direct, mean, out=np.ones(len(mean)), where=mean > 0).clip(max=1),
            profit=self._profits(orders) @ scenarios.weights,
            sales_matrix=matrix,
            priced_by="linear-programs",
        )

    def _allocated(self, orders: np.ndarray) -> Allocation:
        instance = self.instance
        return _allocate(instance.products, instance.customers, instance.scenarios, tuple(orders))

    def _profits(self, orders: np.ndarray) -> np.ndarray:
        products, allocation = self.instance.products, self._allocated(orders)
        spent = (products["cost"] - products["salvage"]) * orders + products["fixed_cost"] * self.stocked
        return (
            (products["price"] - products["salvage"])[:, None] * allocation.sold
            - products["shortage_cost"][:, None] * (self.instance.scenarios.demand - allocation.direct)
            - spent[:, None]
        )


@functools.lru_cache(maxsize=3)  # a plan is checked, and then priced, on the same programs
def _allocate(products: Products, customers: Customers, scenarios: Scenarios, stock: tuple[float, ...]) -> Allocation:
    """Equations 2 to 10 in each scenario. The variables are direct sales, then the sales of each possible pair."""
    assert customers.matrix is not None
    count, unit = len(products), scenarios.mean.mean() or 1.0
    orders, sale = np.array(stock) / unit, products["price"] - products["salvage"]
    wanted, bought = np.nonzero(customers.matrix * (orders > _NOTHING))
    fraction, pairs, eye = customers.matrix[wanted, bought], len(wanted), sparse.eye_array(count, format="csr")
    one = sparse.block_array(
        [[eye, eye[:, bought]], [eye, eye[:, wanted]], [eye[wanted] * fraction[:, None], sparse.eye_array(pairs)]]
    )
    price = np.abs(sale).mean() + products["shortage_cost"].mean() or 1.0
    gains = np.concatenate([(sale + products["shortage_cost"]) / price + _FIRST_CHOICE, sale[bought] / price])
    direct, sold, worth = np.empty((3, *scenarios.demand.shape))
    matrix, step = np.zeros((count, count)), max(_VARIABLES_AT_ONCE // len(gains), 1)
    stacked = functools.cache(lambda size: sparse.kron(sparse.eye_array(size), one, format="csc"))
    for start in range(0, len(scenarios), step):
        some = slice(start, start + step)
        demand = scenarios.demand[:, some].T / unit
        limits = np.hstack([np.broadcast_to(orders, demand.shape), demand, fraction * demand[:, wanted]])
        result = optimize.linprog(
            -np.tile(gains, len(demand)),
            stacked(len(demand)),
            limits.ravel(),
            method="highs-ds",
            options={"presolve": False},
        )
        if not result.success:
            raise ArithmeticError(f"HiGHS could not allocate the stock: {result.message}")
        sales = np.maximum(result.x, 0).reshape(len(demand), -1).T * unit
        direct[:, some], sold[:, some] = sales[:count], sales[:count] + eye[:, bought] @ sales[count:]
        worth[:, some] = -price * result.ineqlin.marginals.reshape(len(demand), -1)[:, :count].T
        matrix[wanted, bought] += sales[count:] @ scenarios.weights[some]
    np.fill_diagonal(matrix, direct @ scenarios.weights)
    return Allocation(direct, sold, worth, matrix)
