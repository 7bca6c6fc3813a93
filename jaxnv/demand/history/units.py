"""Units of measure: how many single units a line's case, pack or gram stands for."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnv.demand.history.keys import UnitSizes
from jaxnv.demand.history.vocabulary import read_name, whole_words
from jaxnv.errors import AmbiguityError, Reading, listing
from jaxnv.tables.table import Table, folded

_SINGLE = re.compile(
    "eaches|each|ea|pcs?|pce|pieces?|units?|singles?|items?|loose|nos?|bottles?|btl|bt|cans?|loaf|jars?|stuck|stueck|"
    "stk|stck|st|einzeln|flaschen?|fl|dosen?|unites?|u|un|und|unid|uds?|unidad(?:es)?|unidades?|piezas?|pza?s?|pecas?|"
    "botellas?|bouteilles?|garrafas?|latas?|pezz[io]|bottigli[ae]|stuks?|fles|szt|sztuka|ks|db|kpl|adet|buah|botol|"
    "шт|штука|бут|个|個|瓶|只|支|本|개|병"
)
_PACK = re.compile(
    whole_words(
        "cases? cs box boxes bx packs? pk pkt pkg cartons? ctn crates? trays? pallets? bags? sacks? bundles? outer "
        "kisten? kasten kartons? packung paket gebinde vpe ve palette cajas? cj paquetes? fardos? bultos? caixas? cx "
        "pacotes? caisses? boites? colis lots? paquets? cass[ae] scatol[ae] cartone confezione doos krat pak dus "
        "opak zgrzewka koli уп упак упаковка кор коробка ящик",
        "箱 盒 包 ケース 박스",
    )
)
_DOZEN = re.compile("dozens?|doz|dz|dutzend|douzaines?|docenas?|duzias?|dozzin[ae]|dozijn|lusin")
# Each is a part of a kilogram or of a litre.
_MEASURES = {
    "kgs?|kilos?|kilogram(?:me?|o)?s?|кг|千克|公斤": ("weight", 1.0),
    "g|gr|gram(?:me?|o)?s?|г|гр|克": ("weight", 0.001),
    "lbs?|pounds?": ("weight", 0.45359237),
    "oz|ounces?": ("weight", 0.45359237 / 16),
    "l|lt|ltr|lit(?:er|re|ro)s?|л|升": ("volume", 1.0),
    "cl": ("volume", 0.01),
    "ml|мл|毫升": ("volume", 0.001),
}


class Size(NamedTuple):
    of: str  # "count", "weight" or "volume"
    amount: float


def _words(unit: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", read_name(unit).words))


def _measure(word: str) -> Size | None:
    return next((Size(*size) for pattern, size in _MEASURES.items() if re.fullmatch(pattern, word)), None)


def is_a_unit(text: str) -> bool:
    words = _words(text)
    return bool(_SINGLE.fullmatch(words) or _PACK.search(words) or _DOZEN.fullmatch(words) or _measure(words))


def is_a_pack(text: str) -> bool:
    return bool(_PACK.search(_words(text)))


def size_of(unit: str) -> Size | None:
    """What a unit's own name says that it holds.

    >>> [size_of(unit).amount for unit in ("Each", "Case of 24", "6er-Pack", "12 x 330 ml", "dozen", "g")]
    [1.0, 24.0, 6.0, 12.0, 12.0, 0.001]
    >>> size_of("Case"), size_of("5 kg bag"), size_of("Case of 2 dozen")
    (None, None, None)
    """
    words, numbers = _words(unit), re.findall(r"\d+(?:[.,]\d+)?", unit[:200])
    if not numbers:
        return (
            Size("count", 1.0)
            if _SINGLE.fullmatch(words)
            else Size("count", 12.0)
            if _DOZEN.fullmatch(words)
            else _measure(words)
        )
    if _SINGLE.fullmatch(words) and not unit[0].isdigit():  # "Unit 2" is a place.
        return None
    if any(_measure(word) or _DOZEN.fullmatch(word) for word in words.split()):
        numbers = re.findall(r"(?<![\d.,])(\d+) ?[x×*] ?\d", unit[:200].casefold())
    return (
        Size("count", float(numbers[0])) if len(numbers) == 1 and re.fullmatch(r"0*[1-9]\d{0,5}", numbers[0]) else None
    )


def unit_sizes(
    table: Table, column: int, product: np.ndarray, products: pd.Series, given: UnitSizes | None, keys: list[str]
) -> tuple[np.ndarray, list[str]]:
    """What each row's quantity is multiplied by, and a note on that. `keys` are the headers that name a product.

    A product that is always sold in one unit of no known count, such as the kilogram, is planned in that unit.
    """
    codes, units = table.distinct(column)
    header, own = table.headers[column], {folded(unit): size for unit, size in (given or {}).items()}
    rows, pairs = pd.factorize(product.astype(np.int64) * len(units) + codes)
    sizes, said = np.ones(len(pairs)), [size_of(unit) for unit in units]
    for at, places in pd.Series(pairs).groupby(pairs // len(units)).indices.items():
        name, used = products.iloc[at], pairs[places] % len(units)
        named = [(place, unit) for place, unit in zip(places, used, strict=True) if units.iloc[unit]]
        told = {place: size for place, unit in named if (size := _given(own.get(folded(units.iloc[unit])), name))}
        rest = {place: said[unit] for place, unit in named if place not in told}
        mixed = len({folded(units.iloc[unit]) for unit in used}) > 1
        kinds = {size.of for size in rest.values() if size}
        unclear = [place for place, size in rest.items() if not size or (len(kinds) > 1 and size.of != "count")]
        if unclear and mixed and (len(named) > 1 or is_a_pack(units.iloc[named[0][1]])):
            doubtful = [units.iloc[pairs[place] % len(units)] for place in unclear]
            raise _doubt(table, header, name, list(units.iloc[used]), doubtful, keys)
        # Weights are counted in the largest that the product has, so that pounds and ounces come to pounds.
        largest = max((size.amount for size in rest.values() if size and size.of != "count"), default=1.0)
        for place, size in rest.items():
            sizes[place] = size.amount / largest if size else 1.0
        sizes[list(told)] = list(told.values())
    changed = {
        f"{units.iloc[pair % len(units)]!r} as {size:g}" for pair, size in zip(pairs, sizes, strict=True) if size != 1
    }
    note = f"by {header!r}, counted {', '.join(sorted(changed)[:6])}; if that is wrong, set [demand] units"
    return sizes[rows], [note] * bool(changed)


def _given(size: float | Mapping[str, float] | None, product: str) -> float | None:
    if isinstance(size, Mapping):
        return next((each for name, each in size.items() if folded(name) == folded(product)), None)
    return size


def _doubt(
    table: Table, header: str, name: str, used: list[str], unclear: list[str], keys: list[str]
) -> AmbiguityError:
    """No list of readings could hold every size, so the message shows how to give one."""
    packs = [unit for unit in unclear if is_a_pack(unit)] or unclear[len(unclear) == len(used) :]
    sizes = Reading("", {f"demand.units.{unit}": 12 if unit in packs else 1 for unit in unclear})
    apart = Reading("", {"demand.columns.product": [*keys, header], "demand.columns.unit": ""})
    cause = (
        f"{name!r} is sold in different units ({listing(filter(None, used), 4)}). Say how many single units each "
        f"holds, as in {sizes.flags} (with the true number); or {apart.flags} (each unit is a product of its own); "
        """or --set 'demand.columns.unit=""' (the quantities can be added up as they are)"""
    )
    return AmbiguityError(cause, table.source, table.place(None, header))
