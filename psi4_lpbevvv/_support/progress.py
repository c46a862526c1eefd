"""Progress on a terminal. A pipe or a file gets nothing, and nor does a short wait."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 3.0  # In seconds.
_OF_FRACTIONS = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@contextmanager
def progress(stage: str) -> Iterator[Callable[[float], object]]:
    """It gives a function that is told each fraction of the stage that has been done."""
    total = 1.0 + 1e-9  # The fractions have rounding errors.
    with tqdm(
        desc=f"psi4_lpbevvv: {stage}", total=total, bar_format=_OF_FRACTIONS, delay=_PATIENCE, disable=None, leave=False
    ) as bar:
        yield bar.update


@contextmanager
def counted_steps(step: str, total: int | None, leave: bool = True) -> Iterator[Callable[[], object]]:
    """It gives a function to call after each step. With `leave`, the last count stays on the terminal."""
    with tqdm(
        desc=f"psi4_lpbevvv: {step}", total=total, unit="step", delay=_PATIENCE, disable=None, leave=leave
    ) as bar:
        yield bar.update
