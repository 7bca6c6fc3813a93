"""Where the customers who miss a product go."""

from typing import NamedTuple

import numpy as np

from jaxnv import limits
from jaxnv.core.plan import Plan, substitute_flows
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
    (wanted, bought, units), least = (
        substitute_flows(plan),
        _NEGLIGIBLE * plan.sales_matrix.sum() * min(limits.PRODUCTS / len(plan.names), 1),
    )
    kept = np.bincount(wanted, units, len(plan.names))
    missed = np.where(plan.stocked, kept + plan.lost_demand, np.maximum(plan.demand, kept))

    def diversion(total: float, its_kept: float, flows: np.ndarray) -> Diversion:
        selling = flows[units[flows] > least]
        named = selling[np.argsort(-units[selling], kind="stable")[:_NAMED]]
        to = [(plan.names[bought[at]], units[at]) for at in named]
        return Diversion(total * (total > least), its_kept, to, len(selling) - len(named))

    rows = np.split(np.arange(len(wanted)), np.searchsorted(wanted, np.arange(1, len(kept))))
    return list(map(diversion, missed, kept, rows))
