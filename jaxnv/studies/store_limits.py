"""The limits that stores have of their own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxnv.core.constraints import Constraints
from jaxnv.errors import InputError, suggestion
from jaxnv.options import with_values
from jaxnv.problem.problem import Problem
from jaxnv.tables.table import Table, folded, positions_among

_PLACE = "[constraints] stores"


def limits_by_store(problem: Problem, by: str, stores: Sequence[str]) -> dict[str, Constraints]:
    """For every store, or for none if they all have the same."""
    changes = _changes(problem.asked_constraints, by, stores)
    return {
        store: with_values(problem.asked_constraints, changes.get(store, {}), "constraints")
        for store in stores
        if changes
    }


def _changes(constraints: Constraints, by: str, stores: Sequence[str]) -> dict[str, dict[str, Any]]:
    if (given := constraints.stores) is None:
        return {}
    if isinstance(given, Mapping) and all(isinstance(limits, Mapping) for limits in given.values()):
        given = [{by: str(store), **limits} for store, limits in given.items()]
    elif isinstance(given, Mapping) and not all(map(np.ndim, given.values())):
        raise InputError("should give each store a table of limits, as in stores.north.budget = 100", place=_PLACE)
    table = Table.of(given, _PLACE)
    if not len(table):
        return {}
    column = next((at for at in map(table.find, (by, "store")) if at is not None), 0)
    keys = {name: name for name in ("budget", "space", "max_products")} | {
        each.name: each.key for each in constraints.shared
    }
    keys, labels = {folded(name): key for name, key in keys.items()}, table.names(column)
    changes: dict[str, dict[str, Any]] = {}
    for row, at in enumerate(positions_among(labels, stores)):
        if at < 0:
            table.fail(f"{labels[row]!r} is not a {by} of the history; {suggestion(labels[row], stores)}", row)
        changes[stores[at]] = {}
    for header in (header for at, header in enumerate(table.headers) if at != column):
        if folded(header) not in keys:
            table.fail(f"is not a limit; {suggestion(header, keys)}", column=header)
        for own, limit in zip(changes.values(), table.numbers(header, blanks=True).tolist(), strict=False):
            own |= {} if np.isnan(limit) else {keys[folded(header)]: int(limit) if limit.is_integer() else limit}
    return changes
