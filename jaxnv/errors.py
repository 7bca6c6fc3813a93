"""How jaxnv tells a user that the input is wrong."""

import difflib
import json
import linecache
import re
import shlex
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, SupportsInt

_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


class InputError(ValueError):
    """Input that jaxnv cannot use. The message names the file, the place in it, the cause and the remedy."""

    def __init__(self, cause: str, source: str | None = None, place: str | None = None) -> None:
        super().__init__(cause)
        self.cause, self.source, self.place = cause, source, place

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.place, self.cause) if part)


class InfeasibleError(InputError):
    """Constraints that are each valid, but that no plan can meet together."""


class Reading(NamedTuple):
    """One way to read a file, and the keys of the problem file that choose it."""

    meaning: str
    keys: Mapping[str, Any]

    @property
    def flags(self) -> str:
        return " ".join(f"--set {shlex.quote(f'{key}={_as_typed(value)}')}" for key, value in self.keys.items())


class AmbiguityError(InputError):
    """Input that has more than one plausible reading. A command may ask which is meant.

    If the first reading is `likely`, the file itself gives good evidence for it.
    """

    def __init__(
        self,
        question: str,
        source: str | None = None,
        place: str | None = None,
        readings: Sequence[Reading] = (),
        likely: bool = False,
    ) -> None:
        choices = "; or ".join(f"{reading.flags} ({reading.meaning})" for reading in readings)
        super().__init__(f"{question}: {choices}" if choices else question, source, place)
        self.question, self.readings, self.likely = question, tuple(readings), likely


def _as_typed(value: Any) -> str:
    """A value as `--set` takes it: TOML, though plain words need no quotes."""
    plain = isinstance(value, str) and re.fullmatch(r"(?!(true|false|inf|nan)$)[^\W\d][\w -]*(?<! )", value)
    return value if plain else json.dumps(value, ensure_ascii=False)


class InputWarning(UserWarning):
    """Input that jaxnv used, but perhaps not in the way that its author meant."""


def warn(message: str) -> None:
    held = _held.get()
    if held is None:
        warnings.warn(message, InputWarning, stacklevel=3)
    elif message not in held:
        held.append(message)


@contextmanager
def warnings_held() -> Iterator[list[str]]:
    """Collect this thread's distinct warnings instead of giving them."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def blaming(source: str | None) -> Iterator[None]:
    """Name `source` in any input error that does not name a file already."""
    try:
        yield
    except InputError as error:
        error.source = error.source or source
        raise


def error_at(line: tuple[str, int], cause: str) -> InputError:
    """An error that quotes a line of the user's own code, which is given by its file and number."""
    text = linecache.getline(*line).strip()
    stop = "" if cause.endswith((".", "?")) else "."
    return InputError(cause + f"{stop} The line is: {text}" * bool(text), line[0], f"line {line[1]}")


def nearest(word: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    """The known word that `word` is most likely a misspelling of."""
    by_folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=likeness)
    return by_folded[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A remedy for an unknown word: the nearest known one, or else all of them."""
    known = list(known)
    match = nearest(word, known)
    return f"did you mean {match!r}?" if match else f"choose from {listing(known, most=20)}"


def listing(words: Iterable[str], most: int = 8) -> str:
    quoted = [repr(word) for word in words]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def counted(count: SupportsInt, thing: str, things: str | None = None) -> str:
    return f"1 {thing}" if int(count) == 1 else f"{int(count):,} {things or thing + 's'}"


def printable(text: str) -> str:
    """Users' text with its control codes spelt out, so that a terminal shows them rather than obeys them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda code: repr(code[0])[1:-1], text)
