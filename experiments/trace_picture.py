"""The picture of two ascents in docs/researcher/python.md.

python -m experiments.trace_picture
"""

from pathlib import Path

import optax

import jaxnv
from jaxnv.report.figures import rendered

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    problem = jaxnv.load(ROOT / "configs" / "ma2015.toml", {"demand.std": 30})
    optimizers = {"default": None, "momentum": optax.sgd(0.5, momentum=0.5)}
    traces = {name: jaxnv.trace(problem, optimizer=optimizer) for name, optimizer in optimizers.items()}
    (ROOT / "docs" / "researcher" / "trace.png").write_bytes(rendered(jaxnv.plots.trace(traces), "png"))
