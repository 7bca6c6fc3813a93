"""Where customers go when they miss their first choice."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jaxnv.demand.estimation.stacked import Rates
from jaxnv.errors import InputError, listing, warn
from jaxnv.options import options
from jaxnv.tables.products import Products
from jaxnv.tables.square import product_square

_NO_IDEA = 0.5  # the prior for walk_away, where none is given
_SUREST = 0.03  # a prior any nearer to 0 or 1 could not be moved
_ROUNDING = 1e-9  # a row of thirds or tenths may add up to a hair above 1


@options("substitution")
class Substitution:
    """The substitution rule.

    Attributes:
        rule: "market-share" sends customers to stocked products in proportion to `share`; "matrix" uses
            `matrix`; under "none" they all walk away.
        matrix: the fraction who wanted the row's product and try the column's: an array in the products'
            order, a DataFrame labelled with their names, or one number for every pair.
        transfer: how the market-share rule moves a left-out product's demand: "pooled" scenario by scenario,
            or "scaled" by growing each stocked product's own demand.
        directed_by: "customer", or "seller" if the seller sees all demand and then decides who is sold what.
        estimate: learn the rates from the history's sell-outs. Any that are given are then the prior.
    """

    rule: Literal["market-share", "matrix", "none"] = "market-share"
    matrix: Any = None
    transfer: Literal["pooled", "scaled"] = "pooled"
    directed_by: Literal["customer", "seller"] = "customer"
    estimate: bool = False


@dataclass(frozen=True, eq=False)
class Customers:
    """A substitution rule in numbers. The rule "none" is the market-share rule with everyone walking away."""

    share: np.ndarray
    walk_away: np.ndarray
    matrix: np.ndarray | None = None
    scaled: bool = False
    after_stock_out: bool = True  # if not, only a left-out product's customers move
    seller: bool = False  # the seller allocates the stock, and the matrix only limits what customers accept

    @classmethod
    def who_never_substitute(cls, products: int) -> "Customers":
        return cls(share=np.ones(products), walk_away=np.ones(products))

    def as_learnt(
        self, mean_demand: np.ndarray | None, rates: tuple[np.ndarray, np.ndarray | None] | None
    ) -> "Customers":
        """With the shares of this demand, and with the walk_away or the matrix that was estimated."""
        if self.matrix is not None:
            return self if rates is None or rates[1] is None else replace(self, matrix=rates[1])
        customers = self if rates is None else replace(self, walk_away=rates[0])
        if mean_demand is None or customers.never_substitute:
            return customers
        return replace(customers, share=mean_demand / (mean_demand.sum() or 1.0))

    def choosing_for_themselves(self) -> "Customers":
        """A seller's row may offer the same customers to several products, but each of them can try only one."""
        if not self.seller or self.matrix is None:
            return self
        return replace(self, matrix=self.matrix / np.maximum(self.matrix.sum(axis=1, keepdims=True), 1), seller=False)

    @property
    def never_substitute(self) -> bool:
        return not self.ever_substitute.any()

    @property
    def ever_substitute(self) -> np.ndarray:
        """For each problem of a stack."""
        if self.matrix is not None:
            return np.asarray(self.matrix.any(axis=(-2, -1)))
        return (self.walk_away != 1).any(axis=-1) & (len(self.share) > 1)


def read_customers(
    substitution: Substitution, products: Products, mean_demand: Callable[[], np.ndarray], needs_rates: bool
) -> Customers:
    count, seller = len(products), substitution.directed_by == "seller"
    if seller and substitution.rule == "market-share":
        cause = '"seller" needs rule = "matrix", as the market-share rule models what customers choose; give a matrix'
        raise InputError(cause, place="[substitution] directed_by")
    if seller and substitution.estimate:
        cause = "a history shows what customers chose, and not what a seller could have sold them; give the matrix"
        raise InputError(cause, place="[substitution] estimate")
    if substitution.rule == "matrix" and substitution.estimate and substitution.matrix is None:
        share = (products.shares("other products give theirs") if products.has("share") else mean_demand()) + 1e-300
        rivals = share * (1 - np.eye(count))
        staying = 1 - np.nan_to_num(products["walk_away"], nan=_NO_IDEA)
        return Customers(
            np.ones(count),
            np.ones(count),
            staying[:, None] * rivals / np.maximum(rivals.sum(axis=1, keepdims=True), 1e-300),
        )
    if substitution.rule == "matrix":
        matrix = _matrix(substitution.matrix, products, np.inf if seller else 1 + _ROUNDING)
        return Customers(np.ones(count), np.ones(count), matrix, seller=seller)
    if substitution.matrix is not None:
        warn(f'[substitution] matrix is not used, as the rule is "{substitution.rule}"; to use it, set rule = "matrix"')
    if substitution.rule == "none" or count == 1 or not (needs_rates or substitution.estimate):
        return Customers.who_never_substitute(count)
    if substitution.estimate:
        walk_away = np.nan_to_num(products["walk_away"], nan=_NO_IDEA)
    else:
        reason = "the market-share rule needs the fraction who will not substitute"
        forgotten = products.has_unknown_columns and not products.has("walk_away")
        walk_away = products.need("walk_away", reason + " (for a model of your own, give --model)" * forgotten)
    share = products.shares("other products give theirs") if products.has("share") else mean_demand()
    return Customers(share / (share.sum() or 1.0), walk_away, scaled=substitution.transfer == "scaled")


def rates_for_estimate(substitution: Substitution, customers: Customers, products: Products) -> Rates:
    """What the estimate of demand is to take as given, or as its prior."""
    learnt = substitution.estimate and substitution.rule != "none" and len(products) > 1
    matrix = customers.choosing_for_themselves().matrix
    walk_away = customers.walk_away if matrix is None else np.clip(1 - matrix.sum(axis=1), 0, 1)
    return Rates(
        np.clip(walk_away, _SUREST, 1 - _SUREST) if learnt else walk_away,
        products["share"] if products.has("share") and not np.isnan(products["share"]).any() else None,
        None if substitution.matrix is None else matrix,
        matrix is not None,
        learnt,
    )


def _matrix(given: Any, products: Products, highest_sum: float) -> np.ndarray:
    place, names = "[substitution] matrix", products.names
    if given is None:
        raise InputError("is missing, and the matrix rule needs it; give a table or one number", place=place)
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        fraction, others = float(given), len(names) - 1
        if not 0 <= fraction <= 1:
            raise InputError(f"should be a fraction from 0 to 1, not {fraction:g}", place=place)
        if fraction * others > highest_sum:
            raise InputError(
                f"{fraction:g} for each of {others} other products makes every row sum to {fraction * others:g}, "
                f"which is above 1; use at most {1 / others:.6g}",
                place=place,
            )
        return fraction * (1 - np.eye(len(names)))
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
