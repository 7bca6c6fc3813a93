"""Which column names the products, in a table that has a row for each."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout.columns import Column
from jaxnv.demand.history.layout.draft import Draft, as_role
from jaxnv.demand.history.layout.movement import holds_movements
from jaxnv.demand.history.layout.quantity import named_quantities
from jaxnv.demand.history.layout.unit import holds_units
from jaxnv.demand.history.vocabulary import movement_of
from jaxnv.tables.table import Table, positions_among

_NO_VARIANT = ("", "regular", "default title", "default")
# One cell that lists a receipt's items with their counts, as "2x Latte, 1x Scone" or "Latte x2; Scone x1" does.
_COUNT = r"(?:\b\d+ ?[x×*] ?[^\W\d]|[^\W\d] [x×*] ?\d+\b)"
_LISTED_ITEMS = rf"{_COUNT}.*[,;|+\n].*{_COUNT}"
_UNTELLING = (None, "index", "category", "name")  # names that neither make a column the products' nor rule it out


def product_candidates(draft: Draft) -> tuple[list[Column], bool]:
    """The columns that could, and whether it is sure that one does: by its name, or by holding known products."""
    holders = _holders(draft) if draft.labels else []
    if len(holders) == 1:
        return holders, True
    if named := named_product(draft, holders or draft.free):
        return [named], True
    behaving = _behaving_like_products(draft)
    if holders:
        return [column for column in behaving if column in holders] or holders, True
    return behaving, False


def take_product(draft: Draft, candidates: Sequence[Column]) -> None:
    if len(candidates) != 1:
        others = candidates or [column for column in draft.free if column.is_key] + draft["outlet"]
        draft.ask("it is not clear which column names the products", as_role("product", others))
    _refuse_listed_items(draft, candidates[0])
    draft.roles["product"] = [candidates[0], *_variant(draft, candidates[0])]


def _refuse_listed_items(draft: Draft, column: Column) -> None:
    """Each different basket would be planned as a product. A few bundles among the products are no such sign."""
    texts = column.texts.str[:300]
    lists = texts[texts.str.contains(_LISTED_ITEMS, flags=re.DOTALL)]
    if not draft.labels and len(lists) and texts.str.contains(_COUNT).mean() > 0.5:
        draft.table.fail(
            f"{column!r} lists several products in one cell, as in {lists.iloc[0]!r}. Export the sales with a row for "
            "each item; or, if each such list is one product, name the column with --set demand.columns.product=NAME"
        )


def named_product(draft: Draft, columns: Sequence[Column]) -> Column | None:
    """Among those that are called like one: its name, unless an id is more complete or tells more products apart."""
    keys, usable = draft.keys, [column for column in columns if column.is_key and column.blank_share < 0.5]
    named = [column for column in usable if column.meaning == "product" and (column.kind == "text" or column.generic)]
    named = [column for column in named if column.kind == "text" or not column.says("line|row")] or named
    if not named:
        return None
    finest = max(named, key=keys.count)
    names = [column for column in usable if column.meaning == "name" and keys.determines(finest, column)]
    fine = [column for column in named + names if keys.count(column) >= 0.8 * keys.count(finest)]
    return min(fine, key=lambda column: (column.blank_share, _is_code(column)))


def _is_code(column: Column) -> bool:
    return column.kind != "text" or column.says("id|sku|no|nr|number|upc|ean") or "code" in column.words


def _holders(draft: Draft) -> list[Column]:
    """The columns that hold the most of the products' names. Numbers count only where nothing says they are not ids."""
    found = {
        column: len(set(positions_among(draft.keys.table.distinct(column.position)[1], draft.labels or ())) - {-1})
        for column in draft.free
        if column.kind == "text"
        or column.meaning == "product"
        or (column.is_whole and column.meaning in _UNTELLING and (column.words == "id" or not column.counts_rows))
    }
    found = {column: count for column, count in found.items() if count}
    if not any(column.kind == "text" for column in found):
        found = {column: count for column, count in found.items() if column.meaning == "product"} or found
    return [column for column, count in found.items() if count == max(found.values())]


def _behaving_like_products(draft: Draft) -> list[Column]:
    """Text, or whole numbers that tell a period's rows apart; without any that only groups another's values."""
    keys, outlet, free = draft.keys, draft["outlet"], draft.free
    # On receipts, a product's own column of small numbers could tell a day's rows apart by chance.
    numbers_may = not draft.is_till or bool(named_quantities(free))
    found = [
        column
        for column in free
        if column.meaning in _UNTELLING and column.blank_share < 0.5 and column.position not in draft.filtered
        if not (keys.numbers_the_rows(column) and (column.meaning == "index" or column.says("id|no") or len(keys) > 50))
        if not _are_ledgers_words(column)
        if column.kind == "text"
        or (column.is_whole and numbers_may and (keys.completes(column, outlet) or _is_numbered_group(draft, column)))
    ]
    for preferred in (
        lambda column: not any(keys.count(each) > 1 and keys.determines(each, column) for each in outlet),
        lambda column: not holds_units(column) and not holds_movements(column),
        lambda column: column.kind == "text" or column.meaning is not None,
        lambda column: column.meaning == "name",
    ):
        found = list(filter(preferred, found)) or found
    finest = sorted(found, key=lambda column: (-keys.count(column), column.kind != "text"))
    return finest[:1] + [column for column in finest[1:] if not keys.determines(finest[0], column)]


def _are_ledgers_words(column: Column) -> bool:
    """One product's ledger has no column of products. Mere initials could be products' names, but "Sale" is not."""
    return holds_movements(column) and all(map(movement_of, column.texts))


def _is_numbered_group(draft: Draft, column: Column) -> bool:
    called_so = (column.meaning == "category" and column.generic) or column.words == "id"
    return called_so and draft.keys.count(column) < len(draft.keys)


def _variant(draft: Draft, product: Column) -> list[Column]:
    """A small latte and a large one are two products, unless the product table lists only the latte."""
    variants = [column for column in draft.free if column.meaning == "variant" and not _is_code(column)][:1]
    if not variants or _is_code(product):
        return []
    plain, joined = (
        product_texts(draft.keys.table, [column.position for column in parts])[1]
        for parts in ([product], [product, *variants])
    )
    if draft.labels is None:
        return variants if set(joined) != set(plain) else []
    alone, together = (len(set(positions_among(texts, draft.labels)) - {-1}) for texts in (plain, joined))
    return variants if together > alone else []


def product_texts(table: Table, columns: Sequence[int]) -> tuple[np.ndarray, pd.Series]:
    """Each row's place among the products' names, and those names. Several columns give "Latte - Large"."""
    codes, texts = table.distinct(columns[0])
    for column in columns[1:]:
        own, variants = table.distinct(column)
        codes, pairs = pd.factorize(codes * len(variants) + own)
        parts = zip(texts.iloc[pairs // len(variants)], variants.iloc[pairs % len(variants)], strict=True)
        joined = [name if not name or part.casefold() in _NO_VARIANT else f"{name} - {part}" for name, part in parts]
        same, distinct = pd.factorize(np.array(joined, object))
        codes, texts = same[codes], pd.Series(distinct, dtype="str")
    return codes.astype(np.int32), texts
