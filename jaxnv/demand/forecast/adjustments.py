"""The planner's own changes to a forecast, for what they know and the history does not."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxnv.demand.named_days import dates_named
from jaxnv.errors import InputError, listing, suggestion
from jaxnv.options import check_keys
from jaxnv.tables.table import positions_among

ADJUSTED = "your changes"

_LARGEST_FACTOR = 1000
_GOLDEN = (5**0.5 - 1) / 2  # The fractional parts of its multiples are spread evenly.


class Adjustment(NamedTuple):
    dates: np.ndarray
    products: np.ndarray  # whether it is for each
    factor: float
    description: str

    @classmethod
    def of(cls, keys: Mapping[str, Any], number: int, names: Sequence[str], order: str | None) -> "Adjustment":
        place = f"[forecast] adjustments, number {number}"
        check_keys(keys, ("dates", "factor", "products", "reason"), place)
        for key in sorted({"dates", "factor"} - keys.keys()):
            raise InputError(f"{key} is missing; add it", place=place)
        factor, dates, products = keys["factor"], _as_list(keys["dates"]), _as_list(keys.get("products", names))
        if isinstance(factor, bool) or not isinstance(factor, Real) or not 0 <= float(factor) <= _LARGEST_FACTOR:
            cause = f"factor should be a number from 0 to {_LARGEST_FACTOR}, such as 1.5 for half as much again"
            raise InputError(f"{cause}, not {factor!r}", place=place)
        positions = positions_among(list(map(str, products)), names)
        for name in (str(name) for name, at in zip(products, positions, strict=True) if at < 0):
            raise InputError(f"{name!r} is not a product; {suggestion(name, names)}", place=place)
        whose = listing(names[at] for at in positions) if "products" in keys else "every product"
        reason = f" ({keys['reason']})" if keys.get("reason") else ""
        description = f"the forecast of {whose} is multiplied by {factor:g} for {', '.join(map(str, dates))}{reason}"
        marked = np.isin(np.arange(len(names)), positions)
        return cls(dates_named(dates, order, place), marked, float(factor), description)


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def scaled_demand(demand: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Products × scenarios. Whole demand stays whole, and is rounded up as often as keeps its mean."""
    scaled, is_whole = demand * factors[:, None], ~(demand % 1).any(axis=1, keepdims=True)
    ranks = np.argsort(np.argsort(demand, axis=1, kind="stable"), axis=1)
    return np.where(is_whole, np.floor(scaled + ranks * _GOLDEN % 1), scaled)
