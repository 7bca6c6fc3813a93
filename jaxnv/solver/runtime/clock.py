"""The time limit, and word of progress."""

import math
import time
from collections.abc import Callable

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
