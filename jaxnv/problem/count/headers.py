"""What a header of a stock count suggests that its column holds. It is then weighed together with the values."""

import functools
import re
from collections.abc import Collection
from typing import NamedTuple

from jaxnv.demand.history.vocabulary import read_name, whole_words
from jaxnv.tables.table import folded

OWN_HEADERS = ("name", "quantity", "arrives_in", "life_left")  # those of the table that `init` writes

# A column of units has the first kind that matches, so "Qty on order" is not a plain quantity.
_UNITS = {
    "on_order": whole_words(
        "incoming inbound on_order on_po onorder ordered in_transit transit due_in open_po to_receive on_the_way "
        "bestellt bestellte bestellmenge zulauf unterwegs en_commande commandee?s? a_recevoir entrante?s? "
        "en_camino en_transito pedid[oa]s? por_recibir in_arrivo ordinat[oa] besteld in_bestelling",
        "bestellbestand",
    ),
    "committed": whole_words(
        "committed reserved allocated on_hold reserviert reservierte reservee?s? reservad[oa]s? comprometid[oa]s? "
        "por_despachar impegnat[oa]"
    ),
    "available": whole_words(
        "available avail free_to_use free sellable fulfillable disponibles? disponibile disponivel beschikbaar",
        r"verfugbar\w*",
    ),
    "recount": whole_words("counted physical gezahlt comptee?s? contad[oa]s? conteo", "zahlmenge")
    + r"|\bnew\b(?= (?:qty|quantity|stock|count|on hand))|(?<=hand )new\b",  # "New York" is a location.
    "on_hand": whole_words(
        "on_hand onhand qoh soh in_stock instock stocks? inventory inventoried inv balance bal actual closing "
        "remaining on_shelf current (?:lager|ist|waren|end|gesamt)?bestand auf_lager lager lagermenge vorrat "
        "inventaire existencias? inventario giacenza scorte in_magazzino estoque voorraad stok остаток 库存 在庫"
    ),
    "quantity": whole_words(
        "quantity quantities qty qte qta qtd qtde qnty units count pcs pieces amount menge anzahl stuck stuckzahl "
        "quantites? cantidad cant unidades quantita quantidade aantal количество 数量"
    ),
}
_FILLER = whole_words(
    "variant product item total not_editable no of in at the en de du la del di im am level now today ending "
    "aktueller aktuell actuel actuelle reel kg stk"
)
# Beside one of these words, a quantity is a limit, a movement, a forecast or money, and is not stock.
_NOT_STOCK = whole_words(
    r"values? valuation costs? prices? rate retail min max minimum maximum low alert optimal ideal desired target "
    r"par re_?order restock safety buffer threshold to_order order sold sales sale opening initial beginning "
    r"previous last forecast\w* projected virtual planned requested indented expected unavailable damaged "
    r"back_?order\w* outgoing out received purchased issued returned diff\w* variance adjust\w* change per size "
    r"included component\w* composite weight days weeks months cover\w* turn\w* age id code number sku policy "
    r"track\w* status uom unit type date for account soll\w* wert mini maxi minimo maximo minima optimo ottimale "
    r"bajas? bajo basse faible seuil alerte niedrig\w* valeur valor valore prix precio vendu\w* vendid\w* "
    r"verkauft\w* inicial prevue? shortage moq (?:pack|case|box|carton)_(?:qty|quantity) stock_in$ "
    r"^in_(?:qty|quantity) (?:qty|quantity)_in$ costos? coste marg[ei]n image"
)
_DATES = {
    "expires": whole_words(
        "exp bbd bbe mhd dlc dluo ddm tht validade",
        r"expir best_before best_by use_by sell_by haltbar verfall ablauf peremption caduc vencim scadenza life",
    ),
    "bygone": whole_words(
        "last created updated modified received receipt purchased? ordered order made added published mfg "
        "in_date incoming_date wareneingang",
        "manufactur produc(?:ed|tion) bestell",
    ),
    "due": whole_words("due eta expected scheduled promised", "liefertermin erwartet prevu previst attendu"),
    "arrival": whole_words("llegada entrega consegna", "arriv deliver liefer livraison ankunft"),
    "counted": whole_words("counted count as_of as_at stand snapshot stock_?take", "stichtag inventur"),
}
_LABELS = {
    "handle": r"^(?:url )?handle$",
    "tracked": r"^(?:variant )?(?:inventory tracker|track (?:stock|inventory)|seguir el inventario)$",
    "option": r"^(?:variant )?(?:option|opcion|opzione|opcao) ?(?:\d|one|two|three)? ?"
    r"(?:value|valor|valore|valeur|wert)(?: \d)?$|^option ?\d$",
    "variation": r"^(?:variation|variante?|price point)(?: name| title| values?)?$",
    "attribute": r"^(?:size|colou?r|grosse|farbe|taille|couleur|talla)$",
    "status": r"^(?:stock |inventory )?(?:status|state|type|estado|statut|etat)$",
    "lot": r"^(?:lot|batch|serial|charge|lote|lotto|bin)\b",
    "unit": r"^(?:stock )?(?:uom|unit|unit of measure|einheit|unite|unidad)$",
    "code": r"^(?:(?:variant|item|product|custom|default|internal|system|seller|stock|art|artikel) )?"
    r"(?:sku|ref|reference|referencia|code|codigo|codice|clave|barcode|token|id)(?: de barras| interne| article)?$",
}
_LOCATION = whole_words(
    "lager lagerort almacen bodega ubicacion entrepot emplacement magazzino boutique (?:back|stock)_?room"
)
_NOT_THE_PRODUCT = whole_words(
    "included component componente composite parent vendor supplier seo google option opcion category group type image "
    "social bin brand count"
)
# Loyverse, Square and Lightspeed put a location's name in the header, and that name may hold any word.
_WITH_LOCATION = (
    r"(?P<stem>.+?) ?\[(?P<place>.+)\]",
    r"(?P<stem>(?:Current|New) Quantity) (?P<place>[^(].*)",
    r"(?P<stem>inventory)_(?P<place>[A-Z].*)",
)


class Header(NamedTuple):
    """A header has a meaning for each sort of value that its column may hold."""

    units: str | None
    place: str  # what a header of units says besides, which may name a location
    is_located: bool  # It is spelt as a shop's system spells a location's column.
    dates: str | None
    label: str | None
    is_not_stock: bool  # Its numbers are limits, movements, money or flags.


@functools.lru_cache(4096)
def read_header(header: str) -> Header:
    located = next(filter(None, (re.fullmatch(pattern, header) for pattern in _WITH_LOCATION)), None)
    name = read_name(located["stem"] if located else header)
    is_not_stock = header.endswith("?") or bool(re.search(_NOT_STOCK, name.words.replace("on order", "onorder")))
    units = None if is_not_stock else _first(_UNITS, re.sub(r"\bstock room\b", "stockroom", name.words))
    place = located["place"] if located else _other_words(header) if units else ""
    label = _first(_LABELS, name.words)
    if label is None and (name.meaning == "outlet" or re.search(_LOCATION, name.words)):
        label = "location"
    elif label is None and name.meaning in ("product", "name") and not re.search(_NOT_THE_PRODUCT, name.words):
        label = (
            "code"
            if re.search(r"\b(?:id|sku|no|nr|number|upc|ean|gtin|isbn|plu)\b|code|nummer", name.words)
            else "name"
        )
    return Header(units, place, bool(located), _first(_DATES, name.words), label, is_not_stock)


def _first(patterns: dict[str, str], words: str) -> str | None:
    return next((kind for kind, pattern in patterns.items() if re.search(pattern, words)), None)


def _other_words(header: str) -> str:
    """The header as it is typed, less the words that say what it counts."""
    rest = re.sub("|".join([*_UNITS.values(), _FILLER]), " ", read_name(header).words).split()
    typed = [word for word in re.findall(r"[^\W_]+", header) if set(read_name(word).words.split()) <= set(rest)]
    return " ".join(typed or rest)


def likeness_to_a_count(cells: Collection[str]) -> int:
    """How much a row looks like a count's header, which picks that row, and its sheet in a workbook.

    Only the columns that a count must have are weighed, so a second sheet of stock ties with the first and is not lost.
    """
    if set(OWN_HEADERS[:2]) <= set(map(folded, cells)):
        return 4
    if any(re.fullmatch(r"\W?[\d.,]+", cell) for cell in cells):  # Data may well hold "Item" and "In stock".
        return 0
    headers = [read_header(cell) for cell in cells if len(cell) < 80]
    units = [header for header in headers if header.units]
    if not any(header.label in ("name", "code", "handle") and not header.units for header in headers):
        return int(bool(units))
    # A sheet of sales has a product and a quantity too.
    return 1 + bool(units) + any(each.units != "quantity" and (each.is_located or not each.place) for each in units)
