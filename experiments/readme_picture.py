"""The README's picture: two of the report's plots, for the bakery that `jaxnv init` writes.

python -m experiments.readme_picture --plots docs/planner
"""

import io
import tempfile
from pathlib import Path

import numpy as np
from matplotlib import image

import jaxnv
from experiments.findings import plot_folder
from jaxnv.files.starter import write_example
from jaxnv.report.figures import rendered

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        plan = jaxnv.solve(jaxnv.load(write_example(Path(scratch), {})[0]))
    parts = [
        image.imread(io.BytesIO(rendered(plot(plan), "png"))) for plot in (jaxnv.plots.orders, jaxnv.plots.substitution)
    ]
    image.imsave(plot_folder(__doc__) / "report.png", np.vstack(parts))
