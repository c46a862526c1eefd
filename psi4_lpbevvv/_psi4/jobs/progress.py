"""A line on the terminal that counts the steps of a long job. A pipe or a file gets nothing."""

import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any

_PATIENCE = 3.0  # In seconds.


class Progress:
    def __init__(self, step: str, total: int = 0) -> None:
        self._step, self._total, self._done = step, total, 0
        self._start, self._is_shown = perf_counter(), False

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_error: object) -> None:
        if self._is_shown:
            print(file=sys.stderr, flush=True)

    def counting(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """The same function, each of whose calls is a step."""

        def counted(*args: Any, **kwargs: Any) -> Any:
            result = step(*args, **kwargs)
            self._done, seconds = self._done + 1, perf_counter() - self._start
            if seconds > _PATIENCE and sys.stderr is not None and sys.stderr.isatty():
                rest = f" of {self._total}, {seconds * (self._total / self._done - 1):.0f} s to go" * bool(self._total)
                print(f"\rpsi4_lpbevvv: {self._step} {self._done}{rest}\033[K", end="", file=sys.stderr, flush=True)
                self._is_shown = True
            return result

        return counted
