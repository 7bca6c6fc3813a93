"""What the papers' scripts share: where their plots go, and how they report on a paper's claims."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxnv.report.figures import COLOURS, MARKERS, rendered


class Claim(NamedTuple):
    text: str
    holds: bool
    evidence: str


def plot_folder(description: str | None) -> Path:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plots", type=Path, default=Path("build"), help="where to save the plots")
    folder = parser.parse_args().plots
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def draw_lines(axes: Axes, lines: pd.DataFrame, **labels: str) -> None:
    for (label, line), colour, marker in zip(lines.items(), COLOURS, MARKERS, strict=False):
        axes.plot(line, color=colour, marker=marker, fillstyle="none", label=label)
    axes.set(**labels)


def save(figure: Figure, path: Path) -> None:
    path.write_bytes(rendered(figure, "png"))
    print(f"Drew {path}.\n")


def print_table(headers: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (headers, *rows)]
    print(lines[0], "|---" * len(headers) + "|", *lines[1:], "", sep="\n")


def print_claims(claims: Iterable[Claim]) -> None:
    rows = [(claim.text, "yes" if claim.holds else "**no**", claim.evidence) for claim in claims]
    print_table(("the paper's claim", "holds", "as it comes out"), rows)
