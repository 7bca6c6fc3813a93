"""Work in a process that has done nothing else, and print the times and its peak memory."""

import json
import re
import resource
import sys
import warnings
from pathlib import Path

import jax

import jaxnv
from experiments.benchmark.measure import timed
from experiments.cases import ma_example, ma_grid, random_problem, seller_problem
from experiments.review_cases import review_problem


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


def load(path: str) -> list[float]:
    read = jaxnv.load
    with warnings.catch_warnings(action="ignore"):
        return [timed(read, path)[1]]


def sweep(spreads: str, device: str) -> list[float]:
    return [timed(jaxnv.sweep, ma_example(25, device=device), ma_grid(int(spreads)))[1]]


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    seconds = {"load": load, "solves": solves, "seller": seller, "review": review, "sweep": sweep}[sys.argv[1]](
        *sys.argv[2:]
    )
    print(json.dumps({"seconds": seconds, "gigabytes": peak_bytes() / 1e9}))
