"""The papers' closed forms and approximations, for the problems that they apply to."""

from typing import Any

import numpy as np

from jaxnv.errors import InputError, suggestion
from jaxnv.models.customer.fuzzy import FuzzyPair, closed_forms
from jaxnv.models.review.approximations import METHODS, Approximation, approximated
from jaxnv.problem.instances import instance_of
from jaxnv.problem.orders import read_orders
from jaxnv.problem.problem import Problem, check_problem


def approximate(problem: Problem, levels: Any, method: str = "normal") -> Approximation:
    """The thesis's estimate of what order-up-to levels bring. `evaluate` gives the truth.

    Args:
        problem: one of periodic review.
        levels: as the orders of `evaluate`, but they need not be whole.
        method: "fluid" has customers arrive at exactly their mean rates (section 3.2.1). "normal" takes the times
            at which products run out as normal (equations 3.22 and 3.28), and keeps the fluid mean stock.
    """
    check_problem(problem)
    if method not in METHODS:
        raise InputError(f"{method!r} is not known; {suggestion(str(method), METHODS)}", place="method")
    if problem.review is None:
        raise InputError("the approximations are of periodic review, and there is no [review] table", problem.source)
    return approximated(instance_of(problem), read_orders(levels, problem.names)[0], method)


def fuzzy_pair(problem: Problem, orders: Any = None) -> FuzzyPair:
    """Dutta and Chakraborty's closed forms for a problem of their kind, allowing for salvage and fixed costs."""
    corners, pair, fraction = _fuzzy_problem(problem)
    orders = None if orders is None else read_orders(orders, problem.names)[0]
    return closed_forms(problem.products, corners, pair, fraction, orders)


def _fuzzy_problem(problem: Problem) -> tuple[np.ndarray, tuple[int, int], float]:
    """The corners of the two triangles, the product that runs short and its substitute, and the part who switch."""
    check_problem(problem)
    regimes, matrix = problem.sampler.regimes if problem.sampler else [], problem.customers.matrix
    for holds, need in (
        (problem.model is None, "the built-in model"),
        (len(problem.names) == 2, "two products"),
        (len(regimes) == 1 and regimes[0].marginals.family == "fuzzy", 'distribution = "fuzzy"'),
        (all(regime.copula.factor is None for regime in regimes), "independent demands"),
        (
            problem.customers.never_substitute or (matrix is not None and (matrix > 0).sum() == 1),
            "a matrix with substitution one way only",
        ),
        (not problem.customers.seller, "substitution by customers"),
        (not problem.products["shortage_cost"].any(), "no shortage costs"),
        (not problem.products["on_hand"].any(), "no stock on hand"),
    ):
        if not holds:
            raise InputError(f"the closed forms need {need}; use solve or evaluate", problem.source)
    scarce = int(matrix is not None and matrix[1, 0] > 0)
    corners = np.column_stack(list(regimes[0].marginals.parameters.values()))
    return corners, (scarce, 1 - scarce), 0.0 if matrix is None else float(matrix[scarce, 1 - scarce])
