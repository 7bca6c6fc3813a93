"""Compile every main program for an A100 with XLA's own GPU compiler, on a machine that has no GPU.

Each piece of work runs on the CPU in a GPU's layout, and every compiled function that it calls is then compiled again
for the GPU. Nothing runs there, so this shows what compiles and into what, and says nothing of speed. It needs the
compiler, which is best kept out of the environment that you work in:

    python3 -m venv gpu-venv && gpu-venv/bin/pip install -e ".[dev]"
    version=$(gpu-venv/bin/python -c "import jaxlib; print(jaxlib.__version__)")
    gpu-venv/bin/pip install --no-deps jax-cuda12-plugin==$version jax-cuda12-pjrt==$version nvidia-cuda-nvcc-cu12
    gpu-venv/bin/python -m experiments.gpu_compile
"""

import argparse
import contextlib
import importlib
import os
import pkgutil
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxnv
from experiments.benchmark.accelerator import gpu_layout
from experiments.benchmark.kinds import KINDS
from experiments.cases import random_problem, seller_problem
from experiments.purchasing.cases import wholesaler
from experiments.replenishment.cases import grocer
from experiments.review_cases import review_problem
from experiments.sell_outs.shops import Shop
from experiments.simulations.cases import zipkin
from jaxnv.solver.ascent.loop import Batching

# NVIDIA's published figures for the A100, in the text form of XLA's GpuTargetConfigProto.
A100 = f"""
platform_name: "CUDA" device_description_str: "A100" dnn_version_info {{ major: 9 }}
gpu_device_info {{
    cuda_compute_capability {{ major: 8 }} core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
    device_memory_size: {40 * 2**30} memory_bandwidth: {1555 * 10**9} l2_cache_size: {40 * 2**20}
    threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
    registers_per_block_limit: {2**16} registers_per_core_limit: {2**16}
    shared_memory_per_block: {48 * 2**10} shared_memory_per_block_optin: {163 * 2**10}
    shared_memory_per_core: {164 * 2**10}
    block_dim_limit_x: {2**31 - 1} block_dim_limit_y: {2**16 - 1} block_dim_limit_z: {2**16 - 1}
}}
"""


def swept(kind: str, values_tried: int = 4) -> None:
    problem, grid = KINDS[kind]()
    jaxnv.sweep(problem, {key: values[:values_tried] for key, values in grid.items()})


def estimated() -> None:
    shop = Shop.made_up(0, 0.5, 5)
    history = jaxnv.History(shop.history(120, np.random.default_rng(0)), columns={"stock": "stock"})
    table = {"name": shop.names, "price": shop.prices, "cost": shop.costs}
    jaxnv.estimate(jaxnv.Problem(table, history, jaxnv.Substitution(estimate=True)))


WORK: dict[str, Callable[[], object]] = {
    "12 products": lambda: jaxnv.solve(random_problem(1, 12, "market-share", 4096)),
    "200 products": lambda: jaxnv.solve(random_problem(1, 200, "matrix", 1024)),
    "a plain sweep": lambda: swept("plain"),
    "a sweep with a budget and packs": lambda: swept("a budget and packs"),
    "a sweep of a distribution": lambda: swept("the spread varied", 24),
    "a sweep of a user's function": lambda: swept("a user's function"),
    "the seller": lambda: jaxnv.solve(seller_problem(1, 15, 500, 2.5)),
    "periodic review": lambda: jaxnv.solve(review_problem(0, 5, "matrix", 40)),
    "stock that keeps": lambda: jaxnv.solve(grocer(50).problem("market-share")),
    "suppliers": lambda: jaxnv.solve(wholesaler(30, 3).problem()),
    "a user's simulation": lambda: jaxnv.solve(zipkin("Poisson", 9, 2).problem),
    "sell-outs": estimated,
}


class Call(NamedTuple):
    function: Any
    arguments: tuple[Any, ...]
    keys: dict[str, Any]
    in_float64: bool


class Compiled(NamedTuple):
    kernels: int
    unknown_loops: int  # The GPU must ask the host before each turn of one of these.
    megabytes: float


@contextlib.contextmanager
def recording() -> Iterator[dict[str, list[Call]]]:
    """Every call from Python to one of the package's jitted functions, by the function's name."""
    calls: dict[str, list[Call]] = {}

    def watched(function: Any) -> Callable[..., Any]:
        def call(*arguments: Any, **keys: Any) -> Any:
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arguments, keys))):
                name = f"{function.__module__}.{function.__name__}".removeprefix("jaxnv.")
                calls.setdefault(name, []).append(Call(function, arguments, keys, jax.enable_x64.value))
            return function(*arguments, **keys)

        return call

    names = (each.name for each in pkgutil.walk_packages(jaxnv.__path__, "jaxnv.") if "__main__" not in each.name)
    with contextlib.ExitStack() as patches:
        for module in list(map(importlib.import_module, names)):
            for name, value in list(vars(module).items()):
                if isinstance(value, type(jax.jit(abs))) and value.__module__.startswith("jaxnv."):
                    patches.enter_context(mock.patch.object(module, name, watched(value)))
        yield calls


def compiled_for(device: jax.Device, call: Call) -> Compiled:
    def on_the_device(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | jax.Array):
            return leaf
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=jax.sharding.SingleDeviceSharding(device))

    with jax.enable_x64(call.in_float64):
        arguments, keys = jax.tree.map(on_the_device, (call.arguments, call.keys))
        program = call.function.lower(*arguments, **keys).compile()
    text, memory = program.as_text(), program.memory_analysis()
    loops = [line for line in text.splitlines() if " while(" in line and "known_trip_count" not in line]
    size = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    return Compiled(len(re.findall(r" (?:fusion|custom-call)\(", text)), len(loops), size / 1e6)


def steps_of(call: Call) -> int:
    """An ascent has a program for each schedule, of which the longest is the one to report."""
    return sum(each.counts.steps for each in call.arguments if isinstance(each, Batching) and each.counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=WORK, default=WORK)
    chosen = parser.parse_args().only
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # The check looks for libraries that only running needs.
    jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    jax.devices()  # This finds the plugin.
    (device,) = topologies.get_topology_desc("A100", "cuda", target_config=A100, topology="1x1x1").devices
    print("| work | program | calls | kernels | loops of unknown count | MB |\n" + "|---" * 6 + "|")
    for work in chosen:
        with gpu_layout(), recording() as calls:
            WORK[work]()
        for name, own in calls.items():
            kernels, loops, megabytes = compiled_for(device, max(own, key=steps_of))
            print(f"| {work} | `{name}` | {len(own)} | {kernels} | {loops} | {megabytes:.3g} |", flush=True)


if __name__ == "__main__":
    main()
