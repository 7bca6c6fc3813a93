"""What every plot shares."""

import io
import math
import warnings
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from jaxnv.errors import printable

PICTURES = (".png", ".svg", ".pdf")
COLOURS = ("#2f6db0", "#e08214", "#3a9a5c", "#c23b4b", "#7b5ea7", "#7a6a55", "#d06fb0", "#17a2b0")
MARKERS = "os^Dv<>P"
_LONGEST_LABEL = 40


def literal(text: object) -> str:
    """Text that Matplotlib draws as it is, where dollar signs would otherwise start mathematics."""
    shown = printable(f"{text:g}" if isinstance(text, float) else str(text))
    shown = shown if len(shown) <= _LONGEST_LABEL else shown[: _LONGEST_LABEL - 1] + "…"
    return shown.replace("$", r"\$")


def panels(
    count: int = 1, size: tuple[float, float] = (6.4, 4.0), shared: bool = False, across: int = 3
) -> tuple[Figure, list[Any]]:
    across = min(2 if count == 4 else count, across)
    down = math.ceil(count / across)
    scale = 1 if count == 1 else 0.72
    figure = Figure(figsize=(size[0] * scale * across, size[1] * (scale + 1) / 2 * down), layout="constrained")
    every = list(figure.subplots(down, across, squeeze=False, sharey=shared).flat)
    for axes in every[count:]:
        axes.remove()
    for axes in every[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
    return figure, every[:count]


def rendered(figure: Figure, kind: str) -> bytes:
    """The figure as "png", "svg" or "pdf"."""
    stream = io.BytesIO()
    with warnings.catch_warnings(), mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxnv"}):
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # in SVG, the reader's own fonts draw it
        figure.savefig(stream, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
    return stream.getvalue()
