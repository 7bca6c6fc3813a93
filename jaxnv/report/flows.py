"""Where the customers who miss a product go."""

from typing import NamedTuple

import numpy as np

from jaxnv.core.plan import Plan
from jaxnv.errors import InputError

_NEGLIGIBLE = 1e-6  # of all sales
_NAMED = 3


class Diversion(NamedTuple):
    missed: float  # customers in a period
    kept: float  # those of them who turn to another product
    to: list[tuple[str, float]]  # the products that sell to them, with how many: the first few, the largest first
    others: int  # further products that sell to them


def diversions(plan: Plan) -> list[Diversion]:
    """One for each product."""
    if not plan.knows_sales:
        raise InputError(
            "needs to know who bought what, and its model does not say; give it an evaluator that does", place="plan"
        )
    flows, least = plan.sales_matrix * (1 - np.eye(len(plan.names))), _NEGLIGIBLE * plan.sales_matrix.sum()
    kept = flows.sum(axis=1)
    missed = np.where(plan.stocked, kept + plan.lost_demand, np.maximum(plan.demand, kept))

    def diversion(total: float, its_kept: float, row: np.ndarray) -> Diversion:
        selling = np.flatnonzero(row > least)
        named = selling[np.argsort(-row[selling], kind="stable")[:_NAMED]]
        to = [(plan.names[at], row[at]) for at in named]
        return Diversion(total * (total > least), its_kept, to, len(selling) - len(named))

    return list(map(diversion, missed, kept, flows))
