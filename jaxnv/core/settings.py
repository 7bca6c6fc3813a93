"""How to solve. The defaults need no tuning."""

from typing import Annotated, Literal

import numpy as np
import pydantic

from jaxnv.options import Positive, Seed, options


@options("solver")
class Settings:
    """The `[solver]` table.

    Attributes:
        method: "gradient" is the JAX ascent; "random-walk" is Ma et al.'s method in NumPy, and far slower.
        acceptance: what the random walk calls better: more "profit", or a smaller "residual" of equation 14.
        search: "exhaustive" tries every assortment; "local" adds, drops and swaps; "auto" picks by size.
        effort: a multiple of the usual number of starts and rounds in the local search.
        time_limit: seconds after which the best plan so far is returned.
        device: "cpu", "gpu", or a numbered one such as "gpu:1"; "auto" is JAX's default device.
        seed: for the solver's own random choices. The scenarios have a seed of their own.
    """

    method: Literal["gradient", "random-walk"] = "gradient"
    acceptance: Literal["profit", "residual"] = "profit"
    search: Literal["auto", "exhaustive", "local"] = "auto"
    effort: Annotated[int, pydantic.Field(ge=1, le=1000)] = 1
    time_limit: Positive | None = None
    device: str = "auto"
    seed: Seed = 0

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)
