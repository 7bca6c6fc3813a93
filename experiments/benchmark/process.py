"""Solve in a process that has done nothing else, and print the times and its peak memory."""

import json
import re
import resource
import sys
from pathlib import Path

import jax

import jaxnv
from experiments.benchmark.measure import timed
from experiments.cases import random_problem


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak if that were higher
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(products: str, rule: str, scenarios: str, device: str, solves: str) -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    solve = jaxnv.solve
    seconds = [
        timed(solve, random_problem(seed, int(products), rule, int(scenarios), device=device))[1]
        for seed in range(int(solves))
    ]
    print(json.dumps({"seconds": seconds, "gigabytes": peak_bytes() / 1e9}))


if __name__ == "__main__":
    main(*sys.argv[1:])
