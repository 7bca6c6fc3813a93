"""What the trainer needs to know of a model of many periods. Every array ends in an axis of runs."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from jaxnv.arrays import XLA_OPTIONS

States = Any  # a pytree, with a state for each run
Parameters = Any  # a NamedTuple of what is trained. Its field `level` is what shifts the proposals up or down.

# A period is hundreds of small kernels, which compile sooner this way and run no slower.
TRAINING_OPTIONS = XLA_OPTIONS | {"xla_cpu_prefer_vector_width": 256}
if jax.__version_info__ < (0, 11):  # Its older code generator halves the time. Later ones are as quick without.
    TRAINING_OPTIONS["xla_cpu_use_fusion_emitters"] = False


class Transition(NamedTuple):
    """One period, played.

    Attributes:
        states: at the start of the next period.
        profit: for each run.
        credits: parts × runs: the profit, split among the parts of the model that can be judged apart. With several
            parts, entry i of the proposals belongs to part i % parts, and so does entry i of the `level`.
        tally: whatever else the model wants averaged over the periods that count.
    """

    states: States
    profit: Array
    credits: Array
    tally: Any = None


class Grid(NamedTuple):
    """The values that each entry of the action may take. The first five are entries × 1.

    Attributes:
        unit: the distance between neighbouring values, or 0 if there is a continuum.
        least: the distance from `low` to the next value, if that is more than a unit.
        spread: about how far the entry moves from one period to the next.
        gates: rows × entries: the entries that must be 1 for this one to count at all. An entry's own number is none.
    """

    low: Array
    high: Array
    unit: Array
    least: Array
    spread: Array
    gates: Any = None


class System(Protocol):
    """A model joined to the form of its rule. It is a pytree, so new numbers never recompile.

    A rule first *proposes* a real number for each entry of the action. The model then rounds and bounds the proposals,
    and plays the period. `period` counts from the start of a simulation, and `drawn` has each run's scenario, as a
    number below `scenarios`.
    """

    @property
    def scenarios(self) -> int: ...

    @property
    def parts(self) -> int:
        """The number of a transition's `credits`."""

    @property
    def grid(self) -> Grid: ...

    @property
    def probes(self) -> Any:
        """Zeros that `advance` adds to some of its numbers, so that the gradient also says what those are worth."""

    def propose(self, parameters: Parameters, states: States, period: Array) -> Array:
        """Entries × runs."""

    def advance(
        self,
        parameters: Parameters,
        states: States,
        proposed: Array,
        period: Array,
        drawn: Array,
        probes: Any,
        blur: Array | None,
    ) -> Transition:
        """Its values are exact, and its kinks have smooth slopes. To explore, it may add `blur` spreads of noise."""

    def recovered(self, states: States) -> States:
        """With any run that a poor rule has led far astray started again."""


def in_float32(values: Any) -> np.ndarray:
    values = np.asarray(values)
    return values if values.dtype == np.int32 else values.astype(np.float32)


def shuffled(scenarios: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Every scenario is used once before any is used again, so that their sampling noise cancels over a few steps."""
    rounds = np.tile(np.arange(scenarios, dtype=np.int32), (-(-int(np.prod(shape)) // scenarios), 1))
    return rng.permuted(rounds, axis=1).ravel()[: np.prod(shape)].reshape(shape)
