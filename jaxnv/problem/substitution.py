"""Where customers go when they miss their first choice."""

import numbers
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from jaxnv.core.customers import Customers
from jaxnv.demand.estimation.stacked import Rates
from jaxnv.errors import InputError, listing, warn
from jaxnv.options import options
from jaxnv.tables.products import Products
from jaxnv.tables.square import product_square

_DEFAULT_PRIOR = 0.5  # the prior for walk_away, where none is given
_PRIOR_MARGIN = 0.03  # The prior is kept this far from 0 and 1, or the data could not move it.
_ROUNDING = 1e-9  # a row of thirds or tenths may add up to a hair above 1


@options("substitution")
class Substitution:
    """The substitution rule.

    Attributes:
        rule: "similar" sends customers to other products in proportion to `share`, and few of them to dearer ones.
            "market-share" sends them to the stocked products whatever those cost, which suits variants of one
            article. "matrix" uses `matrix`, and under "none" they all walk away.
        matrix: the fraction who wanted the row's product and try the column's: an array in the products'
            order, a DataFrame labelled with their names, or one number for every pair.
        transfer: how the market-share rule moves a left-out product's demand: "pooled" scenario by scenario,
            or "scaled" by growing each stocked product's own demand.
        directed_by: "customer", or "seller" if the seller sees all demand and then decides who is sold what.
        estimate: learn the rates from the history's sell-outs. Any that are given are then the prior.
        within: a product column. Customers switch only among the products that share its value.
        most_at_stake: if nobody substituted, the plan would fall short of the best that could then be earned by at
            most this part of it.
    """

    rule: Literal["similar", "market-share", "matrix", "none"] = "market-share"
    matrix: Any = None
    transfer: Literal["pooled", "scaled"] = "pooled"
    directed_by: Literal["customer", "seller"] = "customer"
    estimate: bool = False
    within: str | None = None
    most_at_stake: Annotated[float, pydantic.Field(ge=0, le=1)] | None = None


def read_customers(
    substitution: Substitution, products: Products, mean_demand: Callable[[], np.ndarray], needs_rates: bool
) -> Customers:
    count, seller, rule = len(products), substitution.directed_by == "seller", substitution.rule
    if seller and rule in ("market-share", "similar"):
        cause = f'"seller" needs rule = "matrix", as the {rule} rule models what customers choose; give a matrix'
        raise InputError(cause, place="[substitution] directed_by")
    if seller and substitution.estimate:
        cause = "a history shows what customers chose, and not what a seller could have sold them; give the matrix"
        raise InputError(cause, place="[substitution] estimate")
    group = products.groups(substitution.within, "[substitution] within") if substitution.within else None
    group = group if group is not None and group.any() else None

    def shares() -> np.ndarray:
        return products.shares("other products give theirs") if products.has("share") else mean_demand()

    if rule == "matrix":
        together = np.ones((count, count), bool) if group is None else group[:, None] == group
        if substitution.estimate and substitution.matrix is None:
            rivals = (shares() + 1e-300) * together * (1 - np.eye(count))
            staying = 1 - np.nan_to_num(products["walk_away"], nan=_DEFAULT_PRIOR)
            matrix = staying[:, None] * rivals / np.maximum(rivals.sum(axis=1, keepdims=True), 1e-300)
        else:
            matrix = _matrix(substitution.matrix, products, together, np.inf if seller else 1 + _ROUNDING)
        if (apart := np.argwhere(matrix * ~together)).size:
            wanted, tried = (products.names[at] for at in apart[0])
            warn(f"[substitution] within: entries between groups are not used, such as {wanted!r} to {tried!r}")
        return Customers(np.ones(count), np.ones(count), matrix * together, seller=seller, group=group)
    if substitution.matrix is not None:
        warn(f'[substitution] matrix is not used, as the rule is "{rule}"; to use it, set rule = "matrix"')
    if rule == "similar" and substitution.transfer == "scaled":
        warn('[substitution] transfer is not used, as the rule is "similar"; to use it, set rule = "market-share"')
    if rule == "none" or count == 1 or not (needs_rates or substitution.estimate or rule == "similar"):
        return Customers.who_never_substitute(count)
    if substitution.estimate:
        walk_away = np.nan_to_num(products["walk_away"], nan=_DEFAULT_PRIOR)
    else:
        reason = f"the {rule} rule needs the fraction who will not substitute"
        forgotten = needs_rates and not products.has("walk_away") and products.has_unknown_columns
        walk_away = products.need("walk_away", reason + " (for a model of your own, give --model)" * forgotten)
    share = shares()
    customers = Customers(
        share / (share.sum() or 1.0), walk_away, scaled=substitution.transfer == "scaled", group=group
    )
    return customers.by_similarity(products["price"]) if rule == "similar" else customers


def rates_for_estimate(substitution: Substitution, customers: Customers, products: Products) -> Rates:
    """What the estimate of demand is to take as given, or as its prior."""
    learnt = substitution.estimate and substitution.rule != "none" and len(products) > 1
    matrix = customers.choosing_for_themselves().given_matrix
    walk_away = customers.walk_away if matrix is None else np.clip(1 - matrix.sum(axis=1), 0, 1)
    return Rates(
        np.clip(walk_away, _PRIOR_MARGIN, 1 - _PRIOR_MARGIN) if learnt else walk_away,
        products["share"] if products.has("share") and not np.isnan(products["share"]).any() else None,
        None if substitution.matrix is None else matrix,
        matrix is not None,
        learnt,
        customers.group,
        customers.price,
    )


def _matrix(given: Any, products: Products, together: np.ndarray, highest_sum: float) -> np.ndarray:
    """One number is for every pair that `together` marks."""
    place, names = "[substitution] matrix", products.names
    if given is None:
        raise InputError("is missing, and the matrix rule needs it; give a table or one number", place=place)
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        fraction, others = float(given), int(together.sum(axis=1).max()) - 1
        if not 0 <= fraction <= 1:
            raise InputError(f"should be a fraction from 0 to 1, not {fraction:g}", place=place)
        if fraction * others > highest_sum:
            raise InputError(
                f"{fraction:g} for each of {others} other products makes every row sum to {fraction * others:g}, "
                f"which is above 1; use at most {1 / others:.6g}",
                place=place,
            )
        return fraction * together * (1 - np.eye(len(names)))
    if isinstance(given, np.ndarray) and given.dtype == float and given.shape == (len(names), len(names)):
        within = (given >= 0).all() and given.max() <= 1 and given.sum(axis=1).max() <= highest_sum
        if within and not given.diagonal().any():  # a sweep asks at every point, and a table is slow to make
            return given.copy()
    matrix, table = product_square(given, names, place)
    # In a file a blank is a natural way to write zero; in an array, NaN is the trace of a mistake.
    for row, column in np.argwhere(np.isnan(matrix) & ~np.eye(len(names), dtype=bool) & (table.source is None)):
        table.fail("the value is missing; put 0 where nobody substitutes", row, names[column])
    matrix = np.nan_to_num(matrix)
    for row, name in enumerate(names):
        if matrix[row, row]:
            table.fail(f"{name!r} cannot substitute for itself; put 0 on the diagonal", row, name)
        if matrix[row].sum() > highest_sum:
            table.fail(
                f"the row for {name!r} sums to {matrix[row].sum():.10g}, which is above 1; it holds the fractions "
                "of that product's customers who try each other product, so lower them",
                row,
            )
        for column in np.flatnonzero(matrix[row] > 1 + _ROUNDING):
            table.fail(f"{matrix[row, column]:g} is above 1; give a fraction, 0 to 1", row, names[column])
    return matrix


def with_entries(keys: dict[str, Any], matrix: np.ndarray | None, names: tuple[str, ...]) -> dict[str, Any]:
    """Changes to `[substitution]`, with those of single entries, such as `matrix.navy.red`, made into one matrix."""
    entries = {key: value for key, value in keys.items() if key.startswith("matrix.")}
    if not entries:
        return keys
    if matrix is None or "matrix" in keys:
        cause = 'needs rule = "matrix", and a matrix that is not itself being changed'
        raise InputError(cause, place=f"substitution.{next(iter(entries))}")
    matrix = matrix.astype(float if all(isinstance(value, int | float) for value in entries.values()) else object)
    for key, value in entries.items():
        pair = key.removeprefix("matrix.")
        places = [(pair[:at], pair[at + 1 :]) for at, sign in enumerate(pair) if sign == "."]  # a name may hold dots
        known = [tuple(map(names.index, place)) for place in places if set(place) <= set(names)]
        if not known:
            cause = f"should name the product wanted and the one tried, among {listing(names)}"
            raise InputError(cause, place=f"substitution.{key}")
        matrix[known[0]] = value
    return {key: value for key, value in keys.items() if key not in entries} | {"matrix": matrix}
