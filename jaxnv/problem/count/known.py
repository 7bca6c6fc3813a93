"""What the product table and the sales say that helps to read a count: the products' other names, and the stores."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxnv.demand.dates import plain_letters
from jaxnv.demand.history import History, Sales
from jaxnv.demand.history.layout.product import product_texts
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.problem.count.headers import read_header
from jaxnv.tables.table import Table, positions_among

Spellings = dict[str, int]  # Each text is mapped to its product's position.

_CODE_AND_NAME = re.compile(r"\[(.+?)\] (.+)")  # Odoo shows a product as "[B-1] Bolt".


@dataclass(frozen=True, eq=False)
class Known:
    names: Sequence[str]
    other_names: tuple[Spellings, ...] = ()
    history: History = field(default_factory=lambda: History(None))  # its keys, which a fitted history has forgotten
    by_variant: bool = False  # The sales tell an item's variations apart.
    outlet: str | None = None  # the header of the sales' column of stores
    stores: tuple[str, ...] = ()
    last_day: np.datetime64 | None = None

    @classmethod
    def of(cls, names: Sequence[str], products: Table | None, sales: Sales | None) -> "Known":
        other_names = list(_in_other_columns(products, np.arange(len(names)), ())) if products is not None else []
        known = cls(names, tuple(other_names))
        if sales is None:
            return known
        layout, labels = sales.layout, sales.history.labels(list(names))
        other_names.insert(0, {label: at for at, label in enumerate(labels)})
        if sales.products is not None:
            product = np.array(positions_among(sales.products, labels))[sales.product]
            other_names += _in_other_columns(sales.table, product, (*layout["product"], *layout.values))
        # A till names its shop even if there is only one, which the sales' own layout has no use for.
        outlets = layout["outlet"] or [
            at
            for at, header in enumerate(layout.table.headers)
            if read_name(header).meaning == "outlet" and read_name(header).generic and at not in layout.values
        ]
        return replace(
            known,
            other_names=tuple(other_names),
            history=replace(sales.history, history=None, in_stock=None),
            by_variant=len(layout["product"]) > 1,
            outlet=layout.table.headers[outlets[0]] if outlets else None,
            stores=tuple(filter(None, layout.table.distinct(outlets[0])[1])) if outlets else (),
            last_day=None if sales.span is None else sales.span[1],
        )


def _in_other_columns(table: Table, product: np.ndarray, used: Sequence[int]) -> Iterator[Spellings]:
    """The codes and names that are beside the products. One that two products share tells neither apart."""
    labels = [read_header(header).label for header in table.headers]
    choices = [[at] for at, label in enumerate(labels) if label in ("name", "code", "handle") and at not in used]
    if "variation" in labels:
        choices += [[at, labels.index("variation")] for (at,) in choices if labels[at] == "name"]
    for columns in choices:
        codes, texts = product_texts(table, columns)
        owners = pd.Series(product).groupby(codes).agg(["min", "max"])
        owners = owners[(owners["min"] == owners["max"]) & (owners["min"] >= 0)]
        yield {text: int(at) for text, at in zip(texts.iloc[owners.index], owners["min"], strict=True) if text}


def parts_of(text: str) -> tuple[str, ...]:
    """The code and the name in a text that holds both."""
    return match.groups() if (match := _CODE_AND_NAME.fullmatch(text)) else ()


def loosely(text: str) -> str:
    """Without what programs change in passing: accents, the marks between words, and a number's padding."""
    if number := re.fullmatch(r"'?0*(\d+?)(?:\.0+)?", text):
        return number[1]
    # A point between digits and a closing sign are kept, as 1.5 is not 1/5, and A+ is not A-.
    return " ".join(re.findall(r"\d+(?:[./,]\d+)+|[^\W_]+|[+#%]|-$", plain_letters(text)))


def loose_positions(texts: Sequence[str], spellings: Spellings) -> np.ndarray:
    """Each text's product by `loosely`, or -1. A spelling that could be two products' is neither's."""
    owners: dict[str, int] = {}
    for spelling, at in spellings.items():
        key = loosely(spelling)
        owners[key] = at if owners.get(key, at) == at else -1
    return np.array([owners.get(loosely(text) or "\0", -1) for text in texts], int)
