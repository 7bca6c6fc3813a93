"""Dataclasses that check their arguments, so that a problem file and a Python caller meet the same rules."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, TypeVar, dataclass_transform, get_args, get_origin

import numpy as np
import pydantic

from jaxnv import limits
from jaxnv.errors import InputError, suggestion

Options = TypeVar("Options")
Amount = Annotated[float, pydantic.Field(ge=0, le=limits.MAGNITUDE)]
Positive = Annotated[float, pydantic.Field(gt=0, le=limits.MAGNITUDE)]
Count = Annotated[int, pydantic.Field(ge=1)]
Seed = Annotated[int, pydantic.Field(ge=0)]

_CONFIG = pydantic.ConfigDict(strict=True, allow_inf_nan=False, arbitrary_types_allowed=True)


def check_keys(given: Iterable[str], known: Iterable[str], place: str | None) -> None:
    known = list(known)
    for key in given:
        if key not in known:
            raise InputError(f"unknown key {key!r}; {suggestion(key, known)}", place=place)


@dataclass_transform(frozen_default=True)
def options(table: str) -> Callable[[type[Options]], type[Options]]:
    """Make a frozen dataclass whose fields are the keys of the problem file's `[table]`."""

    def decorate(plain: type[Options]) -> type[Options]:
        checked: Any = pydantic.dataclasses.dataclass(plain, frozen=True, eq=False, config=_CONFIG)
        fields = {field.name: field.type for field in dataclasses.fields(checked)}
        validate, signature = checked.__init__, inspect.signature(checked)

        @functools.wraps(validate)
        def initialise(self: Options, /, *args: Any, **keys: Any) -> None:
            check_keys(keys, fields, f"[{table}]")
            given = _without_numpy(signature.bind_partial(*args, **keys).arguments if args else keys)
            try:
                validate(self, **given)
            except pydantic.ValidationError as error:
                raise _plainly(error, table, fields) from None

        checked.__init__ = initialise
        return checked

    return decorate


def _without_numpy(value: Any) -> Any:
    """NumPy's scalars become Python's, which are all that strict validation accepts."""
    if isinstance(value, dict):
        return {key: _without_numpy(each) for key, each in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def with_values(old: Any, values: Mapping[str, Any], table: str) -> Any:
    """Options like `old`, which may be just their class, with new values. `where.store` is a key within a key."""
    kind, names = old if isinstance(old, type) else type(old), [field.name for field in dataclasses.fields(old)]
    keys = {} if old is kind else {name: getattr(old, name) for name in names}
    for path, value in values.items():
        key, _, inner = path.partition(".")
        check_keys([key], names, f"[{table}]")
        keys[key] = _with_inner(keys.get(key), inner, value, f"{table}.{key}") if inner else value
    return kind(**keys)


def _with_inner(old: Any, path: str, value: Any, place: str) -> Any:
    if isinstance(old, dict | None):
        return {**(old or {}), path: value}
    if not isinstance(old, list | tuple) or not all(map(dataclasses.is_dataclass, old)):
        raise InputError(f"has no key {path!r}", place=place)
    label, _, rest = path.partition(".")
    at = find_entry([entry.name for entry in old], label, place)
    return [*old[:at], with_values(old[at], {rest: value}, f"[{place}]"), *old[at + 1 :]]


def find_entry(names: Sequence[str | None], label: str, place: str) -> int:
    """One of a list of tables, by its name or by its number from 1."""
    labels = {str(number + 1): number for number in range(len(names))} | {
        name: at for at, name in enumerate(names) if name
    }
    if label not in labels:
        raise InputError(
            f"has no entry {label!r}; {suggestion(label, labels) if labels else 'there are none'}", place=place
        )
    return labels[label]


def _plainly(error: pydantic.ValidationError, table: str, fields: dict[str, Any]) -> InputError:
    first = error.errors()[0]
    raised = first.get("ctx", {}).get("error")
    if isinstance(raised, InputError):
        return raised
    key, given = str(first["loc"][0]), first["input"]
    if first["type"] == "missing":
        cause = "is missing; add it"
    elif choices := next(
        (get_args(kind) for kind in (fields[key], *get_args(fields[key])) if get_origin(kind) is Literal), None
    ):
        cause = f"{given!r} is not known; {suggestion(str(given), choices)}"
    else:
        cause = f"{first['msg'].removeprefix('Input ')}, not {given!r}"
    entry = f".{first['loc'][1]}" if key == "resources" and first["loc"][1:] else ""
    return InputError(cause, place=f"[{table}] {key}{entry}")
