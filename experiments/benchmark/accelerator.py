"""Stand-ins for a GPU: its layout, run on a CPU. They count events and bytes, and say nothing of its speed."""

import contextlib
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxnv
from experiments.benchmark.measure import Fact
from experiments.cases import ma_example, ma_grid, random_problem, seller_problem
from jaxnv.solver.ascent import loop
from jaxnv.solver.runtime import dispatch, layout
from jaxnv.solver.search import stack

GIGABYTES = 16
WORK: dict[str, Callable[[], object]] = {
    "12 × 4,096": lambda: jaxnv.solve(random_problem(1, 12, "market-share", 4096)),
    "200 × 1,024": lambda: jaxnv.solve(random_problem(1, 200, "market-share", 1024)),
    "12 × 1,000,000": lambda: jaxnv.solve(random_problem(1, 12, "market-share", 1_000_000)),
    "the seller, 15 × 500": lambda: jaxnv.solve(seller_problem(1, 15, 500, 2.5)),
    "a sweep of 200 points": lambda: jaxnv.sweep(ma_example(25), ma_grid(2)),
}


class Watched(NamedTuple):
    calls: list[tuple[Any, ...]]  # the arguments of each
    turns: list[int]  # of the loops whose counts XLA does not know
    rows: list[tuple[int, int]]  # in each call: those that did real work, and all

    @property
    def round_trips(self) -> int:
        return len(self.calls) + sum(self.turns)

    @property
    def real_rows(self) -> float:
        real, every = np.sum(self.rows, axis=0)
        return float(real / every)


@contextlib.contextmanager
def gpu_layout(gigabytes: float = GIGABYTES) -> Iterator[None]:
    device: Any = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
    with mock.patch.object(stack, "layout_for", lambda _, size: layout.layout_for(device, size)):
        yield


@contextlib.contextmanager
def watching() -> Iterator[Watched]:
    """On a GPU, XLA asks the host before every turn of a loop, unless its count is a constant."""
    seen, fori_loop, while_loop = Watched([], [], []), jax.lax.fori_loop, jax.lax.while_loop

    def counted_fori(lower: Any, upper: Any, *rest: Any, **options: Any) -> Any:
        if isinstance(upper - lower, jax.core.Tracer):
            jax.debug.callback(lambda turns: seen.turns.append(int(turns) + 1), upper - lower)
        return fori_loop(lower, upper, *rest, **options)

    def counted_while(goes_on: Any, body: Any, first: Any) -> Any:
        jax.debug.callback(lambda: seen.turns.append(1))
        return while_loop(
            goes_on, lambda state: (jax.debug.callback(lambda: seen.turns.append(1)), body(state))[1], first
        )

    watched = jax.jit(lambda *arguments: loop.ascend(*arguments), static_argnums=(4, 5))

    def call(*arguments: Any) -> Any:
        ends = jax.block_until_ready(watched(*arguments))
        jax.effects_barrier()
        seen.calls.append(arguments)
        seen.rows.append((int(arguments[2][0]), len(ends)))
        return ends

    with (
        mock.patch.multiple(jax.lax, fori_loop=counted_fori, while_loop=counted_while),
        mock.patch.object(dispatch, "compiled_ascend", call),
        mock.patch("jaxnv.studies.blocks._MOST_THREADS", 1),
    ):
        yield seen


def peak_bytes(arguments: tuple[Any, ...]) -> int:
    analysis: Any = dispatch.compiled_ascend.lower(*arguments).compile().memory_analysis()
    return analysis.argument_size_in_bytes + analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def first_call(problem: jaxnv.Problem, gigabytes: float) -> tuple[Any, ...]:
    """The arguments of a solve's first compiled call, which is not made."""
    with gpu_layout(gigabytes), mock.patch.object(dispatch, "compiled_ascend", side_effect=InterruptedError) as ascend:
        with contextlib.suppress(InterruptedError):
            jaxnv.solve(problem)
        return ascend.call_args.args


def gpu_stand_ins(device: str) -> Iterator[Fact]:
    for case, work in WORK.items():
        with gpu_layout(), watching() as seen:
            work()
        yield Fact(f"{case}: host round trips; rows doing real work", f"{seen.round_trips}; {seen.real_rows:.0%}")
    for case, problem in {
        "the seller, 10 × 100,000": seller_problem(1, 10, 100_000, 2.5),
        "1,000 × 1,024, matrix": random_problem(1, 1000, "matrix", 1024),
    }.items():
        peak = peak_bytes(first_call(problem, GIGABYTES)) / 2**30
        yield Fact(f"{case}: `memory_analysis` of its first call, on {GIGABYTES} GiB", f"{peak:.2f} GiB")
