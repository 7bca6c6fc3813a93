"""Amounts and dates in a planner's words."""

import datetime
from typing import Any

import numpy as np

from jaxnv.errors import counted
from jaxnv.models.replenishment.timetable import Sourcing


def amount(units: float) -> str:
    return f"{units:z,.0f}" if abs(units) >= 10 else f"{round(units, 1 if abs(units) >= 0.5 else 2):zg}"


def dates_of(sourcing: Sourcing, periods: np.ndarray) -> np.ndarray:
    """As text, or the periods themselves if demand has no dates."""
    return periods if sourcing.days is None else sourcing.days[periods].astype(str).astype(object)


def in_words(date: Any) -> str:
    """One of `dates_of`, such as "on Mon 2025-06-02" or "in 3 periods"."""
    if isinstance(date, str):
        return f"on {datetime.date.fromisoformat(date):%a} {date}"
    return f"in {counted(date, 'period')}" if date else "now"
