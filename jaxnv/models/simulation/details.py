"""What an instance of a user's simulation has besides its scenarios."""

from typing import NamedTuple

import numpy as np

from jaxnv.demand.paths import Paths
from jaxnv.models.simulation.keys import Terms


class SimulationDetails(NamedTuple):
    terms: Terms
    paths: Paths
    columns: dict[str, np.ndarray]  # what the step is given as `products`
