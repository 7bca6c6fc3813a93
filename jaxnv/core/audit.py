"""Which constraints a plan meets exactly or breaks, and which cannot hold together."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal

import numpy as np

from jaxnv.core.feasible import Feasible
from jaxnv.core.plan import Limit
from jaxnv.errors import InfeasibleError, listing

_NEAR = 1e-4
_FILL_ROUNDING = 1e-9
_PACK_ROUNDING = 1e-14  # 0.3 is three packs of 0.1, though not in binary


def violations(
    feasible: Feasible,
    stocked: np.ndarray,
    orders: np.ndarray,
    fill_rate: np.ndarray,
    fill_error: np.ndarray | float,
    absent: np.ndarray,
    held: np.ndarray | None = None,
) -> tuple[Limit, ...]:
    """`orders` are what is bought, and `absent` marks the products that the plan neither orders nor says are stocked.

    Where stock keeps, `held` is what takes up space already, and a product may go without an order.
    """
    products, packs = feasible.products, feasible.packs
    ordered = _is_ordered(feasible, stocked, orders, held)
    off_pack = np.abs(orders - feasible.in_packs(orders, start=0.0)) > _PACK_ROUNDING * orders
    own_pack = ~np.isnan(products["pack"])
    return (
        *(limit for limit in totals(feasible, stocked, orders, held) if limit.value > limit.limit),
        *_each(
            feasible, "required", products["required"] & absent & (feasible.on_hand == 0), np.ones(len(orders)), orders
        ),
        *_each(feasible, "min_order", ordered & (orders < products["min_order"]), products["min_order"], orders),
        *_each(feasible, "max_order", orders > products["max_order"], products["max_order"], orders),
        *_each(feasible, "pack", off_pack & own_pack, packs, orders),
        *_each(feasible, "integer", off_pack & ~own_pack & (packs > 0), packs, orders),
        *_each(
            feasible,
            "min_fill_rate",
            stocked & (fill_rate < products["min_fill_rate"] - _FILL_ROUNDING - fill_error),
            products["min_fill_rate"],
            fill_rate,
        ),
    )


def binding(
    feasible: Feasible,
    stocked: np.ndarray,
    orders: np.ndarray,
    fill_rate: np.ndarray,
    fill_per_unit: np.ndarray | None,
    multipliers: np.ndarray | None,
    held: np.ndarray | None = None,
) -> tuple[Limit, ...]:
    """The limits that a feasible plan has reached, or would pass with one pack more or less."""
    products, names = feasible.products, [resource.name for resource in feasible.resources]
    price_of = {} if multipliers is None else dict(zip(names, multipliers.tolist(), strict=True))
    reached = [
        replace(limit, shadow_price=price_of.get(limit.constraint))
        for limit in totals(feasible, stocked, orders, held)
        if price_of.get(limit.constraint) or limit.value >= limit.limit * (1 - _NEAR)
    ]
    ordered, in_all = _is_ordered(feasible, stocked, orders, held), orders + feasible.on_hand
    at_floor = ordered & (in_all <= feasible.floors(stocked[None])[0] * (1 + _NEAR))
    least = feasible.rounded_up(products["min_order"], start=0.0)
    at_least = ordered & (orders <= least * (1 + _NEAR)) & (least > 0)
    one_pack = (orders == feasible.packs) & ~products["required"]
    at_fill = at_floor & ~at_least & ~one_pack & (products["min_fill_rate"] > 0)
    if fill_per_unit is not None:  # The floor is then only part of what the fill rate needs.
        with_a_pack_less = fill_rate - fill_per_unit * feasible.packs
        at_fill = stocked & (products["min_fill_rate"] > 0) & (with_a_pack_less < products["min_fill_rate"])
    return (
        *reached,
        *_each(feasible, "min_order", at_least, products["min_order"], orders),
        *_each(
            feasible, "max_order", stocked & (in_all >= feasible.ceilings * (1 - _NEAR)), products["max_order"], orders
        ),
        *_each(feasible, "min_fill_rate", at_fill, products["min_fill_rate"], fill_rate),
    )


def _is_ordered(feasible: Feasible, stocked: np.ndarray, orders: np.ndarray, held: np.ndarray | None) -> np.ndarray:
    """To stock a product is to order it, unless there is stock already."""
    return (orders > 0) | (stocked & (feasible.on_hand == 0) & (held is None))


def totals(feasible: Feasible, stocked: np.ndarray, orders: np.ndarray, held: np.ndarray | None) -> Iterator[Limit]:
    uses = feasible.used(orders)
    uses = uses if held is None else np.where(feasible.counts_stock, feasible.used(orders + held), uses)
    for resource, used in zip(feasible.resources, uses, strict=True):
        yield Limit(resource.name, None, float(resource.limit), float(used))
    if feasible.constraints.max_products is not None:
        yield Limit("max_products", None, feasible.most_products, int(stocked.sum()))


def _each(
    feasible: Feasible, constraint: str, which: np.ndarray, limits: np.ndarray, values: np.ndarray
) -> Iterator[Limit]:
    names = feasible.products.names
    return (Limit(constraint, names[at], float(limits[at]), float(values[at])) for at in np.flatnonzero(which))


def check_required(feasible: Feasible, beside: np.ndarray) -> None:
    """Refuse a problem whose required products cannot be had when the assortment is `beside`.

    Only they can conflict, since stocking nothing is otherwise a plan.
    """
    products, required = feasible.products, feasible.products["required"]
    names = [name for name, needed in zip(products.names, required, strict=True) if needed]
    for resource, taken in zip(feasible.resources, feasible.used(np.zeros(len(products))), strict=True):
        if taken > resource.limit:
            cause = f"the stock on hand takes a space of {taken:.10g}, and the space is {resource.limit:.10g}; raise it"
            raise InfeasibleError(cause, place=f"[constraints] {resource.key}")
    if len(names) > feasible.most_products:
        why = "required" + " or on hand" * bool(feasible.on_hand.any())
        raise InfeasibleError(
            f"{len(names)} products are {why} ({listing(names)}); max_products is {feasible.most_products}, "
            f"which is {len(names) - feasible.most_products} too few",
            place="[constraints] max_products",
        )
    floors = feasible.bought(feasible.floors(beside[None])[0] * required)
    by_fill_rate = floors > feasible.rounded_up(products["min_order"], start=0.0) * (feasible.on_hand == 0)
    for at in np.flatnonzero(floors > feasible.rounded_down(products["max_order"], start=0.0)):
        source = "min_fill_rate of {min_fill_rate:g}" if by_fill_rate[at] else "min_order of {min_order:g}"
        why = "on hand" if feasible.on_hand[at] else "required"
        packs = f" in packs of {feasible.packs[at]:g}" if feasible.packs[at] else ""
        cause = (
            f"which is {why}, the {source} needs an order of {floors[at]:.10g}{packs}; max_order is "
            f"{{max_order:g}}, which is {floors[at] - products['max_order'][at]:.6g} too little"
        )
        products.forbid(np.arange(len(floors)) == at, "max_order", cause, InfeasibleError)
    what = "minimum orders" + (", with their fill rates," if by_fill_rate.any() else "")
    what += " in whole packs" if (feasible.packs * floors).any() else ""
    space = "take, with the stock on hand, a space of" if feasible.held.any() else "take a space of"
    verbs = {"budget": "cost", "space": space}
    conflicts = {
        key: f"the required products' {what} {verbs.get(name, 'use')} {used:.10g}; the {name} is {cap:.10g}, "
        f"which is {float(Decimal(str(used)) - Decimal(str(cap))):.6g} too little"
        for (name, _, cap, key), used in zip(feasible.resources, feasible.used(floors), strict=True)
        if used > cap
    }
    if conflicts:
        remedy = f"raise it, or ask less of {listing(products.names[at] for at in np.flatnonzero(floors))}"
        raise InfeasibleError(
            "; ".join([*conflicts.values(), remedy]), place=f"[constraints] {' and '.join(conflicts)}"
        )
