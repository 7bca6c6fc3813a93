"""How long an ascent runs and how it cools, and how strictly successive halving then prunes."""

import math
from typing import Any, NamedTuple


class Schedule(NamedTuple):
    """One ascent. Step sizes and temperatures are in demand scales, and fall geometrically from first to last."""

    steps: int
    chunks_per_step: int = 1  # Each step takes the next ones, so that all steps together see many scenarios.
    first_step: Any = 1.0
    last_step: Any = 1.0
    first_temperature: Any = 1.0
    last_temperature: Any = 1.0
    chunks_evaluated: int = 1  # The orders that it reaches are evaluated on this many chunks, without smoothing.
    delay: float = 1.0  # Above 1, the step size stays large for longer.
    steps_skipped: int = 0  # It stops this many steps early, which lets a trace see each of them.

    def progress(self, step: Any) -> Any:
        """From 0 at the first step to 1 at the last. Like the next two, it takes NumPy's numbers or JAX's."""
        return step / (self.steps - 1 + (self.steps <= 1) * (2 - self.steps))

    def step_size(self, progress: Any) -> Any:
        return self.first_step * (self.last_step / self.first_step) ** progress**self.delay

    def temperature(self, progress: Any) -> Any:
        return self.first_temperature * (self.last_temperature / self.first_temperature) ** progress

    @property
    def passes(self) -> int:
        """Over one chunk."""
        return self.steps * self.chunks_per_step + self.chunks_evaluated


class Round(NamedTuple):
    """One round of successive halving. With no slack given, no candidate is dropped."""

    schedule: Schedule
    slack: float = math.inf  # A candidate may still gain this part of its profit scale on the leader, by ascending.
    least: int = 1  # This many go on in any case, as they cost little and one may yet catch up.
    most: int = 2**24

    @property
    def prunes(self) -> bool:
        return self.slack < math.inf
