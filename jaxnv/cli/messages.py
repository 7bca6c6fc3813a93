"""What goes to standard error: errors, warnings, questions and progress."""

import ctypes
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxnv.errors import AmbiguityError, InputWarning, Reading, printable

_QUIET_SECONDS = 10.0  # between lines of progress, where there is no terminal to draw a bar on


def say(kind: str, message: str) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def can_ask() -> bool:
    return sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()


def ask(doubt: AmbiguityError) -> Reading:
    """Let the user choose a reading. With no answer, the doubt stands as an error."""
    say("question", ": ".join(filter(None, (doubt.source, doubt.place, doubt.question))))
    choices = {str(number): reading for number, reading in enumerate(doubt.readings, start=1)}
    for number, reading in choices.items():
        say(f"  {number}", reading.meaning)
    while True:
        print("Type its number, or nothing to stop: ", end="", file=sys.stderr, flush=True)
        if not (answer := sys.stdin.readline().strip()):
            raise doubt
        if answer in choices:
            return choices[answer]


@contextmanager
def warnings_afterwards(sifted: Callable[[list[str]], list[str]] = list) -> Iterator[None]:
    """Hold warnings back until the input has been accepted, so that an error stands alone."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield
    for message in sifted([str(warning.message) for warning in caught]):
        say("warning", message)


@contextmanager
def warnings_at_once() -> Iterator[None]:
    """For what cannot wait until the work is done."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", str(message))
        yield


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    if not sys.stderr.isatty():
        yield _progress_lines()
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)
        # A finished task would stop the elapsed time, and every stage but the last is followed by more.
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total + 1e-3)


@contextmanager
def native_output_hidden() -> Iterator[None]:
    """HiGHS prints stray lines from C++, whatever it is told, and they would corrupt the JSON."""
    sys.stdout.flush()
    kept = os.dup(1)
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL(None if os.name == "posix" else "ucrtbase").fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def _progress_lines() -> Callable[[str, int, int], None]:
    last = time.monotonic()

    def report(stage: str, done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= _QUIET_SECONDS:
            last = time.monotonic()
            say("progress", f"{stage}: {done:,} of {total:,}")

    return report
