"""Threads for compiled kernels.

The kernels release the GIL and run on plain Python threads. Numba's own pool is fixed in size at start-up and
would bring a second OpenMP runtime into Psi4; these threads follow Psi4's thread count from job to job.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  Loads the BLAS that Numba calls, so that the controller sees it.
from threadpoolctl import ThreadpoolController

from .arrays import Floats, aligned
from .atomics import new_queue

_ELEMENTS_PER_TASK = 1 << 18
Item = TypeVar("Item")
Value = TypeVar("Value")


class ThreadPool:
    """A number of threads that share out tasks."""

    def __init__(self, size: int) -> None:
        self.size = size

    def map(self, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """Return function(item) for each item, in order. The calling thread works too."""
        tasks = list(enumerate(items))[::-1]
        results: dict[int, Value] = {}

        def work() -> None:
            try:
                while True:
                    try:
                        index, item = tasks.pop()
                    except IndexError:
                        return
                    results[index] = function(item)
            finally:
                tasks.clear()  # After an error or an interrupt, the other threads stop too.

        with serial_blas():
            helpers = [_executor(self.size - 1).submit(work) for _ in range(min(self.size, len(tasks)) - 1)]
            try:
                work()
            finally:
                wait(helpers)
        for helper in helpers:
            helper.result()
        return [results[index] for index in range(len(results))]

    def over_ranges(self, function: Callable[[int, int], Value], count: int, longest: int) -> list[Value]:
        """Call function(start, stop) on pieces of range(count), each at most `longest` long."""
        pieces = self.size * -(-count // (longest * self.size))
        edges = sorted({count * piece // pieces for piece in range(pieces + 1)}) if count else []
        return self.map(lambda piece: function(edges[piece], edges[piece + 1]), range(len(edges) - 1))

    def run_tasks(self, kernel: Callable[..., Value], tasks: int, *arguments: object) -> list[Value]:
        """Run kernel(queue, *arguments) on each thread. It takes its tasks from the queue, and never needs the GIL."""
        queue = new_queue(tasks)
        return self.map(lambda _: kernel(queue, *arguments), range(max(1, min(self.size, tasks))))

    def zeros(self, *shape: int) -> Floats:
        """Aligned zeros to add to.

        Those of np.zeros share one page until they are written, and each copy of it interrupts all threads.
        """
        out = aligned(*shape)
        flat = out.reshape(-1)
        if len(flat) < _ELEMENTS_PER_TASK:
            flat.fill(0.0)
        else:
            self.over_ranges(lambda start, stop: flat[start:stop].fill(0.0), len(flat), _ELEMENTS_PER_TASK)
        return out


class _BlasUsers:
    lock = threading.Lock()
    count = 0
    limits = ExitStack()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to the calling thread, and then leave all thread counts as they were."""
    with ExitStack() as of_this_thread:
        # A BLAS built on OpenMP sets OpenMP's count with its own, and that is Psi4's: it is put back last.
        of_this_thread.enter_context(_libraries("openmp").limit(limits=None))
        for set_count in _setters_of_mkl():
            of_this_thread.callback(set_count, set_count(1))
        with _BlasUsers.lock:  # The limits of other libraries may be global, so the last of their users lifts them.
            if _BlasUsers.count == 0:
                _BlasUsers.limits.enter_context(_other_blas().limit(limits=1))
            _BlasUsers.count += 1
        try:
            with _libraries("openmp").limit(limits=1):
                yield
        finally:
            with _BlasUsers.lock:
                _BlasUsers.count -= 1
                if _BlasUsers.count == 0:
                    _BlasUsers.limits.close()


@cache
def _setters_of_mkl() -> list[Callable[[int], int]]:
    """Each sets one thread's count and returns the last, which is zero if that thread follows the host's setting."""
    libraries = _libraries("blas").select(internal_api="mkl").lib_controllers
    return [library.dynlib.MKL_Set_Num_Threads_Local for library in libraries]


@cache
def _other_blas() -> ThreadpoolController:
    return _libraries("blas").select(internal_api=["openblas", "blis", "flexiblas"])


@cache
def _libraries(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=kind)


def available_cores() -> set[int]:
    """Those that this process was given. Under OMP_PROC_BIND, OpenMP has since bound the calling thread to a few."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    if {"OMP_PROC_BIND", "OMP_PLACES", "KMP_AFFINITY", "GOMP_CPU_AFFINITY"} & os.environ.keys():
        for openmp in (library.dynlib for library in _libraries("openmp").lib_controllers):
            for place in range(openmp.omp_get_num_places()):
                members = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
                openmp.omp_get_place_proc_ids(place, members)
                cores.update(members)
    return cores


def unbind() -> None:
    """Let the calling thread run on any core. A new one would share those of the thread that started it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, available_cores())


@cache
def _executor(workers: int) -> ThreadPoolExecutor:
    """The counts of OpenMP and MKL belong to a thread, so each worker sets its own."""

    def limit() -> None:
        _libraries("openmp").limit(limits=1)
        for set_count in _setters_of_mkl():
            set_count(1)
        unbind()

    return ThreadPoolExecutor(workers, "lpbevvv", limit)


if hasattr(os, "register_at_fork"):  # A forked child has the pool but not its threads.
    os.register_at_fork(after_in_child=_executor.cache_clear)
