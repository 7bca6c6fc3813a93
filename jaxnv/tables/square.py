"""Product × product tables: substitution fractions and correlations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnv.errors import InputError, suggestion
from jaxnv.tables.footers import are_margins, without_margins
from jaxnv.tables.table import Table, as_text, is_unlabelled, positions_among


def product_square(data: Any, names: Sequence[str], title: str, signed: bool = False) -> tuple[np.ndarray, Table]:
    """A product × product table as an array in the order of `names`, and the table with its rows in that order.

    Blanks are NaN. A table that has no labels is taken to be in the products' order already.
    """
    if not isinstance(data, Table):
        data = Table.of(_labelled(data, names, title), title)
    data, known = without_margins(data, names), set(names)
    across, down = (
        [label if at < 0 else names[at] for label, at in zip(labels, positions_among(labels, names), strict=True)]
        for labels in (data.headers[1:], data.names(0))
    )
    for labels, where in ((across, "across the top"), (down, "down the first column")):
        given = set(labels)
        for label in labels:
            if label not in known:
                data.fail(f"{label!r} {where} is not a product; {suggestion(label, names)}")
        for name in names:
            if name not in given:
                data.fail(f"the product {name!r} is missing {where}; add it")
        if len(labels) > len(names):
            twice = next(label for label in labels if labels.count(label) > 1)
            data.fail(f"duplicate name {twice!r} {where}; keep one")
    data = replace(data, frame=data.frame.iloc[pd.Index(down).get_indexer(names)])
    positions = pd.Index(across).get_indexer(names) + 1
    return np.column_stack([data.numbers(int(at), blanks=True, signed=signed) for at in positions]), data


def _labelled(data: Any, names: Sequence[str], title: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame) and not is_unlabelled(data.columns):
        if _has_names_in_a_column(data, names):
            return data
        return pd.concat([data.index.to_frame(name="wanted"), data], axis="columns").reset_index(drop=True)
    square = np.asarray(data, dtype=None if hasattr(data, "dtype") else object)
    if square.shape != (len(names), len(names)):
        size = f"{len(names)} × {len(names)}"
        raise InputError(f"must be a number or a {size} table, a row and a column for each product", place=title)
    return _labelled(pd.DataFrame(square, index=names, columns=names), names, title)


def _has_names_in_a_column(data: pd.DataFrame, names: Sequence[str]) -> bool:
    """Rather than in its index. Totals and notes may make it other than square."""
    if data.empty:
        return data.shape[1] == 1
    if positions_among([as_text(data.columns[0])], names)[0] >= 0:
        return data.shape[1] == data.shape[0] + 1 and is_unlabelled(data.index)
    rows, columns = ((~are_margins(labels, names)).sum() for labels in (data.index, data.columns))
    in_column, in_index = (
        sum(at >= 0 for at in positions_among(map(as_text, labels), names)) for labels in (data.iloc[:, 0], data.index)
    )
    return columns == rows + 1 or in_column > in_index
