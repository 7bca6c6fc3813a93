"""The constraints on a plan, and the weight that the objective gives to its worst outcomes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import pydantic

from jaxnv.errors import InputError
from jaxnv.options import Amount, options
from jaxnv.tables.products import Products


class Resource(NamedTuple):
    """A limit that all the products share: Σ column × order ≤ limit."""

    name: str
    column: str  # the product column that holds what a unit uses of it
    limit: float
    key: str  # where it is set under [constraints]

    @property
    def counts_stock(self) -> bool:
        """Stock that is there already takes up space. Any other resource is used only by what is ordered."""
        return self.name == "space"


@options("constraints")
class Constraints:
    """Limits on the whole plan. Those on one product are product columns.

    Attributes:
        budget: the most that Σ cost × order may be. Fixed costs do not count.
        space: the most that Σ space × order may be, with `space` the product column.
        max_products: the most products that may be stocked.
        integer: orders are whole units.
        resources: any further shared limits. Each key is a product column that holds what a unit uses of the
            resource, and its value is how much there is.
        stores: where stores are planned apart, each has all of these limits to itself. This gives some their own: as
            {"north": {"budget": 100}}, or as a table with a row for each store and a column for each limit.
    """

    budget: Amount | None = None
    space: Amount | None = None
    max_products: Annotated[int, pydantic.Field(ge=0)] | None = None
    integer: bool = False
    resources: dict[str, Amount] | None = None
    stores: Any = None

    def __post_init__(self) -> None:
        for name in ("budget", "space"):
            if getattr(self, name) is not None and name in (self.resources or {}):
                raise InputError("is among the resources too; keep one of the two", place=f"[constraints] {name}")

    @property
    def shared(self) -> tuple[Resource, ...]:
        """Every resource that is limited, with the budget and the space first."""
        given = [("budget", self.budget, "budget"), ("space", self.space, "space")]
        given += [(name, limit, f"resources.{name}") for name, limit in (self.resources or {}).items()]
        return tuple(
            Resource(name, "cost" if name == "budget" else name, limit, key)
            for name, limit, key in given
            if limit is not None
        )

    def limit_of(self, name: str) -> float | None:
        return next((resource.limit for resource in self.shared if resource.name == name), None)

    def with_limits(self, limits: Mapping[str, float]) -> "Constraints":
        """A copy in which the resources that are named have these limits."""
        every = {resource.name: resource.limit for resource in self.shared} | dict(limits)
        return replace(self, budget=every.pop("budget", None), space=every.pop("space", None), resources=every or None)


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
    for resource in constraints.shared:
        use = "the room that a unit takes" if resource.counts_stock else "what a unit uses of it"
        used = products.need(resource.column, f"[constraints] {resource.key} needs {use}")
        products.forbid(used < 0, resource.column, "a unit's use of a resource is below 0; give 0 or more")
