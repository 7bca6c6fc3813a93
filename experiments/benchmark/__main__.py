"""Run the benchmarks, print their tables as Markdown, and draw the ratios."""

import argparse
import os
import platform
from pathlib import Path

import jax
import scipy
from matplotlib.figure import Figure

from experiments.benchmark import (
    accelerator,
    files,
    kernel,
    large,
    release,
    replenishment,
    review,
    seller,
    shop,
    simulation,
    small,
    sweeps,
)
from experiments.benchmark.measure import Comparison, Fact
from jaxnv.devices import find_device

SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        small.twelve_products,
        kernel.solved_in_full,
        kernel.gradient,
        small.integer_program,
        large.add_drop,
        large.at_stake,
        large.search_quality,
        large.constraints,
        large.scale,
        large.start_up,
        shop.categories,
        sweeps.sweep,
        release.every_kind,
        release.own_function,
        release.host_time,
        accelerator.gpu_stand_ins,
        seller.seller,
        review.review,
        replenishment.replenishment,
        replenishment.purchasing,
        simulation.simulation,
        files.long_history,
    )
}


def table_row(comparison: Comparison) -> str:
    lead = "" if comparison.lead is None else f"{comparison.lead:+z.4%}"
    times = f"{comparison.seconds:.3g} s | {comparison.peer_seconds:.3g} s"
    return f"| {comparison.case} | {comparison.peer} | {times} | **{comparison.label}** | {lead} |"


def draw(comparisons: list[Comparison], path: Path) -> None:
    figure = Figure(figsize=(9.5, 1.2 + 0.3 * len(comparisons)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(
        [f"{comparison.case}: {comparison.peer}" for comparison in comparisons],
        [comparison.ratio for comparison in comparisons],
        color="#3b6ea5",
    )
    for bar, comparison in zip(bars, comparisons, strict=True):
        place = (1.15 * comparison.ratio, bar.get_center()[1])
        axes.annotate(comparison.label, place, va="center", fontsize=9)
    ratios = [comparison.ratio for comparison in comparisons]
    axes.set(xscale="log", xlim=(min(1, *ratios) / 2, 3 * max(ratios)), ylim=(len(comparisons) - 0.4, -0.6))
    axes.set_xlabel("the peer's time over jaxnv's")
    axes.tick_params(axis="y", labelsize=9, length=0)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--device", default="cpu", help="where jaxnv runs; the peers always use the CPU")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--plot", type=Path, help="where to save the plot, such as docs/reference/benchmarks.png")
    arguments = parser.parse_args()
    machine = f"{find_device(arguments.device).device_kind}, {os.cpu_count()} {platform.machine()} cores"
    print(f"{machine}; Python {platform.python_version()}, JAX {jax.__version__}, SciPy {scipy.__version__}\n")
    print("| case | peer | jaxnv | peer's time | ratio | jaxnv's lead in profit |\n" + "|---" * 6 + "|")
    comparisons, facts = [], []
    for name in arguments.only:
        for row in SECTIONS[name](arguments.device):
            if isinstance(row, Fact):
                facts.append(row)
            else:
                comparisons.append(row)
                print(table_row(row), flush=True)
    print("\n| what | measured |\n|---|---|")
    for fact in facts:
        print("| " + " | ".join(fact) + " |")
    if arguments.plot and comparisons:
        draw(comparisons, arguments.plot)


if __name__ == "__main__":
    main()
