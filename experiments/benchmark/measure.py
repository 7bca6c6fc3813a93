"""Timing, memory, and the rows that a benchmark reports."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

import jaxnv

Result = TypeVar("Result")


class Comparison(NamedTuple):
    """jaxnv against a peer. `lead` is jaxnv's profit over the peer's, less one."""

    case: str
    peer: str
    seconds: float
    peer_seconds: float
    lead: float | None = None

    @property
    def ratio(self) -> float:
        return self.peer_seconds / self.seconds

    @property
    def label(self) -> str:
        return f"{self.ratio:,.{int(self.ratio < 20) + int(self.ratio < 1)}f}×"


class Fact(NamedTuple):
    what: str
    measured: str


def timed(work: Callable[..., Result], *args: Any, **keys: Any) -> tuple[Result, float]:
    began = time.perf_counter()
    result = work(*args, **keys)
    return result, time.perf_counter() - began


def timed_peer(work: Callable[..., Result], *args: Any, threads: int = 1, **keys: Any) -> tuple[Result, float]:
    """One BLAS thread is the quicker for all but the largest matrices."""
    with threadpool_limits(threads):
        return timed(work, *args, **keys)


def timed_solve(build: Callable[[], jaxnv.Problem], repeats: int = 3) -> tuple[jaxnv.Plan, float]:
    """The median of a few solves. Each gets a newly built problem, so that nothing but the compilation carries over."""
    runs = [timed(jaxnv.solve, build()) for _ in range(repeats)]
    return runs[0][0], statistics.median(seconds for _, seconds in runs)


def timed_until(stage: str, build: Callable[[], jaxnv.Problem]) -> tuple[jaxnv.Plan, float, float]:
    """The plan, and the median seconds of three solves: until that stage begins, and in all."""
    seconds, stages = [], {}
    for problem in (build() for _ in range(3)):
        began = time.perf_counter()
        plan = jaxnv.solve(problem, progress=lambda name, *_: stages.__setitem__(name, time.perf_counter()))
        seconds.append((stages[stage] - began, time.perf_counter() - began))
    return plan, *map(statistics.median, zip(*seconds, strict=True))


def in_new_process(job: str, *arguments: object) -> dict[str, Any]:
    """The seconds of each part of a job in process.py, the first with its compilation, and the peak memory."""
    command = [sys.executable, "-m", "experiments.benchmark.process", job, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
