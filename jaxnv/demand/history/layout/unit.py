"""Which column gives each line's unit of measure, where a product is sold in more than one."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout.columns import Column, columns_of
from jaxnv.demand.history.layout.draft import Draft
from jaxnv.demand.history.layout.quantity import named_quantities
from jaxnv.demand.history.units import is_a_pack, is_a_unit, size_of
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.errors import Reading
from jaxnv.tables.table import Table

_MOST_UNITS = 60
_CALLED_A_UNIT = re.compile(
    r"^(?:(?:sales?|selling|order|qty|quantity) )?(?:units?|measure|um|u m|me|pack|packaging|package)"
    r"(?: (?:name|code|type))?$|"
    r"\buom\b|unit of|einheit|gebinde|\bunite\b|\bunidade?\b|\bunita\b|medida|mesure|misura|eenheid|enhet|yksikko|"
    r"jedno[st]|egyseg|\bjm\b|birim|satuan|presentacion|embalag|conditionnement|\bед\b|единиц|单位|単位|단위"
)
_CALLED_A_SIZE = re.compile(
    r"(?:pack|case|box|carton) ?(?:size|qty|quantity|of)|\b(?:units?|pcs|pieces|qty) per (?:pack|case|box|carton)|"
    r"conversion|\bfa[ck]tor\b|\bvpe\b"
)
_WITH_ITS_UNIT = r"^(-?\d[\d.,]*) *([^\W\d].*)?$"


def with_units_apart(table: Table) -> Table:
    """A quantity such as "2 cases" becomes a number, and a column of units after the last."""
    if not any(read_name(header).meaning in ("quantity", "count") for header in table.headers):
        return table
    columns = columns_of(table)
    for column in (
        () if any(each.kind == "number" and not _has_units(each) for each in named_quantities(columns)) else columns
    ):
        if column.meaning in ("quantity", "count") and _has_units(column):
            codes, texts = table.distinct(column.position)
            parts, frame = texts.str.extract(_WITH_ITS_UNIT), table.frame.copy(deep=False)
            frame.isetitem(column.position, parts[0].fillna(texts).mask(texts == "").to_numpy()[codes])
            frame.insert(frame.shape[1], f"{column.header} (unit)", parts[1].to_numpy()[codes], allow_duplicates=True)
            return replace(table, frame=frame)
    return table


def _has_units(column: Column) -> bool:
    if column.kind not in ("text", "number") or len(column.numbers) == len(column.codes) or column.has_currency:
        return False
    parts = column.texts.str.extract(_WITH_ITS_UNIT)
    units = parts[1].dropna().unique()
    return bool(parts[0].notna().mean() > 0.9 and len(units) and (column.kind == "text" or all(map(is_a_unit, units))))


def find_unit(draft: Draft) -> None:
    """Once the products and their quantities are known."""
    if "unit" in draft.roles:
        return
    columns = [column for column in draft.free if column.position not in draft.filtered]
    named = [column for column in columns if holds_units(column) and _varies(draft, column)]
    sizes = [each for each in columns if each.is_whole and _CALLED_A_SIZE.search(each.words) and _varies(draft, each)]
    for column in (sizes or named)[:1]:
        if named and not _already_in_singles(draft, column):
            draft.roles["unit"] = [column]
        else:
            readings = [
                Reading("each quantity is multiplied by the size of its pack", {"demand.columns.unit": column.header}),
                Reading("the quantities are single units already", {"demand.columns.unit": ""}),
            ]
            draft.doubt(f"{column!r} shows that a product is sold in packs of different sizes", readings)


def holds_units(column: Column) -> bool:
    if column.meaning in ("product", "outlet", "person") or column.kind != "text" or len(column.texts) > _MOST_UNITS:
        return False
    if _CALLED_A_UNIT.search(column.words) or column.header.endswith(" (unit)"):
        return True
    # A letter or two could be a size or a region, and one word in many could be anything.
    known = [text for text in column.texts if is_a_unit(text)]
    counted = any(is_a_pack(text) and size_of(text) for text in known)
    return 2 * len(known) >= len(column.texts) and (counted or (len(known) > 1 and max(map(len, known)) > 2))


def _varies(draft: Draft, column: Column) -> bool:
    """On every row, as a sample could miss the one line that was a pallet."""
    rows = {at: draft.table.distinct(each.position)[0] for at, each in enumerate([*draft["product"], column])}
    pairs = pd.DataFrame(rows).drop_duplicates()
    return bool(pairs.iloc[:, :-1].duplicated().any())


def _already_in_singles(draft: Draft, column: Column) -> bool:
    """Whether every line of packs has a multiple of its pack's size, as 48 beside "Case of 24" is."""
    if not (counts := draft["quantity"] or draft.values):
        return False
    codes, texts = draft.table.distinct(column.position)
    sizes = np.array([size.amount if (size := size_of(text)) else 1 for text in texts])[codes]
    packs = np.nan_to_num(draft.table.numbers_or_nan(counts[0].position), posinf=0)[sizes > 1] / sizes[sizes > 1]
    return bool(packs.any() and (packs % 1 == 0).all())
