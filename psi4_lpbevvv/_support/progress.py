"""Progress on a terminal. A pipe or a file gets nothing, and nor does a short wait."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from tqdm import tqdm

_PATIENCE = 3.0  # In seconds.
_OF_FRACTIONS = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def progress(stage: str) -> AbstractContextManager[Callable[[float], object]]:
    """It gives a function that is told each fraction of the stage that has been done."""
    return _bar(stage, total=1.0 + 1e-9, bar_format=_OF_FRACTIONS, leave=False)  # The fractions have rounding errors.


def counted_steps(step: str, total: int | None, leave: bool = True) -> AbstractContextManager[Callable[[], object]]:
    """It gives a function to call after each step. With `leave`, the last count stays on the terminal."""
    return _bar(step, total=total, unit="step", leave=leave)


@contextmanager
def _bar(name: str, **style: Any) -> Iterator[Callable[..., object]]:
    if not (sys.stderr and sys.stderr.isatty()):  # A disabled tqdm still has a lock that forks would share.
        yield lambda *_: None
        return
    with tqdm(desc=f"psi4_lpbevvv: {name}", delay=_PATIENCE, **style) as bar:
        yield bar.update
