"""Blocks of a sweep on a Dask cluster. Nothing here is imported, and no port opens, without a scheduler."""

import importlib.metadata
import time
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from typing import Any

from jaxnv.errors import InputError, warn
from jaxnv.studies.blocks import Answers, Study, as_finished, in_blocks
from jaxnv.studies.stacks import Point
from jaxnv.version import __version__

_PLACE = "scheduler"
_CONNECT_TIMEOUT = 10  # seconds
_WAIT_FOR_A_WORKER = 60  # seconds
_BLOCKS_PER_THREAD = 2  # one at work and one waiting


def solve_on_cluster(
    study: Study, points: Iterable[tuple[int, Point]], count: int, scheduler: Any
) -> Generator[Answers]:
    """`scheduler` is an address or a `distributed.Client`. The blocks of a worker that dies go to another."""
    try:
        import distributed
    except ImportError:
        raise InputError("needs Dask; install jaxnv's `dask` extra", place=_PLACE) from None
    own = not isinstance(scheduler, distributed.Client)
    if own and not (isinstance(scheduler, str) and scheduler.strip()):  # or Dask would start a cluster of its own
        raise InputError(f"should be an address, such as tcp://127.0.0.1:8786, not {scheduler!r}", place=_PLACE)
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False) if own else scheduler
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot connect ({error}); start `dask scheduler` there first", place=_PLACE) from None
    try:
        workers = _Workers(client)
        size = min(study.batch_size_on(study.problem.solver.device), -(-count // workers.threads()))
        # A task, unlike scattered data, is made again if the worker that held it dies.
        shared, executor = client.submit(_unwrap, _Opaque(study), pure=False), client.get_executor(pure=False)
        try:
            for answers in as_finished(
                lambda block: executor.submit(_solve_block, shared, _Opaque(block)),
                in_blocks(points, size),
                lambda: _BLOCKS_PER_THREAD * workers.threads(),
            ):
                workers.check()  # One that has just joined may have solved this block, which must not be saved then.
                yield answers
        except Exception:
            workers.check()  # A worker without jaxnv fails in Dask's words, and this says why.
            raise
        finally:
            executor.shutdown(wait=False)  # The blocks that are left must not stay on a client that is the caller's.
    except (OSError, CancelledError, distributed.KilledWorker) as error:
        raise InputError(f"the cluster failed ({error}); run the sweep again to go on", place=_PLACE) from None
    finally:
        if own:
            client.close()


class _Opaque:
    """Dask would otherwise search lists and dataclasses for tasks, and rebuild them."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unwrap(wrapped: _Opaque) -> _Opaque:
    return wrapped


def _solve_block(study: _Opaque, block: _Opaque) -> Answers:
    return study.content.solve_block(block.content)


class _Workers:
    """Who is at work. Each is checked when it is first seen, whenever it joins."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()

    def check(self) -> int:
        """The threads that there are now."""
        threads = self._client.nthreads()
        if new := sorted(threads.keys() - self._checked):
            # The function is the standard library's, so a worker without jaxnv can still answer.
            versions = self._client.run(importlib.metadata.version, "jaxnv", workers=new, on_error="return")
            for worker, version in versions.items():
                if version != __version__ and not isinstance(version, OSError):
                    has = f"jaxnv {version}" if isinstance(version, str) else "no jaxnv"
                    cause = f"the worker {worker} has {has}; install jaxnv {__version__} there"
                    raise InputError(cause, place=_PLACE)
            self._checked.update(worker for worker, version in versions.items() if isinstance(version, str))
        return sum(threads.values())

    def threads(self) -> int:
        """If there are none it says so, and waits for a worker."""
        if threads := self.check():
            return threads
        lost = "has lost its last worker" if self._checked else "has no workers"
        warn(f"the scheduler {lost}; waiting up to {_WAIT_FOR_A_WORKER:g} s for one to join")
        deadline = time.monotonic() + _WAIT_FOR_A_WORKER
        while time.monotonic() < deadline:
            time.sleep(0.2)
            if threads := self.check():
                return threads
        remedy = (
            "start some with `dask worker ADDRESS`, and run the sweep again; a checkpoint keeps the finished points"
        )
        raise InputError(f"{lost}, and none joined in {_WAIT_FOR_A_WORKER:g} s; {remedy}", place=_PLACE)
