"""Any result as a file, in the format that its name asks for."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import pandas as pd

from jaxnv.errors import InputError
from jaxnv.files.output import check_output, write_whole
from jaxnv.problem.plan import FORMAT, Plan

# A spreadsheet runs a cell that starts with one of these; a leading apostrophe keeps it text.
RISKY_START = r"(?=[=+\-@'])"


class Result(Protocol):
    def to_dict(self) -> dict[str, Any]: ...

    def to_frame(self) -> pd.DataFrame: ...


class Comparison(NamedTuple):
    plans: Mapping[str, Plan]

    def to_dict(self) -> dict[str, Any]:
        plans = {policy: plan.to_dict() for policy, plan in self.plans.items()}
        if baseline := plans.pop("baseline", None):
            gain = plans["global"]["expected_profit"] - baseline["expected_profit"]
            return {"format": FORMAT, "plans": list(plans.values()), "baseline": baseline, "gain_over_baseline": gain}
        return {"format": FORMAT, "plans": list(plans.values())}

    def to_frame(self) -> pd.DataFrame:
        return pd.concat(
            plan.to_frame().assign(
                policy=policy, assumed_profit=plan.assumed_profit, expected_profit=plan.expected_profit
            )
            for policy, plan in self.plans.items()
        )


class Rows(NamedTuple):
    frame: pd.DataFrame

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "rows": records(self.frame)}

    def to_frame(self) -> pd.DataFrame:
        return self.frame


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def as_json(result: Result) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n"


def _as_csv(result: Result) -> str:
    frame = result.to_frame().copy()
    for column in frame.columns:
        if pd.api.types.is_string_dtype(frame[column]):
            frame[column] = frame[column].str.replace(f"^{RISKY_START}", "'", regex=True)
    frame.columns = frame.columns.str.replace(f"^{RISKY_START}", "'", regex=True)
    return frame.to_csv(index=False, lineterminator="\n")


_WRITERS: dict[str, Callable[[Result], str | bytes]] = {".csv": _as_csv, ".json": as_json}


def check_result_path(path: Path, inputs: Iterable[Path], endings: Collection[str] = tuple(_WRITERS)) -> None:
    check_output(path, inputs)
    if path.suffix.lower() not in endings:
        raise InputError(f"end the name with {' or '.join(endings)}, which chooses the format", str(path))


def write_result(result: Result, path: Path) -> None:
    write_whole(path, _WRITERS[path.suffix.lower()](result))
