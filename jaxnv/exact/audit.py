"""Which constraints a plan meets exactly or breaks, and which cannot hold together."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal

import numpy as np

from jaxnv.errors import InfeasibleError, listing
from jaxnv.exact.feasible import RESOURCES, Feasible
from jaxnv.problem.plan import Limit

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
) -> tuple[Limit, ...]:
    """`absent` marks the products that the plan neither orders nor says are stocked."""
    products, packs = feasible.instance.products, feasible.packs
    off_pack = np.abs(orders - feasible.in_packs(orders)) > _PACK_ROUNDING * orders
    own_pack = ~np.isnan(products["pack"])
    return (
        *(limit for limit in _totals(feasible, stocked, orders) if limit.value > limit.limit),
        *_each(feasible, "required", products["required"] & absent, np.ones(len(orders)), orders),
        *_each(feasible, "min_order", stocked & (orders < products["min_order"]), products["min_order"], orders),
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
) -> tuple[Limit, ...]:
    """The limits that a feasible plan has reached, or would pass with one pack more or less."""
    products, price_of = (
        feasible.instance.products,
        {} if multipliers is None else dict(zip(RESOURCES, multipliers.tolist(), strict=True)),
    )
    totals = [
        replace(limit, shadow_price=price_of.get(limit.constraint))
        for limit in _totals(feasible, stocked, orders)
        if price_of.get(limit.constraint) or limit.value >= limit.limit * (1 - _NEAR)
    ]
    at_floor = stocked & (orders <= feasible.floors(stocked[None])[0] * (1 + _NEAR))
    at_least = (
        at_floor & (orders <= feasible.rounded_up(products["min_order"]) * (1 + _NEAR)) & (products["min_order"] > 0)
    )
    one_pack = (orders == feasible.packs) & ~products["required"]
    at_fill = at_floor & ~at_least & ~one_pack & (products["min_fill_rate"] > 0)
    if fill_per_unit is not None:  # The floor is then only part of what the fill rate needs.
        with_a_pack_less = fill_rate - fill_per_unit * feasible.packs
        at_fill = stocked & (products["min_fill_rate"] > 0) & (with_a_pack_less < products["min_fill_rate"])
    return (
        *totals,
        *_each(feasible, "min_order", at_least, products["min_order"], orders),
        *_each(
            feasible, "max_order", stocked & (orders >= feasible.ceilings * (1 - _NEAR)), products["max_order"], orders
        ),
        *_each(feasible, "min_fill_rate", at_fill, products["min_fill_rate"], fill_rate),
    )


def _totals(feasible: Feasible, stocked: np.ndarray, orders: np.ndarray) -> Iterator[Limit]:
    for name, cap, used in zip(RESOURCES, feasible.caps, feasible.used(orders), strict=True):
        if np.isfinite(cap):
            yield Limit(name, None, float(cap), float(used))
    if feasible.constraints.max_products is not None:
        yield Limit("max_products", None, feasible.most_products, int(stocked.sum()))


def _each(
    feasible: Feasible, constraint: str, which: np.ndarray, limits: np.ndarray, values: np.ndarray
) -> Iterator[Limit]:
    names = feasible.instance.products.names
    return (Limit(constraint, names[at], float(limits[at]), float(values[at])) for at in np.flatnonzero(which))


def check_required(feasible: Feasible, beside: np.ndarray) -> None:
    """Refuse a problem whose required products cannot be had when the assortment is `beside`.

    Only they can conflict, since stocking nothing is otherwise a plan.
    """
    products, required = feasible.instance.products, feasible.instance.products["required"]
    names = [name for name, needed in zip(products.names, required, strict=True) if needed]
    if len(names) > feasible.most_products:
        raise InfeasibleError(
            f"{len(names)} products are required ({listing(names)}); max_products is {feasible.most_products}, "
            f"which is {len(names) - feasible.most_products} too few",
            place="[constraints] max_products",
        )
    floors = feasible.floors(beside[None])[0] * required
    by_fill_rate = floors > feasible.rounded_up(products["min_order"])
    for at in np.flatnonzero(floors > feasible.ceilings):
        source = "min_fill_rate of {min_fill_rate:g}" if by_fill_rate[at] else "min_order of {min_order:g}"
        packs = f" in packs of {feasible.packs[at]:g}" if feasible.packs[at] else ""
        cause = (
            f"which is required, the {source} needs an order of {floors[at]:.10g}{packs}; max_order is "
            f"{{max_order:g}}, which is {floors[at] - products['max_order'][at]:.6g} too little"
        )
        products.forbid(np.arange(len(floors)) == at, "max_order", cause, InfeasibleError)
    what = "minimum orders" + (", with their fill rates," if by_fill_rate.any() else "")
    what += " in whole packs" if (feasible.packs * floors).any() else ""
    conflicts = {
        name: f"the required products' {what} {verb} {used:.10g}; the {name} is {cap:.10g}, "
        f"which is {float(Decimal(str(used)) - Decimal(str(cap))):.6g} too little"
        for name, verb, used, cap in zip(
            RESOURCES, ("cost", "take a space of"), feasible.used(floors), feasible.caps, strict=True
        )
        if used > cap
    }
    if conflicts:
        remedy = f"raise it, or ask less of {listing(products.names[at] for at in np.flatnonzero(floors))}"
        raise InfeasibleError(
            "; ".join([*conflicts.values(), remedy]), place=f"[constraints] {' and '.join(conflicts)}"
        )
