"""A digest of all that a problem's answers depend on."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxnv.problem.instances import checked, instance_of
from jaxnv.problem.problem import Problem
from jaxnv.tables.products import LATER_COLUMNS
from jaxnv.tables.table import Table
from jaxnv.version import __version__

# These keys count only where they are given, so that checkpoints saved without them are still recognised.
_ONLY_IF_GIVEN = {
    "History": (
        "shape",
        "since",
        "until",
        "gaps",
        "closed_on",
        "discontinued",
        "strays",
        "timezone",
        "in_stock",
        "one_offs",
        "leave_out",
        "sold_as",
        "units",
        "duplicates",
    ),
    "Constraints": ("resources", "stores"),
    "Forecast": ("events", "adjustments"),
    "Products": ("_unreadable", "_may_lack_prices"),
    "Replenishment": ("columns", "names", "locations", "dates", "counted_on", "repeats", "orders", "fixed"),
    "Substitution": ("estimate", "within", "most_at_stake"),
}
_AS_BEFORE = {"unmet": "lost", "lead_time_in": "periods"}  # These count only where they have another value.


def fingerprint(problem: Problem, *others: Any, version: str = __version__) -> str:
    """It covers what the problem was built from, since a point may bring any part of that into play."""
    products, *tables = problem.tables
    parts = (products.without(LATER_COLUMNS), *tables, dataclasses.replace(problem.solver, device="auto"))
    periods = problem.periods
    if problem.replenishment is not None or problem.model is not None:
        others = (*others, problem.replenishment, problem.stock, *(products[column] for column in LATER_COLUMNS[:-1]))
        if problem.suppliers or products.has("every"):
            others = (*others, problem.suppliers.entries, products["every"])
    elif products["on_hand"].any():
        others = (*others, products["on_hand"])
    if periods is not None and periods.reread:
        others = (*others, periods.demand)
    if problem.forecast is not None:
        others = (*others, problem.forecast)
    if problem.model is not None:
        problem = checked(problem)
        others = (
            *others,
            *problem.model.identity(instance_of(problem)),
            problem.decisions,
            problem.sources.with_random.random,
        )
    digest = hashlib.sha256()
    for piece in _pieces((version, parts, problem.conventions, others)):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, Table):  # Only its contents count, not the file that it came from.
        yield from _pieces(value.frame.reset_index(drop=True))
    elif isinstance(value, pd.DataFrame):
        yield from _pieces((list(value.columns), pd.util.hash_pandas_object(value).to_numpy()))
    elif dataclasses.is_dataclass(value):
        keys = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        keys = {key: given for key, given in keys.items() if key not in _AS_BEFORE or given != _AS_BEFORE[key]}
        newer = _ONLY_IF_GIVEN.get(type(value).__name__, ())
        yield from _pieces(
            {key: given for key, given in keys.items() if key not in newer or not (given is None or given is False)}
        )
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield b"[%d]" % len(value)
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, set | frozenset):  # Its order differs from one process to the next.
        yield from _pieces(sorted(map(repr, value)))
    elif np.ndim(value):
        array = np.asarray(value)
        yield from (
            _pieces(array.tolist())
            if array.dtype == object
            else (f"{array.shape}{array.dtype}".encode(), array.tobytes())
        )
    else:
        yield repr(value).encode()
