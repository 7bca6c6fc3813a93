"""The seller's best allocation in each scenario: Vaagen, Wallace and Kaut's equations 2 to 10, solved by HiGHS.

With u_i the customers of product i who are not served directly, and z_ij those of them who are sold j:

    max Σ_ij sale_j z_ij − Σ_i (sale_i + shortage_i) u_i
    Σ_i z_ij − u_j ≤ Q_j − D_j  (stock)        Σ_j z_ij ≤ u_i ≤ D_i  (customers)        z_ij ≤ α_ij u_i  (willingness)

Written so, the scenarios differ only in bounds. One scenario's optimal basis is then dual feasible for the next, and
the dual simplex method needs few pivots from it, the fewer if the two have about the same total demand.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from jaxnv.core.customers import Customers
from jaxnv.demand.scenarios import Scenarios
from jaxnv.tables.products import Products

# The number of scenarios in a run, in which each linear program starts from the last one's basis. It is fixed, so
# that no result depends on the number of cores.
_RUN = 128
_FIRST_CHOICE = 1e-6  # Of a typical price. Among equally good allocations, prefer the one that substitutes least.
_NOTHING = 1e-9  # of a typical demand
# The program is scaled already, and presolving would throw the basis away.
_OPTIONS: dict[str, Any] = {"output_flag": False, "presolve": "off", "solver": "simplex", "simplex_scale_strategy": 0}


class Allocation(NamedTuple):
    direct: np.ndarray  # products × scenarios
    sold: np.ndarray  # products × scenarios
    worth: np.ndarray  # of one more unit in stock, products × scenarios
    sales_matrix: np.ndarray  # expected


@functools.lru_cache(maxsize=3)  # A plan is checked, and then evaluated, on the same programs.
def allocate(products: Products, customers: Customers, scenarios: Scenarios, stock: tuple[float, ...]) -> Allocation:
    assert customers.matrix is not None
    count, unit = len(products), scenarios.mean.mean() or 1.0
    orders, sale = np.array(stock) / unit, products["price"] - products["salvage"]
    wanted, bought = np.nonzero(customers.matrix * (orders > _NOTHING))
    fraction, eye = customers.matrix[wanted, bought], sparse.eye_array(count, format="csr")
    rows = sparse.block_array(
        [
            [-eye, eye[:, bought]],
            [-eye, eye[:, wanted]],
            [-eye[wanted] * fraction[:, None], sparse.eye_array(len(wanted))],
        ],
        format="csc",
    )
    price = np.abs(sale).mean() + products["shortage_cost"].mean() or 1.0
    costs = np.concatenate([(sale + products["shortage_cost"]) / price + _FIRST_CHOICE, -sale[bought] / price])
    direct, sold, worth = np.empty((3, *scenarios.demand.shape))

    def solve(run: np.ndarray) -> np.ndarray:
        """Fills in these scenarios, and gives their part of each pair's expected sales."""
        values, duals = _solve_in_turn(rows, costs, orders, scenarios.demand[:, run] / unit)
        unserved, pairs = np.split(np.maximum(values, 0) * unit, [count])
        # A product with no stock sells exactly nothing, though a subtraction may leave it a rounding error.
        direct[:, run] = np.clip(scenarios.demand[:, run] - unserved, 0, np.array(stock)[:, None])
        sold[:, run], worth[:, run] = direct[:, run] + eye[:, bought] @ pairs, -price * duals
        return pairs @ scenarios.weights[run]

    by_total = np.argsort(scenarios.demand.sum(axis=0), kind="stable")
    runs, matrix = np.array_split(by_total, -(-len(scenarios) // _RUN)), np.zeros((count, count))
    with ThreadPoolExecutor(min(len(runs), os.cpu_count() or 1)) as pool:  # HiGHS lets go of the interpreter.
        matrix[wanted, bought] = sum((pool.map if len(runs) > 1 else map)(solve, runs))
    np.fill_diagonal(matrix, direct @ scenarios.weights)
    return Allocation(direct, sold, worth, matrix)


def _solve_in_turn(
    rows: sparse.csc_array, costs: np.ndarray, orders: np.ndarray, demand: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variables, and the dual values of the stock, with a column for each scenario."""
    highs, (height, width), count = highspy.Highs(), rows.shape, len(orders)
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    program = highspy.HighsLp()
    program.num_row_, program.num_col_, program.col_cost_ = height, width, costs
    program.col_lower_, program.col_upper_ = np.zeros(width), np.full(width, np.inf)
    program.row_lower_, program.row_upper_ = np.full(height, -np.inf), np.zeros(height)
    program.a_matrix_.start_, program.a_matrix_.index_, program.a_matrix_.value_ = rows.indptr, rows.indices, rows.data
    highs.passModel(program)
    first, zeros = np.arange(count, dtype=np.int32), np.zeros(count)
    values, duals = np.empty((width, demand.shape[1])), np.empty(demand.shape)
    for scenario, wanted in enumerate(demand.T):
        highs.changeColsBounds(count, first, zeros, np.ascontiguousarray(wanted))
        for product, spare in enumerate((orders - wanted).tolist()):
            highs.changeRowBounds(product, -np.inf, spare)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:  # A long chain may have worn its basis out.
            highs.clearSolver()
            highs.run()
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise ArithmeticError(f"HiGHS could not allocate the stock: {highs.modelStatusToString(status)}")
        solution = highs.getSolution()
        values[:, scenario], duals[:, scenario] = solution.col_value, solution.row_dual[:count]
    return values, duals
