"""What is random in a user's model besides demand: yields, prices, rates."""

import math
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.scenarios import Scenarios
from jaxnv.demand.sobol import sobol_levels
from jaxnv.errors import InputError, counted, listing, suggestion
from jaxnv.options import check_keys
from jaxnv.tables.products import Products
from jaxnv.tables.table import Table

_LEAST_SCENARIOS = 4096  # A history's periods are repeated up to about this many, each time with other values.


class _Law(NamedTuple):
    quantiles: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]


class RandomValues:
    """Each entry is drawn from a distribution, or is given with a row for each scenario.

    What it returns has the scenarios on the last axis, as demand has.
    """

    def __init__(self, given: Mapping[str, Any], products: Products) -> None:
        self._laws: dict[str, _Law] = {}
        self.given: dict[str, np.ndarray] = {}
        for name, entry in given.items():
            try:
                if isinstance(entry, Mapping) or hasattr(entry, "ppf") or hasattr(entry, "icdf"):
                    self._laws[name] = _law(entry, products)
                else:
                    self.given[name] = np.moveaxis(_rows(entry, products.names), 0, -1)
            except InputError as error:
                raise InputError(error.cause, error.source, error.place or f"[random] {name}") from None
        self.dimensions = sum(math.prod(law.shape) for law in self._laws.values())
        if self.dimensions > limits.RANDOM_DIMENSIONS:
            cause = f"{self.dimensions:,} values in a scenario is past the limit of {limits.RANDOM_DIMENSIONS:,}"
            raise InputError(f"{cause}; use fewer", place="[random]")
        self._for_histories: dict[int, dict[str, np.ndarray]] = {}

    def check_rows(self, scenarios: int) -> None:
        for name, values in self.given.items():
            if values.shape[-1] != scenarios:
                cause = f"has {counted(values.shape[-1], 'row')}, and demand has {counted(scenarios, 'scenario')}"
                raise InputError(f"{cause}; give a row for each, or a distribution", place=f"[random] {name}")

    def drawn(self, levels: np.ndarray) -> dict[str, np.ndarray]:
        """The distributions' values at these probabilities, which are dimensions × scenarios."""
        values, first = {}, 0
        for name, (quantiles, shape) in self._laws.items():
            own, first = levels[first : first + math.prod(shape)], first + math.prod(shape)
            values[name] = np.moveaxis(np.asarray(quantiles(own.T.reshape(-1, *shape)), float), 0, -1)
        return values

    def placeholders(self, scenarios: int) -> dict[str, np.ndarray]:
        shapes = {name: law.shape for name, law in self._laws.items()}
        shapes |= {name: values.shape[:-1] for name, values in self.given.items()}
        return {name: np.ones((*shape, scenarios)) for name, shape in shapes.items()}

    def with_periods(self, periods: Scenarios) -> Scenarios:
        """Scenarios that were not drawn, with these values. Each period is repeated, to meet a fair sample of them."""
        self.check_rows(len(periods))
        if not self._laws:
            return replace(periods, random=self.given) if self.given else periods
        # A run of Sobol points is balanced by itself if its length is a power of two.
        copies = 1 << (max(_LEAST_SCENARIOS // len(periods), 1) - 1).bit_length()
        count = copies * len(periods)
        if count not in self._for_histories:
            self._for_histories = {count: self.drawn(sobol_levels(self.dimensions, count, 0))}
        random = self._for_histories[count] | {name: each.repeat(copies, -1) for name, each in self.given.items()}
        return Scenarios(periods.demand.repeat(copies, 1), periods.weights.repeat(copies) / copies, random=random)


def as_keys(entry: Any) -> Any:
    """A frozen SciPy distribution as the keys of its table in a problem file. Anything else stays as it is."""
    if not hasattr(entry, "dist"):
        return entry
    names = [*_shape_parameters(entry.dist), "loc", "scale"]
    return {"distribution": entry.dist, **dict(zip(names, entry.args, strict=False)), **entry.kwds}


def _shape_parameters(family: Any) -> list[str]:
    """SciPy names them in one string, such as "a, b"."""
    return (family.shapes or "").replace(",", " ").split()


def columns_of(random: Mapping[str, Any]) -> set[str]:
    """The product columns that the distributions' parameters name."""
    tables = (entry.items() for entry in random.values() if isinstance(entry, Mapping))
    return {value for keys in tables for key, value in keys if key != "distribution" and isinstance(value, str)}


def _law(entry: Any, products: Products) -> _Law:
    """It is drawn for each product, unless its parameters have a shape of their own."""
    entry = _frozen(entry, products) if isinstance(entry, Mapping) else entry
    quantiles = entry.ppf if hasattr(entry, "ppf") else entry.icdf
    try:
        median = np.asarray(quantiles(0.5), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot be drawn ({error}); give it its parameters, as in scipy.stats.beta(7, 2)") from None
    if not np.isfinite(median).all():
        raise InputError("its parameters are not valid for that distribution, or are NaN; check them")
    return _Law(quantiles, median.shape or (len(products),))


def _frozen(keys: Mapping[str, Any], products: Products) -> Any:
    from scipy import stats  # It is slow to import.

    kinds = stats.rv_continuous | stats.rv_discrete
    families = {name: family for name, family in vars(stats).items() if isinstance(family, kinds)}
    family = keys.get("distribution")
    if not isinstance(family, kinds) and (family := families.get(str(family))) is None:
        given = str(keys.get("distribution"))
        raise InputError(f"distribution should name one of scipy.stats, not {given!r}; {suggestion(given, families)}")
    needed = _shape_parameters(family)
    check_keys(keys, ("distribution", *needed, "loc", *["scale"] * isinstance(family, stats.rv_continuous)), None)
    if missing := [name for name in needed if name not in keys]:
        raise InputError(f"the {family.name} distribution needs {listing(missing)}; add them")
    return family(**{key: products.numbers_for(key, value) for key, value in keys.items() if key != "distribution"})


def _rows(entry: Any, names: tuple[str, ...]) -> np.ndarray:
    """A table's columns are matched with the products by name."""
    if isinstance(entry, Table) or (isinstance(entry, pd.DataFrame) and set(entry.columns) & set(names)):
        table = Table.of(entry, "random")
        for name in (name for name in names if table.find(name) is None):
            table.fail(f"has no column for {name!r}; give one for each product")
        return np.column_stack([table.numbers(name, signed=True) for name in names])
    try:
        values = np.array(entry, float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if not values.ndim or not values.size:
        kinds = "an array with a row for each scenario, or a frozen SciPy distribution of one variable"
        raise InputError(f"should be {kinds}, such as scipy.stats.beta(7, 2), not {reprlib.repr(entry)}")
    for row, *_ in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"row {row} holds NaN or an infinity; give a number")
    return values
