"""Timing and tables."""

from collections.abc import Callable, Iterable, Sequence
from time import perf_counter
from typing import TypeVar

THREADS = 2
Value = TypeVar("Value")


def timed(function: Callable[[], Value], repeats: int = 1) -> tuple[float, Value]:
    """The median time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = perf_counter()
        result = function()
        times.append(perf_counter() - start)
    return sorted(times)[len(times) // 2], result


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, row by row as they come."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
