"""Each product's category, where its history has a column of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout.columns import Column, columns_of
from jaxnv.demand.history.sales import Sales
from jaxnv.tables.spelling import NOT_RECORDED
from jaxnv.tables.table import Table, folded, positions_among

# Words in a header, the likeliest first. A brand or a supplier sells unlike things, so neither is among them.
_NAMES = (
    r"\w*[ck]at[eé]gor\w*|cat|rubro|rayon|\w*(?:分类|类别|カテゴリ|категори)\w*",
    r"\w*grupp[eo]|group|groupe|grupo|groep|famil\w+|dept|department|product ?line|\w*[大中小]类",
    r"type|class|kind|section|division",
)
_OF_THE_SALE = r"order|customer|payment|price|tax|vat|transaction|event|store|outlet|ship\w*|age"
_UNCATEGORISED = rf"{NOT_RECORDED}|none|uncategori[sz]ed|no category|-"
# A product may have changed its category, but a column that varies in more than a tenth of the rows is of the sale.
_CONSISTENT = 0.9


def categories(sales: Sales, labels: Sequence[str]) -> tuple[str, list[str]] | None:
    """The column's header, and each product's usual value in it. Of equally likely columns, the broadest is taken."""
    if sales.products is None or sales.product is None:
        return None
    product = np.array(positions_among(sales.products, labels))[sales.product]
    used = {at for columns in (*sales.layout.roles.values(), sales.layout.values) for at in columns}
    unused = [column for column in columns_of(sales.table) if column.position not in used]
    return category_column(sales.table, unused, product, len(labels))


def category_column(
    table: Table, columns: Sequence[Column], product: np.ndarray, count: int
) -> tuple[str, list[str]] | None:
    """The same for any table. `product` is each row's position among `count` products, or -1."""
    for pattern in _NAMES:
        named = [
            column for column in columns if column.says(pattern) and column.is_key and not column.says(_OF_THE_SALE)
        ]
        found = [(column, values) for column in named if (values := _usual(table, column, product, count))]
        if found:
            column, values = min(found, key=lambda pair: (pair[0].kind != "text", len(set(pair[1]))))
            return column.header, values
    return None


def _usual(table: Table, column: Column, product: np.ndarray, count: int) -> list[str] | None:
    """None if the column describes the sale and not the product, or if it puts no two products together."""
    codes, texts = table.distinct(column.position)
    given = (product >= 0) & ~texts.str.fullmatch(f"(?:{_UNCATEGORISED})?", case=False).to_numpy(bool)[codes]
    first_spelling = texts.index.to_series().groupby(texts.map(folded)).transform("first").to_numpy()
    rows = pd.DataFrame({"product": product, "code": first_spelling[codes]})
    usual = rows[given].value_counts().reset_index().drop_duplicates("product")
    if not 1 < usual["code"].nunique() < len(usual) or usual["count"].sum() < _CONSISTENT * given.sum():
        return None
    values = np.full(count, "", object)
    values[usual["product"]] = texts.to_numpy()[usual["code"]]
    return values.tolist()
