"""What commit 8c3be96 added to format 1: stock that keeps, forecasts, sell-outs and stock on hand."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

import jaxnv
from jaxnv.errors import warnings_held
from jaxnv.version import EARLIER_VERSIONS
from tests.oracles import ROOT

SAVED = ROOT / "tests" / "format1" / "8c3be96"


@pytest.mark.parametrize("sheet", ["sheet.csv", "sheet.json", "sheet.xlsx"])
def test_an_order_sheet_is_evaluated_as_it_was(sheet, cli):
    now = json.loads(cli("evaluate", SAVED / "forecast.toml", "--plan", SAVED / sheet, "--json").out)
    before = json.loads((SAVED / "sheet.json").read_text())["plans"][0]
    assert before.keys() <= now.keys()
    assert [(row["on_hand"], row["order"]) for row in now["products"]] == [(4, 14), (0, 6), (2, 7)]
    assert now["period"] == before["period"]


def test_a_stock_table_is_read_as_it_was():
    with warnings_held():
        stock = jaxnv.load(SAVED / "keeping.toml").stock
    assert stock.on_shelf.tolist() == [[0, 9, 0, 12], [0, 0, 0, 0], [13, 0, 0, 0]]
    assert stock.on_order.tolist() == [[0, 0], [4, 0], [0, 8]]


@pytest.mark.parametrize(
    ("name", "profit"), [("keeping", 26.492324), ("forecast", 26.051965), ("sell_outs", 27.936694)]
)
def test_a_checkpoint_still_belongs_to_its_study(name, profit, tmp_path):
    checkpoint = shutil.copy(SAVED / f"{name}.checkpoint", tmp_path)
    with warnings_held() as said:
        rows = jaxnv.sweep(jaxnv.load(SAVED / f"{name}.toml"), {"products.milk.price": [1.5]}, checkpoint=checkpoint)
    assert not [message for message in said if "different problem" in message]
    assert rows["expected_profit"].tolist() == pytest.approx([profit], abs=1e-6)


def test_a_sweep_that_an_earlier_release_began_is_solved_again_and_its_points_are_kept(tmp_path):
    checkpoint = shutil.copy(SAVED / "forecast.checkpoint", tmp_path)
    with warnings_held() as said:
        problem = jaxnv.load(SAVED / "forecast.toml")
        rows = jaxnv.sweep(problem, {"products.milk.price": [1.5, 1.6]}, checkpoint=checkpoint)
    assert any("1 point of jaxnv 0.1.0" in message for message in said)
    with closing(sqlite3.connect(checkpoint)) as database:
        assert sorted(database.execute("SELECT count(*) FROM answers GROUP BY study")) == [(1,), (2,)]
    with warnings_held():
        assert rows["expected_profit"][0] == pytest.approx(
            jaxnv.solve(problem.changed({"products.milk.price": 1.5})).expected_profit
        )
    assert jaxnv.__version__ not in EARLIER_VERSIONS
