"""Read the orders and the decisions of a plan that a user gives."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxnv.core.plan import Plan, decision_columns
from jaxnv.errors import InputError, listing, suggestion, warn
from jaxnv.problem.problem import Problem
from jaxnv.tables.footers import without_footers
from jaxnv.tables.table import Table, is_unlabelled, positions_among


def read_orders(orders: Any, names: tuple[str, ...], whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The orders, and which products a `stocked` column says are stocked."""
    if isinstance(orders, str | os.PathLike):
        raise InputError("is a file's name; give its table, such as pandas.read_csv(name)", place="orders")
    if isinstance(orders, Plan):
        orders = orders.to_frame()
    elif isinstance(orders, Mapping) or (isinstance(orders, pd.Series) and not is_unlabelled(orders.index)):
        orders = pd.DataFrame(list(orders.items()), columns=["name", "order"])
    elif not isinstance(orders, pd.DataFrame | Table):
        values = np.asarray(orders, dtype=None if hasattr(orders, "dtype") else object)
        if values.shape != (len(names),):
            raise InputError(
                f"give one order for each of the {len(names)} products, not shape {values.shape}", place="orders"
            )
        orders = pd.DataFrame({"name": names, "order": values.tolist()})
    table = without_footers(Table.of(orders, "orders"), ["order"], names)
    listed, given = table.names("name"), table.numbers("order")
    positions = np.array(positions_among(listed, names), int)
    for row in np.flatnonzero(pd.Index(positions).duplicated() & (positions >= 0)):
        table.fail(f"{listed[row]!r} is a second row for {names[positions[row]]!r}; keep one", int(row), "name")
    for row in np.flatnonzero(positions < 0):
        table.fail(f"{listed[row]!r} is not a product; {suggestion(listed[row], names)}", int(row), "name")
    for row in np.flatnonzero(whole & (given % 1 > 0)):
        table.fail(f"{given[row]:g} is not whole, as a level of periodic review must be; round it", int(row), "order")
    if len(listed) < len(names):
        absent = [names[at] for at in np.setdiff1d(np.arange(len(names)), positions)]
        warn(f"{table.source or table.title}: no order is given for {listing(absent)}, so none is placed")
    quantities, claimed = np.zeros(len(names)), np.zeros(len(names), bool)
    quantities[positions] = given
    if table.find("stocked") is not None:
        claimed[positions] = table.texts("stocked").str.casefold().isin(["true", "wahr", "vrai", "1"])
    return quantities, claimed


def read_chosen(problem: Problem, orders: Any, given: Any) -> dict[str, np.ndarray]:
    """The value of each of the problem's decisions: from `given`, or else from the plan or table of `orders`."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"should be a dict of values by name, not {given!r}", place="decisions")
    if unknown := [name for name in given or {} if name not in problem.variables]:
        remedy = suggestion(str(unknown[0]), problem.variables) if problem.variables else "it has none"
        raise InputError(f"the problem has no decision {unknown[0]!r}; {remedy}", place="decisions")
    values, chosen = (orders.decisions if isinstance(orders, Plan) else {}) | dict(given or {}), {}
    for name, variable in problem.variables.items():
        shape, place = variable.low.shape, f"decision {name}"
        if name not in values and isinstance(orders, pd.DataFrame | Table):
            values |= _in_table(Table.of(orders, "orders"), name, shape, problem.names)
        if name not in values:
            remedy = f"give decisions={{{name!r}: ...}}, or a plan that was saved with it"
            raise InputError(f"has no value in this plan; {remedy}", place=place)
        value = values[name]
        try:
            value = problem.products.numbers_for("its value", pd.Series(value) if isinstance(value, Mapping) else value)
        except InputError as error:
            raise InputError(error.cause, place=place) from None
        if value.shape not in (shape, ()) or np.isinf(value).any():
            raise InputError(f"should be finite, with the shape {shape}, and it has {value.shape}", place=place)
        chosen[name] = np.array(np.broadcast_to(value, shape))
    return chosen


def _in_table(table: Table, name: str, shape: tuple[int, ...], names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """As `Plan.to_frame` writes it. It is empty if the table does not have the decision."""
    columns = decision_columns(name, shape, names)
    if any(table.find(column) is None for column in columns):
        return {}
    table = without_footers(table, ["order"], names)
    cells = np.column_stack([table.numbers(column, signed=True) for column in columns])
    if shape != (len(names),):
        for row, column in np.argwhere(cells != cells[0])[:1]:
            table.fail("differs from the first row's, but is one value for the whole plan", int(row), columns[column])
        return {name: cells[0].reshape(shape)}
    values = np.full(len(names), np.nan)
    values[positions_among(table.names("name"), names)] = cells[:, 0]
    for at in np.flatnonzero(np.isnan(values))[:1]:
        table.fail(f"the value for {names[at]!r} is missing; add its row", column=columns[0])
    return {name: values}
