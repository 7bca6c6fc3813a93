import gc
import os
import sys
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (loads its BLAS, so that the limit below reaches it)
import threadpoolctl
from hypothesis import settings

from jaxnv.cli import main

os.environ["JAXNV_CACHE_DIR"] = ""  # commands run in other processes must not touch the user's cache either
# The tests run in a process for each core, where idle BLAS threads would spin on one another's.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpoolctl.threadpool_limits(1, "blas")
# The tests' problems are small, so XLA's last optimisations take longer than they save.
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=1"
if jax.__version_info__ < (0, 11):
    # Half of the suite's time is compilation, which this version's older code generator does twice as fast. Later
    # versions compile that fast by themselves, and have no such flag.
    os.environ["XLA_FLAGS"] = f"{os.environ['XLA_FLAGS']} --xla_cpu_use_fusion_emitters=false"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process. Any exception but its exit fails the test, as a traceback would."""
    monkeypatch.setattr(gc, "freeze", lambda: None)
    monkeypatch.setattr(gc, "set_threshold", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxnv", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Run(stopped.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def shop(tmp_path):
    """Write a small valid problem, with any of its files replaced, and return the problem file's path."""

    def write(**files):
        contents = {
            "problem": 'products = "products.csv"\n[defaults]\nwalk_away = 0.5\n[demand]\nhistory = "sales.csv"\n',
            "products": "name,price,cost,salvage\nnavy,9,6,3\nred,10,6,3\nolive,8,5,1\n",
            "sales": "date,navy,red,olive\nmon,10,4,7\ntue,14,6,2\nwed,8,9,5\n",
        }
        for name, text in (contents | files).items():
            path = tmp_path / (f"{name}.toml" if name == "problem" else f"{name}.csv")
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "problem.toml"

    return write


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def first_weights(monkeypatch):
    """Rules keep the weights that training would start from, which spares compiling it in tests of what follows."""
    from jaxnv.models.replenishment import search, training

    def untrained(shop, clock, near, by_switch):
        return training.OrderingRule(
            shop, shop.first_weights(), np.zeros(len(shop.lead)), shop.feasible.no_multipliers()
        )
        yield

    def as_it_is(rule, *_):
        return rule
        yield

    monkeypatch.setattr(training, "_trained", untrained)
    monkeypatch.setattr(search, "improvement", as_it_is)
    monkeypatch.setattr("jaxnv.models.replenishment.exact._CELLS", 2**14)
    monkeypatch.setattr("jaxnv.models.replenishment.polish._MOST_ROUNDS", 0)
    monkeypatch.setattr(training, "_JUDGED_CELLS", 2**8)
