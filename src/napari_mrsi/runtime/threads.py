"""Runs a task on blocks of voxels in parallel threads, with progress reports and cancelling."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.runtime.errors import Cancelled, MrsiError

T = TypeVar("T")


@cache
def _thread_controller() -> Any:
    """Return the object that sets the number of threads of the loaded BLAS libraries."""
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Return a context that limits BLAS to one thread, which leaves the cores to our threads."""
    return _thread_controller().limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class Work:
    """The options for running and monitoring a long computation. They never change its result.

    Attributes
    ----------
    workers
        The number of threads, or None for one per core.
    progress
        A function that is called as ``progress(activity, done, total)``, with a text such as
        "Removing water" and the counts of finished and of all units of work. Both counts are 0
        where they are unknown.
    cancelled
        A function that is called between blocks. If it returns true, `Cancelled` is raised.
    """

    workers: int | None = None
    progress: Callable[[str, int, int], None] | None = None
    cancelled: Callable[[], bool] | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise MrsiError(f"There cannot be {self.workers} workers", "Ask for 1 or more")

    def report(self, activity: str, done: int = 0, total: int = 0) -> None:
        """Report progress, or raise `Cancelled` if the caller has asked to stop."""
        if self.cancelled is not None and self.cancelled():
            raise Cancelled
        if self.progress is not None:
            self.progress(activity, done, total)

    def map(
        self,
        activity: str,
        task: Callable[[NDArray[np.intp]], T],
        blocks: Sequence[NDArray[np.intp]],
    ) -> Iterator[tuple[NDArray[np.intp], T]]:
        """Run ``task(block)`` on threads, and yield (block, result) in the order of the blocks.

        A block is an array of indices. At most two blocks per thread are submitted at a time.
        """

        def run_without_warnings(block: NDArray[np.intp]) -> T:
            # A bad voxel is reported by its status, so NumPy's warnings about it are not needed.
            with np.errstate(all="ignore"):
                return task(block)

        workers = self.workers or cores()
        done = 0
        total = sum(map(len, blocks))
        self.report(activity, done, total)

        pending: deque[Future[T]] = deque()
        with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
            try:
                for index, block in enumerate(blocks):
                    for next_block in blocks[index + len(pending) : index + 2 * workers]:
                        pending.append(pool.submit(run_without_warnings, next_block))
                    yield block, pending.popleft().result()
                    done += len(block)
                    self.report(activity, done, total)
            finally:
                pool.shutdown(cancel_futures=True)


def in_blocks(voxels: NDArray[np.intp], size: int) -> list[NDArray[np.intp]]:
    """Split indices into consecutive blocks of ``size``. The last block may be shorter."""
    return [voxels[start : start + size] for start in range(0, len(voxels), size)]


def cores() -> int:
    """Return how many cores this process may use. On a cluster, the machine may have more."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
