"""The time limit and the report of progress, and where a batch of problems runs."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

Progress = Callable[[str, int, int], None]  # what is being done, and how many of how many parts are finished


class Clock:
    def __init__(self, limit: float | None, progress: Progress | None = None) -> None:
        self._deadline = time.monotonic() + (math.inf if limit is None else limit)
        self.report: Progress = progress or (lambda stage, done, total: None)
        self.cut_short = False  # whether any work was skipped for lack of time

    @property
    def remaining(self) -> float:
        return self._deadline - time.monotonic()

    def expired(self) -> bool:
        """Ask only when there is more work to do: a yes marks the plan as cut short."""
        self.cut_short |= self.remaining <= 0
        return self.cut_short


class Runtime(NamedTuple):
    """How a batch is run. Only the optimiser and the time limit can change a plan."""

    clock: Clock
    devices: tuple[Any, ...]
    optimizer: Any = None  # an Optax transformation in place of the default
    capacity: int = 1  # the most problems in a batch, which is part of the compiled program's shape
