"""Reading a long history of till lines."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmark.measure import Fact, in_new_process

NAMES = [f"{number:05}" for number in range(200)]
PROBLEM = 'products = "products.csv"\n[substitution]\nrule = "none"\n[demand]\nhistory = "sales.csv"\n'


def long_history(device: str) -> Iterator[Fact]:
    rng, runs = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"name": NAMES, "price": 2, "cost": 1}).to_csv(Path(folder, "products.csv"), index=False)
        Path(folder, "problem.toml").write_text(PROBLEM)
        for rows in (1_000_000, 5_000_000):
            times = np.datetime64("2022-01-01T00:00") + np.sort(rng.integers(1000 * 24 * 60, size=rows))
            lines = {"date": times.astype(str), "product": rng.choice(NAMES, rows), "demand": rng.integers(1, 5, rows)}
            pd.DataFrame(lines).to_csv(Path(folder, "sales.csv"), index=False)
            runs.append(in_new_process("load", Path(folder, "problem.toml")))
    measured = "; ".join(f"{run['seconds'][0]:.1f} s, {run['gigabytes']:.2f} GB" for run in runs)
    yield Fact("Loading 1 and 5 million till lines with times of day", measured)
