"""The one way in which this package compiles a function."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from .kernel_cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation lets sums vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


_NOTICE = (
    "psi4_lpbevvv: compiling the kernels for this kind of job, which takes a minute or two. Later jobs load them "
    "from disk. To compile them all ahead, run: python -m psi4_lpbevvv compile"
)

announcers: list[Callable[[str], object]] = [lambda notice: print(notice, file=sys.stderr, flush=True)]
"""Who is told when this process first compiles a kernel. A host adds its output file."""


class NotCachedError(Exception):
    """A kernel would have to be compiled."""


class _Compilation(event.Listener):
    """Numba raises this event only for what it has not found in its cache, and for one thread at a time."""

    announced = False
    seconds = 0.0
    _depth, _start, _is_refused = 0, 0.0, False

    @contextmanager
    def refused(self) -> Iterator[None]:
        self._is_refused = True
        try:
            yield
        finally:
            self._is_refused = False

    def on_start(self, started: Any) -> None:
        self._depth, self._start = self._depth + 1, self._start if self._depth else perf_counter()
        if self._is_refused:
            raise NotCachedError
        if not self.announced and started.data["dispatcher"].__module__.startswith("psi4_lpbevvv."):
            self.announced = True
            for announce in announcers:
                announce(_NOTICE)

    def on_end(self, _ended: Any) -> None:
        self._depth -= 1
        self.seconds += 0.0 if self._depth else perf_counter() - self._start


compilation = _Compilation()
event.register("numba:compile", compilation)


def compiled(function: Function, **options: object) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk where that is possible."""
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if dispatcher is not function:  # It is under NUMBA_DISABLE_JIT.
        keep_on_disk(dispatcher)
    return cast(Function, dispatcher)


def borrowing(function: Function) -> Function:
    """Compile a short routine that makes no arrays, and so need not count the references to those that it is given."""
    return compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a helper into its callers.

    Inside a hot loop, pass it scalars only: an array argument is reference-counted, which defeats the vectoriser.
    """
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
