"""Demand from a distribution, or from a mixture of states that each have their own."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import pydantic

from jaxnv import limits
from jaxnv.demand.correlation import Copula, read_copula
from jaxnv.demand.marginals import Marginals, read_marginals
from jaxnv.errors import InputError, listing, suggestion, warn
from jaxnv.options import Amount, Count, Seed, options
from jaxnv.tables.footers import without_footers
from jaxnv.tables.products import Products
from jaxnv.tables.table import Table, is_unlabelled, positions_among

PARAMETERS = ("mean", "std", "low", "mode", "high")
DEMAND_COLUMNS = (*PARAMETERS, "share")
Family = Literal["normal", "lognormal", "gamma", "uniform", "poisson", "negative-binomial", "fuzzy"]

_ROUNDING = 1e-6  # three thirds may be written 0.333333


@options("[demand.states]")
class State:
    """One way that the season may turn out. What it leaves out is taken from the `Distribution` and the products.

    Attributes:
        probability: of this state. One state may leave it out, and gets what the others leave.
        name: for messages, exported scenarios and dotted keys.
        products: a table with the column `name`, and any of `mean`, `std`, `low`, `mode` and `high`.
        mean: in place of that column: a value for each product, in their order or by name, or one number for the
            whole category, of which each gets its `share`. So are `std`, `low`, `mode` and `high`.
        correlation: between the demands within this state.
    """

    probability: Annotated[float, pydantic.Field(ge=0, le=1)] | None = None
    name: str | None = None
    distribution: Family | None = None
    products: Any = None
    mean: Any = None
    std: Any = None
    low: Any = None
    mode: Any = None
    high: Any = None
    correlation: Any = None


@options("demand")
class Distribution:
    """Demand from a distribution, whose parameters are the products' `mean` and `std` columns.

    Attributes:
        distribution: the family. A normal is clipped at zero. A uniform may give `low` and `high` instead, and a
            fuzzy demand gives `low`, `mode` and `high`. States are lognormal unless it is given.
        mean: the whole category's mean, of which each product gets its `share`, in place of the columns.
        std: the whole category's standard deviation, shared out in the same way.
        correlation: between the products' demands: one number for every pair, an array or a DataFrame.
        scenarios: how many to draw. A power of two balances the Sobol points best.
        seed: for their scrambling.
        states: makes it a mixture of these.
        nearest_correlation: in place of correlations that are impossible, use the nearest possible ones.
    """

    distribution: Family | None = None
    mean: Amount | None = None
    std: Amount | None = None
    correlation: Any = 0.0
    scenarios: Count = 4096
    seed: Seed = 0
    states: Sequence[Any] = ()
    nearest_correlation: bool = False

    def __post_init__(self) -> None:
        if self.distribution is None and not self.states:
            raise InputError("is missing; add it, or give states", place="[demand] distribution")
        for state in self.states:
            if not isinstance(state, State):
                raise InputError(f"each should be a jaxnv.State, not {state!r}", place="[demand] states")


@dataclass(frozen=True, eq=False)
class Regime:
    """A state in numbers. A distribution without states has one."""

    name: str
    probability: float
    marginals: Marginals
    copula: Copula


def read_regimes(distribution: Distribution, products: Products) -> list[Regime]:
    states = distribution.states or [State(1.0)]
    names = [state.name or str(number) for number, state in enumerate(states, start=1)]
    if len(set(names)) < len(names):
        raise InputError(f"two have one name, among {listing(names)}; names must differ", place="[[demand.states]]")
    regimes = []
    for name, probability, state in zip(names, _probabilities(states), states, strict=True):
        try:
            family = state.distribution or distribution.distribution or "lognormal"
            marginals = read_marginals(family, _parameters(distribution, state, products), products)
            correlation = distribution.correlation if state.correlation is None else state.correlation
            copula = read_copula(correlation, products.names, marginals, distribution.nearest_correlation)
        except InputError as error:
            if distribution.states:
                place = (error.place or "").removeprefix("[demand]").strip()
                error.place = ", ".join(filter(None, (f"[[demand.states]] {name!r}", place)))
            raise
        regimes.append(Regime(name, probability, marginals, copula))
    return regimes


def _probabilities(states: Sequence[State]) -> list[float]:
    given = [state.probability for state in states if state.probability is not None]
    total, open_count = math.fsum(given), len(states) - len(given)
    place, listed = "[[demand.states]] probability", " + ".join(f"{each:g}" for each in given)
    if open_count > 1:
        raise InputError(f"is missing in {open_count} states; only one may leave it out, to take the rest", place=place)
    if total - 1 > _ROUNDING * len(states) or (not open_count and 1 - total > _ROUNDING * len(states)):
        raise InputError(f"the probabilities sum to {total:.7g} ({listed}), not 1; correct them", place=place)
    every = [max(1 - total, 0) if state.probability is None else state.probability for state in states]
    return [each / sum(every) for each in every]


def _parameters(distribution: Distribution, state: State, products: Products) -> dict[str, np.ndarray]:
    """Those that the state or the category gives, in place of the products' own columns."""
    table = None if state.products is None else Table.of(state.products, "products")
    if table is not None and all(table.find(name) is None for name in PARAMETERS):
        table.fail(f"has none of the columns {listing(PARAMETERS)}; add this state's")
    if table is not None:
        table = without_footers(table, [name for name in PARAMETERS if table.find(name) is not None], products.names)
    given = {}
    for name in PARAMETERS:
        value, total = getattr(state, name), getattr(distribution, name, None)
        if table is not None and table.find(name) is not None:
            if value is not None:
                raise InputError("is in the state's table of products too; keep one of the two", place=name)
            given[name] = _by_name(table, name, products)
        elif value is not None:
            given[name] = _for_each(value, name, products)
        elif total is not None:
            if products.has(name):
                raise InputError(
                    f"the products give their own {name} too; keep one of the two", place=f"[demand] {name}"
                )
            given[name] = _for_each(total, name, products)
    return given


def _for_each(value: Any, column: str, products: Products) -> np.ndarray:
    if isinstance(value, numbers.Real):
        if not 0 <= float(value) <= limits.MAGNITUDE:
            raise InputError(f"should be from 0 to {limits.MAGNITUDE:g}, not {value!r}", place=column)
        share = products.shares(f"each product gets its share of a {column} that is given as one number")
        if abs(share.sum() - 1) > 1e-6:
            warn(f"the shares sum to {share.sum():g}, not 1; each is taken as a part of that sum")
        return float(value) * share / share.sum()
    if isinstance(value, Mapping) or (isinstance(value, pd.Series) and not is_unlabelled(value.index)):
        rows = list(value.items())
    elif np.ndim(value) == 1 and len(value) == len(products):
        rows = list(zip(products.names, value, strict=True))
    else:
        cause = f"give a value for each of the {len(products)} products, in a list or by name, not {value!r}"
        raise InputError(cause, place=column)
    return _by_name(Table.of(pd.DataFrame(rows, columns=["name", column]), ""), column, products)


def _by_name(table: Table, column: str, products: Products) -> np.ndarray:
    """A product that is not listed, or is left blank, keeps the value in its own row."""
    listed, values = table.names("name"), products[column].copy()
    given, rows = table.numbers(column, blanks=True), np.array(positions_among(listed, products.names), int)
    for row in np.flatnonzero(rows < 0):
        table.fail(f"{listed[row]!r} is not a product; {suggestion(listed[row], products.names)}", int(row), column)
    values[rows] = np.where(np.isnan(given), values[rows], given)
    for missing in np.flatnonzero(np.isnan(values)):
        table.fail(f"the value for {products.names[missing]!r} is missing; fill it in", column=column)
    return values
