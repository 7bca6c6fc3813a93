"""Blocks of a sweep on a Dask cluster. Nothing here is imported, and no port opens, without a scheduler."""

import importlib.metadata
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from typing import Any

import jaxnv
from jaxnv.errors import InputError
from jaxnv.studies.blocks import Answers, Study, as_finished, in_blocks
from jaxnv.studies.points import Point

_PLACE = "scheduler"
_PATIENCE = 10  # seconds, to connect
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
        client = distributed.Client(scheduler, timeout=_PATIENCE, set_as_default=False) if own else scheduler
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot connect ({error}); start `dask scheduler` there first", place=_PLACE) from None
    try:
        _check_workers(client)
        # A task, unlike scattered data, is made again if the worker that held it dies.
        shared = client.submit(_unwrap, _Opaque(study), pure=False)

        def threads() -> int:
            return max(sum(client.nthreads().values()), 1)

        executor = client.get_executor(pure=False)
        yield from as_finished(
            lambda block: executor.submit(_solve_block, shared, _Opaque(block)),
            in_blocks(points, min(study.batch_size, -(-count // threads()))),
            lambda: _BLOCKS_PER_THREAD * threads(),
        )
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


def _check_workers(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=6 * _PATIENCE)
    except TimeoutError:
        raise InputError("has no workers; start some with `dask worker ADDRESS`", place=_PLACE) from None
    # The function is the standard library's, so a worker without jaxnv can still answer.
    for worker, version in client.run(importlib.metadata.version, "jaxnv", on_error="return").items():
        if version != jaxnv.__version__ and not isinstance(version, OSError):
            has = f"jaxnv {version}" if isinstance(version, str) else "no jaxnv"
            raise InputError(f"the worker {worker} has {has}; install jaxnv {jaxnv.__version__} there", place=_PLACE)
