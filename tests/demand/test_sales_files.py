"""Exports that are easy to misread. Each is read rightly, or gets a question whose advice works when it is followed."""

import csv
import datetime
import json
import re
import shlex

import pandas as pd
import pytest
import xlsxwriter

import jaxnv
from jaxnv.demand.dates import read_dates

pytestmark = pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")

COSTS = {"defaults.price": 3, "defaults.cost": 1}
DAYS = pd.date_range("2025-03-03", periods=12).strftime("%Y-%m-%d").tolist()
SOLD = {"flour": [9, 11, 10, 12, 8, 10] * 2, "oil": [4, 3, 5] * 4}


class Shop:
    """A new user, who runs `init` and follows its advice."""

    def __init__(self, cli, folder):
        self.cli, self.folder = cli, folder

    def init(self, rows, *flags, name="sales.csv"):
        path = self.folder / name
        if name.endswith(".xlsx"):
            with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
                sheet = book.add_worksheet()
                for at, row in enumerate(rows):
                    sheet.write_row(at, 0, row)
        else:
            with path.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(rows)
        self.run = self.cli("init", self.folder / "shop", "--from", path, "--json", *flags)
        return self.run

    def read(self, rows, choosing=None, **keys):
        """With `choosing`, there must be one question, and the answer is the first that has those words."""
        if choosing:
            run = self.init(rows, **keys)
            assert (run.code, run.err.count("\n")) == (2, 1)
            advice = re.findall(r"(--set .*?) \((.*?)\)(?:; or |$)", run.err.strip())
            flags = shlex.split(next(flags for flags, meaning in advice if choosing in meaning))
        assert self.init(rows, *(flags if choosing else ()), **keys).code == 0, self.run.err
        self.account = json.loads(self.run.out)["history"]
        self.problem = jaxnv.load(self.folder / "shop" / "problem.toml", COSTS)
        return dict(zip(self.problem.names, self.problem.periods.demand.tolist(), strict=True))

    @property
    def span(self):
        return self.account["periods"], self.account["first"], self.account["last"]

    @property
    def prices(self):
        return pd.read_csv(self.folder / "shop" / "products.csv")["price"].tolist()


@pytest.fixture
def user(cli, tmp_path):
    return Shop(cli, tmp_path)


def lines():
    return [(at, day, name, units[at]) for at, day in enumerate(DAYS) for name, units in SOLD.items()]


def products(names):
    return {"name": list(names), "price": 3, "cost": 1, "walk_away": 1}


def ledger(header, out, received, sign=1, every=4):
    rows = [header.split(",")]
    for at, day, name, units in lines():
        rows += [[day, name, out, sign * units]] + [[day, name, received, every * SOLD[name][0]]] * (at % every == 0)
    return rows


@pytest.mark.parametrize(
    ("rows", "choosing"),
    [
        (ledger("date,product,type,quantity", "OUT", "IN"), None),
        (ledger("Datum,Artikel,Vorgang,Menge", "Abgang", "Wareneingang", sign=-1), None),
        (ledger("Fecha,SKU,Tipo Movimiento,Cantidad", "Salida por venta", "Compra", every=1), None),
        (ledger("Дата,Товар,Вид,Количество", "Расход", "Приход"), None),
        (ledger("日期,商品,类型,数量", "出库", "入库"), None),
        (ledger("date,item,type,qty", "Sale", "Received"), None),
        (ledger("fecha,producto,tipo_mov,cantidad", "S", "E"), "are 'S'"),
        (ledger("date,item,kind,qty", "O", "I", every=1), "are 'O'"),
        ([*ledger("Päivä,Tuote,Syy,Määrä", "Otto", "Pano"), ["Total", "", "", 324]], "are 'Otto'"),
        (ledger("date,material,Mov. type,qty", 601, 101), "are '601'"),
        (ledger("date,item,reason,qty", "Sale", "Waste"), "are 'Sale'"),
        (ledger("date,item,reason,qty", "Sale", "Delivery", every=1), "are 'Sale'"),
        (ledger("Dátum,Termék,Irány,Mennyiség", "Kiadás", "Bevét", every=1), "are 'Kiadás'"),
        ([[*row[:2], row[3]] for row in ledger("date,item,,qty", "", "", sign=-1)], "they are the sales"),
        ([["date", "item", "Qty In", "Out"], *([day, name, 30, units] for _, day, name, units in lines())], None),
    ],
)
def test_only_a_ledgers_sales_are_demand(rows, choosing, user):
    assert user.read(rows, choosing) == SOLD
    assert user.account["outlets"] == []


def test_a_ledger_with_its_periods_across_or_its_products(user, tmp_path):
    across = [["item", "type", *DAYS]]
    for name, units in SOLD.items():
        across += [[name, "Receipts", *[7] * 12], [name, "Issues", *units]]
    assert user.read(across) == SOLD
    wide = [
        [day, kind, *(times * units[at] for units in SOLD.values())]
        for at, day in enumerate(DAYS)
        for kind, times in (("Sale", 1), ("Purchase", 2))
    ]
    problem = jaxnv.Problem(products(SOLD), pd.DataFrame(wide, columns=["date", "type", *SOLD]))
    assert problem.scenarios.demand.tolist() == list(SOLD.values())


@pytest.mark.parametrize("received", ["Purchase", "Sale"])
def test_a_customers_return_is_taken_off(received, user):
    rows = [row for row in ledger("date,item,type,qty", "Sale", "Purchase") if row[2] in ("type", "Sale", received)]
    assert user.read([*rows, [DAYS[0], "oil", "Return", 3]]) == SOLD | {"oil": [1, *SOLD["oil"][1:]]}


def test_a_ledger_of_one_product(user):
    rows = [
        [day, kind, units]
        for day, name, kind, units in ledger("date,oil,type,qty", "Sale", "Purchase")
        if name == "oil"
    ]
    assert user.read(rows) == {"qty": SOLD["oil"]}


def test_a_new_kind_of_movement_is_not_guessed(user):
    rows = ledger("date,item,type,qty", "Sale", "Purchase")
    user.read(rows)
    with (user.folder / "sales.csv").open("a") as file:
        file.write(f"{DAYS[0]},oil,Web,3\n")
    with pytest.raises(jaxnv.InputError, match="whether 'Web' in 'type' means a sale") as raised:
        jaxnv.load(user.folder / "shop" / "problem.toml", COSTS)
    assert (
        jaxnv.load(user.folder / "shop" / "problem.toml", COSTS | raised.value.readings[0].keys).periods.demand[1, 0]
        == 7
    )


def test_a_problem_that_gives_its_shape_is_warned_and_not_refused():
    header, *rows = ledger("date,product,kind,demand", "S", "E")
    with pytest.warns(jaxnv.InputWarning, match="may tell sales from deliveries"):
        problem = jaxnv.Problem(products(SOLD), jaxnv.History(pd.DataFrame(rows, columns=header), shape="long"))
    assert problem.scenarios.demand[0, 0] == 45


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("size", "S", "L"),
        ("type", "Eat in", "Take out"),
        ("transaction type", "Cash", "Transfer"),
        ("who", "Quay", "Hill"),
    ],
)
def test_other_kinds_of_sale_are_summed(header, first, second, user):
    rows = [
        [day, name, kind, times * units] for _, day, name, units in lines() for kind, times in ((first, 1), (second, 3))
    ]
    assert user.read([["date", "item", header, "qty"], *rows]) == {
        name: [4 * n for n in units] for name, units in SOLD.items()
    }


def in_units(header, single, pack):
    rows = [header.split(",")]
    for _, day, name, units in lines():
        rows += [[day, name, units, single]] + [[day, name, 1, pack]] * (name == "oil")
    return rows


def with_more_oil(size):
    return SOLD | {"oil": [units + size for units in SOLD["oil"]]}


@pytest.mark.parametrize(
    ("rows", "size", "choosing"),
    [
        (in_units("Date,Item,Qty,UOM", "Each", "Case of 24"), 24, None),
        (in_units("Datum,Artikel,Menge,ME", "Stk", "Kiste (20)"), 20, None),
        (in_units("fecha,producto,cantidad,formato", "Botella", "Caja x6"), 6, None),
        (in_units("date,item,qty,unit", "pcs", "dozen"), 12, None),
        (in_units("date,item,qty,unit", "", "12 x 330ml"), 12, None),
        (in_units("日期,商品,数量,单位", "瓶", "箱(24瓶)"), 24, None),
        (in_units("date,item,qty,unit", "kg", "g"), 0.001, None),
        ([[*row[:2], f"{row[2]} {row[3]}"] for row in in_units("date,item,qty,", "pcs", "case of 8")], 8, None),
        (in_units("date,item,qty,pack size", 1, 10), 10, "multiplied"),
        (in_units("date,item,qty,UOM", "EA", "CS"), 12, "true number"),
        (in_units("Päivä,Tuote,Qty,Yksikkö", "kpl", "ltk"), 12, "true number"),
        (in_units("date,item,qty,UOM", "EA", "Pkg."), 1, "added up"),
    ],
)
def test_packs_are_counted_in_single_units(rows, size, choosing, user):
    assert user.read(rows, choosing) == with_more_oil(size)
    assert user.account["outlets"] == []


def test_a_unit_may_be_a_product_of_its_own(user):
    found = user.read(in_units("date,item,qty,UOM", "EA", "CS"), "product of its own")
    assert found == {"flour - EA": SOLD["flour"], "oil - EA": SOLD["oil"], "oil - CS": [1] * 12}


def test_each_product_may_have_a_case_of_its_own_size():
    sales = pd.DataFrame(
        {"date": DAYS[0], "item": ["oil", "oil", "tea", "tea"], "qty": [1, 2, 3, 1], "uom": ["ea", "case"] * 2}
    )
    history = jaxnv.History(sales, units={"Case": {"oil": 6, "tea": 20}})
    assert jaxnv.Problem(products(["oil", "tea"]), history).scenarios.demand.tolist() == [[13], [23]]


def test_quantities_that_are_single_units_already_are_not_multiplied(user):
    rows = [[*row[:2], 24, row[3]] if "24" in row[3] else row for row in in_units("date,item,qty,uom", "ea", "Case/24")]
    assert user.read(rows, "single units already") == with_more_oil(24)


@pytest.mark.parametrize("price_of_a_case", [2, 48])
def test_the_price_is_that_of_a_single_unit(price_of_a_case, user):
    header, *rows = in_units("date,item,qty,uom", "ea", "Case of 24")
    user.read([[*header, "price"], *([*row, 2 if row[3] == "ea" else price_of_a_case] for row in rows)])
    assert user.prices == [2, 2]


@pytest.mark.parametrize(("header", "customers"), [("会员卡号", 40), ("Kortti", 40), ("Customer", 2)])
def test_customers_are_not_outlets(header, customers, user):
    rows = [
        [day, f"**{(2 * at + half) % customers}", name, (units + half) // 2]
        for at, day, name, units in lines()
        for half in (0, 1)
    ]
    assert user.read([["date", header, "item", "qty"], *rows]) == SOLD
    assert user.account["outlets"] == []


@pytest.mark.parametrize(
    ("corner", "periods"), [("", range(1, 13)), ("id", range(12)), ("nr", [*range(47, 53), *range(1, 7)])]
)
def test_numbered_products_under_numbered_periods(corner, periods, user):
    rows = [[corner, *periods, "prices"], *([n, *(n + units for units in SOLD["flour"]), 2.45] for n in range(1, 16))]
    found = user.read(rows, "they are periods")
    assert (len(found), found["15"]) == (15, [15 + units for units in SOLD["flour"]])


def under(*tiers):
    return [*map(list, tiers), *([name, *units] for name, units in SOLD.items())]


def merged(values):
    return [value if at == 0 or value != values[at - 1] else "" for at, value in enumerate(values)]


YEARS, WEEKS = [2023] * 6 + [2024] * 6, [*range(47, 53), *range(1, 7)]
MONTHS = "Juli Aug Sep Okt Nov Dez Jan Feb März Apr Mai Juni".split()  # noqa: SIM905
DATES = [datetime.date.fromisoformat(day) for day in DAYS]
WEEKDAYS = [f"{day:%A}" for day in DATES]
BY_WEEK, BY_MONTH, BY_DAY = ("2023-11-20", "2024-02-05"), ("2023-07-01", "2024-06-01"), (DAYS[0], DAYS[-1])
STACKED = {
    "years over weeks": (under(["part", *YEARS], ["", *(f"week {n}" for n in WEEKS)]), BY_WEEK),
    "merged years": (under(["", *merged(YEARS)], ["Artikel", *(f"KW{n}" for n in WEEKS)]), BY_WEEK),
    "bare weeks": (under(["Report"], ["sku", *merged(YEARS)], ["", *WEEKS]), BY_WEEK),
    "weeks of an unknown word": (under(["sku", *YEARS], ["", *(f"Tuan {n}" for n in WEEKS)]), BY_WEEK),
    "weeks over years": (under(["item", *(f"W{n}" for n in WEEKS)], ["", *YEARS]), BY_WEEK),
    "pandas": (under(["year", *YEARS], ["week", *WEEKS], ["sku"]), BY_WEEK),
    "months": (under(["", *merged(YEARS)], ["Ware", *MONTHS]), BY_MONTH),
    "bare months": (under(["item", *merged(YEARS)], ["", *range(7, 13), *range(1, 7)]), BY_MONTH),
    "Japanese": (
        under(["商品", *(f"{y}年" for y in YEARS)], ["", *(f"{n % 12 + 1}月" for n in range(6, 18))]),
        BY_MONTH,
    ),
    "a month over days": (under(["", "March 2025"], ["item", *range(3, 15)]), BY_DAY),
    "three rows": (under(["item", 2025], ["", "mars"], ["", *range(3, 15)]), BY_DAY),
    "three rows of numbers": (under(["year", 2025], ["month", *[3] * 12], ["day", *range(3, 15)], ["item"]), BY_DAY),
    "a fiscal year": (under(["", "FY2024"], ["item", *MONTHS]), ("Juli year 2024", "Juni year 2024")),
    "a title with a date": (under(["Printed", DATES[0]], ["item", *(f"W{n}" for n in WEEKS)]), ("W47", "W6")),
    "weekdays over days with no year": (
        under(["", *["Mo", "Di", "Mi", "Do", "Fr", "Sa"] * 2], ["Artikel", *(f"{day:%d.%m.}" for day in DATES)]),
        ("03.03.", "14.03."),
    ),
    "a plan beside each month": (
        [
            ["item", *(cell for month in MONTHS for cell in (month, ""))],
            ["", *["Plan", "Actual"] * 12],
            *([name, *(cell for n in units for cell in (50, n))] for name, units in SOLD.items()),
        ],
        ("Juli Actual", "Juni Actual"),
    ),
    "weekdays above": (under(["", *WEEKDAYS], ["", *[14] * 12], ["descr", *DATES]), BY_DAY),
    "unknown weekdays above": (under(["tuote", *["ma", "ti", "ke", "to", "pe", "la"] * 2], ["", *DATES]), BY_DAY),
    "weekdays below": (under(["item", *DATES], ["", *WEEKDAYS]), BY_DAY),
    "weeks above": (under(["", "Week 10", *[""] * 6, "Week 11"], ["", *WEEKDAYS], ["item", *DATES]), BY_DAY),
    "totals above": (under(["Total", *range(20, 44, 2)], ["name", *DATES]), BY_DAY),
    "days over measures": (
        [
            ["", *(cell for day in DATES for cell in (day, ""))],
            ["item", *["Qty", "Revenue"] * 12],
            *([name, *(cell for n in units for cell in (n, 2.5 * n))] for name, units in SOLD.items()),
        ],
        BY_DAY,
    ),
    "products over measures": (
        [
            ["date", "flour", "", "oil", ""],
            ["", "Qty", "Value", "Qty", "Value"],
            *([day, a, 2 * a, b, 3 * b] for day, a, b in zip(DATES, *SOLD.values(), strict=True)),
        ],
        BY_DAY,
    ),
    "units below": (
        [["date", *SOLD], ["", "kg", "bottles"], *map(list, zip(DATES, *SOLD.values(), strict=True))],
        BY_DAY,
    ),
}


@pytest.mark.parametrize(
    ("case", "name"),
    [*((case, "sales.csv") for case in STACKED), ("merged years", "sales.xlsx"), ("weekdays above", "sales.xlsx")],
)
def test_a_header_of_several_rows(case, name, user):
    rows, span = STACKED[case]
    assert user.read(rows, name=name) == SOLD
    assert user.span == (12, *span)


def test_a_frame_with_years_over_weeks():
    columns = pd.MultiIndex.from_arrays([YEARS, WEEKS], names=["year", "week"])
    periods = jaxnv.Problem(products(SOLD), pd.DataFrame(SOLD, index=columns).T).periods
    assert (periods.demand.tolist(), str(periods.days[0])) == (list(SOLD.values()), BY_WEEK[0])


def test_the_numbers_of_one_weeks_days_are_no_product(user):
    assert user.read([["", *WEEKDAYS[:5]], ["Item", *range(3, 8)], ["oil", 4, 3, 5, 4, 3]]) == {"oil": [4, 3, 5, 4, 3]}


def test_two_januaries_are_not_summed(user):
    assert "'Jan' heads more than one column" in user.init(under(["item", *MONTHS[6:], *MONTHS[6:]])).err


@pytest.mark.parametrize(
    ("header", "clock"), [("Umsatz", ""), ("Net Sales", " 22:00"), ("売上金額", ""), ("Total", "")]
)
def test_takings_alone_are_offered_as_money(header, clock, user):
    rows = [
        ["date", "item", header],
        *([day + clock, name, 10 * units + at + 0.25] for at, day, name, units in lines()),
    ]
    assert "each line" not in user.init(rows).err
    assert user.read(rows, "is money")["oil"][:2] == [40.25, 31.25]
    assert user.account["in_money"]
    assert "a price of 1" in user.run.err


def test_a_column_of_takings_for_each_product(user):
    rows = [["date", "Bread (€)", "Cake (€)"], *([day, 400 + at, 55.5] for at, day in enumerate(DAYS))]
    assert user.read(rows, "in money")["Cake (€)"] == [55.5] * 12


def test_takings_and_a_price_give_the_units(user):
    rows = [
        ["date", "item", "unit price", "revenue"],
        *([day, name, 1.1, round(1.1 * n, 2)] for _, day, name, n in lines()),
    ]
    assert user.read(rows, "divided by") == SOLD
    assert (user.prices, user.account["in_money"]) == ([1.1, 1.1], False)


def weekly(year, last=53, first=1, parts=(70, 70)):
    weeks = [(year, n) for n in range(30, last + 1)] + [(year + 1, n) for n in range(first, 21)]
    units = dict(zip([(year, last), (year + 1, first)], parts, strict=True))
    return [["year", "week", "item", "qty"], *([*week, "soap", units.get(week, 70)] for week in weeks)]


@pytest.mark.parametrize(
    ("rows", "span"),
    [
        (weekly(2022), (44, "2022-07-18", "2023-05-15")),
        (weekly(2023), (44, "2023-07-17", "2024-05-13")),
        (weekly(2020), (44, "2020-07-20", "2021-05-17")),
        (weekly(2024, parts=(30, 40)), (43, "2024-07-22", "2025-05-12")),
        (weekly(2021, parts=(60, 10)), (43, "2021-07-19", "2022-05-09")),
        (weekly(2021, last=52, first=0, parts=(50, 20)), (43, "2021-07-26", "2022-05-16")),
        (
            [["Woche", "item", "qty"], *([f"KW {n}/{y}", *rest] for y, n, *rest in weekly(2022)[1:])],
            (44, "2022-07-18", "2023-05-15"),
        ),
        (
            [["item", *(f"{y}-W{n}" for y, n, *_ in weekly(2022)[1:])], ["soap", *[70] * 44]],
            (44, "2022-07-18", "2023-05-15"),
        ),
        (
            [["year", "week", "soap"], *([y, n, units] for y, n, _, units in weekly(2024, parts=(30, 40))[1:])],
            (43, "2024-07-22", "2025-05-12"),
        ),
    ],
)
def test_weeks_that_iso_lacks_are_dated(rows, span, user):
    assert user.read(rows) == {"soap": [70] * span[0]}
    assert (user.span, user.account["unit"], user.account["forecast"]) == (span, "week", True)


def test_weeks_that_are_spelt_like_months(user):
    rows = [["week", "item", "qty"], *([f"{y}-{n:02}", *rest] for y, n, *rest in weekly(2022)[20:])]
    assert user.init(rows, "--set", "demand.until=2023-05").code == 0
    assert jaxnv.load(user.folder / "shop" / "problem.toml", COSTS).periods.days[[0, -1]].astype(str).tolist() == [
        "2022-11-28",
        "2023-01-30",
    ]


def test_januarys_week_53_is_that_of_the_year_before():
    days = read_dates(["2021-W53", "2021-W01", "2021-W02"], None).days
    assert days.astype(str).tolist() == ["2020-12-28", "2021-01-04", "2021-01-11"]


@pytest.mark.parametrize(
    ("spelling", "impossible", "days"),
    [("%Y-%m-%d", "2023-02-29", 120), ("%d.%m.%Y", "31.04.2023", 20), ("%Y%m%d", "20230230", 20)],
)
def test_an_impossible_date_is_called_one(spelling, impossible, days, user):
    rows = [
        ["date", "item", "qty"],
        *([f"{day:{spelling}}", "oil", 4] for day in pd.date_range("2023-02-20", periods=days)),
    ]
    rows.insert(9, [impossible, "oil", 40])
    assert f"'{impossible}' is no date" in user.init(rows).err
    assert user.run.code == (2 if days == 20 else 0)
    if days == 20:
        assert user.read(rows, "leaves out 1") == {"oil": [4] * days}


def test_an_impossible_date_among_the_headers_is_named(user):
    days = [f"2023-02-{n}" for n in range(20, 31)]
    assert user.read([["item", *days], ["oil", *[4] * 10, ""]]) == {"oil": [4] * 9}
    assert "no date in the calendar: the column '2023-02-29'\n" in user.run.err


@pytest.mark.parametrize(
    "spelling",
    [
        "%d.%m.%Y %H:%M:%S +0000",
        "%d/%m/%y %H:%MZ",
        "%m/%d/%Y %I:%M %p +00:00",
        "%d %b %Y, %H:%M UTC",
        "%Y-%m-%dT%H:%M+00",
    ],
)
def test_a_time_zone_leaves_day_and_month_in_place(spelling):
    times = pd.date_range("2024-01-01 23:30", periods=40)
    history = jaxnv.History(
        pd.DataFrame({"time": times.strftime(spelling), "oil": range(40)}), timezone="Europe/Berlin"
    )
    periods = jaxnv.Problem(products(["oil"]), history).periods
    assert (periods.demand.tolist(), str(periods.days[0]), str(periods.days[-1])) == (
        [list(range(40))],
        "2024-01-02",
        "2024-02-10",
    )


def test_with_a_time_zone_the_order_of_a_date_is_asked_for_and_followed():
    sales = pd.DataFrame({"time": ["03/04/2024 23:30 GMT+0200"], "oil": [1]})
    with pytest.raises(jaxnv.InputError, match="could have the day or the month first"):
        jaxnv.Problem(products(["oil"]), jaxnv.History(sales, timezone="Europe/Rome"))
    history = jaxnv.History(sales, timezone="Europe/Rome", dates="day-first")
    assert str(jaxnv.Problem(products(["oil"]), history).periods.days[0]) == "2024-04-03"


def test_rows_that_a_join_doubled(user):
    rows = [[day, name, n, pack] for _, day, name, n in lines() for pack in ("KARTON", "DUS")[: 1 + (name == "oil")]]
    assert user.read([["Tanggal", "Barang", "Terjual", "Satuan"], *rows], "counted once") == SOLD


def test_a_point_is_no_product_and_one_with_no_price_is_named(user):
    rows = [["date", "article", "qty", "unit_price"], *([day, name, n, 2] for _, day, name, n in lines())]
    assert list(user.read([*rows, [DAYS[0], ".", 1, 0], [DAYS[0], "bag", 1, 0]])) == [*SOLD, "bag"]
    assert user.account["unpriced"] == ["bag"]


def test_advice_works_for_a_header_with_a_point_in_it(user):
    rows = [["item", "Kennz.", "W1", "W2"], ["oil", "Units", 7, 9], ["oil", "Revenue", 21, 27]]
    assert user.read(rows, "Units") == {"oil": [7, 9]}


def test_a_manufacturer_is_no_receipt(user):
    user.read([["date", "Manufacturer", "model", "qty"], *([day, "Mill", name, n] for _, day, name, n in lines())])
    assert user.account["columns"]["unused"] == ["Manufacturer"]
