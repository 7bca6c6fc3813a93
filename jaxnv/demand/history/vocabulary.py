"""What a column's name suggests that it holds. A name is only ever weighed together with the values."""

import functools
import re
import unicodedata
from typing import NamedTuple

from jaxnv.demand.dates import plain_letters
from jaxnv.tables.table import TOTAL


def whole_words(whole: str, within: str = "") -> str:
    """Any of some whole words, or any of some stems within a word, as in `unitprice` and `Verkaufsmenge`."""
    pattern = rf"\b(?:{'|'.join(word.replace('_', ' ') for word in whole.split())})\b"
    return "|".join([pattern, *(stem.replace("_", " ?") for stem in within.split())])


# These tell a header from a title above it.
USUAL_HEADERS = (
    *("date", "day", "period", "week", "month", "datetime", "timestamp", "time", "datum", "fecha", "jour"),
    *("store", "product", "item", "sku", "demand", "quantity", "qty", "units"),
)
_CURRENCIES = "usd eur gbp inr aud cad brl rmb dollars? euros? rs"

# The first match decides, so `sold_out_hours` is about stock and not a quantity, and `product_price` is money.
_MEANINGS = {
    "index": r"^(?:|unnamed(?: \d+)*|index|idx|row ?(?:id|names?|num|number|no)?|x|t|id|no|nr|s[lr]? ?no|"
    r"(?:index )?level \d|obs|column ?1|record(?: id)?|line(?: id| no| number)?|orderlinenumber)$",
    "cancelled": whole_words("void voided", "cancel storn annul"),
    "status": whole_words("event_type", "status"),
    "movement": whole_words(
        "in_out io direction bwart (?:tipo|type|cod|code)_(?:de_)?(?:mov|mvt|mvmt) (?:mov|mvt|move)_(?:type|code) "
        "entry_type entrada_sa[il]+da",
        "movement_(?:type|kind|code) stock_movement movim mouvement bewegung buchungsart mutati mutasi "
        "hareket движени операци 出入库 出入庫 入出庫 입출고",
    ),
    "derived": whole_words(
        r"lag\d* rolling avg average mean median min max std log ln pct percent ratio share rank plan planned yhat "
        "pred target budget expected prev previous cum ytd diff score rating growth",
        "forecast predict normali[sz]ed cumul competit compare logmove prognos",
    ),
    "stock": whole_words(
        "oos stock(?!_(?:code|id|item|no|number)) stocks remaining lost produced baked received shrink shrinkage left "
        "returns? returned refunds? refunded available availability supply supplied fulfillable stok saldo "
        "entradas? entrees? entrate masuk inbound inflow inwards? (?:qty|quantity|units|goods)_in$ ^in(?:_qty)?$",
        "sold_out out_of_stock stock_out in_stock inventor on_hand wast left_over unsold reorder bestand spoil retour "
        "ausverkauft discard adjust eingang zugang приход 入库(?!单) 入庫 입고",
    ),
    "charge": whole_words(
        "tax taxes vat gst mwst iva tva tips? fees? freight margin income cogs duties markup postage",
        r"discount rabatt descuento desconto profit commission markdown surcharge shipping(?!_date)",
    ),
    "cost": whole_words(
        "costs? costo custo cout ek purchase_price buying_price wholesale_price", "unit_cost kosten einkaufs"
    ),
    "price": whole_words(
        "prix prijs pris cena mrp msrp rrp rate vk fiyat harga", "price preis precio preco prezzo цена 价 単価"
    ),
    "feature": r"^(?:is|has)\b|"
    + whole_words(
        "closed open promo promos promo\\d feat deal display events? snap rain wind clouds sunshine sun snow temp "
        "tavg tmax tmin prcp cpi fuel season weekend footfall traffic visitors? guests? covers flag weight",
        "holiday promotion weather temperat humid precip unemploy feiertag ferien wetter",
    ),
    "revenue": whole_words(
        f"{_CURRENCIES} money gross net_sales sales_(?:value|amount) sale_(?:value|amount) line_total subtotal spend "
        "paid(?!_at) takings valor importe importo montant monto betrag omzet omset ciro tutar obrot utarg "
        "^ca(?:_ht|_ttc)?$",
        "revenue turnover umsatz erlos einnahme ingreso facturacion receita faturamento fatturato incass ricav "
        "recettes chiffre_d_affaires omsattning omsætning omsetning przychod trzb pendapatan выручка сумма оборот "
        "金額 金额 销售额 营业额 売上高 売上$ 매출액 매출$",
    ),
    "quantity": whole_words(
        "qty qte qtd qtde qnt qnty quant units unit_sales pcs pieces cnt sold stuck stk aantal antal ilosc adet miktar "
        "jumlah unidades pezzi stuks terjual maara mangd mnozstvi mennyiseg",
        "quantit qty menge anzahl cantidad demand nachfrage absatz verkauft vendid vendu колич 数量 销量 個数 수량",
    ),
    "count": r"(?:sales|sale|ventas|ventes|vendas|vendite|verkaufe?|verkoop|продажи)$|^sales(?: in| per| \d)|^y$|"
    r"^(?:out|issues|issued|outbound|outflow|salidas?|saidas?|sorties?|uscite|ausgang|abgang|keluar|расход|出库|出庫)$|"
    r"^(?:items|orders|move|movement|purchases|consumption|usage|volume|value|amount|n|num|number|counts?)$|"
    r"^(?:items?|products?|orders?|sales?|total|daily|weekly|monthly) (?:count|volume|amount|items|orders)$|"
    r"^(?:num|number|no|n)(?: of)? (?:orders|items|products|purchases)$",
    "weekday": whole_words("dow wday day_name day_of_(?:the_)?week dayofweek", "week_day wochentag"),
    "date": whole_words(
        "date dates dt ds dia jour tag data fecha tarih tanggal period periode periodo created when",
        r"date\b datum date_time time_stamp дата 日期 日付 日時 날짜",
    ),
    "year": whole_words("year yr yyyy jahr annee ano anio tahun rok anno jaar vuosi yil год 年 年度"),
    "month": whole_words("month mo mm mth monat mois mes mese bulan maand месяц 月"),
    "week": whole_words(
        "week wk kw woche semaine semana minggu settimana viikko vecka uke tydzien hafta неделя 周 週",
        "weeknum weekofyear yearweek kalenderwoche",
    ),
    "day": whole_words("day dd d giorno dag день 日"),
    "quarter": whole_words("quarter qtr quartal"),
    "time": whole_words("time hour hours hr minute zeit uhrzeit heure hora ora tijd время ts epoch unix daypart"),
    "person": whole_words(
        "user member rep agent server waiter buyer name_first email phone gender sex age billing card cust kund klant "
        "socio tarjeta",
        "customer client cashier clerk employee staff sales_person sales_man supplier vendor kunde contact manager "
        "address loyalty pelanggan musteri asiakas klient клиент покупател 会员 会員 顾客 顧客 客户 고객 회원",
    ),
    "attribute": whole_words(
        "notes? comments? remarks? currency method mode tags? uom unit zip postal postcode lat lon lng till register "
        "terminal device pos details token option source color colour size url modifiers? "
        "(?:store|shop|outlet|center|order|customer|ship|transaction|sale|cash)_(?:type|size|class|priority)",
        "payment latitude longitude time_zone",
    ),
    "outlet": whole_words(
        "shops? sites? loja tienda magasin negozio winkel kiosk restaurant center centre depot plant whse toko cabang",
        r"store(?!d) outlet branch location filial standort warehouse sucursal магазин 店 门店",
    ),
    "region": whole_words(
        "city region state country market area district territory channel county place province town"
    ),
    "category": whole_words(
        "cat type group class family line dept department brand segment kind division section range style",
        "categor kategor warengruppe productline marke famil",
    ),
    "receipt": whole_words(
        "order orders bill basket ticket check bon beleg txn trans tx sale_id sales_id id_venta pedido commande",
        r"transaction invoice receipt ordernumber orderid rechnung \bfactur ticket billno",
    ),
    "variant": whole_words("variation variant_title variant_name variant"),
    "product": whole_words(
        "sku upc ean gtin plu asin isbn barcode unique_id series material part dish meal menu drug title goods "
        "art model flavou?r articulo barang tuote towar urun zbozi termek vara vare",
        "produ[ck]t produit produto prodotto produk item arti[ck][el] stock_code descri bezeichnung "
        "товар 商品 品名 상품",
    ),
    "name": whole_words("name nom nombre nome naam"),
    "total": rf"^{TOTAL}\b|\b{TOTAL}$|^all$",
}
_PATTERNS = {meaning: re.compile(pattern) for meaning, pattern in _MEANINGS.items()}
_FILLER = re.compile(
    "id|no|nr|nbr|num|number|code|key|name|of|the|per|in|at|on|by|out|to|daily|weekly|monthly|net|total|desc|detail|"
    "start|end|first|last|current|next|kg|c|f|level|hand|sales"
)

# What a ledger's word for a line says happened. The first match decides, so "purchase return" is no customer's.
_MOVEMENTS = {
    "other": whole_words(
        "adj count opening initial inicial loss lost expired scrap shrinkage write_off theft bruch merma perte casse "
        "perda baja (?:purchase|supplier|vendor)_returns? return_to",
        r"transfer tra[sn]+lad traspaso trasferi umlager umbuch adjust ajust rettific korrektur inventur inventa[ir] "
        r"stock_take wast damage spoil schwund verderb devolu.*(?:compra|proveedor|fornecedor) списан перемещ "
        "инвентар 调拨 盘点 报损 廃棄",
    ),
    "return": whole_words(
        "returns? refunds? retoure? retur reso zwrot iade", "devoluc ruckgabe возврат 退货 返品 반품"
    ),
    "sale": whole_words(
        "sales? sold sell ventas? ventes? vendas? vendita verkoop jual",
        "verkauf penjualan sprzeda prodej forsaljning sat[iı]s продаж реализац 销售 販売 売上 판매",
    ),
    "receipt": whole_words(
        "^(?:stock_|goods_)?in$ ^(?:ein|inn|ind)$ inbound inwards? incoming receipts? received? receiving "
        "purchased? purchases buy grn "
        "entradas? entrata entrees? ingresos? compras? achats? acquisto carico inkoop ontvangst masuk beli giris",
        "restock replenish eingang zugang einkauf recep[ct] pembelian przyjec zakup приход поступлен закуп "
        "入库 进货 采购 入庫 入荷 仕入 입고",
    ),
    "issue": whole_words(
        "^(?:stock_|goods_)?out$ ^(?:aus|uit|ut|ud)$ outbound outwards? outgoing issued? issues dispatch(?:ed)? "
        "dispensed consumption usage "
        "salidas? saidas? egresos? consumo sorties? uscita scarico uitgifte keluar c[iı]k[iı]s",
        "ausgang abgang entnahme verbrauch wydani rozchod расход отгруз 出库 出庫 出荷 출고",
    ),
}


class Name(NamedTuple):
    words: str
    meaning: str | None
    generic: bool  # it has only such words, so it is unlikely to be a product's name, as "Date loaf" is


@functools.lru_cache(4096)
def read_name(header: str) -> Name:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header[:200])
    spaced = re.sub(r"(?<!\d)(?<!\d )[$€£¥₹](?! ?\d)", " money ", spaced)  # as in "Sales (€)", but not "$5 deal"
    words = " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", plain_letters(spaced))))
    meaning = "variant" if words == "price point name" else _meaning(words)
    known = all(
        _FILLER.fullmatch(word) or (_meaning(word) and not re.fullmatch("[a-z]{1,2}", word)) for word in words.split()
    )
    whole = meaning is not None and _PATTERNS[meaning].fullmatch(words)
    flag = re.match(r"(?:is|has|promotion|promo) ", words)
    return Name(words, meaning, meaning is not None and bool(known or whole or flag))


def movement_of(text: str) -> str | None:
    """A "sale", a customer's "return", a "receipt" of stock, an "issue" that may be a sale, or some "other"."""
    words = read_name(text).words
    return next((kind for kind, pattern in _MOVEMENTS.items() if re.search(pattern, words)), None)


def undoes_a_sale(status: str) -> str | None:
    """Whether a line was "cancelled", or is a "return". An order that was later "refunded" was still demand."""
    if re.search(r"cancel|\bvoid|storn|annul", status.casefold()):
        return "cancelled"
    return (
        "return"
        if movement_of(status) == "return" and re.fullmatch(r"(?:sales? |customer )?\w+", status.casefold())
        else None
    )


def _meaning(words: str) -> str | None:
    return next((meaning for meaning, pattern in _PATTERNS.items() if pattern.search(words)), None)
