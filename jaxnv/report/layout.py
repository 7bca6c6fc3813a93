"""How tables and figures are set out in the terminal."""

import datetime
import math
from collections.abc import Callable, Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxnv.errors import printable


def plain(text: str) -> Text:
    """Users' text, with neither its markup nor its control codes obeyed."""
    return Text(printable(text))


def day_and_date(period: str) -> str:
    return f"{datetime.date.fromisoformat(period):%a} {period}"


def new_table(headers: Sequence[str], footers: Sequence[str] = ()) -> Table:
    table = Table(box=box.SIMPLE, show_footer=bool(footers), show_edge=False, pad_edge=False, collapse_padding=True)
    for at, header in enumerate(headers):
        table.add_column(_lines(header), footers[at] if footers else "", justify="right" if at else "left")
    return table


def print_table(table: Table) -> None:
    """A narrow window may wrap a line, but no name or digit is ever cut."""
    console = Console(highlight=False)
    table.width = console.measure(table, options=console.options.update_width(1_000_000)).maximum
    console.print(table, crop=False)
    console.print()


def print_text(text: str, style: str | None = None) -> None:
    Console(highlight=False).print(_lines(text), style=style, soft_wrap=True)


def print_fields(fields: Iterable[tuple[str, str]]) -> None:
    console = Console(highlight=False)
    for label, value in fields:
        console.print(Text.assemble((f"{label:<20}", "bold"), printable(value)), soft_wrap=True)


def formatter(values: Iterable[float], least_decimals: int) -> Callable[[float], str]:
    """One number of decimals for a column: enough to show its largest value to three digits."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0) or 1
    decimals = min(max(least_decimals, 2 - math.floor(math.log10(largest))), 12)
    return lambda value: "" if math.isnan(value) else f"{value:z,.{decimals}f}"


def _lines(text: str) -> Text:
    return Text("\n".join(map(printable, text.split("\n"))))
