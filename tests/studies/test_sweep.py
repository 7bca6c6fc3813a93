import json
import os
import signal
import socket
import sqlite3
import subprocess
import sys
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import jaxnv
from experiments import ma2015, ma2015_figures, peers
from experiments.cases import ma_example, varied_problem
from jaxnv import plots
from jaxnv.report.figures import rendered
from jaxnv.studies.blocks import Study
from tests.oracles import ROOT

PAPER = ROOT / "configs" / "ma2015.toml"
GRID = {"demand.std": np.linspace(10, 40, 16), "defaults.walk_away": np.linspace(0.1, 1, 10)}
VARY = ["--vary", "demand.std=10:40:16", "--vary", "defaults.walk_away=0.1:1:10"]


@pytest.fixture(scope="module")
def swept():
    return jaxnv.sweep(jaxnv.load(PAPER), GRID)


@pytest.fixture
def solved(monkeypatch):
    """The points that this process solves."""
    seen, solve_block = [], Study.solve_block
    monkeypatch.setattr(Study, "solve_block", lambda *a: seen.extend(point for _, point in a[1]) or solve_block(*a))
    return seen


def orders_of(row, problem):
    return [row[f"order_{name}"] for name in problem.names]


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-9)


def test_rows_are_tidy_evaluated_by_the_reference_and_as_good_as_scipys(swept):
    problem = jaxnv.load(PAPER)
    fields = ["expected_profit", "assortment_size", "total_order", "status"]
    assert list(swept.columns) == [*GRID, *fields, *(f"order_{name}" for name in problem.names)]
    assert set(swept["status"]) == {"converged"}
    for row in swept.iloc[::23].to_dict("records"):
        loaded = jaxnv.load(PAPER, {key: row[key] for key in GRID})
        assert row["expected_profit"] == pytest.approx(
            jaxnv.evaluate(loaded, orders_of(row, loaded)).expected_profit, rel=1e-12
        )
        assert row["expected_profit"] >= peers.enumeration(loaded).profit * (1 - 3e-5)


def test_every_policy_gives_the_papers_table_with_no_new_compilation(swept, compilations):
    table = jaxnv.sweep(ma_example(25), {"demand.std": list(ma2015.EXPECTED)}, "all")
    profits, sizes = np.array([row[:5] for row in ma2015.EXPECTED.values()]).reshape(-1, 2).T
    assert table["assumed_profit"].to_numpy() == pytest.approx(profits, rel=2e-4)
    assert list(table["assortment_size"]) == list(sizes)
    assert not compilations


def test_the_papers_claims_come_out_as_the_docs_say():
    documented = (ROOT / "docs" / "researcher" / "experiments.md").read_text(encoding="utf-8")
    for claim in ma2015_figures.claims(*ma2015_figures.sweeps()):
        assert f"| {claim.text} | {'yes' if claim.holds else '**no**'} |" in documented


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4, 9])
def test_a_batch_finds_what_solve_finds_among_local_optima(seed):
    problem = varied_problem(seed, 6, "market-share", 4096)
    points = pd.DataFrame(
        {"products.walk_away": [0.05, 0.2, 0.6], "products.p0.price": [25, 30, 21], "products.fixed_cost": [0, 8, 30]}
    )
    for point, row in zip(points.to_dict("records"), jaxnv.sweep(problem, points).to_dict("records"), strict=True):
        assert row["expected_profit"] == pytest.approx(jaxnv.solve(problem.changed(point)).expected_profit, rel=5e-5)


def test_an_infeasible_point_is_a_row_and_the_rest_keep_their_constraints(cli, shop):
    path = shop(products="name,price,cost,required,min_order\nnavy,9,6,true,5\nred,10,6,,\nolive,8,5,,\n")
    run = cli("sweep", path, "--vary", "constraints.budget=29,30,77", "--set", "constraints.integer=true", "--json")
    rows = json.loads(run.out)["rows"]
    assert [row["status"] for row in rows] == ["infeasible", "converged", "converged"]
    assert rows[0]["expected_profit"] is None
    assert "the budget is 29" in run.err
    for row in rows[1:]:
        problem = jaxnv.load(path, {"constraints.budget": row["constraints.budget"], "constraints.integer": True})
        assert orders_of(row, problem) == list(jaxnv.solve(problem).orders)


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        (["demand.sdt=1,2"], "did you mean 'std'"),
        (["demnd.std=1,2"], "did you mean 'demand'"),
        (["products.nvy.price=9"], "did you mean 'navy'"),
        (["demand.std=10,-1"], "at demand.std=-1"),
        (["demand.std=10,abc"], "'abc'"),
        (["demand.std=10,nan"], "finite"),
        (["demand.std=10,,20"], "a value is missing"),
        (["demand.std=1:2"], "first:last:count"),
        (["defaults.walk_away=0.5,1.5"], "from 0 to 1"),
        (["defaults.cost=6,4", "defaults.salvage=3,5"], "at defaults.cost=4 defaults.salvage=5"),
        (["demand.std=1", "demand.std=2"], "varied twice"),
        (["demand.std=1:2:2000", "demand.mean=1:2:2000"], "past the limit"),
        ([], "nothing is varied"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(vary, cause, cli, solved, tmp_path):
    run = cli("sweep", PAPER, *(f"--vary={each}" for each in vary), "--out", tmp_path / "grid.csv")
    assert (run.code, run.err.count("\n"), solved, list(tmp_path.iterdir())) == (2, 1, [], [])
    assert cause in run.err


def test_a_table_of_points_is_read_from_a_file(cli, tmp_path, swept):
    rows = swept.iloc[[7, 90, 7]]
    rows[list(GRID)].to_csv(tmp_path / "points.csv", index=False)
    assert cli("sweep", PAPER, "--points", tmp_path / "points.csv", "--out", tmp_path / "out.csv").code == 0
    assert_same(pd.read_csv(tmp_path / "out.csv"), rows.reset_index(drop=True))


@pytest.mark.slow
def test_a_killed_sweep_resumes_and_repeats_nothing(cli, tmp_path, swept, solved):
    out, store = tmp_path / "grid.csv", tmp_path / "grid.csv.checkpoint"
    program = """if True:
        import os, signal, jaxnv.cli, jaxnv.files.checkpoint as files
        save = files.Checkpoint.save
        files.Checkpoint.save = lambda *arguments: (save(*arguments), os.kill(os.getpid(), signal.SIGKILL))
        jaxnv.cli.main()"""
    killed = subprocess.run([sys.executable, "-c", program, "sweep", PAPER, *VARY, "--out", out], check=False)
    assert (killed.returncode, out.exists()) == (-signal.SIGKILL, False)
    with closing(sqlite3.connect(store)) as database:
        (saved,) = database.execute("SELECT count(*) FROM answers").fetchone()

    other = cli("sweep", PAPER, *VARY, "--set", "defaults.price=10", "--out", out)
    assert "different problem" in other.err
    assert len(solved) == len(swept)
    assert (pd.read_csv(out)["expected_profit"] > swept["expected_profit"] + 50).all()

    solved.clear()
    assert cli("sweep", PAPER, *VARY, "--out", out).code == 0
    assert 0 < saved == len(swept) - len(solved)
    assert_same(pd.read_csv(out), swept)
    assert not store.exists()


def test_a_full_disk_keeps_the_finished_points(tmp_path, swept, solved, monkeypatch):
    store, connect, problem = tmp_path / "saved", sqlite3.connect, jaxnv.load(PAPER)

    def on_small_disk(*arguments, **keys):
        database = connect(*arguments, **keys)
        database.execute("PRAGMA max_page_count = 11")
        return database

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", on_small_disk)
        with pytest.raises(jaxnv.InputError, match="disk is full"):
            jaxnv.sweep(problem, GRID, checkpoint=store)
    solved.clear()
    assert_same(jaxnv.sweep(problem, GRID, checkpoint=store), swept)
    assert 0 < len(solved) < len(swept)


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "notes").write_text("my notes, which are long enough to have a header" * 9)
    with pytest.raises(jaxnv.InputError, match="not a jaxnv checkpoint"):
        jaxnv.sweep(ma_example(25), GRID, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text().startswith("my notes")


@pytest.mark.slow
def test_four_devices_share_the_work_and_give_the_same_rows(tmp_path, swept):
    program = """if True:
        import sys, jaxnv.cli, jaxnv.solver.runtime.dispatch as dispatch
        sharded, used = dispatch._sharded, set()
        def spy(mesh):
            def run(*arguments):
                ends = sharded(mesh)(*arguments)
                counts = arguments[2]
                assert counts.sum() < 1000 or counts.max() < 1.2 * counts.mean()
                used.update(shard.device.id for shard in ends.addressable_shards if shard.data.any())
                return ends
            return run
        dispatch._sharded = spy
        try:
            jaxnv.cli.main()
        finally:
            print(sorted(used), "distributed" in sys.modules, file=sys.stderr)"""
    command = [sys.executable, "-c", program, "sweep", PAPER, *VARY, "--out", tmp_path / "grid.csv"]
    run = subprocess.run(
        command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, text=True, check=True
    )
    assert run.stderr.endswith("[0, 1, 2, 3] False\n")
    assert_same(pd.read_csv(tmp_path / "grid.csv"), swept)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_gives_the_same_rows_though_a_worker_is_killed(swept, solved, monkeypatch):
    import distributed

    monkeypatch.setattr("jaxnv.studies.blocks._LARGEST_BLOCK", 16)  # so that blocks remain when the first one ends
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        with distributed.Client(cluster) as client:
            alive = list(client.run(os.getpid).values())

        def kill_one(stage, done, total):
            if 0 < done < total and len(alive) == 2:
                os.kill(alive.pop(), signal.SIGKILL)

        table = jaxnv.sweep(jaxnv.load(PAPER), GRID, scheduler=cluster.scheduler_address, progress=kill_one)
    assert (len(alive), solved) == (1, [])
    assert_same(table, swept)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_sweep_may_name_a_device_that_only_the_workers_have(cli, shop, tmp_path):
    import distributed

    (tmp_path / "model.py").write_text(
        "def profit(orders, stocked, demand, products, plus):\n"
        "    return (products['price'] * (orders - plus(orders - demand)) - products['cost'] * orders).sum()\n"
    )
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    path = shop(
        products="name,price,cost\nnavy,9,6\n",
        sales="navy\n10\n20\n",
        problem='products = "products.csv"\n[demand]\nhistory = "sales.csv"\n',
    )
    with distributed.LocalCluster(n_workers=1, env={"JAX_NUM_CPU_DEVICES": "2"}, **local) as cluster:
        keys = ["--scheduler", cluster.scheduler_address, "--device", "cpu:1", "--model", f"{tmp_path}/model.py:profit"]
        run = cli("sweep", path, "--vary", "products.cost=3,6", *keys, "--out", tmp_path / "grid.csv")
    assert run.code == 0, run.err
    assert pd.read_csv(tmp_path / "grid.csv")["expected_profit"].tolist() == pytest.approx([75, 30])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_sweep_that_loses_its_last_worker_says_so_and_checks_the_next(tmp_path, monkeypatch):
    import distributed

    monkeypatch.setattr("jaxnv.studies.blocks._LARGEST_BLOCK", 2)
    # With no substitution the points are closed forms, so that no worker compiles anything.
    problem, grid = jaxnv.load(PAPER, {"substitution.rule": "none"}), {"demand.std": range(10, 40)}
    (other := tmp_path / "jaxnv-0.0.1.dist-info").mkdir()
    (other / "METADATA").write_text("Name: jaxnv\nVersion: 0.0.1\n")
    local, workers = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}, []

    def join(**environment):
        command = ["-m", "distributed.cli.dask_worker", address, "--host=127.0.0.1", "--no-nanny", "--no-dashboard"]
        command = [sys.executable, *command, "--nthreads=1", f"--local-directory={tmp_path}"]
        workers.append(subprocess.Popen(command, env=os.environ | environment, stderr=subprocess.DEVNULL))

    def sweep_until_killed(wait, then=lambda: None):
        """Its only worker is killed when the first block ends. Gives the points done, and the error."""
        done = []

        def kill(stage, count, total):
            done.append(count)
            if len(done) == 2:
                workers[-1].kill()

        join()
        client.wait_for_workers(1, timeout=60)
        monkeypatch.setattr("jaxnv.studies.cluster._WAIT_FOR_A_WORKER", wait)
        with warnings.catch_warnings(action="always"):
            warnings.showwarning = lambda message, *_: "lost its last worker" in str(message) and then()
            with pytest.raises(jaxnv.InputError) as raised:
                jaxnv.sweep(problem, grid, checkpoint=tmp_path / "points", scheduler=client, progress=kill)
        return done, str(raised.value)

    with distributed.LocalCluster(n_workers=0, **local) as cluster, distributed.Client(cluster) as client:
        address = cluster.scheduler_address
        try:
            first, message = sweep_until_killed(wait=0.5)
            assert "has lost its last worker, and none joined in 0.5 s" in message
            second, message = sweep_until_killed(wait=60, then=lambda: join(PYTHONPATH=str(tmp_path)))
            assert "has jaxnv 0.0.1" in message
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert 0 < first[-1] == second[0] < second[-1] < 30
    assert_same(jaxnv.sweep(problem, grid, checkpoint=tmp_path / "points"), jaxnv.sweep(problem, grid))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_absent_scheduler_is_one_message(cli, monkeypatch):
    monkeypatch.setattr("jaxnv.studies.cluster._CONNECT_TIMEOUT", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        run = cli("sweep", PAPER, *VARY, "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert run.code == 2
    assert "cannot connect" in run.err


def test_plots_show_the_tables_numbers(swept):
    lines = plots.sweep_lines(swept).axes[0].get_lines()
    assert len(lines) == 10
    assert list(lines[0].get_ydata()) == list(swept["expected_profit"][::10])
    image = plots.sweep_heat_map(swept, "total_order").axes[0].get_images()[0].get_array()
    assert np.array_equal(image.T.ravel(), swept["total_order"])
    odd = swept.rename(columns={"demand.std": "products.$5^$.price"})
    assert b"products.$5^$.price" in rendered(plots.sweep_lines(odd), "svg")
