import contextlib
import json
import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import jaxnv
from experiments import peers
from jaxnv.cli.cache import compile_cache
from jaxnv.files.checkpoint import Checkpoint
from jaxnv.studies.blocks import Answer
from tests.oracles import CONFIGS, ROOT

PAPER = CONFIGS / "ma2015.toml"


def in_new_process(*arguments, **environment):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=inherited | environment)


def test_solve_prints_only_json_when_asked(cli):
    run = cli("solve", PAPER, "--json")
    plan = json.loads(run.out)
    assert (run.code, run.err) == (0, "")
    assert (plan["format"], plan["policy"], plan["status"], plan["upper_bound"]) == (1, "global", "converged", None)
    assert plan["expected_profit"] == plan["assumed_profit"] == pytest.approx(166.93, rel=1e-4)
    assert plan["fresh_profit"]["low"] < 166.93 < plan["fresh_profit"]["high"]
    assert [(product["name"], product["stocked"]) for product in plan["products"][:2]] == [
        ("navy", False),
        ("olive", True),
    ]


def test_tables_show_the_plan_and_the_policies(cli):
    assert all(
        text in cli("solve", PAPER, "--certify").out for text in ("Stock 5 of 6", "left out", "166.93", "gap 0.")
    )
    assert all(text in cli("compare", PAPER).out for text in ("independent", "150.16", "166.55"))


def test_compare_lists_the_policies_in_the_papers_order(cli, tmp_path):
    plans = json.loads(cli("compare", PAPER, "--json", "--set", "demand.std=40", "--out", tmp_path / "all.csv").out)[
        "plans"
    ]
    assert [plan["policy"] for plan in plans] == ["independent", "assorted", "substituted", "sequential", "global"]
    assert plans[0]["assumed_profit"] == pytest.approx(114.73, rel=1e-3)
    assert plans[0]["expected_profit"] > plans[0]["assumed_profit"]
    assert len(pd.read_csv(tmp_path / "all.csv")) == 5 * 6


@pytest.mark.parametrize("suffix", [".csv", ".json"])
def test_a_saved_plan_reads_back_exactly_whatever_its_names(suffix, shop, cli):
    names = ["=1+1", "[bold]007 é\x1b[0m", "'@NA"]
    problem = shop(
        products=pd.DataFrame({"name": names, "price": 9, "cost": 6}).to_csv(index=False),
        sales=pd.DataFrame([[1 / 3, 4, 7], [14, 6, 2 / 7]], columns=names).to_csv(index=False),
    )
    saved = problem.with_name("plan" + suffix)
    solved = json.loads(cli("solve", problem, "--json", "--out", saved).out)
    priced = json.loads(cli("evaluate", problem, "--json", "--plan", saved).out)
    assert [product["name"] for product in priced["products"]] == names
    assert (priced["products"], priced["expected_profit"]) == (solved["products"], solved["expected_profit"])
    assert "\n=" not in saved.read_text(encoding="utf-8")
    assert r"[bold]007 é\x1b[0m" in cli("evaluate", problem, "--plan", saved).out


@pytest.mark.parametrize("plan", ["plan.csv", "plan.json", "plan.xlsx"])
def test_format_1_files_still_open(plan, cli):
    saved = ROOT / "tests" / "format1"
    priced = json.loads(cli("evaluate", saved / "problem.toml", "--plan", saved / plan, "--json").out)
    before = json.loads((saved / "plan.json").read_text())
    assert priced["expected_profit"] == pytest.approx(before["expected_profit"], rel=1e-12)
    assert before.keys() <= priced.keys()


def test_format_1_problems_of_the_other_models_and_a_checkpoint_still_open(tmp_path):
    saved = ROOT / "tests" / "format1"
    assert jaxnv.load(saved / "states.toml").scenarios.mean == pytest.approx([208, 180, 128, 87], rel=1e-3)
    assert jaxnv.load(saved / "review.toml").constraints.budget == pytest.approx(693)
    copy = tmp_path / "checkpoint"
    copy.write_bytes((saved / "sweep.checkpoint").read_bytes())
    ((point, (answer,)),) = Checkpoint(copy, "a study").saved().items()
    assert (point, Answer(*answer).orders) == ('{"demand.std": 10}', [2.5, 0.0])


@pytest.mark.parametrize(
    ("target", "phrase"),
    [
        ("sales.csv", "one of the inputs"),
        ("no/plan.csv", "does not exist"),
        ("plan.doc", ".csv or .xlsx or .json"),
        (".", "folder"),
    ],
)
def test_an_unusable_output_is_refused_before_solving(target, phrase, shop, cli, monkeypatch):
    problem = shop()
    before = {path: path.read_bytes() for path in problem.parent.iterdir()}
    monkeypatch.setattr("jaxnv.problem.planning.solve", None)
    run = cli("solve", problem, "--out", problem.parent / target)
    assert run.code == 2
    assert phrase in run.err
    assert {path: path.read_bytes() for path in problem.parent.iterdir()} == before


def test_a_full_disk_keeps_the_old_plan_and_still_shows_the_new(shop, cli, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    problem = shop(plan="old")
    monkeypatch.setattr(os, "fsync", full)
    run = cli("solve", problem, "--out", problem.with_name("plan.csv"))
    assert (run.code, problem.with_name("plan.csv").read_text()) == (2, "old")
    assert "No space" in run.err
    assert "Expected profit" in run.out
    assert len(list(problem.parent.iterdir())) == 4


def test_set_reaches_one_product_or_all(shop):
    problem = jaxnv.load(shop(), {"products.price": 20, "products.red.price": 30, "products.navy.required": True})
    assert problem.products["price"].tolist() == [20, 30, 20]
    assert problem.products["required"].tolist() == [True, False, False]


def test_input_that_has_no_effect_is_pointed_out(shop, cli):
    run = cli("solve", shop(products="name,price,cost,supplier\nnavy,9,6,x\n"), "--set", "defaults.price=.5", "--json")
    assert run.code == 0
    assert "defaults.price changes nothing" in run.err
    assert "'supplier'" in run.err


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: "\n" + text.replace(",", " ; ").replace("\n", ";\r\n\r\n"),
        lambda text: text.replace("name,price", "Name, PRICE"),
    ],
)
def test_tables_as_spreadsheets_save_them(saved, shop):
    problem = jaxnv.load(
        shop(products=saved("name,price,cost\n007,9,6\nNA,8,5\n"), sales=saved("NA,007\n1,2\n3,4.5\n"))
    )
    assert problem.names == ("007", "NA")
    assert problem.products["price"].tolist() == [9, 8]
    assert problem.scenarios.demand.tolist() == [[2, 4.5], [1, 3]]


def test_init_writes_an_example_that_solves_and_never_overwrites(cli, tmp_path):
    folder = tmp_path / "new" / "shop"
    assert cli("init", folder, "--set", "defaults.walk_away=0.75").code == 0
    assert "walk_away = 0.75" in (folder / "problem.toml").read_text()
    assert 1 < json.loads(cli("solve", folder / "problem.toml", "--json").out)["assortment_size"] < 6
    assert "already exists" in cli("init", folder).err
    assert cli("init", tmp_path / "bad", "--set", "demand.histroy=x").code == 2
    assert not (tmp_path / "bad").exists()


@pytest.mark.parametrize(
    ("config", "periods"), [("restaurant.toml", 765), ("bakery.toml", 1215), ("jackets/problem.toml", 4096)]
)
def test_the_example_configs_solve_as_well_as_scipy(config, periods):
    if "/" not in config and not (ROOT.parent / "shared" / "data").is_dir():
        pytest.skip("the real sales histories are not part of the project, and ../shared/data is absent")
    closed_days = pytest.warns(jaxnv.InputWarning, match="periods with no sales at all")
    with contextlib.nullcontext() if "/" in config else closed_days:
        problem = jaxnv.load(CONFIGS / config)
    assert len(problem.scenarios) == periods
    assert jaxnv.solve(problem).expected_profit >= peers.enumeration(problem).profit * (1 - 2e-5)


def test_progress_counts_the_work():
    reports = []
    jaxnv.solve(jaxnv.load(PAPER), progress=lambda *report: reports.append(report))
    assert ("Comparing assortments", 64, 64) in reports
    assert all(0 <= done <= total for _, done, total in reports)


def test_what_a_library_prints_from_c_stays_out_of_the_json():
    code = (
        "import ctypes; from jaxnv.cli.messages import native_output_hidden\n"
        "with native_output_hidden(): ctypes.CDLL(None).puts(b'stray')\n"
        "print('{}')"
    )
    assert in_new_process("-c", code).stdout == "{}\n"


def test_help_imports_nothing_heavy():
    run = in_new_process("-X", "importtime", "-m", "jaxnv", "--help")
    imported = {line.rsplit("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "solve" in run.stdout
    assert not imported & {"jax", "numpy", "pandas"}


@pytest.mark.slow
def test_the_compile_cache_is_private_and_damage_or_absence_costs_only_time(shop, tmp_path):
    command, cache = ("-m", "jaxnv", "solve", shop(), "--json"), tmp_path / "cache"
    first = in_new_process(*command, JAXNV_CACHE_DIR=str(cache))
    entries = list((cache / "compiled").glob("*-cache"))
    assert entries
    assert (cache / "compiled").stat().st_mode & 0o077 == 0
    runs = [in_new_process(*command, JAXNV_CACHE_DIR=str(cache))]
    for entry in entries:
        entry.write_bytes(np.random.default_rng(0).bytes(999))
    runs += [in_new_process(*command, JAXNV_CACHE_DIR=str(place)) for place in (cache, tmp_path / "sales.csv")]
    assert [(run.stdout, run.stderr) for run in runs] == [(first.stdout, "")] * 3
    assert all(len(entry.read_bytes()) != 999 for entry in entries)  # They were compiled and written again.


@pytest.mark.parametrize("damage", ["a bit", "its end", "its checksum", "no checksum", "a folder"])
def test_a_damaged_entry_of_the_cache_is_removed_before_jax_can_read_it(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXNV_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    bad, good, other = (tmp_path / "compiled" / name for name in ("pjit_f-1-cache", "jit_g-2-cache", "notes.txt"))
    with suppress(KeyboardInterrupt), compile_cache():
        for each in (bad, good, other):
            each.write_bytes(bytes(1000))
        raise KeyboardInterrupt
    (checksum,) = bad.parent.glob("pjit_f-1-cache?*")
    {
        "a bit": lambda: bad.write_bytes(bytes(500) + b"\1" + bytes(499)),
        "its end": lambda: bad.write_bytes(bytes(900)),
        "its checksum": lambda: checksum.write_bytes(b"\xff"),
        "no checksum": checksum.unlink,
        "a folder": lambda: (bad.unlink(), bad.mkdir()),
    }[damage]()
    with compile_cache():
        assert [each.exists() for each in (bad, good, other)] == [False, True, True]
