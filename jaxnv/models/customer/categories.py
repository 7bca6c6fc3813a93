"""A whole shop as its categories. Customers keep within one, so each is a problem by itself."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from jaxnv.core.constraints import Constraints
from jaxnv.core.evaluator import Outcome
from jaxnv.core.instance import Instance
from jaxnv.core.plan import PRODUCT_FIELDS
from jaxnv.models.customer.exact import CustomerEvaluator

_NONE_IF_ABSENT = ("min_order", "min_fill_rate", "required", "on_hand", "fixed_cost", "shortage_cost")
_PRODUCTS_IN_A_SECTION = 64  # An evaluator takes whole categories together, up to about this number of products.


def members_of(groups: np.ndarray) -> list[np.ndarray]:
    """The products of each group."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def part_of(instance: Instance, members: np.ndarray, size: int | None = None) -> Instance:
    """These products alone, without the limits that they share with others. They must be whole categories.

    Up to `size`, they are followed by products that nobody wants and that cannot be ordered, to share a compiled shape.
    """
    rows = np.pad(members, (0, (size or len(members)) - len(members)), "edge")
    products, is_real = instance.products.only(rows), np.arange(len(rows)) < len(members)
    products = products.with_columns(**{name: products[name] * is_real for name in _NONE_IF_ABSENT})
    on_hand = None if instance.on_hand is None else instance.on_hand[rows] * is_real
    return replace(
        instance,
        products=products.with_columns(max_order=np.where(is_real, products["max_order"], 0)),
        customers=instance.customers.only(rows, is_real),
        scenarios=replace(instance.scenarios, demand=instance.scenarios.demand[rows] * is_real[:, None]),
        constraints=Constraints(integer=instance.constraints.integer),
        on_hand=on_hand if on_hand is not None and on_hand.any() else None,
    )


class WholeShopEvaluator(CustomerEvaluator):
    """For a range so large that a table of who bought what must be sparse."""

    def outcome(self, orders: np.ndarray) -> Outcome:
        groups, count = self.instance.customers.group, len(orders)
        groups = np.arange(count) if groups is None else groups  # Without groups, nobody substitutes.
        sections = np.bincount(groups).cumsum()[groups] // _PRODUCTS_IN_A_SECTION
        figures, blocks, residual = np.zeros((len(PRODUCT_FIELDS), count)), [], 0.0
        for members in (every := members_of(sections)):
            own = CustomerEvaluator(part_of(self.instance, members), self.stocked[members]).outcome(orders[members])
            figures[:, members] = [getattr(own, field) for field in PRODUCT_FIELDS]
            blocks.append(sparse.csr_array(own.sales_matrix))
            residual = max(residual, own.optimality_residual or 0.0)
        place = np.argsort(np.concatenate(every))
        matrix = sparse.csr_array(sparse.block_diag(blocks))[place][:, place]
        fields: dict[str, Any] = dict(zip(PRODUCT_FIELDS, figures, strict=True))
        return Outcome(sales_matrix=matrix, optimality_residual=residual, **fields)
