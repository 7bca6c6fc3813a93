"""Where the customers who miss a product go."""

from typing import NamedTuple

import numpy as np

from jaxnv.errors import InputError
from jaxnv.problem.plan import Plan

_NEGLIGIBLE = 1e-6  # of all sales


class Diversion(NamedTuple):
    missed: float  # customers in a period
    kept: float  # those of them who turn to another product
    to: list[tuple[str, float]]  # the products that sell to them, with how many, the largest first


def diversions(plan: Plan) -> list[Diversion]:
    """One for each product."""
    if not plan.knows_sales:
        raise InputError(
            "needs to know who bought what, and its model does not say; give it an evaluator that does", place="plan"
        )
    flows, least = plan.sales_matrix * (1 - np.eye(len(plan.names))), _NEGLIGIBLE * plan.sales_matrix.sum()
    kept = flows.sum(axis=1)
    missed = np.where(plan.stocked, kept + plan.lost_demand, np.maximum(plan.demand, kept))
    return [
        Diversion(
            total * (total > least),
            its_kept,
            [(plan.names[at], row[at]) for at in np.argsort(-row, kind="stable") if row[at] > least],
        )
        for total, its_kept, row in zip(missed, kept, flows, strict=True)
    ]
