"""Price any orders exactly, as a plan."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxnv.demand.distribution import Sampler
from jaxnv.errors import InputError, listing, suggestion, warn
from jaxnv.problem.plan import PRODUCT_FIELDS, Estimate, Plan
from jaxnv.problem.problem import Problem
from jaxnv.reference.optimality import residuals
from jaxnv.reference.season import Season, Shelf, expected_profit
from jaxnv.table import Table

_CONFIDENCE = 0.95
_BLUR = 1e-3  # of each order: a kink this near counts as met, in the residual that a plan reports


def full_season(problem: Problem) -> Season:
    return Season(problem.products, problem.customers, problem.scenarios)


def evaluate(problem: Problem, orders: Any) -> Plan:
    """Price a plan exactly, under the full model. A product is stocked if it is ordered or required.

    Args:
        problem: the problem.
        orders: a sequence in the products' order, a mapping or Series by name, a DataFrame with the columns
            `name` and `order`, or a `Plan`. Named orders may omit products, which are then not ordered.

    >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
    >>> evaluate(problem, {"bread": 15}).expected_profit
    22.5
    """
    quantities = _read_orders(orders, problem.names)
    season, stocked = full_season(problem), (quantities > 0) | problem.products["required"]
    for array in (quantities, stocked):
        array.setflags(write=False)  # the plan's figures are of exactly these
    shelf, ordered = Shelf(season, stocked), quantities[stocked]
    outcome = shelf.outcome(ordered)
    profit = float(outcome.profit.sum())
    return Plan(
        policy=None,
        status="evaluated",
        search=None,
        expected_profit=profit,
        assumed_profit=profit,
        optimality_residual=float(np.abs(residuals(shelf, ordered, _BLUR * ordered)).max(initial=0.0)),
        _fresh=partial(_on_fresh_scenarios, problem.sampler, season, stocked, quantities) if problem.sampler else None,
        names=problem.names,
        stocked=stocked,
        orders=quantities,
        **{field: getattr(outcome, field) for field in PRODUCT_FIELDS},
    )


def _on_fresh_scenarios(sampler: Sampler, season: Season, stocked: np.ndarray, orders: np.ndarray) -> Estimate:
    """Sobol points are not independent, so the interval comes from the scatter of independent sets of them."""
    profits, count = [], 0
    for scenarios in sampler.fresh():
        profits.append(expected_profit(replace(season, scenarios=scenarios), stocked, orders))
        count += len(scenarios)
    mean, error = float(np.mean(profits)), np.std(profits, ddof=1) / np.sqrt(len(profits))
    reach = float(special.stdtrit(len(profits) - 1, (1 + _CONFIDENCE) / 2) * error)
    return Estimate(mean, mean - reach, mean + reach, _CONFIDENCE, count)


def _read_orders(orders: Any, names: tuple[str, ...]) -> np.ndarray:
    if isinstance(orders, Plan):
        orders = orders.to_frame()
    elif isinstance(orders, Mapping) or (isinstance(orders, pd.Series) and not isinstance(orders.index, pd.RangeIndex)):
        orders = pd.DataFrame(list(orders.items()), columns=["name", "order"])
    elif not isinstance(orders, pd.DataFrame | Table):
        values = np.asarray(orders, dtype=None if hasattr(orders, "dtype") else object)
        if values.shape != (len(names),):
            raise InputError(
                f"give one order for each of the {len(names)} products, not shape {values.shape}", place="orders"
            )
        orders = pd.DataFrame({"name": names, "order": values.tolist()})
    table = Table.of(orders, "orders")
    listed, given = table.names("name"), table.numbers("order")
    positions = pd.Index(names).get_indexer(listed)
    for row in np.flatnonzero(positions < 0):
        table.fail(f"{listed[row]!r} is not a product; {suggestion(listed[row], names)}", int(row), "name")
    if len(listed) < len(names):
        absent = [name for name in names if name not in listed]
        warn(f"{table.source or table.title}: no order is given for {listing(absent)}, so none is placed")
    quantities = np.zeros(len(names))
    quantities[positions] = given
    return quantities
