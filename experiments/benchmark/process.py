"""Work in a process that has done nothing else, and print the times and its peak memory."""

import contextlib
import functools
import io
import json
import os
import re
import resource
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxnv
from experiments.benchmark.measure import timed
from experiments.cases import ma_example, ma_grid, random_problem, seller_problem, whole_shop
from experiments.purchasing.cases import dated_shop, wholesaler
from experiments.replenishment.cases import grocer
from experiments.review_cases import review_problem
from experiments.sell_outs.shops import Shop
from experiments.simulations.cases import zipkin
from jaxnv.cli import main


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak if that were higher
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def solves(products: str, rule: str, scenarios: str, device: str, count: str) -> list[float]:
    solve = jaxnv.solve
    return [
        timed(solve, random_problem(seed, int(products), rule, int(scenarios), device=device))[1]
        for seed in range(int(count))
    ]


def seller(row_sum: str, device: str) -> list[float]:
    solve = jaxnv.solve
    return [timed(solve, seller_problem(0, 15, 500, float(row_sum), device=device))[1]]


def review(products: str, rule: str, device: str) -> list[float]:
    solve = jaxnv.solve
    return [timed(solve, review_problem(0, int(products), rule, 40, device=device))[1]]


def replenishment(products: str, device: str) -> list[float]:
    solve = jaxnv.solve
    return [timed(solve, grocer(int(products)).problem("market-share", device=device))[1]]


def purchasing(kind: str, device: str) -> list[float]:
    """2,000 products from 50 suppliers. The "dated" shop has a forecast, order days and shelf lives."""
    problem = wholesaler(2000, 50).problem if kind == "steady" else functools.partial(dated_shop, 2000, 50)
    with warnings.catch_warnings(action="ignore"):
        return [timed(lambda: jaxnv.solve(problem().changed({"solver.device": device})))[1]]


def command(*arguments: str) -> list[float]:
    os.environ["JAXNV_CACHE_DIR"] = ""
    sys.argv[1:], began = arguments, time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            main()
        except SystemExit as stop:
            if stop.code:
                raise
    return [time.perf_counter() - began]


def simulation(device: str) -> list[float]:
    solve = jaxnv.solve
    return [timed(lambda: solve(zipkin("Poisson", 9, 2).problem.changed({"solver.device": device})))[1]]


def load(path: str) -> list[float]:
    read = jaxnv.load
    with warnings.catch_warnings(action="ignore"):
        return [timed(read, path)[1]]


def forecast(products: str) -> list[float]:
    """Two years of days, for products from the very slow to the fast."""
    rng, days = np.random.default_rng(0), pd.date_range("2022-01-03", periods=730, name="date")
    means = np.outer(np.array([1, 1, 1, 1, 1.2, 2, 0.6])[days.day_of_week], rng.lognormal(1.5, 1.5, int(products)))
    sales = pd.DataFrame(rng.poisson(means * rng.gamma(20, 0.05, means.shape)), days).rename(columns="p{}".format)

    def fitted() -> jaxnv.Problem:
        table = {"name": sales.columns, "price": 4, "cost": 1, "walk_away": 0.5}
        problem = jaxnv.Problem(table, sales, forecast=jaxnv.Forecast(periods=7))
        jaxnv.forecast(problem)
        return problem

    with warnings.catch_warnings(action="ignore"):
        problem, seconds = timed(fitted)
        return [seconds, timed(jaxnv.solve_each, problem, "period")[1]]


def estimate(products: str, days: str) -> list[float]:
    seconds = []
    for seed in range(2):
        shop = Shop.made_up(seed, 0.5, int(products))
        history = jaxnv.History(shop.history(int(days), np.random.default_rng(seed)), columns={"stock": "stock"})
        table = {"name": shop.names, "price": shop.prices, "cost": shop.costs}
        with warnings.catch_warnings(action="ignore"):
            seconds.append(timed(jaxnv.estimate, jaxnv.Problem(table, history, jaxnv.Substitution(estimate=True)))[1])
    return seconds


def shop(products: str, kind: str, device: str) -> list[float]:
    """The budget is 60% of what mean demand would cost."""
    problem = whole_shop(0, int(products), kind == "unequal", solver=jaxnv.Settings(device=device))
    limits = {"constraints.budget": 0.6 * problem.products["cost"] @ problem.scenarios.mean} if kind == "budget" else {}
    return [timed(jaxnv.solve, problem.changed(limits))[1]]


def sweep(spreads: str, device: str) -> list[float]:
    return [timed(jaxnv.sweep, ma_example(25, device=device), ma_grid(int(spreads)))[1]]


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    jobs = {
        job.__name__: job
        for job in (
            command,
            estimate,
            forecast,
            load,
            purchasing,
            replenishment,
            review,
            seller,
            shop,
            simulation,
            solves,
            sweep,
        )
    }
    seconds = jobs[sys.argv[1]](*sys.argv[2:])
    print(json.dumps({"seconds": seconds, "gigabytes": peak_bytes() / 1e9}))
