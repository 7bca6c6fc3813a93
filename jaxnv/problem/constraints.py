"""What a plan must respect, and how much its bad seasons count."""

from typing import Annotated

import pydantic

from jaxnv.options import Amount, options
from jaxnv.tables.products import Products


@options("constraints")
class Constraints:
    """Limits on the whole plan. Those on one product are product columns.

    Attributes:
        budget: the most that Σ cost × order may be. Fixed costs do not count.
        space: the most that Σ space × order may be, with `space` the product column.
        max_products: the most products that may be stocked.
        integer: orders are whole units.
    """

    budget: Amount | None = None
    space: Amount | None = None
    max_products: Annotated[int, pydantic.Field(ge=0)] | None = None
    integer: bool = False


@options("risk")
class Risk:
    """Maximise (1 − weight) × mean profit + weight × its CVaR, the mean of the worst `tail` of outcomes."""

    tail: Annotated[float, pydantic.Field(gt=0, le=1)]
    weight: Annotated[float, pydantic.Field(ge=0, le=1)]


def check_constraints(constraints: Constraints, products: Products) -> None:
    """Refuse what is wrong in one product's own row. Conflicts between products are found when solving."""
    products.forbid(products["pack"] == 0, "pack", "a pack of 0 holds nothing; leave it blank for no packs")
    if constraints.integer:
        fractional = products["pack"] % 1 > 0
        products.forbid(fractional, "pack", "a pack of {pack:g} is not whole, but [constraints] integer is true")
    products.forbid(
        products["min_order"] > products["max_order"],
        "min_order",
        "min_order {min_order:g} is above max_order {max_order:g}; they cannot both hold",
    )
    if constraints.space is not None:
        products.need("space", "[constraints] space needs the room that a unit takes")
