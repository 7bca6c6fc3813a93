"""Where a table starts, in a text file or on a sheet."""

import itertools
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxnv.errors import listing, warn
from jaxnv.tables.table import as_text, folded, unescaped

SEPARATORS = ",;\t|"
LINES_FOR_A_TITLE = 40

_FIGURE = r"[-+]?\d[\d.,:/ T-]*"  # a number or a date

Likeness = Callable[[Collection[str]], int]  # It scores a row's cells as a header. Data scores 1 at most.


class Header(NamedTuple):
    first: int  # of its rows
    last: int
    names: list[str]


Heading = Callable[[Sequence[Sequence[Any]], int], Header]  # It makes the header, given the row that is most like one.


def one_row(rows: Sequence[Sequence[Any]], at: int) -> Header:
    return Header(at, at, [as_text(cell) for cell in rows[at]])


def words_found(expected: Collection[str]) -> Likeness:
    words = set(map(folded, expected))
    return lambda cells: len(set(map(folded, cells)) & words)


def header_row(rows: Sequence[Sequence[Any]], likeness: Likeness) -> tuple[int, tuple[int, int]]:
    """Which row is the header, and how much it looks like one: its likeness, and its cells."""
    filled = (
        (at, [text for cell in row if (text := as_text(cell).strip(SEPARATORS + " "))]) for at, row in enumerate(rows)
    )
    candidates = list(itertools.islice(((at, cells) for at, cells in filled if cells), LINES_FOR_A_TITLE))
    if not candidates:
        return 0, (0, 0)
    hits = [likeness([unescaped(cell) for cell in cells]) for _, cells in candidates]
    widest = max(len(cells) for _, cells in candidates)
    # A title has a cell or two, and a row of data may hold one expected word: a product's name.
    wide = [number for number, (_, cells) in enumerate(candidates) if len(cells) > min(widest / 2, widest - 1)]
    # A row of numbers may hold many, if the products' names are numbers. It is spelt like its neighbours.
    spellings = [[bool(re.fullmatch(_FIGURE, cell)) for cell in cells] for _, cells in candidates]
    for number in range(wide[0] + 1, len(candidates)):
        figures, neighbours = spellings[number], spellings[number - 1 : number + 2 : 2]
        below_words = len(neighbours[0]) == len(figures) and not any(neighbours[0]) and hits[number - 1] > 0
        if any(figures) and (below_words or any(figures[:2] == other[:2] for other in neighbours)):
            hits[number] = 0
    best = (
        hits.index(max(hits)) if max(hits) > 1 or (max(hits) and hits.index(1) < wide[0] and widest <= 2) else wide[0]
    )
    return candidates[best][0], (hits[best], len(candidates[best][1]))


def say_where(header: Header, rows: Sequence[Sequence[Any]], source: str) -> None:
    """If it is not simply the first row."""
    if header.last > header.first:
        last = next((name for name in reversed(header.names) if name), "")
        warn(f"{source}: {header.last - header.first + 1} rows were joined into the header, as in {last!r}")
    texts = [
        text
        for row in rows[: header.first]
        if (text := " ".join(as_text(cell) for cell in row).strip(SEPARATORS + " "))
    ]
    if texts := [text for text in texts if text.rstrip("=") != "sep"]:
        warn(f"{source}: skipped as a title above the header: {listing((text[:40] for text in texts), most=2)}")


def trimmed(frame: pd.DataFrame, headers: Sequence[str]) -> pd.DataFrame:
    """Without empty rows, or the columns that have neither a header nor a value, which spreadsheets pad rows with."""
    frame = frame.dropna(how="all")
    used = [at for at, header in enumerate(headers) if header or frame.iloc[:, at].notna().any()]
    return frame.iloc[:, used].set_axis([headers[at] for at in used], axis="columns")
